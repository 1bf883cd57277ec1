"""`pfdeepo tune` on real ros2_control: its result and time, and the arm after an interruption.

python benchmarks/tune.py [--routes NAME ...] [--events EVENT ...] [--runs N] [--keep FOLDER]
"""

import argparse
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
from handover import AFTERWARDS, ROUTES
from stack import Arm, simulated_arm
from tables import print_header, print_row

from pfdeepo_ros.nodes.processes import private_domain, running

ROUTES = ROUTES | {"position": (["position_controller"], [], [])}
PHASES = {"before": 4.7, "excitation": 2.0, "learning": 3.2, "after": 4.7}
"""The seconds into each phase at which it is interrupted: in mid-move, or in mid-shake."""
FAULTS = "ctrl_c", "gap", "loss", "kill", "stalls"
GAP = 2.0  # s
STALLS = (0.0, 0.01), (0.2, 0.08)
"""The least and the most seconds that the node runs, and that it is then stopped."""


def disturb(arm: Arm, tune: subprocess.Popen, fault: str) -> None:
    """Press Ctrl-C, stop the joint states for a while or for good, or kill or stall the node."""
    node = int(Path(f"/proc/{tune.pid}/task/{tune.pid}/children").read_text().split()[0])
    if fault == "ctrl_c":
        tune.send_signal(signal.SIGINT)
    elif fault == "kill":
        os.kill(node, signal.SIGKILL)
    elif fault == "stalls":
        for running_for, stopped_for in np.random.default_rng(0).uniform(*STALLS, (100, 2)):
            time.sleep(running_for)
            os.kill(node, signal.SIGSTOP)
            time.sleep(stopped_for)
            os.kill(node, signal.SIGCONT)
    else:
        arm.manager.switch([], ["joint_state_broadcaster"])
    if fault == "gap":
        time.sleep(GAP)
        arm.manager.switch(["joint_state_broadcaster"], [])


def measure(route: str, event: str, folder: Path, words: list[str]) -> list[object]:
    """Return a row of the table. The motions are the true ones, of the joint that moved most."""
    active, inactive, options = ROUTES[route]
    command = [sys.executable, "-m", "pfdeepo_ros.cli", "tune", "robot.yaml", "--yes", *words]
    command += ["--controller", active[-1], "--timeout", "30", *options]
    said = folder / "tune.txt"
    with private_domain(), simulated_arm(folder, active, inactive) as arm, said.open("w") as log:
        arm.rest()
        since = time.time()
        start = arm.positions(since)[-1]
        with running(command, cwd=folder, stdout=log, stderr=log) as tune:
            if event != "none":
                fault, phase = event.split(":")
                while f"\n{phase}" not in said.read_text() and tune.poll() is None:
                    time.sleep(0.05)
                time.sleep(PHASES[phase])
                since = time.time()
                disturb(arm, tune, fault)
            code, end = tune.wait(300), time.time()
        time.sleep(AFTERWARDS)
        way, after, restored = arm.positions(since), arm.positions(end), arm.active() == set(active)
    ratio = re.search(r"(\S+) times what it was", said.read_text())
    motions = way - start, after[-1] - start, after - after[0]
    figures = (f"{np.abs(motion).max():.2g}" for motion in motions)
    return [route, event, code, f"{end - since:.0f}", ratio[1] if ratio else "", *figures, restored]


def main() -> None:
    """Print the table. Other arguments go to the command, in place of --span 0.5."""
    events = ["none", *(f"{fault}:{phase}" for fault, phase in product(FAULTS, PHASES))]
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--routes", nargs="+", choices=ROUTES, default=["pid", "position"])
    parser.add_argument("--events", nargs="+", choices=events, default=events[:5], metavar="EVENT")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for each run's files")
    args, words = parser.parse_known_args()
    print_header(
        *("route", "event", "exit code", "seconds", "RMS error, after over before"),
        *("farthest from the start", "ends off by", "motion afterwards", "same controller"),
    )
    with tempfile.TemporaryDirectory() as scratch:
        for route, event, k in product(args.routes, args.events, range(args.runs)):
            name = f"{route}-{event.replace(':', '-')}-{k}"
            (folder := Path(args.keep or scratch, name)).mkdir(parents=True)
            print_row(measure(route, event, folder, words or ["--span", "0.5"]))


if __name__ == "__main__":
    main()
