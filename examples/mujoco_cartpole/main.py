"""Runs the stock node on a MuJoCo cart-pole: it learns, takes a step, and is given a payload."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import rclpy
from physics import CartPole
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from robot import Robot
from std_msgs.msg import Float64MultiArray

from pfdeepo_ros.cli.common import count, percent, table
from pfdeepo_ros.nodes.messages import LATCHED
from pfdeepo_ros.nodes.processes import private_domain, running
from pfdeepo_ros.nodes.runner import make_executor
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant, PlantSettings

PARAMETERS = Path(__file__).with_name("controller.yaml")
SETTINGS = Scenario.load(str(PARAMETERS)).controller
STEP, PAYLOAD = 0.5, 0.8  # m, kg
STEP_TIME, PAYLOAD_TIME, END = 15, 25, 45  # s
TAPS = range(6, END, 5)
FALLEN = 0.5  # rad
COLUMNS = "start", "first gap", "learned", "step error", "with payload", "its error", "most tilt"


def one_start(node: Node, seed: int) -> tuple[list[str], bool]:
    """Return a row of results, and whether all went well."""
    physics, gains = CartPole(seed), []
    Robot(node, physics)
    node.create_subscription(Float64MultiArray, "/pfdeepo/gain", gains.append, LATCHED)
    setpoint = node.create_publisher(Float64MultiArray, "/pfdeepo/setpoint", 1)
    executor = make_executor(events=True)
    executor.add_node(node)

    def gap(K: object) -> float:
        plant = Plant(PlantSettings(4, 1, *physics.linearise(SETTINGS.rate)))
        return plant.gap(np.reshape(K, (1, 4)), SETTINGS.q, SETTINGS.r)

    gaps, errors, tilt, deadline = (
        [gap(SETTINGS.initial_gain)],
        [],
        0.0,
        time.monotonic() + END + 30,
    )
    for second in range(1, END + 1):
        while physics.data.time < second:
            executor.spin_once(timeout_sec=0.1)
            tilt = max(tilt, abs(physics.data.qpos[1]))
            if tilt > FALLEN or time.monotonic() > deadline:
                sys.exit(f"start {seed}: " + ("the pole fell" if tilt > FALLEN else "no commands"))
        if second in (STEP_TIME, END):
            gaps.append(gap(gains[-1].data))
        if second in (PAYLOAD_TIME, END):
            errors.append(abs(physics.data.qpos[0] - STEP))
        if second >= STEP_TIME:
            setpoint.publish(Float64MultiArray(data=[STEP, 0.0, 0.0, 0.0]))
        if second == PAYLOAD_TIME:
            physics.add_payload(PAYLOAD)
        if second in TAPS:
            physics.tap()
        print(f"start {seed}: {second} of {END} s", end="\r", file=sys.stderr)
    executor.remove_node(node)

    first, learned, loaded = map(percent, gaps)
    step_error, load_error = (f"{1000 * error:.1f} mm" for error in errors)
    row = [str(seed), first, learned, step_error, loaded, load_error, f"{np.degrees(tilt):.1f}°"]
    return row, max(gaps[1:]) < 0.05 and max(errors) < SETTINGS.gamma


def main() -> int:
    """Exit with 1 unless both gaps are under 5% and both errors inside γ, in every start."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=count, default=1, help=f"each takes {END} s")
    starts, results = parser.parse_args().starts, []
    controller = [sys.executable, "-m", "pfdeepo_ros.nodes.main", "pfdeepo"]
    for seed in range(starts):
        with (
            private_domain(),
            running([*controller, "--ros-args", "--params-file", str(PARAMETERS)]),
        ):
            rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
            results.append(one_start(node := rclpy.create_node("cartpole"), seed))
            node.destroy_node()
            rclpy.shutdown()
    print(table([COLUMNS, *(row for row, _ in results)]))
    return int(not all(good for _, good in results))


if __name__ == "__main__":
    sys.exit(main())
