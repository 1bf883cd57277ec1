"""Real arms at work, after `pfdeepo init`, beside what an engineer would use instead.

An arm settles on the user's PID, is switched on, and stays for 25 s. It then works for 36 s, in
moves of 2 s to random poses with a pause of 1 s after each. Then it is frozen and makes a tour of
24 s that is the same for all, and in which its gears are warm. With --payload it carries one in
every other move, from halfway through the work. Errors are in mrad over all joints, and ours are
the worst of the seeds.
"""

import argparse
import contextlib
import io
import tempfile
from collections.abc import Callable
from functools import partial
from multiprocessing import Pool
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml
from hardware.arm import Arm, Expert, Pid, Spec
from hardware.gears import Gear
from tables import print_header, print_row

from pfdeepo_ros import Controller
from pfdeepo_ros.cli import common
from pfdeepo_ros.cli.main import main as pfdeepo
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.export import CompiledLaw, c_header
from pfdeepo_ros.scenario import Scenario

SETTLE, STAY, WORK, TOUR, MOVE, PAUSE = 12, 25, 36, 24, 2, 1  # s
_TABLE = yaml.safe_load(Path(__file__).with_name("hardware").joinpath("arms.yaml").read_text())
ARMS = {name: Spec(**row | {"gear": None}) for name, row in _TABLE.items()}
GEARED = {name: Spec(**row | {"gear": Gear(**row["gear"])}) for name, row in _TABLE.items()}

Law = Callable[[Array, Array, bool], Array]


class Figures(NamedTuple):
    """One run. All are infinite after a crash."""

    working: float
    """The RMS error in the second half of the work."""
    frozen: float
    """The RMS error on the tour."""
    parked: float
    """The RMS error at the ends of the tour's pauses."""
    peak: float
    """The largest error from the switch on, shaking included."""
    buzz: float
    """The RMS change of the torque per period on the tour, in thousandths of its limit."""
    ring: float
    """The RMS speed of the links in the second half of the tour's pauses, in mrad/s."""
    creep: float
    """With --rest, the most that a joint moved in the last minute of it."""


class Ours:
    """The controller of the file that `pfdeepo init` writes."""

    def __init__(self, spec: Spec, seed: int, changes: dict[str, Any]) -> None:
        topic = f"/{'position' if spec.servo else 'effort'}_controller/commands"
        words = ["--joints", *spec.joints, "--command", topic, "--rate", str(spec.rate)]
        for term, gains in zip("pid", () if spec.servo else spec.users_pid(), strict=False):
            words += [f"--{term}", *map(str, gains)]
        with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as quiet:
            quiet.enter_context(contextlib.redirect_stdout(io.StringIO()))
            quiet.enter_context(contextlib.redirect_stderr(said := io.StringIO()))
            urdf, file = Path(folder, "arm.urdf"), f"{folder}/arm.yaml"
            urdf.write_text(spec.urdf())
            if pfdeepo(["init", file, "--urdf", str(urdf), *words]):
                raise RuntimeError(said.getvalue())
            scenario = Scenario.load(file).changed({"seed": seed, **changes})
            self.controller = Controller(scenario.controller)
        self._last: tuple[Array, Array] | None = None
        self.shaken = 0.0

    def __call__(self, x: Array, reference: Array, learning: bool) -> Array:
        """Learn from the last period, and return the command."""
        controller = self.controller
        if self._last is not None:
            controller.learn(*self._last, x)
        if learning != controller.settings.learning:
            controller.update(learning=learning)
        controller.update(setpoint=reference[:2].ravel())
        self._last = x, controller.act(x)
        self.shaken += (controller.mode == "excite") / controller.settings.rate
        return self._last[1]

    def exported(self) -> Law:
        """Return the law in force as a compiled header."""
        law = CompiledLaw(c_header(self.controller))
        return lambda x, reference, _: law.step(x, reference[:2])


def stay(spec: Spec, seconds: int) -> Array:
    """Return the reference of a rest at home, as period × [position, velocity, acceleration]."""
    return np.broadcast_to(np.outer([1, 0, 0], spec.home), (seconds * spec.rate, 3, len(spec.home)))


def moves(spec: Spec, seconds: int, seed: int) -> Array:
    """Return that of moves of least jerk, from home and back to it."""
    count, m = seconds // (MOVE + PAUSE), len(spec.home)
    away = np.random.default_rng(seed).uniform(-1, 1, (count - 1, m))
    poses = spec.home + spec.span * np.pad(away, ((1, 1), (0, 0)))
    share = np.polynomial.Polynomial([0, 0, 0, 10, -15, 6])
    t = np.minimum(np.arange(1, (MOVE + PAUSE) * spec.rate + 1) / (MOVE * spec.rate), 1)
    shape = np.column_stack([share.deriv(k)(t) / MOVE**k for k in range(3)])
    paths = shape[None, :, :, None] * np.diff(poses, axis=0)[:, None, None]
    paths[:, :, 0] += poses[:-1, None]
    return paths.reshape(-1, 3, m)


def run(spec: Spec, law: Law, seed: int, payload: bool, rest: int = 0) -> tuple[Figures, Array]:
    """Return the figures, and the errors on the tour."""
    arm, cycle = Arm(spec, seed, SETTLE / 2), (MOVE + PAUSE) * spec.rate
    parts = [  # the reference, whether it learns, and from which period on it may carry a load
        (stay(spec, SETTLE), False, np.inf),
        (stay(spec, STAY), True, np.inf),
        (moves(spec, WORK, seed + 1), True, WORK * spec.rate // 2),
        (moves(spec, TOUR, 0), False, 0),
        (stay(spec, rest), True, np.inf),
    ]
    errors, torques = [np.zeros(references[:, 0].shape) for references, *_ in parts], []
    speeds = []
    for (references, learning, carries), error in zip(parts, errors, strict=True):
        arm.warming |= error is errors[3]
        for k, reference in enumerate(references):
            error[k], u = arm.q - reference[0], law(arm.x, reference, learning)
            arm.step(u, payload and k >= carries and k // cycle % 2 == 1)
            if arm.crashed:
                return Figures(*[np.inf] * len(Figures._fields)), errors[3]
            if error is errors[3]:
                torques.append((spec.servo * (u - reference[0]) if spec.servo else u) / arm.effort)
                speeds += [arm.v] * (k % cycle >= cycle - PAUSE * spec.rate // 2)
    _, _, work, tour, still = errors
    spreads = work[len(work) // 2 :], tour, tour[cycle - 1 :: cycle], np.diff(torques, axis=0)
    working, frozen, parked, buzz, ring = (
        1e3 * np.sqrt(np.mean(np.square(part))) for part in (*spreads, speeds)
    )
    creep = 1e3 * np.ptp(still[-60 * spec.rate :], axis=0).max() if rest else 0.0
    return Figures(
        working, frozen, parked, 1e3 * np.abs(np.vstack(errors[1:])).max(), buzz, ring, creep
    ), tour


def measure(args: argparse.Namespace, name: str) -> list[tuple[str, Figures, str, Array]]:
    """Return a row for each controller on one arm."""
    spec, rows = (ARMS if args.ideal else GEARED)[name], []
    peers = {
        "user's PID": Pid(spec, spec.users_pid()),
        "best PID": Pid(spec, spec.best_pid),
        "expert": Expert(spec),
    }
    for label, pid in () if args.no_peers else peers.items():
        figures, tour = run(spec, pid, 0, args.payload)
        rows.append((label, figures, "", tour))
    laws = [Ours(spec, seed, common.given(args)) for seed in range(args.seeds)]
    runs = [run(spec, law, seed, args.payload, args.rest) for seed, law in enumerate(laws)]
    rollbacks = sum(law.controller.status.fallbacks for law in laws)
    breaches = sum(law.controller.memory().out_of_bounds for law in laws)
    note = f"{max(law.shaken for law in laws):.0f} s, {rollbacks}, {breaches}"
    worst = Figures(*np.max([figures for figures, _ in runs], axis=0))
    rows.append(("pfdeepo", worst, note, max(runs, key=lambda one: one[0].frozen)[1]))
    if args.c:
        runs = [run(spec, law.exported(), seed, args.payload) for seed, law in enumerate(laws)]
        worst = Figures(*np.max([figures for figures, _ in runs], axis=0))
        rows.append(("exported, in C", worst, "", max(runs, key=lambda one: one[0].frozen)[1]))
    return rows


def draw(name: str, rows: list[tuple[str, Figures, str, Array]], path: Path) -> None:
    """Plot the errors on the tour: the user's PID, and then the expert and ours on one scale."""
    from matplotlib.figure import Figure

    titles = {
        "user's PID": "The user's PID",
        "expert": "An expert who knows the friction",
        "pfdeepo": "pfdeepo, from the user's PID",
    }
    figure = Figure((9, 2.8), layout="constrained")
    panels = figure.subplots(1, len(titles))
    shown = (row for row in rows if row[0] in titles)
    for axes, (label, figures, _, tour) in zip(panels, shown, strict=True):
        axes.plot(np.arange(len(tour)) / ARMS[name].rate, 1e3 * tour, linewidth=0.8)
        axes.set(title=f"{titles[label]}\n{figures.frozen:.2g} mrad RMS", xlabel="time (s)")
    panels[2].set_ylim(panels[1].get_ylim())
    panels[0].set_ylabel("error of each joint (mrad)")
    figure.savefig(path, dpi=110)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--arms", nargs="+", choices=ARMS, default=list(ARMS), help="(default: all)")
    add("--seeds", type=common.count, default=2, help="(default: 2)")
    add("--ideal", action="store_true", help="rigid joints with Coulomb friction")
    add("--payload", action="store_true", help="carry one in every other move")
    add("--rest", type=common.count, default=0, metavar="SECONDS", help="then rest, learning")
    add("--no-peers", action="store_true", help="leave out the PIDs")
    add("--c", action="store_true", help="run again on the exported header")
    add("--plot", type=Path, metavar="FILE", help="draw the first arm's tour")
    add("--jobs", type=common.count, default=1, help="processes (default: 1)")
    common.add_set(parser, "a setting of the controller")
    args = parser.parse_args()
    if args.plot and args.no_peers:
        parser.error("--plot draws the peers too, so leave out --no-peers")
    shown = Figures._fields[: None if args.rest else -1]
    print_header("arm", "controller", *shown, "shaking, rollbacks, breaches")
    with Pool(args.jobs) as pool:
        for name, rows in zip(args.arms, pool.imap(partial(measure, args), args.arms), strict=True):
            for label, figures, note, _ in rows:
                print_row([name, label, *(f"{v:.3g}" for v in figures[: len(shown)]), note])
            if args.plot and name == args.arms[0]:
                draw(name, rows, args.plot)


if __name__ == "__main__":
    main()
