"""All that a loop remembers: the stages, and the commands that have yet to act."""

import numpy as np

from pfdeepo_ros.core.law.stages import Stages
from pfdeepo_ros.core.linalg import HUGE, Array


class Past(Stages):
    """Stages that are fed with each command only when it acts."""

    def __init__(self, n: int, m: int, count: int, delay: int) -> None:
        super().__init__(n, m, count)
        self.in_flight = np.zeros((delay, m))

    def acting(self, u: Array) -> Array:
        """Return the command that acts in the period in which u is sent."""
        return self.in_flight[0] if len(self.in_flight) else u

    def rest(self, u: Array, x: Array) -> None:
        """Remember nothing but a rest at x under u."""
        super().rest(u, x)
        self.in_flight[:] = u

    def push(self, u: Array, x_next: Array, fraction: float = 1.0) -> None:
        """Go on by a period in which u was sent, or by a fraction of one."""
        super().push(self.acting(u), x_next, fraction)
        if len(flying := self.in_flight):
            shifted = np.clip(np.vstack((flying[1:], u)), -HUGE, HUGE)
            self.in_flight = shifted if fraction == 1 else flying + fraction * (shifted - flying)

    def state(self, stages: int, rows: Array = 0.0, in_flight: Array = 0.0) -> Array:
        """Return ξ with this many stages, counted from other rows and commands."""
        xi = (self.rows[: stages + 1] - rows).ravel()[self._m :]
        if len(self.in_flight):
            return np.concatenate((xi, (self.in_flight - in_flight).ravel()))
        return xi
