"""`pfdeepo report`."""

import argparse
from pathlib import Path

from pfdeepo_ros.cli import common
from pfdeepo_ros.cli.live import add_gaps, describe
from pfdeepo_ros.data.logs.bag import Bag, is_bag
from pfdeepo_ros.data.logs.recording import read_trace
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant

SUMMARY = "plot a run of the controller from a bag"
EPILOG = """example:
  pfdeepo report run_bag --report run.html

The bag should hold the state and command topics, and the node's own topics, /pfdeepo/*."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    add = parser.add_argument
    add("bag", type=Path, help="a ROS 2 or ROS 1 bag")
    add(
        "--states",
        type=common.split,
        default=[],
        metavar="A,B",
        help="field paths of the states (default: those that the node used)",
    )
    add("--inputs", type=common.split, default=[], metavar="U", help="the same for the commands")
    add("--node", default="pfdeepo", help="the controller's name, if the bag has several")
    common.add_msg(parser)
    add("--scenario", help="the simulated plant of the run, to plot the cost above the optimum")
    common.add_namespace(parser)
    common.add_report(parser, "pfdeepo-report.html")


def run(args: argparse.Namespace) -> int:
    """Read the bag and write the report."""
    common.check_report(args.report)
    if not args.bag.exists() or not is_bag(args.bag):
        raise ValueError(f"{args.bag} is not a bag; for a CSV use `pfdeepo fit --report`")
    from pfdeepo_ros.report import Report, run_panels

    scenario = Scenario.load(args.scenario, "", args.namespace) if args.scenario else None
    bag = Bag(args.bag, definitions=args.msg)
    with common.progress(f"reading {args.bag.name}") as advance:
        trace = read_trace(bag, args.states, args.inputs, args.node, advance)
    for note in bag.notes:
        common.note(f"Note: {note}.")
    if scenario is not None:
        add_gaps(trace, Plant(scenario.plant), scenario.controller)
    print(summary := describe(trace))
    title = f"pfdeepo report {args.bag.name}"
    Report(title, summary, run_panels(trace), [trace], trace.settings).save(args.report)
    common.note(f"wrote {args.report}")
    return 0
