"""`pfdeepo paper`."""

import argparse
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pfdeepo_ros.cli import common
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.trace import Series, Trace
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant, simulate

SUMMARY = "reproduce the PFDeePO paper's figures, and plot each law's cost above the optimum"
EPILOG = """example:
  pfdeepo paper --report paper.html"""

_ONLINE_STEPS = 100
_FIGURE_1_STEPS = 25
_AT_REST = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    parser.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    common.add_report(parser, "pfdeepo-paper.png")


def run(args: argparse.Namespace) -> int:
    """Run the experiment under each controller, on the same noise."""
    common.check_report(args.report)
    from pfdeepo_ros.report import Report, panels

    paper = Scenario.load("paper").changed({"seed": args.seed})
    offline = paper.controller.excitation_steps

    def run_on_paper_plant(scenario: Scenario, **changes: Any) -> Trace:
        controller = Controller(scenario.changed({"seed": args.seed, **changes}).controller)
        trace = simulate(controller, Plant(paper.plant), offline + _ONLINE_STEPS).trace
        return _in_steps(trace, paper.plant.rate, offline)

    runs = {
        "DeePO with probing": run_on_paper_plant(paper, algorithm="deepo"),
        "DeePO without probing": run_on_paper_plant(paper, algorithm="deepo", probe_std=0),
        "PFDeePO": run_on_paper_plant(paper),
    }
    everyone = runs | {"pfdeepo's default": run_on_paper_plant(Scenario.load("default"))}

    rows = [["", f"RMS state, k ≥ {_AT_REST}", "final σ_min(Φ)", "initial gap", "final gap"]]
    for name, trace in everyone.items():
        assert trace.sigma_min
        assert trace.gaps
        rest = np.sqrt(np.mean(trace.states.values[_AT_REST:] ** 2))
        gaps = map(common.percent, trace.gaps.values[[0, -1]])
        rows.append([name, f"{rest:.3g}", f"{trace.sigma_min.values[-1]:.3g}", *gaps])
    summary = (
        f"{common.table(rows)}\nThe gap is the cost above the optimum. "
        "The default adds excitation for the first "
        f"{Scenario.load('default').controller.excitation_steps - offline} of these steps."
    )
    print(summary)

    def figure_1(ax: Any, name: str) -> None:
        panels.states(ax, runs[name], f"Figure 1: the states under {name}")
        ax.set(xlim=(0, _FIGURE_1_STEPS), ylim=(-4.5, 4.5))

    def figure_2(ax: Any) -> None:
        panels.sigma_min(ax, runs)
        ax.set_title("Figure 2: excitation in the data", loc="left", fontsize=10, weight="bold")

    def gap(ax: Any) -> None:
        panels.gaps(ax, {name: [trace] for name, trace in everyone.items()})
        title = "Not in the paper: the cost above the optimum"
        ax.set_title(title, loc="left", fontsize=10, weight="bold")

    drawn: list[panels.Panel] = [
        partial(figure_1, name="DeePO with probing"),
        figure_2,
        partial(figure_1, name="PFDeePO"),
        gap,
    ]
    shaded = [runs["DeePO with probing"], runs["PFDeePO"]]
    report = Report(
        "The PFDeePO paper's experiment", summary, drawn, shaded, runs["PFDeePO"].settings
    )
    report.save(args.report)
    common.note(f"wrote {args.report}")
    return 0


def _in_steps(trace: Trace, rate: float, offline: int) -> Trace:
    """Count time as the paper does: in steps, from the end of the offline data."""

    def shifted(series: Series | None, cut: int) -> Any:
        assert series is not None
        return Series(np.round(series.times[cut:] * rate) - offline, series.values[cut:])

    per_step = {n: shifted(getattr(trace, n), offline) for n in ("states", "modes", "sigma_min")}
    return replace(trace, **per_step, gaps=shifted(trace.gaps, 0), time_label="step k")
