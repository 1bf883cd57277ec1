"""The resting point of a plant under a constant load."""

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law, Target, Trim
from pfdeepo_ros.core.linalg import HUGE, identity, norm
from pfdeepo_ros.core.settings import Settings


def review(model: Model, law: Law, trim: Trim, s: Settings) -> Trim:
    """Move the target to the model's equilibrium nearest to the one asked for, if the data say so.

    Leaving what was asked for takes overwhelming evidence, so with no load u is exactly Kξ.
    """
    asked, current = trim
    if not (s.trim and s.safeguard) or model.load_samples < th.LOAD_SAMPLES:
        return trim
    plausible = model.plausible
    if current is asked:
        if _misfit(model, asked) < model.outlier_bar:
            return trim
    elif model.load_samples < th.AMPLE_LOAD_SAMPLES and _misfit(model, current) < plausible:
        return trim
    if _misfit(model, asked) < plausible:
        return Trim(asked, asked)
    target = equilibrium(model, law, asked, s)
    # A blocked robot looks like an ever larger load: never wind up beyond the limits.
    sound = norm(target.sample()) <= HUGE and np.all((s.u_min <= target.u) & (target.u <= s.u_max))
    return Trim(asked, target) if sound else trim


def unless_needless(model: Model, trim: Trim) -> Trim:
    """Drop a trim for which a truer model sees no need: a hidden motion can pass for a load."""
    asked, current = trim
    needless = current is not asked and _misfit(model, asked) < model.plausible
    return Trim(asked, asked) if needless else trim


def equilibrium(model: Model, law: Law, asked: Target, s: Settings) -> Target:
    """Return the resting point nearest in Q to `asked`, as far as the inputs surely move it."""
    # Under u = asked.u + K·error + push, the error settles at T(B·push + load).
    n, loop = model.n, Loop.close(model, law)
    T = np.linalg.inv(identity(len(loop.A)) - loop.F)
    pushed, loaded = T @ loop.B, T[:, :n] @ -model.residual(asked.sample(model.order))
    weight = np.linalg.cholesky(s.q).T
    # In these units of push, every direction's effect is equally uncertain.
    lasting = model.Psi_root[model.commands].sum(axis=0)
    unit = np.linalg.inv(np.linalg.qr(lasting.T, mode="r"))
    U, effect, Vt = np.linalg.svd(weight @ pushed[:n] @ unit, full_matrices=False)
    known = effect > th.CERTAIN * np.linalg.norm(weight @ T[:n] @ loop.E)
    push = -unit @ Vt[known].T @ (U[:, known].T @ weight @ loaded[:n] / effect[known])
    error = pushed @ push + loaded
    return Target(asked.u + loop.K @ error + push, asked.x + error[:n])


def _misfit(model: Model, target: Target) -> float:
    """Return χ² for the claim that the plant can rest at `target`."""
    leverage, misfit = model.judge(target.sample(model.order))
    return misfit / leverage
