"""Sensors whose counts are coarse beside what the motion changes in one period.

Such a sensor mostly repeats its last step, of so many counts or of none, and all its noise lies in
the few samples in which it jumps to another. By the mean noise those would look like kicks, and
without them it would seem to have none.
"""

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.linalg import Array

_ROUNDING = 1e-6


def jumps(steps: Array) -> Array:
    """Mark where a state's step is not that of the row before."""
    return np.abs(np.diff(steps, axis=0, prepend=steps[:1])) > _ROUNDING * np.abs(steps)


def allowances(jumped: Array, totals: Array, count: int) -> Array:
    """Return how many times the usual misfit a sample, or each row of them, may have.

    `jumped` marks the states that jumped in it, and `totals` sums that over `count` samples.
    """
    seldom = th.SELDOM * count / np.maximum(totals, 1) * (totals > 0)
    unknown = np.any((seldom > 1) & (totals < th.FEW_SAMPLES))
    return np.max(jumped * seldom, axis=-1, initial=np.inf if unknown else 1.0)


class Quantisation:
    """Counts the jumps in a running loop."""

    def __init__(self, n: int) -> None:
        self._count, self._repeats = 0, np.zeros(n)
        self._last = [0.0] * n

    def allowance(self, step: list[float]) -> float:
        """Take the next x⁺ − x, and return how many times the usual misfit it may have."""
        same = [abs(a - b) <= _ROUNDING * abs(a) for a, b in zip(step, self._last, strict=True)]
        self._last, self._count = step, self._count + 1
        if True in same:
            self._repeats += same
        if max(self._repeats.tolist()) <= (1 - th.SELDOM) * self._count:
            return 1.0
        return float(allowances(~np.array(same), self._count - self._repeats, self._count))

    @property
    def coarse(self) -> Array:
        """Which states repeat their step more than seldom."""
        return self._repeats > th.SELDOM * self._count
