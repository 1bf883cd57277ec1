"""The rigs that have names. Each state is [positions; velocities; hidden], but the base's."""

from dataclasses import replace
from typing import Any

import numpy as np

from hardware.rig import Rig
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import PlantSettings

TAP_SECONDS = 2
PAYLOAD = 3.5
"""How many times as hard the commands act once a payload has fallen off."""


def _plant(n: int, a: Array, b: Array, rate: int, **more: Any) -> PlantSettings:
    order, m = np.shape(b)
    layout = {"positions": [*range(n // 2)], "velocities": [*range(n // 2, n)]}
    taps = {"kick_every": TAP_SECONDS * rate}
    return PlantSettings(n, m, a, b, True, rate, n_hidden=order - n, **layout | taps | more)


def _shipped(name: str, scenario: str, best_gain: Array, **harder: float) -> Rig:
    both = Scenario.load(scenario)
    s = both.controller
    told = {"q": s.q.diagonal(), "r": s.r, "gamma": 5} | _BY_HAND[name]
    plant = replace(both.plant, **harder)
    return Rig(name, plant, told, s.initial_gain, s.u_max, s.x_max.tolist(), best_gain)


_BY_HAND = {
    "cart": {"state_scale": [0.08, 0.008, 0.08, 0.02], "excitation_std": 2.0},
    "joint": {"state_scale": [0.0008, 0.02], "excitation_std": 0.5},
}

CART = _shipped(
    "cart", "flawed_cartpole", [[7.273, 56.47, 15.298, 14.557]], slew_rate=200, deadband=0.2
)
JOINT = _shipped("joint", "flawed_joint", [[-5.804, -1.327]], slew_rate=25, deadband=0.05)

# A motor drives a link through a spring. Only the motor is measured, and the link is tapped.
FLEX = Rig(
    "flex",
    _plant(
        2,
        [[0, 1, 0, 0], [-1200, -4, 1200, 2], [0, 0, 0, 1], [400, 2 / 3, -400, -2 / 3]],
        [[0], [100], [0], [0]],
        rate=200,
        kick=[0, 0, 0, 1.5],
        force_std=0.01,
        motor_lag=0.008,
        velocity_filter=0.008,
        dead_time=0.0025,
        encoder_step=[0.00038, 0, 0, 0],
        friction=0.02,
        slip_speed=0.05,
        slew_rate=20,
        deadband=0.04,
    ),
    {"q": [100, 1], "r": 0.1, "gamma": 5, "state_scale": [0.0006, 0.02], "excitation_std": 0.4},
    first_gain=[[-1.5, -0.15]],
    limit=[4],
    fence=[1.5, 20],
    best_gain=[[-5.582, -1.001]],
)

# The roll axis of a multicopter, whose motors are slow.
ROLL = Rig(
    "roll",
    _plant(
        2,
        [[0, 1], [0, -0.24]],
        [[0], [120]],
        rate=250,
        kick=[0, 1.5],
        force_std=0.005,
        motor_lag=0.03,
        velocity_filter=0.005,
        dead_time=0.006,
        encoder_step=[0.0001, 0],
        slew_rate=8,
        deadband=0.01,
    ),
    {"q": [100, 1], "r": 1, "gamma": 5, "state_scale": [0.002, 0.01], "excitation_std": 0.15},
    first_gain=[[-0.25, -0.07]],
    limit=[1],
    fence=[1, 12],
    best_gain=[[-0.816, -0.293]],
)

# A shoulder and an elbow that hang down, coupled by their inertia and by gravity.
_MOBILITY = np.linalg.inv([[0.20, 0.05], [0.05, 0.04]])
ARM = Rig(
    "arm",
    _plant(
        4,
        np.vstack((np.eye(2, 4, 2), -_MOBILITY @ [[1.5, 0.4, 0.1, 0], [0.4, 0.4, 0, 0.03]])),
        np.vstack((np.zeros((2, 2)), _MOBILITY)),
        rate=100,
        kick=[0, 0, 1, 1.5],
        force_std=[0.02, 0.01],
        motor_lag=[0.02, 0.012],
        velocity_filter=0.015,
        dead_time=0.005,
        encoder_step=[0.00038, 0.00077, 0, 0],
        friction=[0.06, 0.02],
        slip_speed=0.05,
        slew_rate=[60, 25],
        deadband=[0.1, 0.04],
    ),
    {
        "q": [100, 100, 1, 1],
        "r": [0.02, 0.1],
        "gamma": 5,
        "state_scale": [0.0006, 0.001, 0.01, 0.02],
        "excitation_std": [1.0, 0.35],
    },
    first_gain=[[-5, 0, -0.7, 0], [0, -1.2, 0, -0.15]],
    limit=[12, 4],
    fence=[1.5, 1.5, 15, 15],
    best_gain=[[-31.331, 8.905, -4.058, -1.464], [-10.389, -0.606, -0.613, -1.215]],
)

_BALANCE = [[1.637, -21.002, 0.72, -1.57]]
# A rotary pendulum whose sensors are exact, and whose first gain is nearly the best already.
PENDULUM = Rig(
    "pendulum",
    _plant(
        4,
        [[0, 0, 1, 0], [0, 0, 0, 1], [0, 149.3, -2.1, -0.5], [0, 261.6, -2, -0.9]],
        [[0], [0], [49.7], [49.1]],
        rate=200,
        kick=[0, 0, 0.5, 0.75],
        force_std=0.02,
        motor_lag=0.008,
    ),
    {
        "q": [10, 100, 0.1, 0.1],
        "r": 1,
        "gamma": 5,
        "state_scale": [0.005, 0.002, 0.03, 0.03],
        "excitation_std": 0.6,
    },
    first_gain=_BALANCE,
    limit=[10],
    fence=[1.5, 0.5, 20, 20],
    best_gain=_BALANCE,
)

RIGS = {rig.name: rig for rig in (CART, JOINT, FLEX, ROLL, ARM)}


def _at(rig: Rig, rate: int) -> Rig:
    """The rig at a rate at which its encoders seldom count. Its best gain is the old one."""
    plant = replace(rig.plant, rate=rate, kick_every=TAP_SECONDS * rate)
    return replace(rig, name=f"{rig.name}, {rate} Hz", plant=plant, learning_taps=10)


FAST = [_at(CART, 500), _at(JOINT, 1000), _at(FLEX, 1000), _at(ROLL, 1000), _at(ARM, 1000)]


def _base(lag: float, r: float, best_gain: Array) -> Rig:
    """A differential drive's v and ω, as diff_drive_controller's odometry gives them.

    Its mean of 10 updates at 100 Hz is the way covered in 5 periods at 50 Hz, so the distance and
    the heading are hidden states. The first gain is none at all.
    """
    plant = _plant(
        2,
        np.kron([[-1 / lag, 0], [1, 0]], np.eye(2)),
        np.eye(4, 2) / lag,
        rate=50,
        positions=[2, 3],
        velocities=[0, 1],
        velocity_window=5,
        kick=[0.2, 0.5, 0, 0],
        force_std=[0.003, 0.01],
    )
    told = {"q": [1, 1], "r": r, "gamma": 5, "state_scale": [0.0015, 0.005]}
    told["excitation_std"] = [0.1, 0.3]
    name = f"base, {1000 * lag:g} ms, r = {r:g}"
    return Rig(name, plant, told, np.zeros((2, 2)), [1, 3], [1.5, 4], best_gain)


BASES = [
    _base(0.02, 0.03, [[-0.177, -0.015], [0.078, -0.217]]),
    _base(0.02, 0.003, [[-0.182, -0.015], [0.081, -0.225]]),
    _base(0.1, 0.03, [[-1.203, 0.007], [0.08, -1.217]]),
    _base(0.1, 0.003, [[-1.366, 0.012], [0.102, -1.375]]),
]


AS_MEASURED = [
    replace(rig, name=f"{rig.name}, as measured", scores_sensors=True, best_gain=best_gain)
    for rig, best_gain in (
        (BASES[0], [[-1.007, 0.013], [0.078, -0.989]]),
        (BASES[1], [[-1.114, 0.02], [0.089, -1.1]]),
    )
]


def _unloaded(rig: Rig, best_gain: Array) -> Rig:
    """The rig whose payload falls off halfway through the run."""
    s = rig.plant
    change = {"change_step": rig.learning_taps * s.kick_every // 2, "changed_b": PAYLOAD * s.b}
    name = f"{rig.name}, unloaded"
    return replace(rig, name=name, plant=replace(s, **change), best_gain=best_gain)


UNLOADED = [
    _unloaded(JOINT, [[-1.838, -0.417]]),
    _unloaded(FLEX, [[-2.409, -0.312]]),
    _unloaded(ROLL, [[-0.219, -0.089]]),
    _unloaded(CART, np.array(CART.best_gain) / PAYLOAD),
    _unloaded(ARM, np.array(ARM.best_gain) / PAYLOAD),
]
