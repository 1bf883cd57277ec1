"""The command that has been holding the robot."""

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.linalg import Array


class Holding:
    """The median of the last few block means, which neither a tap nor a short runaway moves."""

    def __init__(self, size: int, rate: float) -> None:
        self._length = th.HOLDING.at(rate)
        self.fill(np.zeros(size))

    @property
    def median(self) -> Array:
        """That of [u − feedforward; x − setpoint]."""
        return np.sort(self._blocks, axis=0)[th.HOLDING_BLOCKS // 2]

    def fill(self, value: Array) -> None:
        """Start as if it had always been this."""
        self._blocks = [value] * th.HOLDING_BLOCKS
        self._block: list[Array] = []

    def add(self, u: Array, feedforward: Array, error: Array, offset: Array) -> None:
        """Take a period, in which x − setpoint was `error` + `offset`."""
        self._block += u, error, feedforward, offset
        if len(self._block) == 4 * self._length:
            signals, parts = np.concatenate(self._block).reshape(self._length, 2, -1).mean(axis=0)
            parts[: len(u)] *= -1
            self._blocks, self._block = [*self._blocks[1:], signals + parts], []

    def shift(self, lost: Array) -> None:
        """Count from a feedforward that is smaller by this much."""
        step = np.pad(lost, (0, len(self._blocks[0]) - len(lost)))
        self._blocks = [block + step for block in self._blocks]
        self._block[2::4] = [feedforward - lost for feedforward in self._block[2::4]]
