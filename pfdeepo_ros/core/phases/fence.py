"""The fence: how near the state is to it, and whether one beyond it is running away."""

import math

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import Settings


def reach(x: Array, centre: Array, s: Settings) -> float:
    """Return how far x has gone from `centre`, as a share of the way to the fence."""
    room = np.where(x > centre, s.x_max - centre, centre - s.x_min)
    return float((np.abs(x - centre) / np.maximum(room, 1e-100)).max())


class Runaway:
    """Follows a state that has left the fence, on time scales from a blink to a second or so."""

    def __init__(self, rate: float) -> None:
        *quick, slow = (span.at(rate) for span in th.STRETCHES)
        self._trends = [*(_Trend(length, False) for length in quick), _Trend(slow, True)]

    def look(self, reach: float) -> bool:
        """Take the next reach, and tell whether the law has failed to bring the state back."""
        return max(trend.add(reach) for trend in self._trends) >= th.ESCAPES


class _Trend:
    """Counts the stretches in a row whose peak shows no sign of a return."""

    def __init__(self, length: int, patient: bool) -> None:
        self._length, self._patient = length, patient
        self._count = self._outside = self._escapes = 0
        self._peak, self._last_peak, self._last_growth = 0.0, math.nan, 0.0

    def add(self, reach: float) -> int:
        self._count += 1
        self._outside += reach > 1
        self._peak = max(self._peak, reach)
        if self._count == self._length:
            growth = self._peak - self._last_peak
            slowing = 0 < growth < th.SLOWING * self._last_growth
            # Over a short stretch only flight counts. Over a long one, so does staying out.
            failing = growth > -th.RETURNING * self._peak if self._patient else growth > 0
            failing &= not slowing and 3 * self._outside > self._length
            self._escapes = self._escapes + 1 if failing else 0
            self._last_peak, self._last_growth = self._peak, growth
            self._count, self._outside, self._peak = 0, 0, 0.0
        return self._escapes if self._patient or self._last_peak > th.FLIGHT else 0
