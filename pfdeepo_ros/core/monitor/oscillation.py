"""Noticing an oscillation in the commands, without the model, which may be what is wrong."""

import math
from collections import deque

from pfdeepo_ros.core import thresholds as th


class Swings:
    """Cuts a signal into swings, from one turning point to the next.

    A tap gives swings that die away, noise irregular ones, and a run of kicks jerky ones.
    """

    def __init__(self) -> None:
        self._start: list[float] = []
        self._end: list[float] = []
        self._last: list[float] = []
        self._size, self._length, self._since, self._jerk = 0.0, 0, 0, 0.0
        self._past: deque[tuple[float, int]] = deque(maxlen=2)
        self._run = self._run_length = 0

    @property
    def length(self) -> int:
        """The periods of the last swing, or of the one under way if that is longer."""
        return max(self._length, self._past[-1][1] if self._past else 0)

    def add(self, point: list[float], floor: float) -> bool:
        """Take the next point, and tell whether swings beyond `floor` have gone on for too long."""
        self._since += 1
        jerk, self._last = math.dist(point, self._last or point), point
        if not self._start or self._since > 2 * self._length + th.SWING_SAMPLES:
            self._start = self._end = point
            self._size, self._length, self._since, self._run, self._jerk = 0.0, 0, 0, 0, 0.0
        elif (size := math.dist(point, self._start)) > self._size:
            self._end, self._size = point, size
            self._length, self._since = self._length + self._since, 0
        elif (back := math.dist(point, self._end)) > self._size / 2:
            self._judge(floor)
            self._start, self._end = self._end, point
            self._size, self._length, self._since, self._jerk = back, self._since, 0, jerk
            return self._run >= th.SWINGS and self._run_length >= th.SWING_SAMPLES
        self._jerk = max(self._jerk, jerk)
        return False

    def _judge(self, floor: float) -> None:
        size, length = self._size, self._length
        if size <= floor or self._jerk > size * (th.SWING_JITTER + 2 / max(length, 1)):
            self._run = 0
        elif self._run < 2 or not self._repeats(*self._past[0]):
            self._run = min(self._run + 1, 2)
            self._run_length = length + (self._past[-1][1] if self._run == 2 else 0)
        else:
            self._run, self._run_length = self._run + 1, self._run_length + length
        self._past.append((size, length))

    def _repeats(self, size: float, length: int) -> bool:
        regular = abs(self._length - length) <= 1 + th.SWING_JITTER * length
        shorter, longer = sorted((self._length, self._past[-1][1]))
        even = longer <= 2 * shorter + 1  # a kick and its decay are not
        return regular and even and self._size >= th.SWING_DECAY * size


class Rails:
    """Counts the times that a command has gone straight from one limit to the other.

    Under a limit on its rate a drive oscillates too wildly for the swings to be regular.
    """

    def __init__(self, least: int) -> None:
        """The flips count once they have spent `least` samples each at a limit, on average."""
        self._least, self._side = least, 0.0
        self._stay = self._away = self._flips = self._total = 0
        self.length = 0
        """The periods from the last flip but one to the last."""

    def add(self, side: float) -> bool:
        """Take the sign of the excess, or 0 for none, and tell whether the flips are too many."""
        if not side:
            self._away += 1
            return False
        if side != self._side or self._away > max(self._stay, self._least):
            straight = side != self._side and self._away <= max(2 * self._stay, self._least)
            straight &= self._stay > 0
            self._flips, self._total = (
                (self._flips + 1, self._total + self._stay) if straight else (0, 0)
            )
            self._side, self._stay, self.length = side, 0, self._stay + self._away
        self._stay, self._away = self._stay + 1, 0
        return self._flips >= th.FLIPS and self._total >= th.FLIPS * self._least


class Blocks:
    """Counts the blocks that follow each other faster than a robot can settle after a contact.

    An unstable law trips one with each swing, and that breaks up the swings' rhythm.
    """

    def __init__(self, settling: int) -> None:
        self._settling, self._since, self._run, self._blocked = settling, settling, 0, False

    def add(self, blocked: bool) -> bool:
        """Take whether the robot is blocked, and tell whether it has been so too often."""
        begins, self._blocked = blocked and not self._blocked, blocked
        self._since += 1
        if begins:
            self._run, self._since = self._run + 1 if self._since < self._settling else 1, 0
        return begins and self._run >= th.SWINGS
