"""`pfdeepo demo`."""

import argparse
import csv
import json
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pfdeepo_ros import files
from pfdeepo_ros.cli import common
from pfdeepo_ros.cli.live import add_gaps, describe, split_law
from pfdeepo_ros.data.logs.bag import write_bag
from pfdeepo_ros.data.logs.recording import matrix_of, rows_of, trace_of
from pfdeepo_ros.data.store import Store
from pfdeepo_ros.extras import require
from pfdeepo_ros.link.fields import Field, whole_array
from pfdeepo_ros.link.loop import ControlLoop
from pfdeepo_ros.nodes.dds import simulation_profile
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant

if TYPE_CHECKING:
    from pfdeepo_ros.nodes.observer import Observer

SUMMARY = "run the controller and a plant as two ROS 2 nodes, and watch the gain converge"
EPILOG = """examples:
  pfdeepo demo
  pfdeepo demo --algorithm deepo --record run_bag --csv run.csv --report run.html

The nodes communicate only on this machine, in a ROS domain of their own. The gap is how far the
control law's cost lies above the optimum. Exits with 1 if the control loop did not close."""

_START_TIMEOUT = 30.0
_LEAST_ANSWERS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    common.add_scenario(parser)
    add = parser.add_argument
    add(
        "--duration",
        type=common.count,
        default=12,
        metavar="SECONDS",
        help="length of the run (default: 12)",
    )
    add("--record", type=Path, metavar="BAG", help="write a new rosbag2 of the run")
    add("--csv", type=Path, metavar="FILE", help="write a new CSV of the states and commands")
    add("--domain", type=int, choices=range(233), metavar="ID", help="use this ROS_DOMAIN_ID")
    common.add_report(parser, "pfdeepo-demo.png")


def run(args: argparse.Namespace) -> int:
    """Start both nodes, listen, stop them, and sum up."""
    require("ros", "the demo")
    common.check_report(args.report)
    if args.record:
        require("bag", "--record")
    for path in (args.record, args.csv):
        common.check_output(path, new=True)
    scenario = common.scenario_of(args)
    settings = scenario.controller
    if settings.state_fields or settings.command_fields:
        raise ValueError("the demo's plant has only the default topics; leave out the field paths")
    from pfdeepo_ros.report import Report, run_panels

    observer, fault = _run_nodes(scenario, args.duration, args.domain)
    if fault:
        print(f"pfdeepo: the control loop did not close: {fault}", file=sys.stderr)
        return 1

    x, u = whole_array("/state", settings.n_states), whole_array("/command", settings.n_inputs)
    trace = trace_of(observer.messages, x, u, "/pfdeepo")
    trace.state_names = trace.input_names = ()
    add_gaps(trace, Plant(scenario.plant), settings)
    print(summary := describe(trace))
    shown = {name: value for name, value in trace.settings.items() if "fields" not in name}
    Report(f"pfdeepo demo {args.scenario}", summary, run_panels(trace), [trace], shown).save(
        args.report
    )
    if args.record:
        write_bag(args.record, observer.serialized())
    if args.csv:
        _write_csv(args.csv, observer, x, u)
    for path in filter(None, (args.report, args.record, args.csv)):
        common.note(f"wrote {path}")
    return 0


def _run_nodes(scenario: Scenario, duration: float, domain: int | None) -> tuple["Observer", str]:
    """Return the observer with all messages, and why the loop failed, if it did."""
    from pfdeepo_ros.nodes.observer import observing
    from pfdeepo_ros.nodes.processes import private_domain, running_node

    # Raise any error here, with its message: the node would only fail to configure.
    Store(ControlLoop(scenario.controller)).load()
    scenario = scenario.changed({"autostart": False})
    parameters = {name: scenario.for_ros(name) for name in ("pfdeepo", "plant")}
    with ExitStack() as stack:
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGTERM, previous)
        domain = stack.enter_context(private_domain(domain))
        os.environ.update(simulation_profile(os.environ))  # until the domain is left
        common.note(f"starting two nodes with ROS_DOMAIN_ID={domain}")
        nodes = {
            name: stack.enter_context(running_node(name, values, "--log-level", "fatal"))
            for name, values in parameters.items()
        }
        observer = stack.enter_context(observing())

        def ended() -> bool:
            return any(node.poll() is not None for node in nodes.values())

        observer.start_loop(_START_TIMEOUT, give_up=ended)
        if "/state" in observer.latest:
            with suppress(KeyboardInterrupt):  # Ctrl-C cuts the run short, and still sums it up
                _watch(observer, scenario, duration, ended)
        for name, node in nodes.items():
            if node.poll():
                return observer, f"the node {name} ended with exit code {node.returncode}"
    return observer, _open_loop(observer)


def _watch(
    observer: "Observer", scenario: Scenario, duration: float, ended: Callable[[], bool]
) -> None:
    plant, s, start = Plant(scenario.plant), scenario.controller, time.monotonic()
    live = sys.stderr.isatty()
    try:
        while (elapsed := time.monotonic() - start) < duration and not ended():
            now = {topic.rpartition("/")[2]: m.data for topic, m in observer.latest.items()}
            system = matrix_of(observer.latest["/pfdeepo/law"])
            gap = plant.law_gap(split_law(system, s.n_states), s.q, s.r)
            phase = json.loads(now["progress"])["phase"] if "progress" in now else "…"
            size, sigma_min = np.linalg.norm(now["state"]), now.get("sigma_min", 0)
            line = (
                f"{elapsed:5.1f} s  {phase:8} {now.get('mode', '…'):7} ‖x‖ {size:<9.3g} "
                f"σ_min {sigma_min:<9.3g} gap {common.percent(gap):10}"
            )
            print(line, end="\r" if live else "\n", file=sys.stderr, flush=True)
            observer.listen(0.2 if live else 1.0, until=ended)
    finally:
        print(end="\n" * live, file=sys.stderr)


def _open_loop(observer: "Observer") -> str:
    mode, answers = "safe", 0
    for topic, _, content in observer.messages:
        mode = content.data if topic == "/pfdeepo/mode" else mode
        answers += topic == "/command" and mode != "safe"
    if "/state" not in observer.latest:
        return "no state message arrived; check that DDS can use the loopback interface"
    if answers < _LEAST_ANSWERS:
        return f"the controller sent only {answers} commands"
    if mode == "safe":
        return "the run ended on the safe command: the state diverged or its messages stopped"
    return ""


def _write_csv(
    path: Path, observer: "Observer", x: tuple[Field, ...], u: tuple[Field, ...]
) -> None:
    names = [
        f"{letter}{i + 1}" for letter, fields in (("x", x), ("u", u)) for i in range(len(fields))
    ]
    rows = rows_of(observer.messages, x, u).tolist()
    with files.drafting(path, new=True) as draft, draft.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["time_s", *names])
        writer.writerows([f"{row[0]:.6f}", *row[1:]] for row in rows)
