"""`pfdeepo sim`."""

import argparse
import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from pfdeepo_ros.cli import common
from pfdeepo_ros.cli.live import describe_progress
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.reason import Reason
from pfdeepo_ros.core.trace import Series, Trace, progress_of
from pfdeepo_ros.data.parameters import value_of
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant, Run, simulate

SUMMARY = "simulate a scenario without ROS, and compare random seeds or settings"
EPILOG = """examples:
  pfdeepo sim cartpole --report cartpole.html
  pfdeepo sim default --seeds 20 --compare pfdeepo,deepo
  pfdeepo sim springs --sweep gamma=0.02,0.05,0.2

Every variant gets the same noise and disturbances. The gap is how far the control law's cost
lies above the optimum. Exits with 1 if a law destabilised the plant."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    common.add_scenario(parser)
    parser.add_argument("--steps", type=common.count, default=3000, help="per run (default: 3000)")
    parser.add_argument("--seeds", type=common.count, default=1, help="runs per variant")
    parser.add_argument(
        "--sweep",
        action="append",
        default=[],
        type=common.assignment,
        metavar="NAME=A,B,…",
        help="run each value of a parameter; several sweeps give every combination",
    )
    parser.add_argument(
        "--compare",
        action="append",
        dest="sweep",
        type=lambda text: ("algorithm", text),
        metavar="A,B",
        help="short for --sweep algorithm=A,B",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    common.add_report(parser)


def run(args: argparse.Namespace) -> int:
    """Run every variant on every seed."""
    common.check_report(args.report)
    base = common.scenario_of(args)
    variants = _variants(base, args.sweep)
    first = base.plant.seed or 0
    seeds = range(first, first + args.seeds)

    results: dict[str, list[dict[str, Any]]] = {name: [] for name in variants}
    traces: dict[str, list[Trace]] = {name: [] for name in variants}
    jobs = list(itertools.product(variants, seeds))
    with common.progress("simulating") as advance:
        for done, (name, seed) in enumerate(jobs, 1):
            scenario = variants[name].changed({"seed": seed})
            controller, plant = Controller(scenario.controller), Plant(scenario.plant)
            drawn = args.report is not None and seed == first
            outcome = simulate(controller, plant, args.steps, sigma_min=drawn)
            results[name].append({"seed": seed, **_measure(outcome, args.steps)})
            results[name][-1] |= {
                "gain": controller.gain,
                "learning": controller.status.reason.value,
                **progress_of(controller.status),
            }
            if args.report:
                traces[name].append(outcome.trace if drawn else _gaps_only(outcome.trace))
            advance(done / len(jobs))

    summary = _summary(results)
    variants_json = [{"name": name, "runs": runs} for name, runs in results.items()]
    print(
        common.to_json({"steps": args.steps, "variants": variants_json}) if args.json else summary
    )
    if args.report:
        _report(args, summary, traces)
    return int(any(r["destabilised"] for runs in results.values() for r in runs))


def _variants(base: Scenario, sweeps: list[tuple[str, str]]) -> dict[str, Scenario]:
    axes = [[(name, text) for text in common.split(values)] for name, values in sweeps]
    if not all(axes) or any(name.endswith("seed") for name, _ in sweeps):
        raise ValueError("a sweep needs values, as in --sweep gamma=0.1,0.2; for seeds use --seeds")
    variants = {}
    for choice in itertools.product(*axes):
        variant = base.changed({name: value_of(text) for name, text in choice})
        algorithm = variant.controller.algorithm  # checks it, before any run starts
        variants[" ".join(f"{name}={text}" for name, text in choice) or algorithm] = variant
    return variants


def _measure(outcome: Run, steps: int) -> dict[str, Any]:
    trace = outcome.trace
    assert trace.modes
    assert trace.gaps
    return {
        "initial_gap": trace.gaps.values[0],
        "final_gap": outcome.final_gap,
        "destabilised": outcome.destabilised,
        "cost_per_step": outcome.cost / steps,
        "share_at_rest": float(np.mean(trace.modes.values == "hold")),
    }


def _summary(results: dict[str, list[dict[str, Any]]]) -> str:
    rows = [["", "initial gap", "final gap", "worst", "destabilised", "cost per step", "at rest"]]
    notes = []
    for name, runs in results.items():
        column = {key: [run[key] for run in runs] for key in runs[0]}
        gaps = (
            np.median(column["initial_gap"]),
            np.median(column["final_gap"]),
            max(column["final_gap"]),
        )
        rows.append(
            [
                name,
                *map(common.percent, gaps),
                f"{sum(column['destabilised'])} of {len(runs)}",
                f"{np.median(column['cost_per_step']):.4g}",
                f"{np.median(column['share_at_rest']):.0%}",
            ]
        )
        if any(column["history"]):
            least, most = min(column["history"]), max(column["history"])
            stages = f"{least} to {most}" if least < most else most
            notes.append(f"{name}, past samples in the history: {stages}")
        if gaps[2] > 0.01:
            reason = Reason(column["learning"][np.argmax(column["final_gap"])])
            notes.append(f"{name}, worst seed: {reason.message}")
    return "\n".join([common.table(rows), *notes])


def _gaps_only(trace: Trace) -> Trace:
    ends = Series(*(part[[0, -1]] for part in trace.states))
    return replace(trace, states=ends, commands=ends, modes=None, gains=None, setpoints=None)


def _report(args: argparse.Namespace, summary: str, traces: dict[str, list[Trace]]) -> None:
    from pfdeepo_ros.report import Report, comparison_panels, run_panels

    name, (first, *others) = next(iter(traces.items()))
    panels = run_panels(first)
    summary = "\n".join([summary, *describe_progress(first)])
    if others or len(traces) > 1:
        panels = comparison_panels(traces) + panels
        summary += f"\nThe top row compares all runs. The others show the first seed of {name}."
    Report(f"pfdeepo sim {args.scenario}", summary, panels, [first], first.settings).save(
        args.report
    )
