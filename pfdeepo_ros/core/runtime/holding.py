"""The command that has been holding the robot."""

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.linalg import Array


class Holding:
    """The median of the last few block means, which neither a tap nor a short runaway moves."""

    def __init__(self, n: int, m: int, rate: float) -> None:
        self._n, self._m = n, m
        self.fill(np.zeros(m + n))
        self.retime(rate)

    @property
    def median(self) -> Array:
        """That of [u − feedforward; x − setpoint]."""
        return np.sort(self._blocks, axis=0)[th.HOLDING_BLOCKS // 2]

    @property
    def oldest(self) -> Array:
        """The mean of the oldest block."""
        return self._blocks[0]

    def retime(self, rate: float) -> None:
        """Give the blocks their length at this rate."""
        self._length = th.HOLDING.at(rate)

    def fill(self, value: Array) -> None:
        """Start as if it had always been this."""
        self._blocks = [value] * th.HOLDING_BLOCKS
        self._begin_block()

    def add(self, command: Array, error: Array) -> None:
        """Take a period's u − feedforward and x − setpoint."""
        self._commands += command
        self._errors += error
        self._count += 1
        if self._count >= self._length:
            mean = np.concatenate((self._commands, self._errors)) / self._count
            self._blocks = [*self._blocks[1:], mean]
            self._begin_block()

    def shift(self, lost: Array) -> None:
        """Count from a feedforward that is smaller by this much."""
        step = np.concatenate((lost, 0 * self._errors))
        self._blocks = [block + step for block in self._blocks]
        self._commands += self._count * lost

    def _begin_block(self) -> None:
        self._commands, self._errors = np.zeros(self._m), np.zeros(self._n)
        self._count = 0
