"""The time of a period, beside least squares with `dlqr`, and the memory of a long run.

The contenders take turns of 100 steps, so that all meet the same machine.
"""

import argparse
import time
from collections import defaultdict
from dataclasses import replace

import numpy as np
import psutil
from contenders import LeastSquaresLqr, contender, random_scenario
from hardware.named import RIGS
from hardware.rig import FIVE
from tables import print_header, print_row

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.sim import Plant, PlantSettings
from pfdeepo_ros.sim.experiment import Policy

PEER = "least squares + dlqr"
SIZES = {(4, 2): 20, (12, 4): 10, (50, 20): 2}
"""The number of random plants for each (n, m)."""
TURN = 100

Times = dict[str, list[float]]
"""The microseconds of each step, under its mode."""


def advance(controller: Policy, plant: Plant, steps: int, times: Times) -> None:
    """Run the loop, and time `act` + `learn`."""
    for _ in range(steps):
        x, start = plant.measurement, time.perf_counter()
        u = controller.act(x)
        acting = time.perf_counter() - start
        x_next, start = plant.step(u), time.perf_counter()
        controller.learn(x, u, x_next)
        times[controller.mode].append(1e6 * (acting + time.perf_counter() - start))


def learning(times: Times) -> Array:
    """Return the times of the steps that learn, after the excitation."""
    return np.concatenate((times["adapt"], times["dither"]))


def print_times(*first: object, ours: Times, theirs: Times) -> None:
    """Print a row with our mean, p99 and worst step, and the peer's mean."""
    spent, peer = learning(ours), learning(theirs).mean()
    worst = max(max(one, default=0) for one in ours.values())
    cells = (f"{value:.0f}" for value in (spent.mean(), np.percentile(spent, 99), worst, peer))
    print_row([*first, *cells, f"{peer / spent.mean():.1f}"])


COLUMNS = "mean µs", "p99 µs", "worst µs", "dlqr's mean µs", "times faster"


def record(plant: Plant, samples: int, seed: int) -> tuple[Array, Array, Array]:
    """Return the states, the inputs and the next states of a log under white noise."""
    inputs = np.random.default_rng(seed).standard_normal((samples, plant.settings.n_inputs))
    states = np.array([plant.measurement, *map(plant.step, inputs)])
    return states[:-1], inputs, states[1:]


def start() -> None:
    """Time the first 500 steps after `add_data`, with γ = 0 so that every step learns."""
    print_header("n, m", "samples in the log", *COLUMNS)
    for (n, m), plants in SIZES.items():
        for samples in (5 * (n + m), 50 * (n + m)):
            times: dict[str, Times] = {name: defaultdict(list) for name in ("pfdeepo", PEER)}
            for seed in range(plants):
                changes = {"seed": seed, "gamma": 0, "excitation_std": 0, "kick_probability": 0}
                scenario, loops = random_scenario(2 * seed, (n, m)).changed(changes), {}
                for name in times:
                    controller, plant = loops[name] = (
                        contender(name, scenario),
                        Plant(scenario.plant),
                    )
                    controller.add_data(*record(plant, samples, seed))
                for _ in range(500 // TURN):
                    for name, loop in loops.items():
                        advance(*loop, TURN, times[name])
            print_times(f"{n}, {m}", samples, ours=times["pfdeepo"], theirs=times[PEER])


def steps() -> None:
    """Time whole runs of 3,000 steps, from no data."""
    print_header("n, m", *COLUMNS)
    for (n, m), plants in SIZES.items():
        times: dict[str, Times] = {name: defaultdict(list) for name in ("pfdeepo", PEER)}
        for seed in range(plants):  # stable plants, on which the peer cannot diverge for long
            scenario = random_scenario(2 * seed, (n, m)).changed({"seed": seed})
            loops = {name: (contender(name, scenario), Plant(scenario.plant)) for name in times}
            for _ in range(3000 // TURN):
                for name, loop in loops.items():
                    advance(*loop, TURN, times[name])
        print_times(f"{n}, {m}", ours=times["pfdeepo"], theirs=times[PEER])


def lifted_peer(controller: Controller) -> tuple[LeastSquaresLqr, Plant]:
    """Return the peer on our model with history, as a plant on which `dlqr` has a solution."""
    model, s = controller.status.model, controller.settings
    size, noise = len(model.A), np.abs(model.state_root).max(axis=1) * 1e-3
    plant = Plant(PlantSettings(size, s.n_inputs, model.A, model.B, noise_std=noise, seed=0))
    q = np.diag(np.pad(s.q.diagonal(), (0, size - s.n_states), constant_values=1e-6))
    first = controller.law.padded(max(model.order, controller.law.stages))[:, :size]
    told = {"q": q, "r": s.r, "initial_gain": first, "excitation_std": s.excitation_std}
    return LeastSquaresLqr(Settings(size, s.n_inputs, seed=0, **told)), plant


def history() -> None:
    """Time a law with history, five times over, beside the peer on a model of the same size."""
    print_header("rig", "size of ξ", *COLUMNS)
    for rig in (rig.with_flaws(FIVE) for rig in RIGS.values()):
        ours, theirs = defaultdict(list), defaultdict(list)
        turns = rig.learning_taps * rig.plant.kick_every // TURN
        rehearsal = Controller(rig.settings())
        advance(rehearsal, Plant(replace(rig.plant, seed=0)), turns * TURN, defaultdict(list))
        for _ in range(5):
            loop = Controller(rig.settings()), Plant(replace(rig.plant, seed=0))
            peer = lifted_peer(rehearsal)
            advance(*peer, peer[0].settings.excitation_steps, theirs)
            for turn in range(turns):
                advance(*loop, TURN, ours)
                if turn % 8 == 0:
                    advance(*peer, TURN, theirs)
        print_times(rig.name, peer[0].settings.n_states, ours=ours, theirs=theirs)


def arm() -> None:
    """Time the calls of a period on the Panda while it moves under its load model."""
    import arms  # it needs MuJoCo

    print_header("`update` µs", "`act` µs", "`learn` µs", "worst `learn` ms")
    spec = arms.ARMS["Panda"]
    controller, robot = arms.Ours(spec, 0, {}).controller, arms.Arm(spec, 0, arms.SETTLE / 2)
    parts = arms.stay(spec, arms.SETTLE), arms.stay(spec, arms.STAY), arms.moves(spec, arms.WORK, 1)
    times, worst = [], 0.0
    for part in parts:
        controller.update(learning=part is not parts[0])
        for reference in part:
            x, setpoint, marks = robot.x, reference[:2].ravel(), [time.perf_counter()]
            controller.update(setpoint=setpoint)
            marks.append(time.perf_counter())
            u = controller.act(x)
            marks.append(time.perf_counter())
            robot.step(u, False)
            x_next = robot.x
            marks.append(time.perf_counter())
            controller.learn(x, u, x_next)
            update, act, _, learn = np.diff([*marks, time.perf_counter()])
            worst = max(worst, learn)
            if reference[1].any() and controller.status.load is not None:
                times.append((update, act, learn))
    print_row([*(f"{1e6 * value:.0f}" for value in np.mean(times, axis=0)), f"{1e3 * worst:.0f}"])


def memory() -> None:
    """Learn with history on every one of a million steps."""
    print_header("steps", "resident MB")
    rig = replace(RIGS["joint"].with_flaws(FIVE), changes={"gamma": 0})
    controller, plant = Controller(rig.settings()), Plant(replace(rig.plant, seed=0))
    for thousands in range(1, 1001):
        advance(controller, plant, 1000, defaultdict(list))
        if thousands in (10, 100, 500, 1000):
            print_row([f"{thousands * 1000:,}", f"{psutil.Process().memory_info().rss / 1e6:.2f}"])


if __name__ == "__main__":
    tables = {table.__name__: table for table in (start, steps, history, arm, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=tables)
    for name in parser.parse_args().tables:
        tables[name]()
