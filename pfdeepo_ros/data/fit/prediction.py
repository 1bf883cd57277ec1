"""How well the model predicts many steps ahead, on parts of the log that it has not seen.

The log is cut into pieces. Each is simulated from its commands alone, by a model fitted to the
other pieces.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.fit.excerpt import Samples

_PIECES = 12
_SHORTEST, _LONGEST = 10, 200
_GROWTH = 2.0
"""On an unstable plant, the horizon ends once an error has grown by exp(_GROWTH)."""
_STARTS = 200
"""The most simulations in a piece."""
_POOR = 0.5
"""An error below this share of the motion is good enough for feedback, whatever its cause."""
_SURPRISING = 2.0
"""An error also passes if it is below this multiple of the error expected from noise."""
_USELESS = 0.8
"""At this error, "nothing moves" predicts nearly as well. Pure sensor noise leaves 0.71."""
_CANCELLED = 2.0
"""If noise should have moved a state so many times as far as it moved, the commands cancelled that
noise. A simulation replays them without it, so even the true model would miss."""


class Prediction(NamedTuple):
    """Errors are each state's RMS over the horizon, as a share of how far that state moved."""

    steps: int
    error: Array
    expected: Array
    simulated: Array
    """x⁺ for each sample, restarted every `steps`. It is NaN where nothing was simulated."""

    @property
    def failed(self) -> Array:
        """Which states have an error that is large, and larger than noise explains."""
        return ~(self.error <= np.maximum(_POOR, _SURPRISING * self.expected))

    @property
    def useless(self) -> Array:
        """Which states the commands hardly predict, even if that passes for noise."""
        return (self.error > _USELESS) & (self.expected < _CANCELLED)


def predict(samples: Samples, model: Model, law: Law | None, steps: int = 0) -> Prediction | None:
    """Return the outcome, or None if the log has too few unbroken stretches for one."""
    order, count = model.order, len(samples.z)
    z, good = samples.columns(order), samples.kept & samples.usable(order)
    index = np.arange(count)
    piece = _pieces(model, z, good)
    # A model with history cannot predict the samples just after a kick, so skip them.
    kicks = np.maximum.accumulate(np.where(samples.kept, -count, index))
    calm = good & (index - kicks > th.WAKE * bool(order))
    # A simulation ends at a gap, at a kick, and at the end of its piece.
    ends = np.r_[(np.diff(samples.run) > 0) | (np.diff(piece) > 0) | ~calm[1:], True] | ~calm
    last = np.flatnonzero(ends)
    stretch = np.searchsorted(last, index)
    room, age = last[stretch] + 1 - index, index - np.r_[0, last + 1][stretch]
    steps = min(steps or _horizon(model, law), int(room.max()))

    parts = [samples.data(order, good & (piece == k)) for k in range(_PIECES)]
    variances, simulated = _variances(model, steps), np.full((count, model.n), np.nan)
    sums = np.zeros((3, model.n))
    for k, unseen in enumerate(parts):
        seen = samples.empty.leading(order).plus(
            np.vstack([part.factor for part in parts if part is not unseen])
        )
        other = Model(replace(seen, count=good.sum() - unseen.count))
        if not other.knows_noise or other.singular:
            continue
        own = np.flatnonzero(calm & (piece == k))
        for step, rows, x in _simulate(other, z, own[:: 1 + len(own) // _STARTS], room, steps):
            measured, start = z[rows, -model.n :], samples.states[rows - step]
            sums[0] += ((measured - x) ** 2).sum(axis=0)
            sums[1] += len(rows) * variances[step]
            sums[2] += ((measured - start) ** 2).sum(axis=0)
        for _, rows, x in _simulate(other, z, own[age[own] % steps == 0], room, steps):
            simulated[rows] = x
    if steps < 2 or not sums.any():
        return None
    error, expected = np.sqrt(sums[:2] / (sums[2] + 1e-200))
    return Prediction(steps, error, expected, simulated)


def _pieces(model: Model, z: Array, good: Array) -> Array:
    """Return each row's piece. Informative pieces are short, so no piece holds all excitation."""
    leverage = good * (model.whiten(z)[0] ** 2).sum(axis=1)
    weight = 1 / len(z) + leverage / (leverage.sum() + 1e-100)
    return (_PIECES * (np.cumsum(weight) - weight / 2) / weight.sum()).astype(int)


def _horizon(model: Model, law: Law | None) -> int:
    """Return how many steps to simulate: the closed loop's slowest time constant."""

    def growth(F: Array) -> float:
        return math.log(np.abs(np.linalg.eigvals(F)).max() + 1e-100)

    decay = -growth(Loop.close(model, law).F) if law else 0.0
    steps = max(_SHORTEST, 1 / max(decay, 1 / _LONGEST))
    return max(2, round(min(steps, _GROWTH / max(growth(model.A), 1e-9))))


def _variances(model: Model, steps: int) -> Array:
    """Return the variance that the noise adds to each state in 1, 2, … steps."""
    effects = [np.eye(len(model.A), model.n) @ model.S_root]
    for _ in range(steps - 1):
        effects.append(model.A @ effects[-1])
    return np.cumsum([(effect[: model.n] ** 2).sum(axis=1) for effect in effects], axis=0)


def _simulate(
    model: Model, z: Array, starts: Array, room: Array, steps: int
) -> Iterator[tuple[int, Array, Array]]:
    """Yield each step, the rows that the simulations have reached, and their x⁺."""
    n, m = model.n, model.m
    xi = z[starts, 1 + m : -n]
    for step in range(steps):
        going = room[starts] > step
        starts = starts[going]
        xi = np.hstack((z[starts + step, 1 : 1 + m], xi[going])) @ model.BA.T
        xi[:, :n] += model.theta[:, 0]
        yield step, starts + step, xi[:, :n]
