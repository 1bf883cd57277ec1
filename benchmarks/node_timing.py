"""The node's latency, late commands and CPU use, beside bare rclpy nodes."""

import argparse
import gc
import math
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.qos import QoSProfile
from std_msgs.msg import Float64MultiArray
from tables import print_header, print_row

from pfdeepo_ros.nodes.messages import vector_message
from pfdeepo_ros.nodes.processes import private_domain, running, running_node
from pfdeepo_ros.nodes.runner import make_executor
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant

QUIET: dict[str, Any] = {"stderr": subprocess.DEVNULL}
# With γ = 0 the gate never closes: every tick is a learning step, which is the worst case.
SCENARIO = Scenario.load("default").changed({"seed": 0, "gamma": 0})
try:
    from rclpy.experimental import EventsExecutor  # noqa: F401

    EXECUTORS = ["events", "wait set"]
except ImportError:
    EXECUTORS = ["wait set"]


class Bench:
    """The measuring node."""

    def __init__(self) -> None:
        self.node, self._executor = rclpy.create_node("bench"), make_executor(True)
        self._executor.add_node(self.node)

    def spin(self, seconds: float, until: Callable[[], object] = bool) -> None:
        """Serve callbacks for a while, or until a condition holds."""
        end = time.perf_counter() + seconds
        while (left := end - time.perf_counter()) > 0 and not until():
            self._executor.spin_once(timeout_sec=left)

    def commands(self, namespace: str) -> list[tuple[float, Any]]:
        """Return the list that takes a namespace's commands, with their times of arrival."""
        heard: list[tuple[float, Any]] = []
        self.node.create_subscription(
            Float64MultiArray,
            f"{namespace}/command",
            lambda message: heard.append((time.perf_counter(), message.data)),
            QoSProfile(depth=1000),
        )
        return heard


def start(
    name: str, executor: str, namespace: str, scenario: Scenario = SCENARIO, **changes: Any
) -> AbstractContextManager[Any]:
    """Start `pfdeepo`, `plant`, or a bare `echo` or `timer` node."""
    scenario = scenario.changed({"events_executor": executor == "events", **changes})
    remap = "-r", f"__ns:={namespace}"
    if name in ("pfdeepo", "plant"):
        return running_node(name, scenario.for_ros(name), *remap, **QUIET)
    script = [sys.executable, str(Path(__file__).with_name("bare_node.py"))]
    return running(
        [*script, name, str(scenario.plant.rate), executor, "--ros-args", *remap], **QUIET
    )


def latency(bench: Bench) -> None:
    """Send a state to each node in turn, 200 times a second, and time its command."""
    print_header("executor", "node", "median µs", "p99 µs", "median / echo's", "samples learned")
    for number, executor in enumerate(EXECUTORS):
        with ExitStack() as stack:
            loops, spent, reports = {}, {"echo": [], "pfdeepo": []}, []
            for name in spent:
                space = f"/{name}{number}"
                stack.enter_context(
                    start(name, executor, space, trigger="state", state_timeout=600)
                )
                publisher = bench.node.create_publisher(Float64MultiArray, f"{space}/state", 1)
                loops[name] = publisher, bench.commands(space), Plant(SCENARIO.plant)
            bench.node.create_subscription(DiagnosticArray, "/diagnostics", reports.append, 1)
            for publisher, heard, plant in loops.values():
                while not heard:  # until both ends have discovered each other
                    publisher.publish(vector_message(plant.measurement))
                    bench.spin(0.5)
                heard.clear()
            for _ in range(4000):
                for name, (publisher, heard, plant) in loops.items():
                    message, begin = vector_message(plant.measurement), time.perf_counter()
                    publisher.publish(message)
                    bench.spin(1, until=heard.__len__)
                    arrival, u = heard.pop()
                    spent[name].append(1e6 * (arrival - begin))
                    plant.step(u[:2] if name == "pfdeepo" else [0, 0])
                    time.sleep(0.002)
        learned = {pair.key: pair.value for pair in reports[-1].status[0].values}["samples"]
        for name, times in spent.items():
            median, p99 = np.percentile(times, [50, 99])
            ratio = f"{median / np.median(spent['echo']):.2f}"
            print_row(
                [executor, name, f"{median:.0f}", f"{p99:.0f}", ratio, learned * (name != "echo")]
            )


def flawed_joints(count: int, rate: float) -> Scenario:
    """Return flawed joints side by side, which need a history, with integral action."""
    one = Scenario.load("flawed_joint")
    s, plant = one.controller, one.plant
    blocks = {"a": plant.a, "b": plant.b, "q": s.q, "initial_gain": s.initial_gain}
    lists = {"x_min": s.x_min, "x_max": s.x_max, "kick": plant.kick}
    lists["encoder_step"] = plant.encoder_step
    states = list(range(2 * count))
    return one.changed(
        {name: np.kron(np.eye(count), block).ravel().tolist() for name, block in blocks.items()}
        | {name: np.tile(values, count).tolist() for name, values in lists.items()}
        | {"n_states": 2 * count, "n_inputs": count, "integral": True, "seed": 0}
        | {"positions": states[::2], "velocities": states[1::2], "wait_for_command": False}
        | {"rate": rate, "kick_every": round(2 * rate)}
    )


def late(bench: Bench, joints: int, rate: float, seconds: int) -> None:
    """Count the late commands from the first state on, so that every design is included.

    The setpoint moves in the second half of the run.
    """
    print_header("node", "late by half a period", "longest wait ms", "CPU", "steal", "history")
    scenario, reports = flawed_joints(joints, rate), []
    bench.node.create_subscription(DiagnosticArray, "/diagnostics", reports.append, 1)
    # The node answers each state, so it is late whenever the plant is. The echo shows how often.
    for name in ("timer", "echo", "pfdeepo"):
        space = f"/{name}_late"
        deaf = ("-r", "command:=unheard") if name != "pfdeepo" else ()
        heard = bench.commands(space)
        setpoint = bench.node.create_publisher(Float64MultiArray, f"{space}/pfdeepo/setpoint", 1)
        with (
            start(name, EXECUTORS[0], space, scenario) as process,
            running_node(
                "plant", scenario.for_ros("plant"), "-r", f"__ns:={space}", *deaf, **QUIET
            ),
        ):
            bench.spin(30, until=lambda heard=heard: heard and any(heard[-1][1]))
            heard.clear()
            (usage := psutil.Process(process.pid)).cpu_percent()
            psutil.cpu_times_percent()
            bench.spin(seconds / 2)
            swing = partial(send_swing, setpoint, joints, time.perf_counter())
            timer = bench.node.create_timer(1 / rate, swing)
            bench.spin(seconds / 2)
            bench.node.destroy_timer(timer)
            cpu, waits = usage.cpu_percent(), np.diff([arrival for arrival, _ in heard])
            steal = psutil.cpu_times_percent().steal  # what a virtual machine's host took away
            values = {pair.key: pair.value for r in reports[-1:] for pair in r.status[0].values}
        row = [f"{np.mean(waits > 1.5 / rate):.2%}", f"{1e3 * waits.max():.1f}", f"{cpu:.0f}%"]
        print_row([name, *row, f"{steal:.1f}%", values.get("history", "")])


def send_swing(publisher: Any, joints: int, begin: float) -> None:
    """Send each joint's position and velocity on a swing of 0.3 rad at 0.5 Hz."""
    angle = math.pi * (time.perf_counter() - begin)
    swing = [0.15 * (1 - math.cos(angle)), 0.15 * math.pi * math.sin(angle)]
    publisher.publish(Float64MultiArray(data=swing * joints))


def main() -> None:
    """Print the tables asked for."""
    tables = {
        "latency": latency,
        "late": lambda bench: late(bench, args.joints, args.rate, args.seconds),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--joints", type=int, default=7, help="of late (default: 7)")
    parser.add_argument("--rate", type=float, default=250.0, help="of late (default: 250 Hz)")
    parser.add_argument("--seconds", type=int, default=30, help="of late (default: 30)")
    args = parser.parse_args()
    with private_domain():
        rclpy.init(args=[])
        bench = Bench()
        gc.freeze()  # or a full pass here, of some 40 ms, would count against the node
        for name in args.tables:
            tables[name](bench)
        rclpy.shutdown()


if __name__ == "__main__":
    main()
