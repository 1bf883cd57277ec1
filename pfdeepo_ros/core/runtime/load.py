"""The load model: the command that a motion takes, as a weighted sum of terms for each joint."""

from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.coupling import coupling_terms
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.rigid_body import RigidBody

TERMS = "constant", "spring", "damping", "rotor", "friction", "urdf", "inertia", "payload"
"""1, q, q̇, q̈ and sign(q̇); then the URDF's torque, its inertial share, and that of a payload."""
GEARS = "root", "friction of the links", "friction of the payload"
"""sign(q̇) times √|q̇|, which bends the curve of friction either way, and times the sizes of two
torques, since a gear loses a share of what it passes on."""
_DAMPING, _FRICTION, _URDF = map(TERMS.index, ("damping", "friction", "urdf"))
_SUM = np.ones(len(TERMS))


def terms(q: Array, v: Array, a: Array, direction: Array, torques: Array | None) -> Array:
    """Return the TERMS, one row each, with a column for each joint."""
    rows = np.zeros((len(TERMS), len(q)))
    rows[0], rows[1], rows[2], rows[3], rows[4] = 1.0, q, v, a, direction
    if torques is not None:
        rows[5:] = torques
    return rows


def gear_terms(rows: Array) -> Array:
    """Return GEARS without their sign, for the rows of TERMS."""
    sizes = abs(rows.take((_DAMPING, _URDF, -1), 0))
    sizes[0] **= 0.5
    return sizes


class Parts(NamedTuple):
    """What a load model says of a motion, for each joint."""

    command: Array
    friction: Array
    """Its share that is friction or damping."""
    direction: Array
    """From −1 to 1, and near 0 only where the joint stands."""
    payload: Array
    """The torque that 1 kg at the end of the robot would add."""

    @classmethod
    def none(cls, m: int) -> "Parts":
        """Return those of no model."""
        return cls(*np.zeros((len(cls._fields), m)))


class LoadModel(NamedTuple):
    """What `identification.load` fits. Each array has a column for each joint."""

    positions: Array
    """The index of each joint's position in the state."""
    weights: Array
    """One row for each of TERMS."""
    span: Array
    """The lowest and the highest position seen, beyond which the spring is not extrapolated."""
    slip: Array
    """The speed over which friction turns round."""
    velocities: Array
    """The index of each joint's measured velocity, or −1."""
    lag: Array
    """The seconds by which that lags."""
    coupling: Array | None = None
    """The weights of `coupling_terms`, if any joint shares a motor with a neighbour."""
    moves: Array | None = None
    """How many moves each joint's fit has seen, if that is known."""
    gears: Array | None = None
    """The weights of GEARS, and then the part of `weights`' friction that is due to torques."""

    @property
    def needs_urdf(self) -> bool:
        """Whether it was fitted with the URDF's torques."""
        return bool(self.weights[_URDF:].any())

    @property
    def per_torque(self) -> float:
        """The command per unit of the URDF's torque. A joint that gravity spares tells little."""
        return max(float(np.median(self.per_torque_of_each)), 0.0)

    @property
    def per_torque_of_each(self) -> Array:
        """The same as each joint alone has it, from gravity or from inertia."""
        return self.weights[_URDF] + np.maximum(self.weights[_URDF + 1], 0)

    @property
    def dry_friction(self) -> Array:
        """The friction of each joint that only just slides, under its typical torque."""
        return abs(self.weights[_FRICTION])

    @property
    def typical_friction(self) -> Array:
        """The size of the friction and the damping at each joint's RMS speed."""
        speed, root = self.slip / th.SLIP, 0 if self.gears is None else self.gears[0]
        return abs(self.weights[_FRICTION] + self.weights[_DAMPING] * speed + root * speed**0.5)

    def command(self, body: RigidBody | None, q: Array, v: Array, a: Array) -> Array:
        """Return the command for these positions, velocities and accelerations."""
        return self.parts(body, q, v, a).command

    def parts(self, body: RigidBody | None, q: Array, v: Array, a: Array) -> Parts:
        """Return that command with its parts."""
        within = np.minimum(np.maximum(q, self.span[0]), self.span[1])
        rows = terms(within, v, a, np.tanh(v / self.slip), body and body.torques(q, v, a))
        weighted = self.weights * rows
        if self.gears is not None:
            more = (self.gears[:-1] * gear_terms(rows)).sum(axis=0) - self.gears[-1]
            weighted[_FRICTION] += more * rows[_FRICTION]
        command = _SUM.dot(weighted)
        if self.coupling is not None:
            shared = coupling_terms(v, a, lambda speed: np.tanh(speed / self.slip))
            command += (self.coupling * shared).sum(axis=0)
        return Parts(command, weighted[_DAMPING] + weighted[_FRICTION], rows[_FRICTION], rows[-1])

    def state(self, r: Array, v: Array, a: Array) -> Array:
        """Return what the sensors read when the robot follows the reference r exactly."""
        x = np.concatenate((r, r[:1]))  # the extra entry takes those that are not measured
        x[self.velocities] = v - self.lag * a
        return x[:-1]
