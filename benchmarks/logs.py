"""The CPU time and memory of `pfdeepo fit` on long logs, beside `rosbags` merely decoding them."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
from tables import print_header, print_row

from pfdeepo_ros.cli.common import percent
from pfdeepo_ros.data.logs.bag import write_bag
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant

SCENARIO = Scenario.load("default").changed({"seed": 0})
STRETCH = 50_000
LAGS = 0.0, 0.3  # the share of a command that acts a period late, which takes a history
DECODE = """
import pathlib, sys
from rosbags.highlevel import AnyReader

with AnyReader([pathlib.Path(sys.argv[1])]) as bag:
    print(sum(bag.deserialize(raw, c.msgtype) is not None for c, _, raw in bag.messages()))
"""


def rows(count: int, lag: float) -> Iterator[tuple[float, list[float]]]:
    """Yield times and [x; u]. One simulated stretch is repeated, with a gap in time between."""
    plant, rng = Plant(SCENARIO.plant), np.random.default_rng(1)
    stretch, last = [], 0.0
    for u in rng.normal(0, 0.1, (STRETCH, 2)):
        stretch.append([*plant.measurement.tolist(), *u.tolist()])
        plant.step(u + lag * (last - u))
        last = u
    for k in range(count):
        yield (k + 5 * (k // STRETCH)) / 100, stretch[k % STRETCH]


def write_csv(path: Path, count: int, lag: float) -> list[str]:
    """Write seven columns at full precision, and return the options that read them."""
    with path.open("w") as file:
        file.write("time_s,x1,x2,x3,x4,u1,u2\n")
        file.writelines(
            f"{t},{str(values)[1:-1].replace(' ', '')}\n" for t, values in rows(count, lag)
        )
    return ["--states", "x1,x2,x3,x4", "--inputs", "u1,u2"]


def write_mcap(path: Path, count: int, lag: float) -> list[str]:
    """Write a state and a command per row."""

    def message(topic: str, t: float, values: list[float]) -> tuple[str, str, int, bytes]:
        # CDR of a Float64MultiArray with no layout: two zeros, the length, padding, the data.
        raw = b"\0\1\0\0" + np.array([0, 0, len(values), 0], "<u4").tobytes()
        return (
            topic,
            "std_msgs/msg/Float64MultiArray",
            int(t * 1e9),
            raw + np.array(values, "<f8").tobytes(),
        )

    pairs = (
        (message("/state", t, v[:4]), message("/command", t + 5e-4, v[4:]))
        for t, v in rows(count, lag)
    )
    write_bag(path, (one for pair in pairs for one in pair))
    return []


def run(*arguments: str) -> tuple[bytes, float, float]:
    """Return the output of a Python process, its CPU seconds with start-up, and its peak MB."""
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        output, usage = process.stdout.read(), os.wait4(process.pid, 0)[2]
    if not output:
        raise RuntimeError(f"{command} failed")
    return output, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000


def measure(kind: str, lag: float, count: int) -> None:
    """Print a row of the table."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "log"))
        # In a child: a process starts out with its parent's peak memory.
        options = json.loads(
            run(__file__, "--write", kind, str(lag), path, "--rows", str(count))[0]
        )
        output, seconds, peak = run("-m", "pfdeepo_ros.cli", "fit", path, *options, "--json")
        beside = ["", ""]
        if kind == "MCAP":
            decoding = run("-c", DECODE, path)[1]
            beside = [f"{decoding:.1f}", f"{seconds / decoding:.2f}"]
    result = json.loads(output)
    if not result["vouched"]:
        raise RuntimeError(result["lacking"])
    gap = Plant(SCENARIO.plant).gap(np.array(result["gain"]), np.eye(4), np.eye(2))
    print_row(
        [
            kind,
            str(result["history"]),
            f"{count:,}",
            f"{seconds:.1f}",
            *beside,
            f"{peak:.0f}",
            "" if lag else percent(gap),
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**6], help="(default: a million)")
    parser.add_argument("--write", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    writers = {"CSV": write_csv, "MCAP": write_mcap}
    if args.write:
        kind, lag, path = args.write
        print(json.dumps(writers[kind](Path(path), *args.rows, float(lag))))
    else:
        print_header(
            "log", "history", "rows", "fit, CPU s", "rosbags, CPU s", "ratio", "peak MB", "gap"
        )
        for case in product(writers, LAGS, args.rows):
            measure(*case)
