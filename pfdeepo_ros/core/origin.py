"""What a law was learned on, beyond its sizes."""

from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.law import Target
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.signals import Signals

_KINDS = "efforts or rates", "positions"


class Origin(NamedTuple):
    """An empty part is unknown, and suits any robot."""

    joints: tuple[str, ...] = ()
    servo: tuple[bool, ...] = ()
    """With `joints`: whether each command is a position, for a loop in the drive to follow."""
    torques: tuple[float, ...] = ()
    """The URDF's torques in a fixed motion. Unlike its text, they ignore meshes and comments."""

    @classmethod
    def of(cls, s: Settings, body: RigidBody | None) -> "Origin":
        """Return the origin of what is learned under these settings."""
        motion: Array = np.sin(np.arange(1, 1 + 3 * s.n_inputs)).reshape(3, -1)
        torques = body.torques(*motion)[:2].ravel().tolist() if body else ()
        return cls(tuple(s.joints), tuple(_servo(s) if s.joints else ()), tuple(torques))

    @classmethod
    def inferred(cls, asked: Target, target: Target, s: Settings) -> "Origin":
        """Return what the holding command tells of a checkpoint that does not state its origin."""
        if not s.joints or np.allclose(asked.u, s.feedforward + s.feedforward_gain @ asked.x):
            return cls()
        pose = asked.x[Signals.of(s).positions]
        if pose.any() and np.array_equal(asked.u, pose):
            return cls(servo=(True,) * s.n_inputs)
        beyond_cap = np.abs(target.u - pose).max() > th.CAP_TOLERANCES[1] * th.TOLERANCE
        return cls(servo=(False,) * s.n_inputs) if beyond_cap and not asked.u.any() else cls()

    def mismatch(self, other: "Origin") -> str:
        """Return why what was learned here does not suit the other robot, or nothing."""
        if self.joints and other.joints and self.joints != other.joints:
            mend = "list them as they were" if {*self.joints} == {*other.joints} else "tune again"
            was, now = (", ".join(origin.joints) for origin in (self, other))
            return f"it was learned with the joints [{was}], not [{now}]; {mend}"
        for was_servo, is_servo in zip(self.servo, other.servo, strict=False):
            if was_servo != is_servo:
                return (
                    f"it was learned on commands that are {_KINDS[was_servo]}, and "
                    f"feedforward_gain says that these are {_KINDS[is_servo]}; tune again"
                )
        if len(self.torques) == len(other.torques) > 0:
            change = np.abs(np.subtract(self.torques, other.torques)).max()
            if change > th.NEGLIGIBLE * np.abs(self.torques).max():
                return "it was learned with other masses or links; use its urdf, or tune again"
        return ""


def _servo(s: Settings) -> list[bool]:
    """A gain of 1 on the joint's own position, unlike one that cancels a spring."""
    positions = Signals.of(s).positions
    return [bool(s.feedforward_gain[j, i] == 1) for j, i in enumerate(positions)]
