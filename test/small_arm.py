"""Two coupled joints under gravity and friction, on torques or behind position servos."""

import copy
from functools import cache

import numpy as np

from pfdeepo_ros import Controller
from pfdeepo_ros.link.wiring import NodeSettings

RATE, EFFORT, SERVO = 100, 10.0, 60.0
JOINTS = "shoulder", "elbow"
_MOBILITY = np.linalg.inv([[0.2, 0.04], [0.04, 0.1]])
_ROBOT = {
    "joints": JOINTS,
    "x_min": [-1.8, -1.8, -2.7, -2.7],
    "x_max": [1.8, 1.8, 2.7, 2.7],
    "setpoint_min": [-2, -2, -3, -3],
    "setpoint_max": [2, 2, 3, 3],
    "q": [1111, 1111, 0.1, 0.1],
    "gamma": "auto",
    "excitation_std": "auto",
    "excitation_reach": [0.1, 0.1, np.inf, np.inf],
    "setpoint": "current",
    "safe_command": "steady",
    "integral": True,
    "learning": False,
}
_PD = {"initial_p": [[15, 0, 1.5, 0], [0, 10, 0, 0.8]], "u_min": -EFFORT, "u_max": EFFORT, "r": 0.1}
KINDS = {
    "effort": _PD | {"initial_i": [[30, 0, 0, 0], [0, 20, 0, 0]]},
    "pd": _PD,
    "servo": {"feedforward_gain": np.eye(2, 4), "u_min": -2, "u_max": 2, "r": 278},
}


class Arm:
    """`walls` are the positions beyond which something stiff is in each joint's way."""

    def __init__(self, kind):
        self.servo, self._rng = kind == "servo", np.random.default_rng(0)
        self.q, self.v, self.x = np.zeros(2), np.zeros(2), np.zeros(4)
        self.walls, self.braked, self.strength, self.push = np.full(2, np.inf), False, 1.0, 0.0
        self.force, self._torque = np.zeros(2), self._gravity()

    def _gravity(self):
        return np.array([1.5, 0.5]) * np.cos(self.q)

    def step(self, u):
        dt = 0.5 / RATE
        for _ in range(2):
            asked = SERVO * (u - self.q) - 3 * self.v if self.servo else u
            self._torque += 0.5 * (np.clip(asked, -EFFORT, EFFORT) - self._torque)
            depth = self.q - self.walls
            self.force = np.where(depth > 0, np.maximum(100 * depth + 2 * self.v, 0), 0)
            net = self.strength * (self._torque - self._gravity()) - self.force + self.push
            net += 0.005 * self._rng.normal(size=2) - 0.3 * self.v - 0.1 * np.tanh(self.v / 0.02)
            self.v = (self.v + dt * _MOBILITY @ net) * (not self.braked)
            self.q = self.q + dt * self.v
        self.x = np.concatenate((self.q, self.v)) + self._rng.normal(size=4) * [
            2e-5,
            2e-5,
            2e-3,
            2e-3,
        ]


def settings(kind, **changes):
    return NodeSettings(4, 2, rate=RATE, seed=0, **_ROBOT | KINDS[kind] | changes)


def move(start, end, seconds, rest=0.0):
    """Return the setpoints of a move of least jerk, and of a rest after it."""
    s = np.minimum(np.arange(1, round((seconds + rest) * RATE) + 1) / (seconds * RATE), 1)[:, None]
    way = np.subtract(end, start)
    speed = way * 30 * (s * (1 - s)) ** 2 / seconds
    return np.hstack((start + way * s**3 * (10 - 15 * s + 6 * s * s), speed))


def stay(pose, seconds):
    return move(pose, pose, seconds)


def tour(moves, seed):
    poses = np.pad(np.random.default_rng(seed).uniform(-0.8, 0.8, (moves - 1, 2)), ((1, 1), (0, 0)))
    return np.vstack([move(poses[k], poses[k + 1], 1.5, 0.3) for k in range(moves)])


def play(controller, arm, setpoints, event=lambda t: None):
    """Return the positions, velocities, commands and forces, as period × joint."""
    rows = []
    for k, setpoint in enumerate(setpoints):
        event(k / RATE)
        controller.follow(setpoint)
        arm.step(u := controller.act(x := arm.x))
        controller.learn(x, u, arm.x)
        rows.append((arm.q, arm.v, u, arm.force))
    return np.moveaxis(rows, 1, 0)


def untuned(kind, **changes):
    controller, arm = Controller(settings(kind, **changes)), Arm(kind)
    play(controller, arm, stay([0, 0], 4))
    return controller, arm


@cache
def _tuned(kind):
    controller, arm = untuned(kind)
    controller.resume()
    play(controller, arm, np.vstack((stay([0, 0], 14), tour(10, 1), stay([0, 0], 2.5))))
    status = controller.status
    assert (status.law.learned, status.load is not None, status.proven) == (True, True, True)
    controller.update(learning=False)
    return controller, arm


def tuned(kind, **changes):
    """Return a controller with a law and a load model, frozen, and its arm at rest at 0."""
    controller, arm = copy.deepcopy(_tuned(kind))
    if changes:
        controller.update(**changes)
    return controller, arm
