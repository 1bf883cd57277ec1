"""The controller as a black box on rigs with the flaws of ordinary hardware.

A run learns for 20 taps, is frozen, and is scored on the true xᵀQx + uᵀRu over 10 more. Costs are
over that of the best static gain, which a direct search found on the true rig with its five flaws.
A run falls if its true state passes the fence. A random rig has 15 taps and 5.
"""

import argparse
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from multiprocessing import Pool
from typing import Any, NamedTuple

import numpy as np
from hardware.drawn import KINDS, random_rig
from hardware.named import AS_MEASURED, BASES, FAST, PENDULUM, RIGS, UNLOADED
from hardware.rig import FIVE, FLAWS, Result, Rig, run
from scipy.optimize import minimize
from tables import print_header, print_row

from pfdeepo_ros.cli import common
from pfdeepo_ros.core.design.lqr import optimal_gain
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.settings.schema import refuse_unknown
from pfdeepo_ros.report import Report, run_panels
from pfdeepo_ros.sim import Plant

WORSE = 1.15
"""A run counts as worse than the first gain from this many times its cost."""
AUTOS = {"gamma": "auto", "excitation_std": "auto", "state_scale": 1}

Map = Callable[..., Iterable[Any]]


class Table(NamedTuple):
    """One condition, on some rigs."""

    title: str
    rigs: Sequence[Rig] = tuple(RIGS.values())
    flaws: Sequence[Sequence[str]] = (FIVE,)
    seeds: int = 6
    positions_only: bool = False
    changes: Callable[[Settings], dict[str, Any]] = lambda _: {}
    watch: bool = False


TABLES = {
    "flaws": Table("All five flaws"),
    "positions": Table("Positions only, from a PD controller", positions_only=True),
    "alone": Table("Each flaw alone", flaws=[[flaw] for flaw in FIVE], seeds=20),
    "autos": Table("No number picked by hand", changes=lambda _: AUTOS),
    "fast": Table("The same at a high rate", FAST, changes=lambda _: AUTOS),
    "timid": Table(
        "A fifth of the excitation", changes=lambda s: {"excitation_std": s.excitation_std / 5}
    ),
    "bold": Table("r / 1000", changes=lambda s: {"r": s.r / 1000}),
    "hard": Table("With slew and deadband too", flaws=[tuple(FLAWS)]),
    "odometry": Table("A differential drive's odometry", [*BASES, *AS_MEASURED], watch=True),
    "pendulum": Table("A rotary pendulum, over its first gain", [PENDULUM], seeds=12),
    "payload": Table("A payload falls off", UNLOADED, watch=True),
}


def prepare(rig: Rig, table: Table, flaws: Sequence[str], args: argparse.Namespace) -> Rig:
    """Apply a table's condition to a rig, and then the command line's."""
    rig = rig.with_flaws(flaws if args.flaws is None else args.flaws)
    rig = replace(rig, positions_only=table.positions_only or args.positions)
    return replace(rig, changes=table.changes(rig.settings()) | common.given(args))


def flawless_lqr(rig: Rig) -> float:
    """Score the LQR gain of the model without flaws, where the whole state is measured."""
    if rig.plant.n_hidden:
        return math.nan
    return rig.score_gain(optimal_gain(*Plant(rig.plant).model, *rig.weights()))


def ratio(value: float) -> str:
    """Format a cost over another."""
    return "" if math.isnan(value) else "falls" if value == math.inf else f"{value:.3g}"


def print_table(table: Table, args: argparse.Namespace, map_: Map) -> None:
    """Print a row for each rig and each set of flaws."""
    print(f"\n### {table.title}")
    costs = "median cost", "worst", "first gain", "flawless LQR"
    counts = "fell", f"above {WORSE} × first", "longest shaking"
    print_header("rig", *costs, *counts, *["longest unstable"] * table.watch)
    for flaws in table.flaws:
        for rig in (prepare(rig, table, flaws, args) for rig in chosen(table.rigs, args)):
            seeds = range(args.seeds or table.seeds)
            results = list(map_(partial(run, rig, watch=table.watch), seeds))
            cost, first, shaken, unstable = np.array([result[:4] for result in results]).T
            ratios = np.median(cost), cost.max(), np.median(first), flawless_lqr(rig)
            best = rig.score_gain(rig.best_gain)
            print_row(
                [
                    f"{rig.name}, {flaws[0]}" if len(table.flaws) > 1 else rig.name,
                    *(ratio(value / best) for value in ratios),
                    f"{np.isinf(cost).sum()} of {len(cost)}",
                    sum(result.over_first > WORSE for result in results),
                    f"{shaken.max():.1f} s",
                    *[f"{unstable.max():.2f} s"] * table.watch,
                ]
            )


def chosen(rigs: Iterable[Rig], args: argparse.Namespace) -> list[Rig]:
    """Return those that --rigs names."""
    return [rig for rig in rigs if not args.rigs or rig.name.split(",")[0] in args.rigs]


def run_random(args: argparse.Namespace, number: int) -> tuple[str, float, Result]:
    """Return a random rig's kind, its rate, and how its run went."""
    rig = prepare(random_rig(number), TABLES["flaws"], FIVE, args)
    result = run(rig, number, record=bool(args.report))
    if args.report:
        assert result.trace
        summary = f"{rig.name}: {ratio(result.over_first)} times the first gain's cost"
        shown = result.trace.settings | {f"plant.{k}": v for k, v in rig.plant.as_dict().items()}
        Report(f"rig {number}", summary, run_panels(result.trace), [result.trace], shown).save(
            args.report
        )
    return rig.name, rig.plant.rate, result


def sweep(args: argparse.Namespace, map_: Map) -> None:
    """Print a row for each kind of random rig, and the numbers of those that went badly."""
    numbers, runs = args.numbers or range(args.count), {}
    with common.progress("sweeping") as advance:
        for number, outcome in zip(numbers, map_(partial(run_random, args), numbers), strict=True):
            runs[number] = outcome
            advance(len(runs) / len(numbers))
    faults = {
        "fell": lambda result: result.cost == math.inf,
        f"above {WORSE} × first": lambda result: WORSE < result.over_first < math.inf,
        "never learned": lambda result: not result.learned,
    }
    print("\n### Random rigs")
    print_header("kind", "runs", *faults, "median cost over first", "steps shaken (most)")
    for kind in (*(kind.__name__ for kind, _ in KINDS), "all"):
        if group := [(rate, r) for name, rate, r in runs.values() if kind in (name, "all")]:
            counts = (sum(has(r) for _, r in group) for has in faults.values())
            cost = ratio(np.median([r.over_first for _, r in group]))
            steps = [rate * r.shaken for rate, r in group]
            shaken = f"{np.median(steps):.0f} ({max(steps):.0f})"
            print_row([kind, len(group), *counts, cost, shaken])
    print()
    for fault, has in faults.items():
        print(f"- {fault}:", *[n for n, (*_, result) in runs.items() if has(result)] or ["none"])


def search(rig: Rig) -> list[object]:
    """Look for the best static gain, by Nelder and Mead's method from the one listed."""
    rig, start = rig.with_flaws(FIVE), np.array(rig.best_gain)
    simplex = np.vstack((np.zeros(start.size), np.eye(start.size)))
    step = 0.3 * np.abs(start).max(axis=0)

    def gain(moved: Any) -> Any:
        return start + step * moved.reshape(start.shape)

    def cost(moved: Any) -> float:
        return math.log(rig.score_gain(gain(moved)))

    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 1e-3, "maxfev": 60 * start.size}
    found = minimize(cost, simplex[0], method="Nelder-Mead", options=options)
    listed = rig.score_gain(start)
    return [rig.name, gain(found.x).round(3).tolist(), ratio(math.exp(found.fun) / listed)]


def flaw_list(text: str) -> list[str]:
    """Read --flaws."""
    flaws = {"all": FIVE, "hard": FLAWS, "none": ()}.get(text, text.split(","))
    if not set(flaws) <= set(FLAWS):
        raise argparse.ArgumentTypeError(f"choose all, hard, none, or some of {','.join(FLAWS)}")
    return list(flaws)


def main() -> None:
    """Print the tables asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("tables", nargs="+", choices=[*TABLES, "sweep", "search"])
    add("--rigs", nargs="+", choices=[*RIGS, "base"], help="(default: all)")
    add("--flaws", type=flaw_list, help=f"all, hard, none, or some of {','.join(FLAWS)}")
    add("--positions", action="store_true", help="measure no velocities")
    add("--seeds", type=common.count, help="per rig (default: 6, and 20 for alone)")
    common.add_set(parser, "a setting of the controller")
    add("--count", type=common.count, default=1000, help="of random rigs (default: 1000)")
    add("--numbers", nargs="+", type=int, metavar="N", help="sweep just these random rigs")
    common.add_report(parser)
    add("--jobs", type=common.count, default=1, help="processes (default: 1)")
    args = parser.parse_args()
    if args.report and (args.tables != ["sweep"] or len(args.numbers or ()) != 1):
        parser.error("--report draws one random rig, as in: sweep --numbers 17 --report rig.png")
    try:
        common.check_report(args.report)
        refuse_unknown(common.given(args), Settings.fields(), "setting")
    except ValueError as error:
        parser.error(str(error))
    with ExitStack() as stack:
        map_: Map = stack.enter_context(Pool(args.jobs)).imap if args.jobs > 1 else map
        for name in args.tables:
            if name == "sweep":
                sweep(args, map_)
            elif name == "search":
                print_header("rig", "best gain found", "its cost over the listed one's")
                for row in map_(
                    search, chosen([*RIGS.values(), *BASES, *AS_MEASURED, *UNLOADED], args)
                ):
                    print_row(row)
            else:
                print_table(TABLES[name], args, map_)


if __name__ == "__main__":
    main()
