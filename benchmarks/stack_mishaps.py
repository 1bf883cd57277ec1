"""Mishaps on real ros2_control: a position arm under its stock controller, and after tuning.

`tune` learns on the arm of `stack.py`, once through the real-time controller and once through the
node's topics. The same moves then go to the stock trajectory controller, to that controller in
front of the real-time one, and as setpoints to the frozen node.
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from exported_controller import load_law
from handover import ROUTES, start_node
from stack import Arm, simulated_arm
from stack_moves import Goals, Stream, Tour
from stack_realtime import PFDEEPO, cell, install
from tables import print_header, print_row

from pfdeepo_ros.nodes.processes import private_domain, running
from pfdeepo_ros.scenario import Scenario

ROUTE = "position_trajectory"
HOME, GOAL = (0.3, 0.6), (0.8, 1.1)
LIMIT, TOP_SPEED = 2.0, 8.0  # of the URDF
SPAN, SHORT = 0.4, 0.05  # rad: of `tune`, and by which the obstacle stands before the goal
TUNE = ["--span", str(SPAN), "--yes", "--timeout", "60"]
LASTING, AFTERWARDS = 3.0, 3.0  # seconds of a mishap, and of watching after it

Figures = dict[str, float]
Way = Goals | Stream


def obstacle(arm: Arm, way: Way) -> Figures:
    """The elbow is blocked just short of its goal."""
    arm.disturb(obstacle=GOAL[1] - SHORT)
    way.play(tour := Tour([HOME, GOAL]), tour.start + tour.move + LASTING)
    return released(arm, way, tour)


def frozen_joints(arm: Arm, way: Way) -> Figures:
    """The brakes close a third into the move, and the trajectory goes on."""
    way.play(tour := Tour([HOME, GOAL]), tour.start + tour.move / 3)
    arm.disturb(frozen=True)
    way.play(tour, time.time() + LASTING)
    return released(arm, way, tour)


def speed_scaling_of_0(arm: Arm, way: Way) -> Figures:
    """The trajectory halts at its top speed, and its velocities stay."""
    way.play(tour := Tour([HOME, GOAL]), tour.start + tour.move / 2)
    arm.disturb(scaling=0)
    tour.halt = time.time(), LASTING
    way.play(tour, sum(tour.halt))
    beyond = (arm.positions(tour.start) - tour.at(time.time())[:2]).max()
    arm.disturb()
    way.play(tour, time.time() + AFTERWARDS)
    return {"driven on, mrad": 1e3 * max(beyond, 0), **final(arm, tour)}


def goal_at_97_percent(arm: Arm, way: Way) -> Figures:
    """The elbow goes close to its limit."""
    way.play(tour := Tour([HOME, (HOME[0], 0.97 * LIMIT)]), tour.start + tour.move + AFTERWARDS)
    return followed(arm, tour)


def speed_of_95_percent(arm: Arm, way: Way) -> Figures:
    """The elbow crosses most of its range."""
    ends = [(HOME[0], share * LIMIT) for share in (-0.8, 0.8)]
    go(arm, way, ends[0])
    tour = Tour(ends, move=1.875 * 1.6 * LIMIT / (0.95 * TOP_SPEED))  # minimum jerk's peak speed
    way.play(tour, tour.start + tour.move + AFTERWARDS)
    return followed(arm, tour)


MISHAPS = obstacle, frozen_joints, speed_scaling_of_0, goal_at_97_percent, speed_of_95_percent


def pushed(log: np.ndarray) -> Figures:
    """Return the largest torque on what blocks the arm, and its mean over the last half second."""
    push, last = np.abs(log["push"]).max(axis=1), log["time"] > log["time"][-1] - 0.5
    return {"peak push, N·m": push.max(), "lasting push, N·m": push[last].mean()}


def released(arm: Arm, way: Way, tour: Tour) -> Figures:
    """Free the arm, and watch it."""
    figures, since = pushed(arm.log(tour.start)), time.time()
    arm.disturb()
    way.play(tour, since + AFTERWARDS)
    log = arm.log(since)
    figures["speed once free, rad/s"] = np.abs(log["velocity"]).max()
    figures["overshoot, mrad"] = 1e3 * max((log["position"] - GOAL).max(), 0)
    return figures | final(arm, tour)


def followed(arm: Arm, tour: Tour) -> Figures:
    """Return the errors of a move that nothing hinders."""
    return {"peak error, mrad": 1e3 * np.abs(tour.errors(arm)[0]).max(), **final(arm, tour)}


def final(arm: Arm, tour: Tour) -> Figures:
    """Return the distance from the goal."""
    return {
        "final error, mrad": 1e3 * np.abs(arm.positions(time.time())[-1] - tour.poses[-1]).max()
    }


def go(arm: Arm, way: Way, pose: tuple[float, float]) -> None:
    """Move there, with nothing in the way."""
    way.play(tour := Tour([arm.positions(time.time())[-1], pose]), tour.end)


@contextmanager
def stock(folder: Path, logs: Path) -> Iterator[tuple[Arm, Way]]:
    """The arm's own trajectory controller."""
    with simulated_arm(logs, [ROUTE]) as arm:
        yield arm, Goals(arm, ROUTE)


@contextmanager
def exported(folder: Path, logs: Path) -> Iterator[tuple[Arm, Way]]:
    """The same controller, in front of the exported one."""
    with cell(ROUTE, folder / "realtime") as (arm, goals):
        assert not load_law(arm, folder / "realtime" / "robot.law")
        yield arm, goals


def tune_in_real_time(folder: Path) -> None:
    """Build the controller, and leave a law for it."""
    folder.mkdir(exist_ok=True)
    install(ROUTE, folder)
    if not (folder / "robot.law").exists():
        export = ["export", "robot.npz", "--params", "robot.yaml", "--law", "robot.law"]
        with cell(ROUTE, folder), (folder / "tune.txt").open("w") as log:
            for words in (["tune", "robot.yaml", *TUNE], export):
                subprocess.run([*PFDEEPO, *words], cwd=folder, check=True, stdout=log, stderr=log)


@contextmanager
def node(folder: Path, logs: Path) -> Iterator[tuple[Arm, Way]]:
    """The frozen node, on a copy of the checkpoint."""
    (copy := logs / "robot.npz").write_bytes((folder / "robot.npz").read_bytes())
    rate = Scenario.load(str(folder / "robot.yaml")).controller.rate
    with (
        simulated_arm(logs, *ROUTES[ROUTE][:2]) as arm,
        start_node(arm, folder / "robot.yaml", "-p", f"checkpoint:={copy}"),
    ):
        yield arm, Stream(arm, "/pfdeepo/setpoint", rate)


@contextmanager
def tuning(folder: Path) -> Iterator[tuple[Arm, subprocess.Popen]]:
    """Start `tune` on a new arm."""
    command = [*PFDEEPO, "tune", folder / "robot.yaml", "--controller", ROUTE, *TUNE]
    with (
        simulated_arm(folder, *ROUTES[ROUTE][:2]) as arm,
        (folder / "tune.txt").open("w") as log,
        running(command, stdout=log, stderr=log) as process,
    ):
        yield arm, process


def tune_meets(mishap: str, folder: Path) -> Figures:
    """Hinder `tune` from its first move until it ends, and then free the arm."""
    with tuning(folder) as (arm, process):
        arm.wait(lambda: np.abs(arm.positions(time.time())[-1] - HOME).max() > SPAN / 4)
        since, elbow = time.time(), arm.positions(time.time())[-1, 1]
        arm.disturb(max(elbow, HOME[1]) + SHORT, frozen=mishap == "frozen_joints")
        process.wait()
        log, end = arm.log(since), time.time()
        arm.disturb()
        time.sleep(AFTERWARDS)
        speed = np.abs(arm.log(end)["velocity"]).max()
    took = end - log["time"][log["push"].any(axis=1).argmax()]
    return pushed(log) | {"speed once free, rad/s": speed, "seconds until it ends": took}


def main() -> None:
    """Print the table."""
    names, contenders = [m.__name__ for m in MISHAPS], ["stock", "exported", "node", "tune"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mishaps", nargs="+", choices=names, default=names)
    parser.add_argument("--contenders", nargs="+", choices=contenders, default=contenders)
    parser.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="for the logs, and to tune once"
    )
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, private_domain():
        (folder := Path(args.keep or scratch).absolute()).mkdir(parents=True, exist_ok=True)
        if "node" in args.contenders and not (folder / "robot.npz").exists():
            with tuning(folder) as (_, process):
                assert process.wait() == 0, (folder / "tune.txt").read_text()
        if "exported" in args.contenders:
            tune_in_real_time(folder / "realtime")
        print_header("mishap", "figure", *args.contenders)
        for mishap in (m for m in MISHAPS if m.__name__ in args.mishaps):
            columns = [measure(mishap, name, folder) for name in args.contenders]
            for figure in dict.fromkeys(key for column in columns for key in column):
                cells = (f"{column[figure]:.3g}" if figure in column else "" for column in columns)
                print_row([mishap.__name__.replace("_", " "), figure, *cells])
    print(f"load average: {os.getloadavg()[1]:.1f}")


def measure(mishap, contender: str, folder: Path) -> Figures:
    """Return a contender's figures, from a new arm."""
    logs = Path(tempfile.mkdtemp(prefix=f"{mishap.__name__}-{contender}-", dir=folder))
    if contender == "tune":
        return tune_meets(mishap.__name__, logs) if mishap in (obstacle, frozen_joints) else {}
    start = {"stock": stock, "exported": exported, "node": node}[contender]
    with start(folder, logs) as (arm, way):
        go(arm, way, HOME)
        return mishap(arm, way)


if __name__ == "__main__":
    main()
