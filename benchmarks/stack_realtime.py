"""The real-time controller on real ros2_control, with the trajectory controller always active.

`init --package` writes it for the arm of `stack.py`, which then repeats a pick-and-place cycle.
All errors are those of the true positions, in mrad.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from exported_controller import NAME, compile_package, load_law, put_in_front, switch_to_law
from handover import ROUTES, start_node
from stack import Arm, simulated_arm
from stack_moves import PAUSE, Goals, Tour
from tables import print_header, print_row

from pfdeepo_ros.nodes.processes import private_domain, running

POSES, MOVE = [(0.3, 0.6), (0.9, 0.1), (0.5, -0.4), (-0.2, 0.9)], 1.2
CYCLE = len(POSES) * (MOVE + PAUSE)
PFDEEPO = [sys.executable, "-m", "pfdeepo_ros.cli"]

Figures = dict[str, float]


def install(route: str, folder: Path) -> None:
    """Write the package from the running arm, and build it."""
    if not (folder / NAME).exists():
        with simulated_arm(folder, ROUTES[route][0]):
            init = ["init", "robot.yaml", "--package", NAME, "--timeout", "30"]
            subprocess.run([*PFDEEPO, *init], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    compile_package(folder)


@contextmanager
def cell(route: str, folder: Path, chained: bool = True) -> Iterator[tuple[Arm, Goals]]:
    """A new arm, with the controller and no law, or else as it came."""
    with simulated_arm(Path(tempfile.mkdtemp(dir=folder)), ROUTES[route][0]) as arm:
        if chained:
            arm.rest()
            switch_to_law(arm, folder, route)
            put_in_front(arm, folder, route)
        arm.rest()
        yield arm, Goals(arm, ROUTES[route][0][-1])


def work(goals: Goals, cycles: int) -> Tour:
    """Start the cycle."""
    goals.play(tour := Tour([*POSES * cycles, POSES[0]], MOVE), 0)
    return tour


def errors(arm: Arm, tour: Tour, start: float, seconds: float) -> np.ndarray:
    """Wait for a stretch of the work, and return its errors."""
    time.sleep(max(start + seconds - time.time(), 0))
    log = arm.log(start)
    log = log[log["time"] < start + seconds]
    return 1e3 * (log["position"] - np.array([tour.at(t)[:2] for t in log["time"]]))


def rms(arm: Arm, tour: Tour) -> float:
    """Return the error over one cycle, from a moment from now."""
    return float(np.sqrt(np.mean(errors(arm, tour, time.time() + 2, CYCLE) ** 2)))


def untuned(route: str, folder: Path) -> Figures:
    """The stock chain, and the same with the controller in it."""
    figures = {}
    for name, chained in (("stock", False), ("with no law", True)):
        with cell(route, folder, chained) as (arm, goals):
            figures[f"RMS error, {name}"] = rms(arm, work(goals, 2))
    return figures


def watch(route: str, folder: Path, busy: int = 0) -> Figures:
    """`tune --watch`, and then the law that it has left, with no node."""
    with cell(route, folder) as (arm, goals):
        tour, since = work(goals, 50), time.time()
        tune = ["tune", folder / "robot.yaml", "--watch", "--yes", "--timeout", "60"]
        (folder / "robot.npz").unlink(missing_ok=True)
        with ExitStack() as stack:
            log = stack.enter_context((arm.folder / "tune.txt").open("w"))
            for _ in range(busy):
                stack.enter_context(running([sys.executable, "-c", "while True: pass"]))
            subprocess.run([*PFDEEPO, *tune], stdout=log, stderr=log, check=True)
        name, took = "--watch" + " on busy cores" * bool(busy), time.time() - since
        return {f"RMS error after {name}": rms(arm, tour), f"seconds for {name}": took}


def busy(route: str, folder: Path) -> Figures:
    """The same while a process spins on each core."""
    return watch(route, folder, os.cpu_count() or 1)


def change(route: str, folder: Path) -> Figures:
    """Load and drop the tuned law at the top speed of a move, and then let the arm rest."""
    (file := folder / "robot.law").unlink(missing_ok=True)
    export = ["export", "robot.npz", "--params", "robot.yaml", "--law", file]
    subprocess.run([*PFDEEPO, *export], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    with cell(route, folder) as (arm, goals):
        tour, peaks = work(goals, 6), []
        for k, law in enumerate((None, None, file, None, "none", file)):
            time.sleep(max((at := tour.start + k * CYCLE + MOVE / 2) - time.time(), 0))
            assert not (law and load_law(arm, law))
            peaks.append(np.abs(errors(arm, tour, at, MOVE / 2 + PAUSE)).max(axis=0))
        time.sleep(tour.end + 5 - time.time())
        rest = arm.log(time.time() - 2)
    worst = np.maximum(peaks[1], peaks[3])
    return {
        "added to the peak error by loading the law": (peaks[2] - worst).max(),
        "added by dropping it": (peaks[4] - worst).max(),
        "motion at rest": 1e3 * np.ptp(rest["position"], axis=0).max(),
    }


def kill(route: str, folder: Path) -> Figures:
    """Kill a node that learns with excitation. The trajectory starts just before."""
    figures = {}
    for phase in ("rest", "excite", "trial", "run"):
        with cell(route, folder) as (arm, goals):
            own = f"checkpoint:={arm.folder / 'robot.npz'}"
            with start_node(arm, folder / "robot.yaml", "-p", own) as run:
                if phase != "rest":
                    run.learn_until(phase)
                time.sleep(2 * (phase == "excite"))
                tour = work(goals, 1)
                run.node.send_signal(signal.SIGKILL)
            found = np.abs(errors(arm, tour, time.time(), CYCLE + 2))
        figures[f"peak error after kill -9 in {phase}"] = found.max()
        figures[f"final error after kill -9 in {phase}"] = found[-1].max()
    return figures


TESTS = {test.__name__: test for test in (untuned, busy, watch, change, kill)}


def main() -> None:
    """Print a column for each arm."""
    parser = argparse.ArgumentParser(description=__doc__)
    routes = [route for route in ROUTES if route.endswith("trajectory")]
    parser.add_argument("--routes", nargs="+", choices=routes, default=routes)
    parser.add_argument("--tests", nargs="+", choices=TESTS, default=TESTS)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for the packages and logs")
    args, columns = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        for route in args.routes:
            (folder := Path(args.keep or scratch, route).absolute()).mkdir(
                parents=True, exist_ok=True
            )
            with private_domain():
                install(route, folder)
                found = [TESTS[name](route, folder) for name in args.tests]
            columns.append({name: value for figures in found for name, value in figures.items()})
    print_header("", *args.routes)
    for name in columns[0]:
        print_row([name, *(f"{column[name]:.3g}" for column in columns)])
    print(f"load average: {os.getloadavg()[1]:.1f}")


if __name__ == "__main__":
    main()
