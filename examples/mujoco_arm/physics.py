"""The arm in MuJoCo, with motors that lag and encoders that count."""

import math
from pathlib import Path

import mujoco
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

URDF = Path(__file__).with_name("arm.urdf")
JOINTS = ("shoulder", "elbow")
RATE = 100  # Hz, that of the controller manager
POSE = (0.6, 0.5)  # rad, where the brakes let go
MOTOR_LAG = 0.015  # s
ROTOR_INERTIA = 0.02  # kg m², as seen through the gear
TORQUE_RIPPLE = 0.01  # N m
ENCODER_STEP = math.tau / 2**14
_SUBSTEPS = 5


class Arm:
    """`x` is [positions; velocities] as the driver reports them, from the encoders alone."""

    def __init__(self, seed: int = 0) -> None:
        self._model = mujoco.MjModel.from_xml_path(str(URDF))
        self._model.opt.timestep = 1 / (RATE * _SUBSTEPS)
        self._model.dof_armature[:] = ROTOR_INERTIA
        self._data, self._rng = mujoco.MjData(self._model), np.random.default_rng(seed)
        self._data.qpos[:], self._torque = POSE, np.zeros(len(JOINTS))
        self.x = np.concatenate((self._count(), self._data.qvel))

    @property
    def angles(self) -> Array:
        """The true positions."""
        return self._data.qpos.copy()

    def step(self, efforts: Array) -> Array:
        """Hold the efforts for a period, and return the new x."""
        follows = -math.expm1(-self._model.opt.timestep / MOTOR_LAG)
        ripple = self._rng.normal(0, TORQUE_RIPPLE, len(JOINTS))
        for _ in range(_SUBSTEPS):
            self._torque += follows * (efforts - self._torque)
            self._data.qfrc_applied[:] = self._torque + ripple
            mujoco.mj_step(self._model, self._data)
        positions = self._count()
        self.x = np.concatenate((positions, (positions - self.x[: len(JOINTS)]) * RATE))
        return self.x

    def _count(self) -> Array:
        return np.round(self._data.qpos / ENCODER_STEP) * ENCODER_STEP
