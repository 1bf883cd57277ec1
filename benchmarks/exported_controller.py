"""The exported controller on real ros2_control, beside the node that learned its law.

The node learns, works and makes a tour while frozen. Then its law is exported, built with warnings
as errors and started as its README says, and makes the same tour with no node running.
"""

import argparse
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import yaml
from builtin_interfaces.msg import Duration, Time
from diagnostic_msgs.msg import DiagnosticArray
from handover import ROUTES, node_on
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from stack import JOINTS, Arm, simulated_arm
from std_msgs.msg import Float64MultiArray
from tables import print_header, print_row
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from pfdeepo_ros.export import load
from pfdeepo_ros.export.header import describe
from pfdeepo_ros.nodes.processes import private_domain
from pfdeepo_ros.nodes.services import ask

NAME = "arm_law"
MOVE, PAUSE, SPAN = 2, 1, 0.6  # s, s and rad
WORK, TOUR = 10, 5  # moves


class Tour:
    """Minimum-jerk moves to random poses and back, from where the arm stands."""

    def __init__(self, arm: Arm, moves: int, seed: int) -> None:
        self._arm, self.start = arm, int(time.time()) + 2
        self.end = self.start + moves * (MOVE + PAUSE)
        away = SPAN * np.random.default_rng(seed).uniform(-1, 1, (moves - 1, len(JOINTS)))
        self._poses = arm.positions(time.time())[-1] + np.pad(away, ((1, 1), (0, 0)))

    def at(self, t: float) -> np.ndarray:
        """Return the positions and velocities at a wall time."""
        k, into = divmod(min(max(t, self.start), self.end - 1e-3) - self.start, MOVE + PAUSE)
        s, (start, end) = min(into / MOVE, 1), self._poses[int(k) : int(k) + 2]
        share, speed = s**3 * (10 - 15 * s + 6 * s * s), 30 * (s * (1 - s)) ** 2 / MOVE
        return np.concatenate((start + share * (end - start), speed * (end - start)))

    def stream(self, topic: str, rate: float) -> float:
        """Publish it as setpoints, and return the error."""
        publisher = self._arm.node.create_publisher(Float64MultiArray, topic, 1)
        self._arm.wait(publisher.get_subscription_count)
        while (now := time.time()) < self.end:
            publisher.publish(Float64MultiArray(data=self.at(now).tolist()))
            time.sleep(1 / rate - time.time() % (1 / rate))
        return self._error()

    def send(self, controller: str) -> float:
        """Give it to a trajectory controller, and return the error."""
        topic, rest = f"/{controller}/joint_trajectory", [0.0] * len(JOINTS)
        publisher = self._arm.node.create_publisher(JointTrajectory, topic, 1)
        self._arm.wait(publisher.get_subscription_count)
        message = JointTrajectory(joint_names=JOINTS)
        message.header.stamp = Time(sec=self.start - PAUSE)
        for t in range(self.start, self.end):
            if (t - self.start) % (MOVE + PAUSE) in (0, MOVE):
                point = JointTrajectoryPoint(velocities=rest, accelerations=rest)
                point.positions = self.at(t)[: len(JOINTS)].tolist()
                point.time_from_start = Duration(sec=t - self.start + PAUSE)
                message.points.append(point)
        time.sleep(0.3)  # until the subscriber has matched too
        publisher.publish(message)
        time.sleep(self.end - time.time())
        return self._error()

    def _error(self) -> float:
        """Return the RMS error of the true positions, in mrad."""
        values = np.fromfile(self._arm.folder / "arm.log")
        rows = values[: len(values) // 3 * 3].reshape(-1, 3)
        errors = [q - self.at(t)[: len(q)] for t, *q in rows if self.start <= t < self.end]
        return 1e3 * float(np.sqrt(np.mean(np.square(errors))))


def learn(route: str, folder: Path, rate: float) -> float:
    """Leave a checkpoint in the folder, and return the frozen node's error."""
    active, inactive, options = ROUTES[route]
    options = [*options, "--rate", str(rate)]
    with simulated_arm(folder, active, inactive) as arm, node_on(arm, active[-1], options) as run:
        run.learn_until("run")
        Tour(arm, WORK, 1).stream("/pfdeepo/setpoint", rate)
        client = arm.node.create_client(SetParameters, "/pfdeepo/set_parameters")
        frozen = [Parameter("learning", value=False).to_parameter_msg()]
        ask(arm.executor, client, SetParameters.Request(parameters=frozen), 30)
        error = Tour(arm, TOUR, 0).stream("/pfdeepo/setpoint", rate)
        run.node.send_signal(signal.SIGINT)
        run.node.wait()
    return error


def build(folder: Path) -> None:
    """Export the folder's checkpoint, build it there, and let later processes find it."""
    export = ["export", "robot.npz", "--params", "robot.yaml", "--controller", NAME]
    subprocess.run([sys.executable, "-m", "pfdeepo_ros.cli", *export], cwd=folder, check=True)
    options = ["-DCMAKE_CXX_FLAGS=-Werror", f"-DPython3_EXECUTABLE={sys.executable}", "-Wno-dev"]
    colcon = ["colcon", "build", "--merge-install", "--cmake-args", *options]
    subprocess.run(colcon, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    for name, path in (("AMENT_PREFIX_PATH", "install"), ("LD_LIBRARY_PATH", "install/lib")):
        os.environ[name] = f"{folder / path}:{os.environ.get(name, '')}"


def spawn(folder: Path, names: Sequence[str], *files: Path) -> int:
    """Load and configure controllers of the package, and return the spawner's exit code."""
    options = [
        word for file in (folder / NAME / "controller.yaml", *files) for word in ("-p", file)
    ]
    spawner = [sys.executable, "-m", "controller_manager.spawner", *names, "--inactive", *options]
    return subprocess.run(spawner, check=False, capture_output=True).returncode


@contextmanager
def switched(route: str, folder: Path, names: Sequence[str]) -> Iterator[tuple[Arm, float]]:
    """Give the arm to these controllers, and yield it with how far that moved it, in rad."""
    active = ROUTES[route][0]
    with tempfile.TemporaryDirectory(dir=folder) as logs, simulated_arm(Path(logs), active) as arm:
        assert spawn(folder, names) == 0, Path(logs, "manager.txt").read_text()
        arm.rest()
        since = time.time()
        arm.manager.switch(names, [] if route == "pid" else active)
        time.sleep(2)
        q = arm.positions(since)
        yield arm, float(np.abs(q - q[0]).max())


def update_time(arm: Arm) -> str:
    """Return the controller manager's own statistics of `update`, in microseconds."""
    found: list[str] = []

    def hear(message: DiagnosticArray) -> None:
        pairs = (pair for status in message.status for pair in status.values)
        found.extend(pair.value for pair in pairs if pair.key == f"{NAME}.execution_time")

    arm.node.create_subscription(DiagnosticArray, "/diagnostics", hear, 10)
    mean, _, most = re.findall(r"\d+\.?\d*", arm.wait(lambda: found)[-1])[:3]
    return f"{float(mean):.1f}, at most {float(most):.0f}"


def main() -> None:
    """Print a row for each way of commanding."""
    parser = argparse.ArgumentParser(description=__doc__)
    routes = ["pid", "effort", "effort_trajectory", "position_trajectory"]
    parser.add_argument("--routes", nargs="+", choices=routes, default=routes[:2])
    parser.add_argument("--rate", type=float, default=100, help="of the law (default: 100)")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for the packages and logs")
    args = parser.parse_args()
    errors = "node, mrad", "exported, by topic", "by trajectory controller"
    print_header("route", "law", "latency, ms", *errors, "activation, rad", "update, µs")
    with tempfile.TemporaryDirectory() as scratch, private_domain():
        for route in args.routes:
            (folder := Path(args.keep or scratch, route).absolute()).mkdir(parents=True)
            node = learn(route, folder, args.rate)
            build(folder)
            with switched(route, folder, [NAME]) as (arm, alone):
                topic = Tour(arm, TOUR, 0).stream(f"/{NAME}/setpoint", args.rate)
            with switched(route, folder, [NAME, f"{NAME}_trajectory"]) as (arm, moved):
                chained, took = Tour(arm, TOUR, 0).send(f"{NAME}_trajectory"), update_time(arm)
            told = yaml.safe_load((folder / NAME / "controller.yaml").read_text())[f"/**/{NAME}"]
            latency = f"{1e3 * told['ros__parameters']['latency']:.2f}"
            figures = (f"{figure:.3g}" for figure in (node, topic, chained, max(alone, moved)))
            law = describe(load(folder / "robot.npz", folder / "robot.yaml"))
            print_row([route, law, latency, *figures, took])


if __name__ == "__main__":
    main()
