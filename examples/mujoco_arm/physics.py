"""The arm in MuJoCo: geared joints, friction, quantised encoders, and a PD loop in each drive."""

import math
from pathlib import Path

import mujoco
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

URDF = Path(__file__).with_name("arm.urdf")
JOINTS = ("waist", "shoulder", "elbow", "wrist_roll", "wrist_pitch", "flange")
RATE = 100  # Hz
POSE = (0.0, 0.4, 1.0, 0.0, 0.6, 0.0)  # rad
# None of the following is in the URDF, and the controller does not know it.
P = np.array([400, 600, 300, 60, 60, 60])  # N m/rad
D = np.array([25, 35, 14, 2, 2, 2])  # N m s/rad
ROTOR_INERTIA = (0.3, 0.3, 0.15, 0.03, 0.03, 0.03)  # kg m², as seen through the gear
FRICTION = np.array([1.0, 1.0, 0.5, 0.15, 0.15, 0.15])  # N m, of Coulomb friction, and N m s/rad
PAYLOAD = 0.5  # kg
MOTOR_LAG = 0.003  # s
TORQUE_RIPPLE = 0.02  # of the friction
ENCODER_STEP = math.tau / 2**17
_SUBSTEPS = 10


class Arm:
    """`x` is [positions; velocities] as the driver reports them, from the encoders alone."""

    def __init__(self, seed: int = 0) -> None:
        model = self._model = mujoco.MjModel.from_xml_path(str(URDF))
        model.opt.timestep = 1 / (RATE * _SUBSTEPS)
        model.dof_armature[:] = ROTOR_INERTIA
        model.dof_damping[:] = model.dof_frictionloss[:] = FRICTION
        model.body_mass[-1] += PAYLOAD
        self._data, self._rng = mujoco.MjData(model), np.random.default_rng(seed)
        self._data.qpos[:], self._torque = POSE, np.zeros(len(JOINTS))
        self.x = np.concatenate((POSE, self._data.qvel))
        for _ in range(2 * RATE):
            self.step(np.array(POSE))

    @property
    def angles(self) -> Array:
        """The true positions."""
        return self._data.qpos.copy()

    def step(self, targets: Array) -> Array:
        """Give the drives these positions for a period, and return the new x."""
        data, follows = self._data, -math.expm1(-self._model.opt.timestep / MOTOR_LAG)
        ripple = self._rng.normal(0, TORQUE_RIPPLE * FRICTION)
        for _ in range(_SUBSTEPS):
            self._torque += follows * (P * (targets - data.qpos) - D * data.qvel - self._torque)
            data.qfrc_applied[:] = self._torque + ripple
            mujoco.mj_step(self._model, data)
        positions = np.round(data.qpos / ENCODER_STEP) * ENCODER_STEP
        self.x = np.concatenate((positions, (positions - self.x[: len(JOINTS)]) * RATE))
        return self.x
