"""The command that has been holding the robot."""

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.linalg import Array


class Holding:
    """The median of the last few block means, which neither a tap nor a short runaway moves."""

    _parts: list[Array]
    """What `add` took in this block. Summing it once a block is quicker."""
    _shifted: Array
    """What `shift` has added to that sum."""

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

    def add(self, u: Array, feedforward: Array, error: Array, trim: Array) -> None:
        """Take a period's command and its feedforward, and x − setpoint as error + trim."""
        self._parts += u, error, feedforward, trim
        if (count := len(self._parts) // 4) >= self._length:
            sums = np.concatenate(self._parts).reshape(count, 2, -1).sum(axis=0)
            sums[1, : self._m] *= -1
            self._blocks = [*self._blocks[1:], (sums[0] + sums[1] + self._shifted) / count]
            self._begin_block()

    def shift(self, lost: Array) -> None:
        """Count from a feedforward that is smaller by this much."""
        step = np.concatenate((lost, np.zeros(self._n)))
        self._blocks = [block + step for block in self._blocks]
        self._shifted = self._shifted + len(self._parts) // 4 * step

    def _begin_block(self) -> None:
        self._parts, self._shifted = [], 0.0
