"""Rivals: other models that fit the log about as well. The law must work on each of them.

The stability certificate covers the error in one model's coefficients, but not a wrong choice of
delay, history or samples.
"""

import math
from collections.abc import Iterator
from enum import Enum, auto
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array, lyapunov
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.data.fit.excerpt import Samples
from pfdeepo_ros.data.fit.signals import LONGEST_DELAY, is_feedback, shift_misfits

_LATER = 16
"""Rival delays are tried up to this many periods, in either direction."""
_CLEAR = 0.3
"""A distant delay is accepted if it lowers the log of the residual variance by this much."""
_CHANCE = 25.0
"""The χ² by which the true model may fit worse than another, by chance."""
_ALIKE = 0.1
"""A rival may fit worse by this share of what the commands explain, or of the noise if less."""
_SAMPLES_PER_REGRESSOR = 10
"""With fewer samples than this, a longer history would only fit the noise."""
_SIGMAS = 4.0
"""A history two or more stages longer must fit better by this many standard deviations."""
_EXPLAINED = 0.5
"""Rejected samples are not outliers if another model cuts their residuals to this share."""
_AT_REST = 4.0
"""Half a log counts as rest if its input gains are this many times as uncertain as the whole's."""
_SMALL = 0.95, 0.8, 0.5
"""The shares of the samples that count as small motions, tried in turn."""
_SATURATED = 1.5
"""Commands saturate if their effect in small motions is surely this many times the usual."""
_GROUPS = 8
"""The commands' changes are compared in so many groups, by their size."""
_HIDDEN_GAIN = 3.0
"""Commands that saturate may have this many times their usual effect near rest."""
_HARM = 1.05
"""A law is harmful if it costs more than this multiple of the cost without feedback."""


class Kind(Enum):
    """How a rival differs from the fitted model."""

    DELAY = auto()
    REJECTED = auto()
    HALF = auto()
    SMALL = auto()
    ORDER = auto()


class Rival(NamedTuple):
    """An alternative model, with its input delay in periods."""

    kind: Kind
    name: str
    model: Model
    delay: int

    def cost(self, law: Law, s: Settings) -> float:
        """Return the mean cost of a step under the law: infinite if the loop is unstable."""
        n, m = self.model.n, self.model.m
        plant = Loop.close(self.model, Law.static(np.zeros((m, n)), self.delay))
        A, B, C, D = law.state_space()
        if law.integral is not None:
            A = A * (1 - th.LEAK)
        size = len(plant.A)
        K = np.hstack((D @ np.eye(n, size), C))
        F = block_diag(plant.A, A)
        F[:size] += plant.B @ K
        F[size:, :n] = B
        W = K.T @ s.r @ K
        W[:n, :n] += s.q
        P, E = lyapunov(F, W), self.model.S_root
        return math.inf if P is None else float(np.vdot(E, P[:n, :n] @ E))

    def harm(self, law: Law, s: Settings) -> str:
        """Say how the law fails on this model, or return "" if it does not."""
        if math.isinf(cost := self.cost(law, s)):
            return "unstable"
        if self.kind is not Kind.ORDER and cost > _HARM * self.cost(Law.static(0 * law.gain), s):
            return "worse than no feedback"
        return ""


def find(
    samples: Samples, model: Model, s: Settings, stated: int, hint: int
) -> tuple[list[Rival], int]:
    """Return the rivals, most specific cause first, and the delay that fits the data best.

    A delay is negative if commands are logged after they act. `hint` is the best delay for a model
    without history, which mistakes a lag for a delay.
    """
    delays, best = _delays(samples, model, stated, hint)
    kinds = _with_rejected, _halves, _small_motions, _saturated, _orders
    others = (rival for kind in kinds for rival in kind(samples, model, s))
    usable = [r for r in (*delays, *others) if r.model.knows_noise and not r.model.singular]
    return usable, _far_delay(samples, model, stated, best)


def _misfit(model: Model, z: Array) -> float:
    """Return log det of the residual covariance: −2/N times the log-likelihood, plus a constant."""
    floor = th.PRECISION * z[:, -model.n :].std(axis=0) + 1e-100
    root: Array = np.linalg.qr(np.vstack((model.S_root.T, np.diag(floor))), mode="r")
    return 2 * float(np.log(np.abs(root.diagonal())).sum())


def _worst_misfit(ours: Model, z: Array) -> float:
    """Return the largest misfit that still counts as fitting about as well as `ours`."""
    explained = math.log1p(max(0.0, ours.evidence(ours.commands.ravel()) / ours.dof))
    return _misfit(ours, z) + _CHANCE / ours.dof + _ALIKE * min(explained, 1.0)


def _within_reach(samples: Samples, rows: Array, most: int) -> tuple[int, Array]:
    """Return the largest shift up to `most` with no gap for half of the rows, and those rows."""
    for shift in range(most, 0, -1 if most > 0 else 1):
        if 2 * len(k := rows[samples.older(rows, shift) == rows - shift]) >= len(rows):
            return shift, k
    return 0, rows


def _delays(samples: Samples, model: Model, stated: int, hint: int) -> tuple[list[Rival], int]:
    order, k = model.order, np.flatnonzero(samples.kept & samples.usable(model.order))
    later, k = _within_reach(samples, k, _LATER - min(stated, 0))
    earlier, k = _within_reach(samples, k, -_LATER - max(stated, 0))
    every, empty = samples.columns(order), samples.empty.leading(order)
    z, commands = every[k], 1 + model.commands.ravel()
    if not (ours := Model(empty.plus(z))).knows_noise or ours.singular:
        return [], stated
    bar, found = _worst_misfit(ours, z), [(_misfit(ours, z), stated, ours)]
    shifts = np.arange(earlier, later + 1)
    # Under feedback, later commands reveal x⁺ to a model with history. So a negative shift must
    # also fit as a single command.
    alone, causal = _single_misfits(samples, k, shifts, stated), shifts >= -max(stated, 0)
    tried = (shifts != 0) & (causal | (alone <= alone[causal].min() + _ALIKE))
    for shift in shifts[tried].tolist():
        z[:, commands] = every[np.ix_(k - shift, commands)]
        data = empty.plus(z)
        for other in map(Model, (data.leading(stages) for stages in {0, order})):
            found.append((_misfit(other, z), stated + shift, other))
    found.sort(key=itemgetter(0))
    rivals = [
        Rival(
            Kind.DELAY, f"a delay of {delay} period{'s' * (abs(delay) != 1)}", other, max(delay, 0)
        )
        for misfit, delay, other in found
        if misfit <= bar and other is not ours
    ]
    found = [entry for entry in found if entry[1] >= min(stated, 0)]
    # A history absorbs some delay, so slightly short delays fit as well as the true one.
    best = {delay for misfit, delay, _ in found if misfit <= found[0][0] + _CHANCE / ours.dof}
    clear = max(best) == hint or (stated not in best and max(best) - min(best) <= order)
    return rivals, max(best) if clear else stated


def _single_misfits(samples: Samples, rows: Array, shifts: Array, stated: int) -> Array:
    """Return the misfit of a single command at each shift, or infinity where it is feedback."""
    misfits, acting = shift_misfits(samples, rows, shifts), -max(stated, 0)
    best = int(shifts[misfits.argmin()])
    # Feedback reacts one or two rows later. If two, the row between explains nothing.
    quiet = all(misfits[shifts == acting - 1] > misfits.max() - _ALIKE)
    if acting - 1 - quiet <= best < acting and is_feedback(samples, rows, best, acting):
        misfits[shifts < acting] = math.inf
    return misfits


def _far_delay(samples: Samples, model: Model, stated: int, otherwise: int) -> int:
    """Return a negative or very long delay if it fits clearly best, and else `otherwise`."""
    delays = np.arange(-LONGEST_DELAY, LONGEST_DELAY + 1)
    near = (delays >= min(stated, 0)) & (delays <= max(stated, 0) + _LATER)
    # With a wrong delay, the samples in which the commands act may be the rejected ones.
    for rows in (np.arange(len(samples.z)), np.flatnonzero(samples.kept)):
        if len(rows) > _SAMPLES_PER_REGRESSOR * (3 * model.n + model.m):
            misfits = _single_misfits(samples, rows, delays - stated, stated)
            bar = misfits[near].min() - _CLEAR - 2 * _CHANCE / len(rows)
            # Periodic commands also fit at distant shifts, so prefer the small ones.
            for some in (np.where(np.abs(delays) <= _LATER, misfits, math.inf), misfits):
                if some.min() < bar:
                    return int(min(delays[some < some.min() + _ALIKE / 10], key=abs))
    return otherwise


def _orders(samples: Samples, model: Model, s: Settings) -> Iterator[Rival]:
    good = samples.kept & samples.complete
    most = int(good.sum()) // (_SAMPLES_PER_REGRESSOR * (model.n + model.m)) - 1
    most = min(max(most, model.order), samples.empty.order)
    deep, z = samples.data(most, good), samples.states[good]
    if not (ours := Model(deep.leading(model.order))).knows_noise or ours.singular:
        return
    bar, best, width = _worst_misfit(ours, z), _misfit(ours, z), model.n * (model.n + model.m)
    supported = model.order
    for order in range(most + 1):
        misfit = _misfit(other := Model(deep.leading(order)), z)
        # Skip histories that only fit noise: one of them would contradict any law.
        chance = _SIGMAS * math.sqrt(2 * width * max(order - supported, 0)) / ours.dof
        if order > supported and misfit < best - chance:
            supported, best = order, misfit
        if order != model.order and order <= max(supported, model.order + 1) and misfit <= bar:
            yield Rival(Kind.ORDER, f"a history of length {order}", other, s.delay)


def _with_rejected(samples: Samples, model: Model, s: Settings) -> Iterator[Rival]:
    """Yield models that explain the outliers: all of them, or those too unusual to be judged."""
    usable, every = samples.usable(model.order), samples.columns(model.order)
    missed = (model.whiten(every)[1] ** 2).sum(axis=1) > model.outlier_bar
    for rows, odd in ((usable, ~samples.kept), (usable & samples.kept, missed)):
        if len(z := every[rows & odd]) > model.theta.shape[1]:  # any model could explain fewer
            other = Model(samples.data(model.order, rows))
            ours, theirs = (model.in_noise_units(one.residual(z).T) for one in (model, other))
            # One true glitch among them must not outweigh the rest.
            shares = np.linalg.norm(theirs, axis=0) / np.linalg.norm(ours, axis=0)
            share = min(np.median(shares), np.linalg.norm(theirs) / np.linalg.norm(ours))
            if share < _EXPLAINED and other.responds:
                yield Rival(Kind.REJECTED, "the rejected samples kept", other, s.delay)


def _halves(samples: Samples, model: Model, s: Settings) -> Iterator[Rival]:
    """Yield the model of each half of the log that differs from the whole, unless it is at rest."""
    good, m = np.flatnonzero(samples.kept & samples.usable(model.order)), model.m
    whole = Model(samples.data(model.order, good))
    for name, rows in zip(("first", "second"), np.array_split(good, 2), strict=True):
        other = Model(data := samples.data(model.order, rows))
        if not other.knows_noise or other.singular or not other.responds:
            continue
        ours, theirs = (np.linalg.norm(one.Psi_root[:m], axis=1) for one in (whole, other))
        chi2 = (
            np.sum(other.in_noise_units(whole.residual(data.factor).T) ** 2) - model.n * other.dof
        )
        if all(theirs < _AT_REST * ours) and chi2 > 2 * model.theta.size + _CHANCE:
            yield Rival(Kind.HALF, f"only the {name} half of the data", other, s.delay)


def _small_motions(samples: Samples, model: Model, s: Settings) -> Iterator[Rival]:
    """Yield models of the least excited samples, if commands have more effect in those.

    Large steps into a limit of speed or force hide the gain that the law will meet near rest.
    """
    good = np.flatnonzero(samples.kept & samples.usable(model.order))
    usual = np.abs(model.B[: model.n])
    # Between rare steps the command stands still, and only a model without history is determined.
    for order in {model.order, 0}:
        whole = Model(samples.data(order, good))
        leverage = (whole.whiten(samples.columns(order)[good])[0] ** 2).sum(axis=1)
        for share in _SMALL:
            other = Model(samples.data(order, good[leverage <= np.quantile(leverage, share)]))
            if other.knows_noise and not other.singular:
                roots = other.S_root, other.Psi_root[: model.m]
                doubt = _SIGMAS * np.outer(*(np.linalg.norm(root, axis=1) for root in roots))
                bar = _SATURATED * np.maximum(usual, np.abs(whole.B[: model.n]))
                if (np.abs(other.B[: model.n]) - doubt > bar).any():
                    yield Rival(Kind.SMALL, "only the small motions", other, s.delay)


def _saturated(samples: Samples, model: Model, s: Settings) -> Iterator[Rival]:
    """Yield the model with a higher gain, if the commands' largest changes have too little effect.

    The smaller changes may be outliers, too few for a model of their own, and saturated as well.
    """
    rows, z = np.flatnonzero(samples.usable(model.order)), samples.columns(model.order)
    changes = samples.inputs[rows] - samples.inputs[samples.older(rows, np.array(1))]
    effects = model.in_noise_units(model.B[: model.n] @ changes.T)
    misses = (model.in_noise_units(model.residual(z[rows]).T) * effects).sum(axis=0)
    sizes = (effects**2).sum(axis=0)
    groups = [k for k in np.array_split(np.argsort(sizes)[np.sum(sizes == 0) :], _GROUPS) if len(k)]
    gains = np.array([1 + np.median(misses[k] / sizes[k]) for k in groups])
    doubts = _SIGMAS / np.sqrt([len(k) * np.median(sizes[k]) for k in groups])
    if groups and (gains - doubts).max() > _SATURATED * gains[-1]:
        z = z[rows[samples.kept[rows]]]
        z[:, 1 + model.commands.ravel()] /= _HIDDEN_GAIN
        other = Model(samples.empty.leading(model.order).plus(z))
        yield Rival(Kind.SMALL, "a higher gain near rest", other, s.delay)
