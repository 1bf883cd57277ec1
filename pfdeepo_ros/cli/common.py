"""Options and output that several commands share."""

import argparse
import json
import math
import os
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from pfdeepo_ros import files
from pfdeepo_ros.data import parameters
from pfdeepo_ros.extras import require
from pfdeepo_ros.scenario import Scenario


def add_scenario(parser: argparse.ArgumentParser) -> None:
    """Add the choice of a scenario, and changes to it."""
    shipped = ", ".join(parameters.scenarios())
    parser.add_argument(
        "scenario", nargs="?", default="default", help=f"{shipped}, or a parameter file"
    )
    parser.add_argument("--algorithm", help="pfdeepo or deepo")
    parser.add_argument(
        "--gamma", help="the distance from the setpoint below which learning pauses"
    )
    parser.add_argument(
        "--delta", help="the change in the gain below which the command is dithered"
    )
    parser.add_argument("--seed", type=int, help="the random seed, or the first of several")
    parser.add_argument(
        "--params", default="", metavar="FILE", help="override the scenario's values"
    )
    add_namespace(parser)
    add_set(parser, "set any parameter; plant.NAME or pfdeepo.NAME sets it for that node only")


def add_namespace(parser: argparse.ArgumentParser) -> None:
    """Add --namespace."""
    parser.add_argument("--namespace", help="the robot to read, if a parameter file has several")


def add_msg(parser: argparse.ArgumentParser) -> None:
    """Add the option that gives message definitions for reading a bag."""
    words = "a .msg file, or a folder of them, for a type that the bag does not define"
    parser.add_argument("--msg", type=Path, action="append", default=[], metavar="PATH", help=words)


def add_set(parser: argparse.ArgumentParser, what: str) -> None:
    """Add --set."""
    parser.add_argument(
        "--set", action="append", default=[], type=assignment, metavar="NAME=VALUE", help=what
    )


def scenario_of(args: argparse.Namespace) -> Scenario:
    """Return the scenario that `add_scenario`'s options describe."""
    named = given(args, "algorithm", "gamma", "delta", "seed")
    return Scenario.load(args.scenario, args.params, args.namespace).changed(named)


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named options that were used, and all of --set."""
    values = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    return values | {name: parameters.value_of(text) for name, text in args.set}


def assignment(text: str) -> tuple[str, str]:
    """Split NAME=VALUE."""
    name, equals, value = text.replace(":=", "=", 1).partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not '{text}'")
    return name.strip(), value


def split(text: str) -> list[str]:
    """Split at the commas that stand outside brackets."""
    return [part.strip() for part in re.split(r",(?![^\[(]*[\])])", text) if part.strip()]


def count(text: str) -> int:
    """Read a positive whole number."""
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not '{text}'")
    return int(text)


def add_report(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    """Add --report."""
    parser.add_argument(
        "--report",
        type=Path,
        default=default,
        metavar="FILE",
        help="write an .html page or a .png" + (f" (default: {default})" if default else ""),
    )


def check_report(path: Path | None) -> None:
    """Refuse a report that could not be written, before the work is done."""
    if path is not None:
        if path.suffix.lower() not in (".html", ".htm", ".png"):
            raise ValueError(f"the report's name must end in .html or .png, not '{path.name}'")
        require("plot", "a report")
        check_output(path)


def check_output(path: Path | None, *, new: bool = False) -> None:
    """Refuse a path that cannot be written or, with `new`, one that exists."""
    if path is None:
        return
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: {path.parent} is not a writable folder")
    if path.is_dir() or (new and path.exists()):
        raise ValueError(f"{path} exists and was left alone; remove it or choose another name")


def create(path: Path, text: str) -> None:
    """Write a new file, whole or not at all."""
    files.write(path, text, new=True)


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Show the share done as a bar on stderr, if the work takes long enough to need one."""
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    due, bar = time.monotonic() + 0.5, None  # Humble's tqdm has no `delay`

    def advance(share: float) -> None:
        nonlocal bar
        if bar is not None:
            bar.update(min(share, 1.0) - bar.n)
        elif time.monotonic() > due:
            bar = tqdm(total=1, initial=min(share, 1.0), desc=label, bar_format=layout, leave=False)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


def note(text: str) -> None:
    """Tell the user something that is not a result."""
    print(text, file=sys.stderr, flush=True)


def percent(share: float) -> str:
    """Format a gap."""
    if not math.isfinite(share):
        return "unstable"
    return f"{max(100 * share, 0):.3g}%" if share < 9 else f"{share:.0%}"


def table(rows: Sequence[Sequence[str]]) -> str:
    """Align rows of cells: the first column left, the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def to_json(value: Any) -> str:
    """Return strict JSON, with null for what is not finite."""

    def clean(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: clean(part) for key, part in item.items()}
        if isinstance(item, list | tuple | np.ndarray):
            return [clean(part) for part in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(clean(value), allow_nan=False)
