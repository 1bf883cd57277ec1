"""The point that a law steers to."""

from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.linalg import Array


class Target(NamedTuple):
    """A command and a state: u = target.u + K(x − target.x)."""

    u: Array
    x: Array

    def sample(self, order: int = 0) -> Array:
        """Return the z of a plant that rests here."""
        return np.concatenate(([1.0], *(self.u, self.x) * (order + 1), self.x))


class Trim(NamedTuple):
    """The feedforward and the setpoint, and where the law steers instead to cancel a load."""

    asked: Target
    target: Target

    @classmethod
    def none(cls, u: Array, x: Array) -> "Trim":
        """Steer to just what was asked for."""
        return cls(asked := Target(u, x), asked)

    def moved_to(self, asked: Target) -> "Trim":
        """Carry the trim over to another feedforward or setpoint."""
        old, target = self
        if asked is old:
            return self
        if target is old or np.array_equal(target.sample(), old.sample()):
            return Trim(asked, asked)
        if np.array_equal(old.x, asked.x):
            # The command that holds this setpoint is measured, whatever feedforward now says.
            return Trim(asked, target)
        return Trim(asked, Target(target.u + asked.u - old.u, target.x + asked.x - old.x))
