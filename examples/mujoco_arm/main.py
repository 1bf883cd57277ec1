"""From a URDF to firmware on a MuJoCo arm: init, learn, follow, export, and run the C."""

import argparse
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import rclpy
import walk
from physics import JOINTS, RATE, Arm
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from robot import Robot
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import Trigger

from pfdeepo_ros.cli.common import note, table
from pfdeepo_ros.export import CompiledLaw
from pfdeepo_ros.nodes.processes import private_domain, running
from pfdeepo_ros.nodes.runner import make_executor
from pfdeepo_ros.nodes.services import ask

PATIENCE = 30  # s, for the node to start


class Operator:
    """Does by topic and service what a user would."""

    def __init__(self, node: Node) -> None:
        self._robot = Robot(node, Arm())
        self._setpoint = node.create_publisher(Float64MultiArray, "/pfdeepo/setpoint", 1)
        self._resume = node.create_client(Trigger, "/pfdeepo/resume")
        self._executor = make_executor(events=True)
        self._executor.add_node(node)

    def switch_on(self) -> None:
        """Let it learn."""
        reply = ask(self._executor, self._resume, Trigger.Request(), PATIENCE)
        if not (reply and reply.success):
            sys.exit("/pfdeepo/resume did not switch the learning on")
        for _ in self._lasting(walk.LEARN):
            pass

    def follow(self) -> float:
        """Stream the move between two rests, and return the RMS error of the true angles."""
        errors = []
        for t in self._lasting(walk.SETTLE + walk.MOVE + 1):
            # What is sent now is taken up with the next state.
            ahead = walk.trajectory(t + 1 / RATE - walk.SETTLE)
            self._setpoint.publish(Float64MultiArray(data=ahead.tolist()))
            if 0 <= (t := t - walk.SETTLE) < walk.MOVE:
                errors.append(self._robot.arm.angles - walk.trajectory(t)[: len(JOINTS)])
        return walk.rms(errors)

    def _lasting(self, seconds: float) -> Iterator[float]:
        """Run the robot, and yield the time at each of its periods."""
        start = seen = self._robot.periods
        deadline = time.monotonic() + seconds + PATIENCE
        while seen - start < seconds * RATE:
            self._executor.spin_once(timeout_sec=0.1)
            if time.monotonic() > deadline:
                sys.exit("no commands came from the node")
            if seen != self._robot.periods:
                seen = self._robot.periods
                yield (seen - start) / RATE


def on_the_node(file: Path) -> tuple[float, float]:
    """Return the errors on the first PID and on the learned law. The node saves as it ends."""
    controller = [sys.executable, "-m", "pfdeepo_ros.nodes.main", "pfdeepo"]
    with private_domain():
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        operator = Operator(node := rclpy.create_node("arm"))
        with running([*controller, "--ros-args", "--params-file", str(file)]):
            note("\nThe node follows the trajectory on the first PID.")
            first = operator.follow()
            note("\nIt learns.")
            operator.switch_on()
            note("\nIt follows the trajectory again.")
            learned = operator.follow()
        node.destroy_node()
        rclpy.shutdown()
    return first, learned


def main() -> int:
    """Exit with 1 unless the node and the header both halve the first PID's error."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="write the files here")
    keep = parser.parse_args().keep
    with tempfile.TemporaryDirectory() as scratch:
        (folder := keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        first, learned = on_the_node(file := walk.init(folder))
        exported = walk.follow(CompiledLaw(walk.export(file)).step, Arm())
    errors = {"first PID": first, "learned, in the node": learned, "exported, in C": exported}
    rows = [[name, f"{1000 * error:.1f} mrad"] for name, error in errors.items()]
    print("\n" + table([["along the trajectory", "RMS error"], *rows]))
    return int(not max(learned, exported) < first / 2)


if __name__ == "__main__":
    sys.exit(main())
