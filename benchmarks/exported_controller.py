"""The exported controller on real ros2_control, beside the node that learned its law.

The node learns, works and makes a tour while frozen. Then its law is exported, built with warnings
as errors and started as its README says, and makes the same tour with no node running.
"""

import argparse
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import yaml
from diagnostic_msgs.msg import DiagnosticArray
from handover import ROUTES, node_on
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from stack import Arm, simulated_arm
from stack_moves import Goals, Stream, Tour
from tables import print_header, print_row

from pfdeepo_ros.data.parameters import dump
from pfdeepo_ros.export import load
from pfdeepo_ros.export.header import describe
from pfdeepo_ros.nodes.processes import private_domain
from pfdeepo_ros.nodes.services import ask

NAME = "arm_law"
WORK, TOUR = 10, 5  # moves


def tracked(arm: Arm, way: Stream | Goals, moves: int = TOUR, seed: int = 0) -> tuple[float, float]:
    """Make a tour. Return the RMS error in mrad, and by how many ms the arm ran ahead."""
    way.play(tour := Tour.random(arm, moves, seed), tour.end)
    errors, speeds = tour.errors(arm)
    return 1e3 * np.sqrt(np.mean(errors**2)), 1e3 * np.sum(errors * speeds) / np.sum(speeds**2)


def learn(route: str, folder: Path, rate: float, files: Sequence[Path] = ()) -> float:
    """Leave a checkpoint in the folder, and return the frozen node's error."""
    active, inactive, options = ROUTES[route]
    options = [*options, "--rate", str(rate)]
    with (
        simulated_arm(folder, active, inactive, files) as arm,
        node_on(arm, active[-1], options) as run,
    ):
        run.learn_until("run")
        tracked(arm, stream := Stream(arm, "/pfdeepo/setpoint", rate), WORK, 1)
        client = arm.node.create_client(SetParameters, "/pfdeepo/set_parameters")
        frozen = [Parameter("learning", value=False).to_parameter_msg()]
        ask(arm.executor, client, SetParameters.Request(parameters=frozen), 30)
        error, _ = tracked(arm, stream)
        run.node.send_signal(signal.SIGINT)
        run.node.wait()
    return error


def build(folder: Path) -> None:
    """Export the folder's checkpoint, build it there, and let later processes find it."""
    shutil.rmtree(folder / NAME, ignore_errors=True)
    export = ["export", "robot.npz", "--params", "robot.yaml", "--controller", NAME]
    subprocess.run([sys.executable, "-m", "pfdeepo_ros.cli", *export], cwd=folder, check=True)
    compile_package(folder)


def compile_package(folder: Path) -> None:
    """Build the package in the folder, and let later processes find it."""
    options = ["-DCMAKE_CXX_FLAGS=-Werror", f"-DPython3_EXECUTABLE={sys.executable}", "-Wno-dev"]
    colcon = ["colcon", "build", "--merge-install", "--cmake-args", *options]
    subprocess.run(colcon, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    for name, path in (("AMENT_PREFIX_PATH", "install"), ("LD_LIBRARY_PATH", "install/lib")):
        os.environ[name] = f"{folder / path}:{os.environ.get(name, '')}"


def spawn(names: Sequence[str], *files: Path) -> int:
    """Load and configure controllers, and return the spawner's exit code."""
    options = [word for file in files for word in ("-p", file)]
    spawner = [sys.executable, "-m", "controller_manager.spawner", *names, "--inactive", *options]
    return subprocess.run(spawner, check=False, capture_output=True).returncode


def switch_to_law(arm: Arm, folder: Path, route: str) -> None:
    """Give the arm to the exported controller."""
    assert spawn([NAME], folder / NAME / "controller.yaml") == 0, arm.printed
    assert not arm.manager.switch([NAME], [] if route == "pid" else ROUTES[route][0][-1:])


def put_in_front(arm: Arm, folder: Path, route: str) -> str:
    """Chain the route's own trajectory controller, or else a new one, and return its name."""
    name, file = ROUTES[route][0][-1], "trajectory.yaml"
    if route.endswith("trajectory"):
        arm.unload(name)
    else:
        name, file = f"{NAME}_trajectory", "controller.yaml"
    assert spawn([name], folder / NAME / file) == 0, arm.printed
    assert not arm.manager.switch([name], [])
    return name


def load_law(arm: Arm, which: object) -> str:
    """Set the controller's parameter `load`, and return why that was refused, if it was."""
    client = arm.node.create_client(SetParameters, f"/{NAME}/set_parameters")
    request = SetParameters.Request(
        parameters=[Parameter("load", value=str(which)).to_parameter_msg()]
    )
    reason = ask(arm.executor, client, request, 30).results[0].reason
    arm.node.destroy_client(client)  # or the manager's DDS remembers it
    return reason


def update_time(arm: Arm) -> str:
    """Return the controller manager's own statistics of `update`, in microseconds."""
    found: list[str] = []

    def hear(message: DiagnosticArray) -> None:
        pairs = (pair for status in message.status for pair in status.values)
        found.extend(pair.value for pair in pairs if pair.key == f"{NAME}.execution_time")

    subscription = arm.node.create_subscription(DiagnosticArray, "/diagnostics", hear, 10)
    mean, _, most = re.findall(r"\d+\.?\d*", arm.wait(lambda: found)[-1])[:3]
    arm.node.destroy_subscription(subscription)
    return f"{float(mean):.1f}, at most {float(most):.0f}"


def measure(route: str, folder: Path, rate: float, files: Sequence[Path]) -> list[str]:
    """Return a row of the table."""
    node = learn(route, folder, rate, files)
    build(folder)
    with simulated_arm(folder, ROUTES[route][0], files=files) as arm:
        arm.rest()
        since = time.time()
        switch_to_law(arm, folder, route)
        time.sleep(2)
        moved = 1e3 * np.ptp(arm.positions(since), axis=0).max()
        topic, _ = tracked(arm, Stream(arm, f"/{NAME}/setpoint", rate))
        chained, lead = tracked(arm, Goals(arm, put_in_front(arm, folder, route)))
        took = update_time(arm)
    told = yaml.safe_load((folder / NAME / "controller.yaml").read_text())[f"/**/{NAME}"]
    figures = 1e3 * told["ros__parameters"]["latency"], node, topic, chained, lead, moved
    law = describe(load(folder / "robot.npz", folder / "robot.yaml"))
    return [route, law, *(f"{figure:.3g}" for figure in figures), took]


def main() -> None:
    """Print a row for each way of commanding."""
    parser = argparse.ArgumentParser(description=__doc__)
    routes = ["pid", "effort", "position_trajectory"]
    parser.add_argument("--routes", nargs="+", choices=ROUTES, default=routes)
    parser.add_argument("--rate", type=float, default=100, help="of the law (default: 100)")
    parser.add_argument("--update-rate", type=int, default=500, help="of the manager")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for the packages and logs")
    args = parser.parse_args()
    errors = "node, mrad", "exported, by topic", "by trajectory controller", "its lead, ms"
    print_header("route", "law", "latency, ms", *errors, "activation, mrad", "update, µs")
    with tempfile.TemporaryDirectory() as scratch, private_domain():
        for route in args.routes:
            (folder := Path(args.keep or scratch, route).absolute()).mkdir(parents=True)
            file = folder / "rate.yaml"
            file.write_text(dump({"controller_manager": {"update_rate": args.update_rate}}))
            print_row(measure(route, folder, args.rate, [file]))


if __name__ == "__main__":
    main()
