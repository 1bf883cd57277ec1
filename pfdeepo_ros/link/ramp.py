"""Commands at the states' rate, for drives that a staircase of positions would jolt."""

import math

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.link.timing import Cadence

_STALE = 3  # periods after which the last command no longer tells where the drives are


class Ramp:
    """Goes from one command to the next in a straight line, one step per state message.

    The first step is taken at once, and the last one just before the next command is due. The
    exported controller does the same in `loop.hpp`, so it has the lag that the law was learned on.
    """

    def __init__(self, period: float) -> None:
        self._period, self._cadence = period, Cadence(period)
        self._sent: Array | None = None
        self._ends: tuple[Array, Array] | None = None
        self._start = -math.inf

    def step(self, time: float, command: Array | None) -> Array | None:
        """Return what to send for the state of this time, which may have brought a new command."""
        self._cadence.note(time)
        if command is not None:
            fresh = 0 <= time - self._start <= _STALE * self._period
            self._ends = self._sent if fresh and self._sent is not None else command, command
            self._start = time
        if self._ends is None:
            return None
        (old, new), interval = self._ends, self._cadence.interval
        # Counted by time, because a busy node misses messages.
        steps = max(round(self._period / interval), 1)
        taken = 1 + round((time - self._start) / interval)
        if 0 < taken < steps:
            self._sent = old + (new - old) * (taken / steps)
        else:
            self.jump(new)
        return self._sent

    def jump(self, command: Array) -> None:
        """End the ramp, because this command is sent as it is."""
        self._sent, self._ends = command, None
