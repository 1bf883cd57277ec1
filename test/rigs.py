"""Flawed rigs in a closed loop, and costs that owe nothing to the controller's own model."""

from dataclasses import replace

import numpy as np
from helpers import loop

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.sim import Plant, PlantSettings

BY_HAND = {
    "flawed_joint": {"gamma": 5, "state_scale": [0.0008, 0.02], "excitation_std": 0.5},
    "flawed_cartpole": {"gamma": 5, "state_scale": [0.08, 0.008, 0.08, 0.02], "excitation_std": 2},
}
AUTOS = {"gamma": "auto", "state_scale": 1, "excitation_std": "auto"}
BEST = {"flawed_joint": [[-5.804, -1.327]], "flawed_cartpole": [[7.273, 56.47, 15.298, 14.557]]}
"""The best static gains that a direct search on the true rigs has found."""


def rig(name="flawed_joint", seed=0, **changes):
    return loop(name, seed, **BY_HAND[name] | changes)


def flexible(seed=0, **flaws):
    """Return a controller, and a motor that swings a link which no sensor sees."""
    a = [[0, 1, 0, 0], [-1200, -4, 1200, 2], [0, 0, 0, 1], [400, 2 / 3, -400, -2 / 3]]
    model = {"continuous": True, "n_hidden": 2, "positions": [0], "velocities": [1], "rate": 200}
    plant = PlantSettings(2, 1, a, [0, 100, 0, 0], force_std=0.01, seed=seed, **model, **flaws)
    told = {"q": [100, 1], "r": 0.1, "gamma": 5, "state_scale": [6e-4, 0.02], "excitation_std": 0.4}
    s = Settings(2, 1, initial_gain=[-1.5, -0.15], rate=200, seed=seed, **told)
    return Controller(s), Plant(plant)


def with_pid(controller, **changes):
    """Return a controller of the positions alone, whose first law is the same gain as a PD."""
    s, n = controller.settings, controller.settings.n_states // 2
    cut = {name: getattr(s, name)[:n] for name in ("x_min", "x_max", "state_scale", "setpoint")}
    pd = {"initial_p": -s.initial_gain[:, :n], "initial_d": -s.initial_gain[:, n:]}
    sizes = {"n_states": n, "q": s.q[:n, :n], "initial_gain": 0, "feedforward_gain": 0}
    return Controller(replace(s, **cut | pd | sizes | changes))


def drive(controller, plant, seconds, push=lambda u, plant: u):
    """Close the loop, and return the true states, the commands and the modes."""
    n, rows = controller.settings.n_states, []
    for _ in range(round(seconds * plant.settings.rate)):
        x = plant.measurement[:n]
        u = controller.act(x)
        rows.append((plant.state[: len(plant.measurement)], u, str(controller.mode)))
        controller.learn(x, u, plant.step(push(u, plant))[:n])
    return tuple(map(np.array, zip(*rows, strict=True)))


def score(controller, name="flawed_joint", **changes):
    """Freeze the controller, and return its cost under taps that are the same for all."""
    controller.update(learning=False)
    controller.activate()
    x, u, _ = drive(controller, rig(name, 99, **changes)[1], 12)
    s = controller.settings
    return np.mean(x[:, : s.n_states] ** 2 @ s.q.diagonal() + u**2 @ s.r.diagonal())


def fixed(name, gain, **changes):
    return rig(name, initial_gain=gain, learning=False, **changes)[0]


def quiet(plant):
    plant.settings = plant.settings.changed(kick=0)
    return plant


def gravity(u, plant):
    return u - 1.5 * np.cos(plant.state[0])
