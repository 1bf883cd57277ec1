"""What is exported, on the rigs of rigs.py with all five flaws.

A run learns, is saved and restored, and is then scored three times from the same state and under
the same noise and taps: frozen in Python, as the compiled header, and as the PID.
"""

import argparse
import copy
import math
from dataclasses import replace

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


def measure(rig: Rig, seed: int) -> tuple[float, float, float]:
    """Return the costs of the Python law, the header and the PID."""
    learner, plant = Controller(s := rig.settings(seed)), Plant(replace(rig.plant, seed=seed))
    n = s.n_states
    for _ in range(rig.learning_taps * rig.plant.kick_every):
        u = learner.act(y := plant.measurement[:n])
        learner.learn(y, u, plant.step(u)[:n])
    frozen = Controller(replace(s, learning=False))
    frozen.restore(learner.memory())
    compiled = CompiledLaw(c_header(frozen))

    def score(act) -> float:
        return rig.score(lambda y: act(y[:n]), copy.deepcopy(plant))

    try:
        pid = score(RosPid(best_pid(frozen), s).act)
    except NoPidError:
        pid = math.nan
    return score(frozen.act), score(compiled.step), pid


def main() -> None:
    """Print a row for each rig."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rigs", nargs="+", choices=[*RIGS, "base"], help="(default: all)")
    parser.add_argument("--positions", action="store_true", help="measure no velocities")
    parser.add_argument("--seeds", type=common.count, default=2, help="per rig (default: 2)")
    args = parser.parse_args()
    print_header("rig", "law", "C off by", "PIDs found", "worst PID")
    for rig in RIGS.values() if args.positions else (*RIGS.values(), *BASES, *UNLOADED):
        if args.rigs and rig.name.split(",")[0] not in args.rigs:
            continue
        rig = replace(rig.with_flaws(FIVE), positions_only=args.positions)
        runs = [measure(rig, seed) for seed in range(args.seeds)]
        python, c, pid = np.array(runs).T / rig.score_gain(rig.best_gain)
        apart, pid = f"{np.abs(c / python - 1).max():.2%}", pid[~np.isnan(pid)]
        found = f"{len(pid)} of {len(runs)}", f"{pid.max():.2f}" if len(pid) else ""
        print_row([rig.name, f"{np.median(python):.2f}", apart, *found])


if __name__ == "__main__":
    main()
