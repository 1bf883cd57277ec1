"""The node's latency, missed ticks, CPU use and memory, beside bare rclpy nodes."""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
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


def start(name: str, executor: str, namespace: str, **changes: Any) -> AbstractContextManager[Any]:
    """Start `pfdeepo`, `plant`, or a bare `echo` or `timer` node."""
    scenario = SCENARIO.changed({"events_executor": executor == "events", **changes})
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


def ticks(bench: Bench) -> None:
    """Count the commands of 15 s, with the plant node running at the same rate."""
    print_header("rate", "executor", "node", "missed ticks", "late by half a period", "CPU")
    for rate in (100, 500, 1000):
        for number, executor in enumerate(EXECUTORS):
            for name in ("timer", "pfdeepo"):
                space = f"/{name}{number}_{rate}"
                # A bare node's commands mean nothing, so its plant is told of none.
                values = SCENARIO.changed({"rate": rate, "wait_for_command": False}).for_ros(
                    "plant"
                )
                deaf = ("-r", "command:=unheard") if name == "timer" else ()
                with (
                    start(name, executor, space, rate=rate) as process,
                    running_node("plant", values, "-r", f"__ns:={space}", *deaf, **QUIET),
                ):
                    heard, usage = bench.commands(space), psutil.Process(process.pid)
                    bench.spin(5)
                    heard.clear()
                    usage.cpu_percent()
                    bench.spin(15)
                    cpu = usage.cpu_percent()
                times = np.array([arrival for arrival, _ in heard])
                missed = max(0, 1 - (len(times) - 1) / (rate * np.ptp(times)))
                late = np.mean(np.diff(times) > 1.5 / rate)
                print_row([rate, executor, name, f"{missed:.2%}", f"{late:.2%}", f"{cpu:.0f}%"])


def memory(bench: Bench, minutes: int) -> None:
    """Watch the controller at 500 Hz."""
    print_header("minute", "resident MB", "ticks")
    reports: list[Any] = []
    bench.node.create_subscription(DiagnosticArray, "/diagnostics", reports.append, 1)
    with (
        start("pfdeepo", "events", "/", rate=500) as process,
        start("plant", "events", "/", rate=500),
    ):
        for minute in range(1, minutes + 1):
            bench.spin(60)
            values = {pair.key: pair.value for pair in reports[-1].status[0].values}
            resident = psutil.Process(process.pid).memory_info().rss / 1e6
            print_row([minute, f"{resident:.2f}", values["ticks"]])


def main() -> None:
    """Print the tables asked for."""
    tables = {
        "latency": latency,
        "ticks": ticks,
        "memory": lambda bench: memory(bench, args.minutes),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--minutes", type=int, default=10, help="of memory (default: 10)")
    args = parser.parse_args()
    with private_domain():
        rclpy.init(args=[])
        bench = Bench()
        for name in args.tables:
            tables[name](bench)
        rclpy.shutdown()


if __name__ == "__main__":
    main()
