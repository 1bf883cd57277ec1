"""Following a sine and a step on flawed rigs, beside the first gain, and what a setpoint costs."""

import argparse
import copy
import math
import time
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from hardware.named import RIGS
from hardware.rig import FIVE, Rig
from tables import print_header, print_row

from pfdeepo_ros import Controller
from pfdeepo_ros.cli.common import count
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.sim import Plant

HERTZ = (0.1, 0.2, 0.5, 1, 2)
AMPLITUDE = 0.15
STEP, BAND = 0.3, 0.05
LEARNING = 15  # seconds, at rest


def still(rig: Rig, seed: int) -> Plant:
    """Return the rig's plant with no taps."""
    return Plant(replace(rig.plant, kick=0, seed=seed))


def drive(controller: Controller, plant: Plant, setpoints: Iterable[Array | None]) -> Array:
    """Close the loop, and return the first state's true course."""
    course = []
    for setpoint in setpoints:
        if setpoint is not None:
            controller.update(setpoint=setpoint)
        course.append(plant.state[0])
        u = controller.act(x := plant.measurement)
        controller.learn(x, u, plant.step(u))
    return np.array(course)


def sine(rig: Rig, hertz: float, amplitude: float) -> Array:
    """Return three cycles or six seconds of positions and velocities."""
    w, rate = math.tau * hertz, rig.plant.rate
    t = np.arange(round(max(3 / hertz, 6) * rate)) / rate
    return amplitude * np.column_stack((np.sin(w * t), w * np.cos(w * t)))


def measure(rig: Rig, loop: tuple[Controller, Plant], amplitude: float) -> list[float]:
    """Return the RMS errors from the first step on, the overshoot and the settling time."""
    found = []
    for hertz in HERTZ:
        reference = sine(rig, hertz, amplitude)
        error = drive(*copy.deepcopy(loop), reference) - reference[:, 0]
        found.append(np.sqrt(np.mean(error**2)))
    steps = [np.array([STEP, 0.0])] + [None] * round(5 * rig.plant.rate)
    error = drive(*copy.deepcopy(loop), steps) / STEP - 1
    settled = np.flatnonzero(np.abs(error) > BAND)[-1] + 1
    return [*found, max(error.max(), 0), settled / rig.plant.rate]


def compare(rig: Rig, seeds: int, amplitude: float) -> None:
    """Print the medians of the learned law and of the first gain."""
    ours, first = [], []
    for seed in range(seeds):
        loop = Controller(rig.settings(seed)), still(rig, seed)
        drive(*loop, [None] * round(LEARNING * rig.plant.rate))
        ours.append(measure(rig, loop, amplitude))
        frozen = Controller(replace(rig.settings(seed), learning=False))
        first.append(measure(rig, (frozen, still(rig, seed)), amplitude))
    for name, results in (("learned", ours), ("first gain", first)):
        *errors, overshoot, settling = np.median(results, axis=0)
        cells = (f"{1000 * error:.1f}" for error in errors)
        print_row([rig.name, name, *cells, f"{overshoot:.0%}", f"{settling:.2f} s"])


def update_time(rig: Rig) -> None:
    """Time a new setpoint beside a learning step."""
    controller, plant = Controller(rig.settings()), still(rig, 0)
    drive(controller, plant, [None] * round(LEARNING * rig.plant.rate))
    times = []
    for setpoint in sine(rig, 0.1, AMPLITUDE):
        marks = [time.perf_counter()]
        controller.update(setpoint=setpoint)
        marks.append(time.perf_counter())
        u = controller.act(x := plant.measurement)
        marks.append(time.perf_counter())
        x_next = plant.step(u)
        marks.append(time.perf_counter())
        controller.learn(x, u, x_next)
        times.append(np.diff([*marks, time.perf_counter()]))
    update, act, _, learn = 1e6 * np.mean(times, axis=0)
    print(
        f"\n`update(setpoint=…)`: {update:.0f} µs. `act` + `learn` meanwhile: {act + learn:.0f} µs."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=count, default=3, help="per rig (default: 3)")
    parser.add_argument("--amplitude", type=float, default=AMPLITUDE, help="of the sine, in rad")
    args = parser.parse_args()
    rigs = [RIGS[name].with_flaws(FIVE) for name in ("joint", "roll", "flex")]
    print_header("rig", "law", *(f"{hertz:g} Hz" for hertz in HERTZ), "overshoot", "settles in")
    for rig in rigs:
        compare(rig, args.seeds, args.amplitude)
    update_time(rigs[0])
