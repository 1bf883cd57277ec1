"""Safety, final gap, cost and rest, for our default and its rivals on the same seeds."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from multiprocessing import Pool
from typing import NamedTuple

import numpy as np
from contenders import CONTENDERS, PLANTS, contender, random_scenario
from tables import print_header, print_row

from pfdeepo_ros.cli.common import percent
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant, simulate

STEPS = 3000
RANDOM_PLANTS = 50
GROUPS = (*PLANTS, "random")
CHANGING = ("default", "cartpole")
CONDITIONS = {  # the share of the excitation, and the sensor noise per process noise
    "nominal": (1.0, 0.0),
    "3% excitation": (0.03, 0.0),
    "sensor noise": (1.0, 2.0),
    "both": (0.03, 2.0),
    "changed": (1.0, 0.0),
}

Job = tuple[str | int, int]
"""A scenario's name or a random plant's number, and a seed."""


class Result(NamedTuple):
    """One run."""

    destabilised: bool
    gap: float
    cost: float
    rest: float


@cache
def scenario_of(plant: str | int) -> Scenario:
    """Load or draw a plant."""
    return Scenario.load(plant) if isinstance(plant, str) else random_scenario(plant)


def run(name: str, condition: str, with_rest: bool, job: Job) -> Result:
    """Run one contender on one seed; `with_rest` goes on without kicks, to measure the rest."""
    scenario, (excitation, noise) = scenario_of(job[0]), CONDITIONS[condition]
    scenario = scenario.changed(
        {
            "seed": job[1],
            "excitation_std": excitation * scenario.values["pfdeepo"]["excitation_std"],
            "measurement_std": noise * scenario.values["plant"]["noise_std"],
            "change_step": STEPS if condition == "changed" else None,
        }
    )
    controller, plant = contender(name, scenario), Plant(scenario.plant)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a rival may overflow; that shows in its result
        outcome = simulate(
            controller, plant, STEPS * (1 + (condition == "changed")), sigma_min=False
        )
        rest = np.inf
        if with_rest and np.isfinite(outcome.cost):
            plant.settings = plant.settings.changed(kick_probability=0)
            states = simulate(controller, plant, 1000, sigma_min=False).trace.states.values
            rest = np.sqrt(np.mean(states[500:] ** 2)) if len(states) == 1000 else np.inf
    return Result(outcome.destabilised, outcome.final_gap, outcome.cost, rest)


def outcome(results: Sequence[Result]) -> list[str]:
    """Return the cells that both tables have."""
    gaps = [result.gap for result in results]
    count = sum(result.destabilised for result in results)
    return [f"{count} of {len(results)}", percent(np.median(gaps)), percent(max(gaps))]


def jobs(group: str, seeds: int) -> list[Job]:
    """List the runs of a named plant, or of all random ones."""
    plants = range(RANDOM_PLANTS) if group == "random" else [group]
    return [(plant, seed) for plant in plants for seed in range(seeds)]


def safety(
    map_: Callable[..., list[Result]], seeds: int, conditions: Sequence[str], groups: Sequence[str]
) -> None:
    """Print our default under each condition."""
    print_header("condition", "plant", "destabilised", "median gap", "worst gap")
    for condition in conditions:
        for group in (g for g in groups if condition != "changed" or g in CHANGING):
            results = map_(partial(run, "pfdeepo", condition, False), jobs(group, seeds))
            print_row([condition, group, *outcome(results)])


def rivals(map_: Callable[..., list[Result]], seeds: int, groups: Sequence[str]) -> None:
    """Print every contender, with cost and rest relative to the optimal gain on the same noise."""
    columns = "destabilised", "median gap", "worst gap", "total cost", "RMS at rest (worst)"
    print_header("plant", "controller", *columns)
    for group in groups:
        runs = jobs(group, max(1, seeds // RANDOM_PLANTS) if group == "random" else seeds)
        results = {name: map_(partial(run, name, "nominal", True), runs) for name in CONTENDERS}
        best = np.array(results.pop("optimal fixed gain"))[:, 2:]
        for name, theirs in results.items():
            cost, rest = (np.array(theirs)[:, 2:] / best).T
            ratios = f"{np.median(cost):.3g}", f"{np.median(rest):.3g} ({rest.max():.3g})"
            print_row([group, name, *outcome(theirs), *ratios])


def main() -> None:
    """Print the table asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["safety", "rivals"])
    parser.add_argument("--seeds", type=int, default=100, help="per plant (default: 100)")
    parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, default=list(CONDITIONS))
    parser.add_argument("--plants", nargs="+", choices=GROUPS, default=GROUPS)
    args = parser.parse_args()
    with Pool() as pool:
        map_ = partial(pool.map, chunksize=5)
        if args.table == "safety":
            safety(map_, args.seeds, args.conditions, args.plants)
        else:
            rivals(map_, args.seeds, args.plants)


if __name__ == "__main__":
    main()
