"""The load model: the command that a motion takes, as a weighted sum of terms for each joint."""

from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.coupling import coupling_terms
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.rigid_body import RigidBody

TERMS = "constant", "spring", "damping", "rotor", "friction", "urdf", "inertia", "payload"
"""1, q, q̇, q̈ and sign(q̇); then the URDF's torque, its inertial share, and that of a payload."""
_SUM = np.ones(len(TERMS))


def terms(q: Array, v: Array, a: Array, direction: Array, torques: Array | None) -> Array:
    """Return the TERMS, one row each, with a column for each joint."""
    rows = np.zeros((len(TERMS), len(q)))
    rows[0], rows[1], rows[2], rows[3], rows[4] = 1.0, q, v, a, direction
    if torques is not None:
        rows[5:] = torques
    return rows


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

    @property
    def needs_urdf(self) -> bool:
        """Whether it was fitted with the URDF's torques."""
        return bool(self.weights[TERMS.index("urdf") :].any())

    def command(self, body: RigidBody | None, q: Array, v: Array, a: Array) -> Array:
        """Return the command for these positions, velocities and accelerations."""
        within = np.minimum(np.maximum(q, self.span[0]), self.span[1])
        rows = terms(within, v, a, np.tanh(v / self.slip), body and body.torques(q, v, a))
        command = _SUM.dot(self.weights * rows)
        if self.coupling is not None:
            shared = coupling_terms(v, a, lambda speed: np.tanh(speed / self.slip))
            command += (self.coupling * shared).sum(axis=0)
        return command

    def state(self, r: Array, v: Array, a: Array) -> Array:
        """Return what the sensors read when the robot follows the reference r exactly."""
        x = np.concatenate((r, r[:1]))  # the extra entry takes those that are not measured
        x[self.velocities] = v - self.lag * a
        return x[:-1]
