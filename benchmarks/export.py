"""What is exported, on the rigs of rigs.py with all five flaws.

A run learns, is saved and restored, and is then scored three times from the same state and under
the same noise and taps: frozen in Python, as the compiled header, and as the PID.
"""

import argparse
import copy
import math
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from hardware.named import BASES, RIGS, UNLOADED
from hardware.rig import FIVE, Rig
from tables import print_header, print_row

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.cli import common
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.export import CompiledLaw, c_header
from pfdeepo_ros.export.pid import NoPidError, Pid, best_pid
from pfdeepo_ros.sim import Plant

STOPWATCH = """#include <stdio.h>
#include <time.h>
#include "law.h"
static void (*volatile step)(pfdeepo_state *, const float *, const float *, float *) = pfdeepo_step;
int main(void) {
    for (int moves = 0; moves < 2; moves++) {
        pfdeepo_state s;
        float x[PFDEEPO_N] = {0}, r[PFDEEPO_N] = {0}, u[PFDEEPO_M], sine = 0, cosine = 0.01f;
        const clock_t start = clock();
        pfdeepo_init(&s);
        for (long k = 0; k < 200000; k++) {
            cosine -= 0.02f * (sine += 0.02f * cosine);
            for (int i = 0; i < PFDEEPO_N; i++) x[i] = cosine, r[i] = moves ? sine : 0;
            step(&s, x, r, u);
        }
        printf("%g ", 1e9 / 200000 * (double)(clock() - start) / CLOCKS_PER_SEC);
    }
    printf("%d", (int)sizeof(pfdeepo_state));
}
"""


class RosPid:
    """The sums of control_toolbox's Pid, at a setpoint of 0."""

    def __init__(self, pid: Pid, s: Settings) -> None:
        self._pid, self._s, self._last, self._sum = pid, s, None, 0.0

    def act(self, x: Array) -> Array:
        """Return the command."""
        pid, s = self._pid, self._s
        e = -x[[joint.state for joint in pid.joints]]
        if pid.joints[0].derivative is not None:
            change = -x[[joint.derivative for joint in pid.joints]]
        else:
            change = 0 * e if self._last is None else (e - self._last) * s.rate
        wanted = pid.p * e + self._sum + pid.d * change
        u = np.clip(wanted, s.u_min, s.u_max)
        self._sum += pid.i * e / s.rate * ((u == wanted) | (e * wanted <= 0))
        self._last = e
        return u


def measure(rig: Rig, seed: int) -> tuple[float, float, float, str]:
    """Return the costs of the Python law, the header and the PID, and the header."""
    learner, plant = Controller(s := rig.settings(seed)), Plant(replace(rig.plant, seed=seed))
    n = s.n_states
    for _ in range(rig.learning_taps * rig.plant.kick_every):
        u = learner.act(y := plant.measurement[:n])
        learner.learn(y, u, plant.step(u)[:n])
    frozen = Controller(replace(s, learning=False))
    frozen.restore(learner.memory())
    header = c_header(frozen)

    def score(act) -> float:
        return rig.score(lambda y: act(y[:n]), copy.deepcopy(plant))

    try:
        pid = score(RosPid(best_pid(frozen), s).act)
    except NoPidError:
        pid = math.nan
    return score(frozen.act), score(CompiledLaw(header).step), pid, header


def timed(header: str) -> list[str]:
    """Return the nanoseconds of a step at rest and in motion, and the bytes of the state."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "law.h").write_text(header)
        Path(folder, "main.c").write_text(STOPWATCH)
        subprocess.run(["cc", "-O2", "main.c", "-o", "main"], cwd=folder, check=True)
        words = subprocess.check_output([Path(folder, "main")], text=True).split()
    return [f"{float(word):.0f}" for word in words]


def main() -> None:
    """Print a row for each rig."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rigs", nargs="+", choices=[*RIGS, "base"], help="(default: all)")
    parser.add_argument("--positions", action="store_true", help="measure no velocities")
    parser.add_argument("--seeds", type=common.count, default=2, help="per rig (default: 2)")
    args = parser.parse_args()
    costs = "law", "C off by", "PIDs found", "worst PID"
    print_header("rig", *costs, "ns at rest", "ns in motion", "bytes of state")
    for rig in RIGS.values() if args.positions else (*RIGS.values(), *BASES, *UNLOADED):
        if args.rigs and rig.name.split(",")[0] not in args.rigs:
            continue
        rig = replace(rig.with_flaws(FIVE), positions_only=args.positions)
        runs = [measure(rig, seed) for seed in range(args.seeds)]
        python, c, pid = np.array([run[:3] for run in runs]).T / rig.score_gain(rig.best_gain)
        apart, pid = f"{np.abs(c / python - 1).max():.2%}", pid[~np.isnan(pid)]
        found = f"{len(pid)} of {len(runs)}", f"{pid.max():.2f}" if len(pid) else ""
        print_row([rig.name, f"{np.median(python):.2f}", apart, *found, *timed(runs[0][3])])


if __name__ == "__main__":
    main()
