"""Real robots' URDFs in MuJoCo, with the flaws of geared joints, and the PIDs to compare with."""

import sysconfig
import xml.etree.ElementTree as ET
from dataclasses import dataclass
from pathlib import Path

import mujoco
import numpy as np

from hardware.gears import Gear, Motors
from pfdeepo_ros.core.linalg import Array

ROBOTS = Path(sysconfig.get_path("purelib"), "cmeel.prefix/share/example-robot-data/robots")
STEP, MOTOR_LAG, VELOCITY_FILTER = 1e-3, 5e-3, 5e-3  # s
MASS_ERROR, WARMING = 0.15, 1.0  # a share, and s
OBSTACLE_DEPTH, OBSTACLE_DAMPING = 0.05, 0.01  # rad under the joint's full torque, and s


@dataclass(frozen=True)
class Spec:
    """The links and limits are the maker's. The other numbers are plausible, not measured."""

    file: str
    joints: list[str]
    home: list[float]
    span: float
    rotor: Array
    friction: Array
    damping: Array
    encoder: float
    rate: int
    payload: float
    best_pid: Array
    """P, I and D, found on the linearised arm in three poses, for a peak sensitivity of 2."""
    servo: float = 0.0
    """The stiffness of the drives' own loop, if they take positions."""
    effort: float = np.inf
    gear: Gear | None = None
    """Without one, the joints are rigid and have Coulomb friction."""

    def urdf(self) -> str:
        """Return the description without its meshes, and with all other joints fixed."""
        robot = ET.parse(ROBOTS / self.file).getroot()
        for parent in [robot, *robot.findall("link")]:
            for child in list(parent):
                if child.tag not in ("link", "joint", "inertial"):
                    parent.remove(child)
        for joint in robot.findall("joint"):
            if joint.get("name") not in self.joints:
                joint.set("type", "fixed")
        return ET.tostring(robot, encoding="unicode")

    def limits(self, key: str) -> Array:
        """Return each joint's effort or velocity limit."""
        limits = {j.get("name"): j.find("limit") for j in ET.fromstring(self.urdf()).iter("joint")}
        found = np.array([float(limits[name].get(key)) for name in self.joints])
        return np.minimum(found, self.effort) if key == "effort" else found

    def model(self, rubs: bool = True) -> mujoco.MjModel:
        """Return the arm as the URDF has it, with its rotors and its friction."""
        mended = '<compiler balanceinertia="true" boundmass="1e-4" boundinertia="1e-8"/>'
        text = self.urdf().replace("</robot>", f"<mujoco>{mended}</mujoco></robot>")
        model = mujoco.MjModel.from_xml_string(text)
        model.opt.timestep, model.opt.integrator = STEP, mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        model.dof_armature[:], model.dof_damping[:] = self.rotor, self.damping
        model.dof_frictionloss[:] = np.multiply(self.friction, rubs)
        model.dof_solref[:], model.dof_solimp[:, :2] = (4 * STEP, 1), 0.99  # friction must stick
        return model

    def users_pid(self) -> Array:
        """Return the gains that the user starts with: timid ones, or none on top of a servo."""
        return np.array(self.best_pid) * (0 if self.servo else np.array([[0.5], [0.35], [0.7]]))


class Arm:
    """Each command acts a period late. `x` is what the driver reports: [positions; velocities]."""

    def __init__(self, spec: Spec, seed: int, support: float) -> None:
        """For `support` seconds a hand bears less and less of the arm's weight."""
        self._spec, self._rng, self._model = spec, np.random.default_rng(seed), spec.model()
        errors = np.random.default_rng(1).uniform(-MASS_ERROR, MASS_ERROR, self._model.nbody)
        self._model.body_mass[:] *= 1 + errors
        self._data, self._tip = mujoco.MjData(self._model), self._model.body_mass[-1]
        self._data.qpos[:] = spec.home
        mujoco.mj_forward(self._model, self._data)
        self._weight, self._support = self._data.qfrc_bias.copy(), support
        self.effort, self._speed = spec.limits("effort"), spec.limits("velocity")
        self._motors, self.warming = None, False
        if spec.gear:
            model = self._model
            parts = np.array((model.dof_armature, model.dof_frictionloss, model.dof_damping))
            self._motors = Motors(spec.gear, self.q, self.effort, parts, STEP)
            model.dof_armature[:], model.dof_frictionloss[:] = 0.02 * parts[0], 0
        self._torque, self._sent = 0 * self.effort, self.q * bool(spec.servo)
        self.x = np.r_[self._count(), 0 * self.effort]
        self.braked = False
        self.obstacle: Array | None = None
        """The position above which each joint presses into a damped spring."""

    @property
    def q(self) -> Array:
        """The true positions, on the encoders' side of the gears."""
        on_motor = self._motors and not self._spec.gear.encoder_on_link
        return (self._motors.q if on_motor else self._data.qpos).copy()

    @property
    def v(self) -> Array:
        """The true velocities of the links."""
        return self._data.qvel.copy()

    @property
    def pressing(self) -> Array:
        """The torques on the obstacle."""
        if self.obstacle is None:
            return 0 * self.effort
        depth = self.q - self.obstacle
        spring = np.where(depth > 0, np.maximum(depth + OBSTACLE_DAMPING * self.v, 0), 0)
        return self.effort * spring / OBSTACLE_DEPTH

    @property
    def crashed(self) -> bool:
        """Whether a joint is beyond an end stop, or at twice its speed limit."""
        (low, high), q = self._model.jnt_range.T, self._data.qpos
        beyond = (low < high) & ((q < low) | (q > high))
        return bool(np.any(beyond | (np.abs(self._data.qvel) > 2 * self._speed)))

    def step(self, command: Array, loaded: bool) -> None:
        """Go on by a period."""
        spec, data, m = self._spec, self._data, len(command)
        self._model.body_mass[-1] = self._tip + loaded * spec.payload
        noise = 1e-3 * self.effort * self._rng.standard_normal(m)
        outside = noise + self._weight * max(1 - data.time / self._support, 0)
        for _ in range(round(1 / spec.rate / STEP)):
            asked = spec.servo * (self._sent - self._fed_back()) if spec.servo else self._sent
            asked = np.minimum(np.maximum(asked, -self.effort), self.effort)
            self._torque -= np.expm1(-STEP / MOTOR_LAG) * (asked - self._torque)
            data.qfrc_applied[:] = self._torque + outside - self.pressing
            if self.braked:
                data.qvel[:] = 0
            elif self._motors:
                self._through_gears(self._motors, noise)
            else:
                mujoco.mj_step(self._model, data)
        self._sent, counts, share = (
            command,
            self._count(),
            -np.expm1(-1 / spec.rate / VELOCITY_FILTER),
        )
        speeds = (1 - share) * self.x[m:] + share * (counts - self.x[:m]) * spec.rate
        self.x = np.concatenate((counts, speeds))

    def _through_gears(self, motors: Motors, noise: Array) -> None:
        data, torque = self._data, self._torque + noise
        spring, damping = motors.tie(data.qpos)
        self._model.dof_damping[:] = damping
        data.qfrc_applied[:] += spring + damping * motors.v - torque
        mujoco.mj_step(self._model, data)
        motors.step(torque, spring + damping * (motors.v - data.qvel))
        motors.heat += self.warming * (self._spec.gear.warm - motors.heat) * STEP / WARMING

    def _fed_back(self) -> Array:
        return self._count() if self._motors else self._data.qpos

    def _count(self) -> Array:
        return self._spec.encoder * np.round(self.q / self._spec.encoder)


class Pid:
    """A PID per joint with anti-windup, optionally with the torques that the URDF predicts."""

    def __init__(self, spec: Spec, gains: Array, with_urdf: bool = False) -> None:
        self._spec, self._gains, self._sum = spec, np.array(gains), 0.0
        self._model = spec.model(rubs=False) if with_urdf else None
        self._data = self._model and mujoco.MjData(self._model)
        self._limit = np.inf if spec.servo else spec.limits("effort")

    def __call__(self, x: Array, reference: Array, learning: bool) -> Array:
        """Return the command for the rows [position; velocity; acceleration] of a reference."""
        spec, data, feedforward = self._spec, self._data, 0.0
        error, rate = reference[:2] - x.reshape(2, -1)
        self._sum = self._sum + error / spec.rate
        if data:
            data.qpos[:], data.qvel[:], data.qacc[:] = reference
            mujoco.mj_inverse(self._model, data)
            feedforward = data.qfrc_inverse
        if spec.servo:
            feedforward = reference[0] + feedforward / spec.servo
        u = feedforward + (self._gains * (error, self._sum, rate)).sum(axis=0)
        self._sum -= (u * np.sign(error) > self._limit) * error / spec.rate
        return u


class Expert(Pid):
    """The best PID, the URDF's torques, and each joint's true friction when cold and unloaded."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec, spec.best_pid, with_urdf=True)

    def __call__(self, x: Array, reference: Array, learning: bool) -> Array:
        """Return the command."""
        spec, v = self._spec, reference[1]
        gear = spec.gear or Gear(twist=0, warm=1)
        friction = gear.dry(np.array(spec.friction), v, 0) * np.tanh(v / 0.005) + gear.smooth(v)
        return super().__call__(x, reference, learning) + friction / (spec.servo or 1)
