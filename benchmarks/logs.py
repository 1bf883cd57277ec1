"""The time and memory that `pfdeepo fit` takes on long logs."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from tables import print_header, print_row

from pfdeepo_ros.cli.common import percent
from pfdeepo_ros.data.logs.bag import write_bag
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant

SCENARIO = Scenario.load("default").changed({"seed": 0})
STRETCH = 50_000


def rows(count: int) -> Iterator[tuple[float, list[float]]]:
    """Yield times and [x; u]. One simulated stretch is repeated, with a gap in time between."""
    plant, rng = Plant(SCENARIO.plant), np.random.default_rng(1)
    stretch = []
    for u in rng.normal(0, 0.1, (STRETCH, 2)):
        stretch.append([*plant.measurement.tolist(), *u.tolist()])
        plant.step(u)
    for k in range(count):
        yield (k + 5 * (k // STRETCH)) / 100, stretch[k % STRETCH]


def write_csv(path: Path, count: int) -> list[str]:
    """Write seven columns at full precision, and return the options that read them."""
    with path.open("w") as file:
        file.write("time_s,x1,x2,x3,x4,u1,u2\n")
        file.writelines(f"{t},{str(values)[1:-1].replace(' ', '')}\n" for t, values in rows(count))
    return ["--states", "x1,x2,x3,x4", "--inputs", "u1,u2"]


def write_mcap(path: Path, count: int) -> list[str]:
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
        (message("/state", t, v[:4]), message("/command", t + 5e-4, v[4:])) for t, v in rows(count)
    )
    write_bag(path, (one for pair in pairs for one in pair))
    return []


def measure(kind: str, count: int) -> None:
    """Time the whole command, start-up included."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log")
        # In a child: a process starts out with its parent's peak memory.
        writer = [sys.executable, __file__, "--write", kind, str(path), str(count)]
        options = json.loads(subprocess.check_output(writer))
        command = [sys.executable, "-m", "pfdeepo_ros.cli", "fit", str(path), *options, "--json"]
        start = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as fit:
            gain = np.array(json.load(fit.stdout)["gain"])
            peak = os.wait4(fit.pid, 0)[2].ru_maxrss / 1000
        seconds = time.perf_counter() - start
    gap = Plant(SCENARIO.plant).gap(gain, np.eye(4), np.eye(2))
    print_row([kind, f"{count:,}", f"{seconds:.1f}", f"{peak:.0f}", percent(gap)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", nargs=3, help=argparse.SUPPRESS)
    if job := parser.parse_args().write:
        write = {"CSV": write_csv, "MCAP": write_mcap}[job[0]]
        print(json.dumps(write(Path(job[1]), int(job[2]))))
    else:
        print_header("log", "rows", "seconds", "peak MB", "gap")
        for case in (("CSV", 10**6), ("CSV", 10**7), ("MCAP", 10**6)):
            measure(*case)
