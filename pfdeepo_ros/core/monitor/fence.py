"""The fence: whether the state is inside, and whether one beyond it is running away."""

import math

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.governor.limits import setpoint_range
from pfdeepo_ros.core.linalg import Array, within
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.signals import Signals


class Fence:
    """[x_min, x_max], which gives way to a robot that began outside, and to a legal reference."""

    def __init__(self, s: Settings, body: RigidBody | None) -> None:
        self.breached = False
        """Whether the state has left the fence since learning was last resumed."""
        self.outside = False
        """Whether the last state was beyond it."""
        self.widened = False
        """Whether the robot began outside, and has yet to come in."""
        self._start: Array | None = None
        self._body = body
        self.configure(s)

    def configure(self, s: Settings) -> None:
        """Take new settings."""
        self._settings, low, high = s, s.x_min, s.x_max
        self._finite = bool(np.isfinite([s.x_min, s.x_max]).any())
        if (start := self._start) is not None:
            width = np.where(np.isfinite(s.x_max - s.x_min), s.x_max - s.x_min, np.abs(start) + 1)
            low = np.minimum(low, start - th.START_ROOM * width)
            high = np.maximum(high, start + th.START_ROOM * width)
        self._low, self._high = low.tolist(), high.tolist()
        self._rooms = rooms(s, self._body)

    def begin_at(self, x: Array) -> None:
        """Note that the robot is to be held where it was met."""
        s = self._settings
        self._start = None if np.all((s.x_min <= x) & (x <= s.x_max)) else x
        self.widened = self._start is not None
        self.configure(s)

    def breach(self) -> None:
        """Begin to look for a runaway, on time scales from a blink to a second or so."""
        *quick, slow = (span.at(self._settings.rate) for span in th.STRETCHES)
        self._trends = [*(_Trend(length, False) for length in quick), _Trend(slow, True)]
        self.breached = True

    def forgive(self) -> None:
        """Wait for the next breach."""
        self.breached = False

    def look(self, x: Array, reference: Array) -> bool:
        """Take a state. Tell whether it breaches the fence or, after a breach, is running away."""
        if not self._finite:
            return False
        s = self._settings
        if self._start is not None and np.all((s.x_min <= x) & (x <= s.x_max)):
            self.begin_at(x)
        self.outside = not within(self._low, x.tolist(), self._high) and not within(
            (ends := self._around(reference))[0].tolist(), x.tolist(), ends[1].tolist()
        )
        if not self.breached:
            return self.outside
        share = self.reach(x, reference)
        return max(trend.add(share) for trend in self._trends) >= th.ESCAPES

    def reach(self, x: Array, reference: Array) -> float:
        """Return how far x has gone from the reference, as a share of the way to the fence."""
        low, high = self._around(reference)
        room = np.where(x > reference, high - reference, reference - low)
        return float((np.abs(x - reference) / np.maximum(room, 1e-100)).max())

    def _around(self, reference: Array) -> tuple[Array, Array]:
        below, above = self._rooms
        return np.minimum(self._low, reference - below), np.maximum(self._high, reference + above)


def rooms(s: Settings, body: RigidBody | None) -> Array:
    """Return the room below and above the reference, or −∞ where that never passes the fence."""
    low, high = setpoint_range(s, body) if Signals.of(s).governed else (s.x_min, s.x_max)
    room = th.START_ROOM * np.nan_to_num(s.x_max - s.x_min, posinf=1.0)
    return np.where([low < s.x_min, high > s.x_max], room, -np.inf)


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
