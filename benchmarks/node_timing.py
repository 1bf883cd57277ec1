"""The node's latency, missed ticks, CPU use and memory, beside bare rclpy nodes."""

import argparse
import gc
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


def four_joints(rate: float) -> Scenario:
    """Return four flawed joints side by side: 8 states and 4 inputs that need a history."""
    one = Scenario.load("flawed_joint")
    s, plant = one.controller, one.plant
    blocks = {"a": plant.a, "b": plant.b, "q": s.q, "initial_gain": s.initial_gain}
    lists = {"x_min": s.x_min, "x_max": s.x_max, "kick": plant.kick}
    lists["encoder_step"] = plant.encoder_step
    return one.changed(
        {name: np.kron(np.eye(4), block).ravel().tolist() for name, block in blocks.items()}
        | {name: np.tile(values, 4).tolist() for name, values in lists.items()}
        | {"n_states": 8, "n_inputs": 4, "positions": [0, 2, 4, 6], "velocities": [1, 3, 5, 7]}
        | {"rate": rate, "kick_every": round(2 * rate), "seed": 0, "wait_for_command": False}
    )


def history(bench: Bench, seconds: int) -> None:
    """Count the late commands at 500 Hz from the first state on, so that designing is included."""
    print_header("node", "late by half a period", "longest wait ms", "CPU", "history", "phase")
    rate, scenario, reports = 500, four_joints(500), []
    bench.node.create_subscription(DiagnosticArray, "/diagnostics", reports.append, 1)
    # The node answers each state, so it is late whenever the plant is. The echo shows how often.
    for name in ("timer", "echo", "pfdeepo"):
        space = f"/{name}_history"
        deaf = ("-r", "command:=unheard") if name != "pfdeepo" else ()
        heard = bench.commands(space)
        with (
            start(name, EXECUTORS[0], space, scenario) as process,
            running_node(
                "plant", scenario.for_ros("plant"), "-r", f"__ns:={space}", *deaf, **QUIET
            ),
        ):
            bench.spin(30, until=lambda heard=heard: heard and any(heard[-1][1]))
            heard.clear()
            (usage := psutil.Process(process.pid)).cpu_percent()
            bench.spin(seconds)
            cpu, waits = usage.cpu_percent(), np.diff([arrival for arrival, _ in heard])
            values = {pair.key: pair.value for r in reports[-1:] for pair in r.status[0].values}
        row = [f"{np.mean(waits > 1.5 / rate):.2%}", f"{1e3 * waits.max():.1f}", f"{cpu:.0f}%"]
        print_row([name, *row, values.get("history", ""), values.get("phase", "")])


def stream(bench: Bench, seconds: int) -> None:
    """Take the CPU use on the flawed joint once it has learned, without and with a reference."""
    print_header("reference", "CPU", "tracking", "history")
    scenario, reports, amplitude = Scenario.load("flawed_joint").changed({"seed": 0}), [], []
    bench.node.create_subscription(DiagnosticArray, "/diagnostics", reports.append, 1)
    publisher = bench.node.create_publisher(Float64MultiArray, "/stream/pfdeepo/setpoint", 1)

    def values() -> dict[str, str]:
        return {pair.key: pair.value for r in reports[-1:] for pair in r.status[0].values}

    def send() -> None:
        angle = np.pi * time.perf_counter()
        for size in amplitude:
            publisher.publish(
                vector_message(size * np.array([np.sin(angle), np.pi * np.cos(angle)]))
            )

    timer = bench.node.create_timer(1 / scenario.controller.rate, send)
    with (
        start("pfdeepo", EXECUTORS[0], "/stream", scenario) as process,
        start("plant", EXECUTORS[0], "/stream", scenario),
    ):
        usage = psutil.Process(process.pid)
        bench.spin(60, until=lambda: values().get("phase") == "run")
        for name, sizes in (("none", []), ("constant", [0.0]), ("0.5 Hz sine", [0.15])):
            amplitude[:] = sizes
            bench.spin(1)
            usage.cpu_percent()
            bench.spin(seconds)
            print_row(
                [name, f"{usage.cpu_percent():.1f}%", values()["tracking"], values()["history"]]
            )
    bench.node.destroy_timer(timer)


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
        "history": lambda bench: history(bench, args.seconds),
        "stream": lambda bench: stream(bench, args.seconds),
        "memory": lambda bench: memory(bench, args.minutes),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--minutes", type=int, default=10, help="of memory (default: 10)")
    parser.add_argument("--seconds", type=int, default=30, help="of history and stream")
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
