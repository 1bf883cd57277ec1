"""Runs the node on a MuJoCo cart-pole: learning, a setpoint step, a payload, and a sine wave."""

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
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from trajectory import PERIOD, STEP, SWING, swing

from pfdeepo_ros.cli.common import count, percent, table
from pfdeepo_ros.cli.live import split_law
from pfdeepo_ros.data.logs.recording import matrix_of
from pfdeepo_ros.nodes.messages import LATCHED
from pfdeepo_ros.nodes.processes import private_domain, running
from pfdeepo_ros.nodes.runner import make_executor
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant, PlantSettings

PARAMETERS = Path(__file__).with_name("controller.yaml")
SETTINGS = Scenario.load(str(PARAMETERS)).controller
PAYLOAD = 0.8  # kg
STEP_TIME, PAYLOAD_TIME, SWING_TIME, END = 15, 25, 45, 55  # s
TAPS = range(6, SWING_TIME, 5)
FALLEN = 0.5  # rad
COLUMNS = ["start", "initial gap", "learned gap", "step error", "payload gap", "payload error"]
COLUMNS += ["sine RMS error", "largest tilt"]


def one_start(node: Node, seed: int) -> tuple[list[str], bool]:
    """Return a row of results, and whether all went well."""
    physics, laws, lags = CartPole(seed), [], []
    Robot(node, physics)
    node.create_subscription(Float64MultiArray, "/pfdeepo/law", laws.append, LATCHED)
    goal = node.create_publisher(JointState, "/goal", 1)
    executor = make_executor(events=True)
    executor.add_node(node)

    def lead() -> None:
        if (now := physics.data.time) >= STEP_TIME:
            position, velocity = swing(max(now - SWING_TIME, 0))
            goal.publish(JointState(name=["cart"], position=[position], velocity=[velocity]))
            if now >= END - PERIOD:
                lags.append(physics.data.qpos[0] - position)

    def gap(law: Float64MultiArray) -> float:
        plant = Plant(PlantSettings(4, 1, *physics.linearise(SETTINGS.rate)))
        system = matrix_of(law)
        return plant.law_gap(split_law(system, 4), SETTINGS.q, SETTINGS.r)

    node.create_timer(physics.model.opt.timestep, lead)  # publishes the reference trajectory
    gaps, errors, tilt, deadline = [], [], 0.0, time.monotonic() + END + 30
    for second in range(1, END + 1):
        while physics.data.time < second:
            executor.spin_once(timeout_sec=0.1)
            tilt = max(tilt, abs(physics.data.qpos[1]))
            if tilt > FALLEN or time.monotonic() > deadline:
                sys.exit(f"start {seed}: " + ("the pole fell" if tilt > FALLEN else "no commands"))
        if second in (1, STEP_TIME, SWING_TIME):
            gaps.append(gap(laws[0 if second == 1 else -1]))
        if second in (PAYLOAD_TIME, SWING_TIME):
            errors.append(abs(physics.data.qpos[0] - STEP))
        if second == PAYLOAD_TIME:
            physics.add_payload(PAYLOAD)
        if second in TAPS:
            physics.tap()
        print(f"start {seed}: {second} of {END} s", end="\r", file=sys.stderr)
    executor.remove_node(node)

    first, learned, loaded = map(percent, gaps)
    lag = float(np.sqrt(np.mean(np.square(lags))))
    step_error, load_error, swing_error = (f"{1000 * error:.1f} mm" for error in (*errors, lag))
    row = [str(seed), first, learned, step_error, loaded, load_error, swing_error]
    good = max(gaps[1:]) < 0.05 and max(errors) < SETTINGS.gamma and lag < SWING / 6
    return [*row, f"{np.degrees(tilt):.1f}°"], good


def main() -> int:
    """Exit with 1 unless all cost gaps are under 5%, errors within γ, and the sine's under 5 cm."""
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
