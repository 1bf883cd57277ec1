"""Machines that are not arms, on changing setpoints: the error after learning over their PID's.

A machine settles, learns at its first setpoint, and goes through five setpoints while it may still
learn. It then goes through them again, frozen. The parked error is that of the last tenth of each.
"""

import argparse
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from tables import print_header, print_row

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core.linalg import Array

_SUBSTEPS = 4


class Machine(NamedTuple):
    """ẋ = f(x, u), of which the first states are measured. Each command acts a period late."""

    f: Callable[[Array, float], list[float]]
    start: list[float]
    noise: list[float]
    setpoints: list[float]
    periods: int
    """For each setpoint."""
    told: dict[str, Any]


def _aircraft(x: Array, u: float) -> list[float]:
    pitch, rate, attack, speed, elevator = x
    pressure = (speed / 50) ** 2
    moment = pressure * (12 * elevator - 8 * attack) - 3 * rate + 0.3
    lift = 2 * pressure * attack + 0.2 * (pressure - 1)
    thrust = 0.04 * (50 - speed) - 4.9 * np.sin(pitch - attack) + 3 * attack
    return [rate, moment, rate - lift, thrust, (u - elevator) / 0.05]


def _told(rate: float, p: Any, i: Any, u: tuple[float, float], x: Any, q: Any, r: float) -> Any:
    limits = {"u_min": u[0], "u_max": u[1], "x_min": x[0], "x_max": x[1]}
    return {"rate": rate, "initial_p": p, "initial_i": i, "q": q, "r": r, **limits}


MACHINES = {
    "heated bed": Machine(
        lambda x, u: [(x[1] - x[0]) / 15, (100 * u + 22 - x[1] - 2e-3 * (x[1] - 22) ** 2) / 300],
        [22, 22],
        [0.03],
        [60, 45, 70, 50, 65],
        900,
        _told(1, 0.1, 0.001, (0, 1), (10, 110), 1, 4),
    ),
    "two tanks": Machine(
        lambda x, u: [0.03 * (x[1] ** 0.5 - x[0] ** 0.5), 0.05 * u - 0.03 * x[1] ** 0.5],
        [0.7, 0.7],
        [0.002],
        [0.7, 1.1, 0.4, 0.9, 0.6],
        700,
        _told(1, 1.5, 0.015, (0, 1), (0, 2), 400, 1),
    ),
    "car": Machine(
        lambda x, u: [(x[1] - 0.4 * x[0] ** 2 - 150) / 1400, (4000 * u - x[1]) / 0.4],
        [20, 300],
        [0.02],
        [20, 25, 15, 30, 22],
        800,
        _told(20, 0.2, 0.03, (-1, 1), (0, 45), 1, 1),
    ),
    "DC motor": Machine(
        lambda x, u: [
            50 * x[1] - 0.05 * x[0] - 10 * np.tanh(x[0]) - 1e-3 * x[0] * abs(x[0]),
            200 * (u - 0.1 * x[0] - x[1]),
        ],
        [0, 0],
        [0.2, 0.02],
        [80, 140, 30, -60, 100],
        600,
        _told(200, [0.3, 0], [1.5, 0], (-24, 24), ([-220, -40], [220, 40]), [0.04, 0.0025], 0.0017),
    ),
    "fan": Machine(
        lambda x, u: [
            80 * x[1] - 0.3 * x[0] - 8e-3 * x[0] * abs(x[0]),
            400 * (u - 0.05 * x[0] - x[1]),
        ],
        [0, 0],
        [0.5],
        [100, 160, 60, 130, 80],
        1500,
        _told(500, 0.03, 0.25, (-24, 24), (-50, 300), 0.04, 0.0017),
    ),
    "aircraft's pitch": Machine(
        _aircraft,
        [0, 0, 0, 50, 0],
        [3e-4, 2e-3],
        [0, 0.1, -0.08, 0.05, -0.03],
        600,
        _told(50, [1.2, 0.2], [0.6, 0], (-0.4, 0.4), ([-0.6, -2], [0.6, 2]), [1100, 11], 6.25),
    ),
}


def run(machine: Machine, learns: bool, ramp: float) -> Array:
    """Return the RMS errors at work, frozen and parked. A ramp takes this share of the time."""
    n, periods, rng = len(machine.noise), machine.periods, np.random.default_rng(0)
    autos = {"gamma": "auto", "excitation_std": "auto", "learning": False, "seed": 0}
    controller = Controller(s := Settings(n, 1, setpoint="current", **machine.told, **autos))
    first, *others = machine.setpoints
    levels = np.array([first] * 5 + [*others, first] * 2)
    shares = np.minimum(np.arange(1, periods + 1) / max(ramp * periods, 1), 1)
    references = levels[:-1, None] + np.diff(levels)[:, None] * shares
    x, sent, errors = np.array(machine.start, float), deque([0.0]), []
    y = x[:n]
    for k, reference in enumerate(references.ravel()):
        if k in (2 * periods, 9 * periods):
            controller.update(learning=learns and k == 2 * periods)
        controller.update(setpoint=np.eye(n)[0] * reference)
        sent.append((u := controller.act(before := y))[0])
        acting = sent.popleft()
        for _ in range(_SUBSTEPS):
            x = x + np.array(machine.f(x, acting)) / (_SUBSTEPS * s.rate)
        controller.learn(before, u, y := x[:n] + machine.noise * rng.standard_normal(n))
        errors.append(x[0] - reference)
    squares = np.reshape(errors, references.shape) ** 2
    return np.sqrt([squares[4:9].mean(), squares[9:].mean(), squares[9:, -periods // 10 :].mean()])


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_header("machine", "setpoints", "working", "frozen", "parked", "parked, over sensor noise")
    for name, machine in MACHINES.items():
        for kind, ramp in (("steps", 0), ("ramps", 1 / 3)):
            ours, pid = (run(machine, learns, ramp) for learns in (True, False))
            print_row(
                [name, kind, *(f"{v:.2f}" for v in (*ours / pid, ours[2] / machine.noise[0]))]
            )
