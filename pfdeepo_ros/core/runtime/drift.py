"""Following friction that changes as the gears warm up, and a payload that comes and goes.

An integral alone has to learn a friction error anew at each reversal, and a payload at each pose.
So a normalised LMS rule explains the bias b that it has found by two causes,

    b ≈ factor · (the load model's friction) + mass · (the torque of 1 kg),

with a factor for each joint and one mass. As the reference moves on, b moves along with both.

A joint that stands may be stuck. What the integral then gathers is no load, up to the size of the
friction, and it is dropped when the joint moves again.

This adds no gain to the loop, and b stays the whole correction. So the estimates can be forgotten
at any time without a bump.
"""

from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.core.runtime.load import LoadModel, Parts


class Scales(NamedTuple):
    """What the rule needs to know of a load model."""

    unexplained: Array
    """The variance of what neither cause explains, where the factor has a variance of 1."""
    dry: Array
    per_torque: float
    heaviest: float
    pace: float
    """The share of the unexplained bias that is explained in a period."""

    @classmethod
    def of(cls, load: LoadModel, body: RigidBody | None, rate: float) -> "Scales":
        """Work them out."""
        mass = th.DRIFT_MASS * body.mass if body and load.needs_urdf else 0.0
        unexplained = (th.DRIFT_REST * load.typical_friction) ** 2 + 1e-20
        return cls(unexplained, load.dry_friction, load.per_torque, mass, 1 / th.DRIFT.at(rate))


class Drift:
    """Each period: `follow` the reference, and `explain` the bias."""

    def __init__(self, m: int) -> None:
        self.scales: Scales | None = None
        """None while there is nothing to follow."""
        self._parts = Parts.none(m)
        self.forget()

    def forget(self) -> None:
        """Begin anew from the load model as it is."""
        self.factor, self.mass = 0 * self._parts.friction, 0.0
        self._stuck = self.factor
        self._usual = self._recent = self.factor, self.mass

    def mark(self) -> None:
        """Note that the estimates of the last mark came before any contact."""
        self._usual, self._recent = self._recent, (self.factor, self.mass)

    def retract(self) -> None:
        """Go back to those, because a contact has begun."""
        self.factor, self.mass = self._recent = self._usual
        self._stuck = 0 * self._stuck

    def follow(self, parts: Parts) -> Array | None:
        """Go on to the next reference, and return the change of the bias, if there is one."""
        if self.scales is None or parts is self._parts:
            return None
        before, self._parts = self._parts, parts
        freed = self._stuck * abs(parts.direction)
        self._stuck = self._stuck - freed
        carried = self.mass * self.scales.per_torque * (parts.payload - before.payload)
        return self.factor * (parts.friction - before.friction) + carried - freed

    def explain(self, bias: Array, step: Array) -> None:
        """Take the bias, which has just made this step."""
        if self.scales is None:
            return
        unexplained, dry, per_torque, most, pace = self.scales
        _, friction, direction, payload = self._parts
        slides, payload = abs(direction), per_torque * payload
        self._stuck = np.minimum(np.maximum(self._stuck + step * (1 - slides), -dry), dry)
        rest = pace * slides * (bias - self._stuck - self.factor * friction - self.mass * payload)
        variance = unexplained + friction * friction
        if most:
            # No joint is believed so much that it alone decides the mass.
            weighted = payload / (variance + (th.DRIFT_DOUBT * most * payload) ** 2)
            more = float(weighted.dot(rest) / (weighted.dot(payload) + most**-2))
            self.mass, rest = min(max(self.mass + more, -most), most), rest - more * payload
        factor = self.factor + rest * friction / variance
        self.factor = np.minimum(np.maximum(factor, -th.DRIFT_FRICTION), th.DRIFT_FRICTION)
