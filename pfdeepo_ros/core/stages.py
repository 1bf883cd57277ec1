"""The memory of past inputs and outputs, in which a robot with hidden states is first-order again.

It is a chain of stages fed with w₀ = [u; x]:

    wₖ⁺ = aₖwₖ + (1 − aₖ)wₖ₋₁

At aₖ = 0 a stage is a delay. At rest every stage equals w₀.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.linalg import HUGE, Array, read_only


@lru_cache(maxsize=16)
def mixing(count: int) -> Array:
    """Return G in [w₀; w₁; …]⁺ = G[w₀; w₁; …], with one stage per row. It leaves w₀ alone."""
    a = np.array((1.0, *th.POLES[:count]))
    return read_only(np.diag(a) + np.diag(1 - a[1:], -1))


@lru_cache(maxsize=16)
def dynamics(count: int, width: int) -> Array:
    """Return the same for w₁, … read row by row, each `width` wide."""
    if not count:  # NumPy 1.21 takes no empty factor
        return np.zeros((0, width))
    return read_only(np.kron(mixing(count)[1:], np.eye(width)))


def responses(count: int, z: Array) -> Array:
    """Return the transfer functions from w₀ to w₀, w₁, …, with one row per z."""
    a = np.array(th.POLES[:count])
    return np.cumprod(np.column_stack((np.ones_like(z), (1 - a) / (z[:, None] - a))), axis=1)


def weighted_stages(M: Array, count: int, z: Array) -> Array:
    """Return the transfer function from w₀ to M·[w₀; w₁; …], one matrix per z."""
    by_stage = M.reshape(len(M), count + 1, -1).transpose(1, 0, 2).reshape(count + 1, -1)
    return responses(count, z).dot(by_stage).reshape(len(z), len(M), -1)


def steps(x: Array, x_next: Array, periods: float) -> Iterator[tuple[float, Array]]:
    """Cut an interval into a fraction and whole periods, and yield each with its last state."""
    whole = math.ceil(periods) - 1
    for left in range(whole, -1, -1):
        yield (periods - whole if left == whole else 1.0), x_next + left / periods * (x - x_next)


class Stages:
    """The chain. `rows` holds w₀, w₁, …, so that read row by row it is [u; x; w₁; …]."""

    def __init__(self, n: int, m: int, count: int) -> None:
        self.rows = np.zeros((count + 1, m + n))
        self._m, self._count = m, count

    @property
    def x(self) -> Array:
        """The newest state."""
        return self.rows[0, self._m :]

    def rest(self, u: Array, x: Array) -> None:
        """Remember nothing but a rest at x under u."""
        self.rows[:] = np.concatenate((u, x))

    def push(self, u: Array, x_next: Array, fraction: float = 1.0) -> None:
        """Go on by a period under u, or by a fraction of one, which interpolates the past."""
        self.rows[0, : self._m] = u
        self.advance_to(x_next, fraction)

    def advance_to(self, x_next: Array, fraction: float = 1.0) -> None:
        """Do the same under the command that w₀ holds."""
        rows = self.rows
        mixed = mixing(self._count).dot(rows)
        self.rows = mixed if fraction == 1 else rows + fraction * (mixed - rows)
        self.rows[0, self._m :] = x_next


class Past(Stages):
    """All that a loop remembers: stages that are fed with each command only when it acts."""

    def __init__(self, n: int, m: int, count: int, delay: int) -> None:
        super().__init__(n, m, count)
        self.in_flight = np.zeros((delay, m))

    def rest(self, u: Array, x: Array) -> None:
        """Remember nothing but a rest at x under u."""
        super().rest(u, x)
        self.in_flight[:] = u

    def push(self, u: Array, x_next: Array, fraction: float = 1.0) -> None:
        """Go on by a period in which u was sent, or by a fraction of one."""
        flying = self.in_flight
        self.rows[0, : self._m] = flying[0] if len(flying) else u
        self.advance_to(x_next, fraction)
        if len(flying):
            shifted = np.clip(np.vstack((flying[1:], u)), -HUGE, HUGE)
            self.in_flight = shifted if fraction == 1 else flying + fraction * (shifted - flying)

    def carry(self, moved: Array) -> None:
        """Move all but the newest state along with a reference [u; x]."""
        self.rows[1:] += moved
        if len(self.in_flight):
            self.in_flight += moved[: self._m]

    def state(self, stages: int) -> Array:
        """Return ξ with this many stages."""
        xi = self.rows.ravel()[self._m : (stages + 1) * self.rows.shape[1]]
        return np.concatenate((xi, self.in_flight.ravel())) if len(self.in_flight) else xi
