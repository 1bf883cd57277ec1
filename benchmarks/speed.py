"""The time of `act` + `learn` beside its rivals', and memory over a million steps."""

import argparse
import time
from dataclasses import replace

import numpy as np
import psutil
from contenders import CONTENDERS, LeastSquaresLqr, contender, random_scenario
from hardware.named import RIGS
from hardware.rig import FIVE
from tables import print_header, print_row

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.sim import Plant, PlantSettings
from pfdeepo_ros.sim.experiment import Policy

BASELINE = "least squares + dlqr"


def advance(controller: Policy, plant: Plant, steps: int, times: dict[str, list[float]]) -> None:
    """Run the loop, and note the microseconds of each step under its mode."""
    for _ in range(steps):
        x, start = plant.measurement, time.perf_counter()
        u = controller.act(x)
        acting = time.perf_counter() - start
        x_next, start = plant.step(u), time.perf_counter()
        controller.learn(x, u, x_next)
        times.setdefault(controller.mode, []).append(1e6 * (acting + time.perf_counter() - start))


def step_times() -> None:
    """Time whole runs of 3,000 steps, in turns of 100 so that all meet the same machine."""
    print_header("n, m", "controller", "mean µs", "p99 µs", "worst µs", "times faster than dlqr")
    for size, plants in (((4, 2), 10), ((12, 4), 6), ((50, 20), 2)):
        times: dict[str, dict[str, list[float]]] = {name: {} for name in CONTENDERS[:4]}
        for number in range(plants):  # stable plants, on which no rival can diverge for long
            scenario = random_scenario(2 * number, size).changed({"seed": number})
            loops = {name: (contender(name, scenario), Plant(scenario.plant)) for name in times}
            for _ in range(30):
                for name, loop in loops.items():
                    advance(*loop, 100, times[name])
        learning = {
            name: np.concatenate([modes.get(mode, []) for mode in ("adapt", "dither", "probe")])
            for name, modes in times.items()
        }
        for name, spent in learning.items():
            worst = max(map(max, times[name].values()))
            cells = (f"{value:.0f}" for value in (spent.mean(), np.percentile(spent, 99), worst))
            ratio = learning[BASELINE].mean() / spent.mean()
            print_row([f"{size[0]}, {size[1]}", name, *cells, f"{ratio:.2f}"])


def with_history() -> None:
    """Time a law with history beside least squares and `dlqr` on the very same ξ."""
    print_header("rig", "size of ξ", "mean µs", "p99 µs", "worst µs", "dlqr's mean", "times faster")
    for rig in (rig.with_flaws(FIVE) for rig in RIGS.values()):
        controller, plant = Controller(rig.settings()), Plant(replace(rig.plant, seed=0))
        times: dict[str, list[float]] = {}
        advance(controller, plant, rig.learning_taps * rig.plant.kick_every, times)
        spent = np.concatenate([times.get(mode, []) for mode in ("adapt", "dither")])
        # The rival learns the lifted model as a plant of its own, on which dlqr has a solution.
        model, s = controller.status.model, controller.settings
        size, noise = len(model.A), np.abs(model.state_root).max(axis=1) * 1e-3
        lifted = Plant(PlantSettings(size, s.n_inputs, model.A, model.B, noise_std=noise, seed=0))
        q = np.diag(np.pad(s.q.diagonal(), (0, size - s.n_states), constant_values=1e-6))
        first = controller.law.padded(max(model.order, controller.law.stages))[:, :size]
        told = {"q": q, "r": s.r, "initial_gain": first, "excitation_std": s.excitation_std}
        rival, theirs = LeastSquaresLqr(Settings(size, s.n_inputs, seed=0, **told)), {}
        advance(rival, lifted, rival.settings.excitation_steps + 300, theirs)
        cells = spent.mean(), np.percentile(spent, 99), max(map(max, times.values()))
        mean = np.mean(theirs["adapt"])
        print_row([rig.name, size, *(f"{c:.0f}" for c in (*cells, mean)), f"{mean / cells[0]:.1f}"])


def large_sizes() -> None:
    """Time our default alone where `dlqr` would take too long."""
    print_header("n, m", "mean ms", "p99 ms", "worst ms", "final gap")
    for n, m in ((100, 20), (200, 100)):
        scenario = random_scenario(0, (n, m)).changed({"seed": 0})
        controller, plant = contender("pfdeepo", scenario), Plant(scenario.plant)
        times: dict[str, list[float]] = {}
        advance(controller, plant, 20 * (n + m), times)
        spent = np.concatenate([times.get(mode, []) for mode in ("adapt", "dither")]) / 1000
        worst = max(map(max, times.values())) / 1000
        gap = plant.gap(controller.gain, controller.settings.q, controller.settings.r)
        cells = (f"{value:.1f}" for value in (spent.mean(), np.percentile(spent, 99), worst))
        print_row([f"{n}, {m}", *cells, f"{gap:.3%}"])


def memory() -> None:
    """Learn with history on every one of a million steps."""
    print_header("steps", "resident MB")
    rig = replace(RIGS["joint"].with_flaws(FIVE), changes={"gamma": 0})
    controller, plant = Controller(rig.settings()), Plant(replace(rig.plant, seed=0))
    for thousands in range(1, 1001):
        advance(controller, plant, 1000, {})
        if thousands in (10, 100, 500, 1000):
            print_row([f"{thousands * 1000:,}", f"{psutil.Process().memory_info().rss / 1e6:.2f}"])


if __name__ == "__main__":
    tables = {"steps": step_times, "history": with_history, "large": large_sizes, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    tables[parser.parse_args().table]()
