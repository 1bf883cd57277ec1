"""What a node needs besides the law: an initial law, an operating point and a value for γ."""

import math
from collections.abc import Callable

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.design import lqr, search, structured, trim
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.data.fit.excerpt import Samples

Check = Callable[[Law], bool]

_R_MULTIPLIERS = 10.0 ** np.arange(9)
_DISCOUNTS = 12
_VISITED = 0.1
"""A signal counts as centred on 0 if it spends at least this share of the time on each side."""


def initial_gain(controller: Controller) -> Array | None:
    """Return a gain that is validated without delay compensation, as `initial_gain` must be."""
    law = static_law(controller.status.model, controller.settings, controller.gain)
    return None if law is None else law.gain


def static_law(
    model: Model, s: Settings, gain: Array, passes: Check = lambda law: True
) -> Law | None:
    """Return u = Kx with `gain` if that passes the checks, or else with the best K that does."""

    def law_of(K: Array) -> Law:
        return Law.static(K, s.delay)

    if gain.any() and not search.objection(model, law_of(gain), s) and passes(law_of(gain)):
        return law_of(gain)
    if model.order:
        return _best_of_form(model, s, np.eye(model.n), law_of, passes)
    gains = (
        lqr.optimal_gain(model.A, model.B, s.q, multiplier * s.r) for multiplier in _R_MULTIPLIERS
    )
    laws = (law_of(K) for K in gains if K is not None)
    return next((law for law in laws if not search.objection(model, law, s) and passes(law)), None)


def pd_law(model: Model, s: Settings, passes: Check) -> Law | None:
    """Return the best PD law that passes the checks on a model with history."""
    n, m = model.n, model.m
    x, before = np.eye(n, 2 * n + m), np.eye(n, 2 * n + m, n + m)
    return _best_of_form(model, s, np.vstack((x, x - before)), lambda K: pd_of(K, s.delay), passes)


def parameters(first: Law, rate: float) -> dict[str, Array]:
    """Return the settings that make a static or a PD law the node's initial law."""
    if not first.stages:
        return {"initial_gain": first.gain}
    m, n = first.gain.shape
    return {"initial_p": -first.gain, "initial_d": first.feedback[:, n + m : 2 * n + m] / rate}


def pd_of(K: Array, delay: int) -> Law:
    """Return u = K[x; x − the last x]."""
    P, D = np.hsplit(-K, 2)
    return Law.pid(P, 0 * P, D, 1.0, delay)


def _best_of_form(
    model: Model, s: Settings, reads: Array, law_of: Callable[[Array], Law], passes: Check
) -> Law | None:
    """Optimise u = Θ·reads·ξ, and raise the R multiplier until the law passes the checks."""
    theta: Array = np.zeros((model.m, len(reads)))
    loop = search.disturbed(model, Loop.close(model, law_of(theta)))
    C = reads @ np.eye(reads.shape[1], len(loop.A))
    # The descent needs a stable start. Discounting gives one, and is reduced step by step.
    for _ in range(_DISCOUNTS):
        radius = np.abs(np.linalg.eigvals(loop.A + loop.B @ theta @ C)).max()
        if radius < 1 - th.LEAK:
            break
        discount = 1 / (radius + 0.1 * (radius - 1) + 1e-4)
        damped = loop._replace(A=discount * loop.A, B=discount * loop.B)
        if (theta := structured.descend(damped, C, theta, s.q, s.r)) is None:
            return None
    for multiplier in _R_MULTIPLIERS:
        if (theta := structured.descend(loop, C, theta, s.q, multiplier * s.r)) is None:
            return None
        if not search.objection(model, law := law_of(theta), s) and passes(law):
            return law
    return None


def operating_point(
    samples: Samples, model: Model, law: Law, s: Settings, aim: Array | None = None
) -> Target:
    """Return the equilibrium nearest to the log's centre, or the one at the state `aim`."""

    def centre(values: Array) -> Array:
        low, high = np.quantile(values, [_VISITED, 1 - _VISITED], axis=0)
        return np.where((low < 0) & (high > 0), 0.0, values.mean(axis=0))

    U, X = np.hsplit(_visited(samples), [model.m])
    point = Target(centre(U), centre(X))
    if aim is not None:
        none, trimmed = Target(0 * point.u, 0 * aim), s.changed(trim=True)
        return Target(point.u + trim.review(model, law, Target(point.u, aim), none, trimmed).u, aim)
    leverage, misfit = model.judge(z := point.sample(model.order))
    if misfit > model.outlier_bar * leverage:
        # The smallest move to an equilibrium, in units of each signal's standard deviation.
        spread = np.r_[U.std(axis=0), X.std(axis=0)]
        units = [Target(*np.split(d, [model.m])).sample(model.order) for d in np.diag(spread)]
        effects = model.residual(np.array(units)) + model.theta[:, 0]
        move = np.linalg.lstsq(effects.T, -model.residual(z), rcond=None)[0] * spread
        point = Target(point.u + move[: model.m], point.x + move[model.m :])
    return Target(point.u, np.clip(point.x, s.x_min, s.x_max))


def is_in_range(point: Target, samples: Samples) -> bool:
    """Tell whether a point lies in the range that each signal took."""
    visited, values = _visited(samples), np.r_[point.u, point.x]
    slack = _VISITED * np.ptp(visited, axis=0)
    return all((visited.min(axis=0) - slack <= values) & (values <= visited.max(axis=0) + slack))


def _visited(samples: Samples) -> Array:
    """Return [u; x] of the samples that are neither rejected nor repeats."""
    rows = samples.kept & samples.complete
    return np.hstack((samples.inputs, samples.states))[rows if rows.any() else samples.kept]


def rest_threshold(model: Model, law: Law) -> tuple[Array | None, float | None]:
    """Return each state's RMS at rest, and a γ that noise alone exceeds under 1% of the time."""
    if (Sigma := Loop.close(model, law).covariance()) is None:
        return None, None
    scale = np.sqrt(Sigma.diagonal()[: model.n])
    spread = np.linalg.eigvalsh(Sigma[: model.n, : model.n] / np.outer(scale, scale))
    t = math.log(100)  # Laurent and Massart's bound on the tail of a weighted χ²
    return scale, math.sqrt(
        spread.sum() + 2 * math.sqrt(t * spread @ spread) + 2 * t * spread.max()
    )
