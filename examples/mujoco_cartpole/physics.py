"""The cart-pole in MuJoCo, with its noisy sensors and its own linearisation."""

from pathlib import Path

import mujoco
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

JOINTS = ("cart", "pole")
POSITION_NOISE = (1e-4, 2e-4)  # m, rad
VELOCITY_NOISE = (2e-3, 4e-3)  # m/s, rad/s


class CartPole:
    """Nonlinear, force-limited, and stepped at 500 Hz."""

    def __init__(self, seed: int | None = None) -> None:
        self.model = mujoco.MjModel.from_xml_path(str(Path(__file__).with_name("cartpole.xml")))
        self.data = mujoco.MjData(self.model)
        self._rng = np.random.default_rng(seed)
        self.data.qpos[1] = self._rng.uniform(-0.03, 0.03)

    def step(self, force: float) -> None:
        """Advance by one time step."""
        self.data.ctrl[0] = force
        mujoco.mj_step(self.model, self.data)

    def sense(self) -> tuple[Array, Array]:
        """Return the measured positions and velocities of the joints."""
        return (
            self._rng.normal(self.data.qpos, POSITION_NOISE),
            self._rng.normal(self.data.qvel, VELOCITY_NOISE),
        )

    def tap(self) -> None:
        """Knock the pole, as a passer-by might."""
        self.data.qvel[1] += self._rng.choice([-1, 1]) * self._rng.uniform(0.4, 0.7)

    def add_payload(self, mass: float) -> None:
        """Put a mass on the cart."""
        self.model.body("cart").mass[0] += mass
        mujoco.mj_setConst(self.model, mujoco.MjData(self.model))

    def linearise(self, rate: float) -> tuple[Array, Array]:
        """Return MuJoCo's A and B about upright, for (x, ẋ, θ, θ̇) and a force held at `rate`."""
        upright = mujoco.MjData(self.model)
        mujoco.mj_forward(self.model, upright)
        upright.ctrl[0] = upright.qfrc_bias[0]
        A, B = np.zeros((4, 4)), np.zeros((4, 1))
        mujoco.mjd_transitionFD(self.model, upright, 1e-6, True, A, B, None, None)
        step = np.block([[A, B], [np.zeros((1, 4)), np.ones((1, 1))]])
        held = np.linalg.matrix_power(step, round(1 / (rate * self.model.opt.timestep)))
        order = [0, 2, 1, 3]  # MuJoCo lists the positions first
        return held[np.ix_(order, order)], held[order, 4:]
