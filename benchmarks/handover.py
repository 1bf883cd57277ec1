"""How far a real ros2_control arm moves as the node starts, stops, dies and loses its states.

python benchmarks/handover.py [--runs N] [--routes NAME ...] [--events NAME ...]
"""

import argparse
import json
import math
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from stack import END_STOP, Arm, simulated_arm
from std_msgs.msg import Float64MultiArray, String
from std_srvs.srv import Trigger
from tables import print_header, print_row

from pfdeepo_ros.nodes.messages import LATCHED
from pfdeepo_ros.nodes.processes import private_domain, running
from pfdeepo_ros.nodes.services import ask

EFFORT = ["--command", "/effort_controller/commands"]
ROUTES = {  # the active controllers, those beside them, and further arguments of `init`
    "pid": (["pid_controller"], [], []),
    "effort": (["pid_controller"], ["effort_controller"], EFFORT),
    "effort_trajectory": (["effort_trajectory"], ["effort_controller"], []),
    "position_trajectory": (["position_trajectory"], ["position_controller"], []),
    "chained_trajectory": (["pid_controller", "chained_trajectory"], [], []),
}
AFTERWARDS = 2.0  # seconds for which the arm is watched
GAP, MOVE, MOVE_TIME = 0.4, 0.5, 2.0


class Run:
    """The node on the arm, from the file that `init` wrote."""

    def __init__(self, arm: Arm, node: subprocess.Popen, since: float) -> None:
        self.arm, self.node, self.since = arm, node, since
        self._progress: list[String] = []
        arm.node.create_subscription(String, "/pfdeepo/progress", self._progress.append, LATCHED)
        self._setpoint = arm.node.create_publisher(Float64MultiArray, "/pfdeepo/setpoint", 1)
        self._resume = arm.node.create_client(Trigger, "/pfdeepo/resume")
        arm.wait(lambda: "in control" in self.log or "connected to" in self.log)
        arm.wait(self._setpoint.get_subscription_count)

    @property
    def log(self) -> str:
        """What the node has printed."""
        return (self.arm.folder / "node.txt").read_text()

    def learn_until(self, phase: str) -> None:
        """Let it learn, and wait for a phase, or for the end of a learning that passes it by."""
        ask(self.arm.executor, self._resume, Trigger.Request(), 30)
        self.arm.wait(
            lambda: (
                {phase, "run", "fallback"} & {json.loads(m.data)["phase"] for m in self._progress}
            )
        )

    def watch(self, since: float) -> np.ndarray:
        """Return the positions from a moment until some seconds from now."""
        time.sleep(AFTERWARDS)
        return self.arm.positions(since)

    def launch(self) -> np.ndarray:
        """From before the node was started."""
        return self.watch(self.since)

    def ctrl_c(self) -> np.ndarray:
        """At rest, after learning."""
        self.learn_until("run")
        time.sleep(1)
        since = time.time()
        self.node.send_signal(signal.SIGINT)
        assert self.node.wait() == 0, self.log
        return self.watch(since)

    def shaking(self) -> np.ndarray:
        """From the first shake to the end of the shaking."""
        since = time.time()
        self.learn_until("trial")
        return self.arm.positions(since)

    def kill(self) -> np.ndarray:
        """Two seconds into the shaking, and counted from the pose before it."""
        since = time.time()
        self.learn_until("excite")
        time.sleep(2)
        self.node.kill()
        return np.vstack((self.arm.positions(since)[0], self.watch(time.time())))

    def gap(self) -> np.ndarray:
        """The broadcaster stops halfway through a move. Only what leaves the move's span counts."""
        start, switch = self.arm.positions(time.time())[-1], self.arm.manager.switch
        steps = [(0.5 * MOVE_TIME, [], ["joint_state_broadcaster"])]
        steps.append((steps[0][0] + GAP, ["joint_state_broadcaster"], []))
        since = time.time()
        while (t := time.time() - since) < MOVE_TIME + 0.1:
            angle = math.pi * min(t / MOVE_TIME, 1)
            rate = MOVE * math.pi / MOVE_TIME * math.sin(angle) / 2
            position = start + MOVE * (1 - math.cos(angle)) / 2
            self._setpoint.publish(Float64MultiArray(data=[*position, rate, rate]))
            if steps and t > steps[0][0]:
                switch(*steps.pop(0)[1:])
            time.sleep(0.004)
        return self.watch(since)


@contextmanager
def node_on(arm: Arm, controller: str, options: list[str]) -> Iterator[Run]:
    """Do as the manual says: `init`, and start the node."""
    file, python = arm.folder / "robot.yaml", [sys.executable, "-m"]
    init = ["pfdeepo_ros.cli", "init", file, "--controller", controller, "--timeout", "60"]
    done = subprocess.run([*python, *init, *options], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    with start_node(arm, file) as run:
        yield run


@contextmanager
def start_node(arm: Arm, file: Path, *ros_args: str) -> Iterator[Run]:
    """Start the node on a parameter file, once the arm is at rest."""
    arm.rest()
    command = [sys.executable, "-m", "pfdeepo_ros.nodes.main", "pfdeepo", "--ros-args"]
    command += ["--params-file", str(file), *ros_args]
    with (arm.folder / "node.txt").open("w") as log:
        since = time.time()
        with running(command, stdout=log, stderr=log) as node:
            yield Run(arm, node, since)


def measure(route: str, event: str, folder: Path) -> tuple[float, bool, bool]:
    """Return the largest motion of any joint, and whether an end stop or a fallback came."""
    active, inactive, options = ROUTES[route]
    with (
        private_domain(),
        simulated_arm(folder, active, inactive) as arm,
        node_on(arm, active[-1], options) as run,
    ):
        q = getattr(run, event)()
        fell_back = "phase: fallback" in run.log
    moved = q - q[0]
    beyond = moved - np.clip(moved, 0, MOVE * (event == "gap"))
    return float(np.abs(beyond).max()), bool(np.abs(q).max() >= END_STOP), fell_back


def main() -> None:
    """Print the table."""
    events = ["launch", "ctrl_c", "shaking", "kill", "gap"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--routes", nargs="+", choices=ROUTES, default=["pid", "effort"])
    parser.add_argument("--events", nargs="+", choices=events, default=events)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for each run's logs")
    args = parser.parse_args()
    print_header("route", "event", "largest motion in rad, by run", "end stops", "fallbacks")
    with tempfile.TemporaryDirectory() as scratch:
        for route in args.routes:
            for event in args.events:
                results = []
                for k in range(args.runs):
                    (folder := Path(args.keep or scratch, f"{route}-{event}-{k}")).mkdir(
                        parents=True
                    )
                    results.append(measure(route, event, folder))
                motions, *counts = zip(*results, strict=True)
                print_row([route, event, ", ".join(f"{m:.2g}" for m in motions), *map(sum, counts)])


if __name__ == "__main__":
    main()
