"""A tuned arm and its owner's PID when the robot is held back, or the setpoint is rough.

Each arm learns once, as in arms.py, and is told its payload. Every mishap starts from a copy of
that arm and its controller, at rest. The cells read "the user's PID → pfdeepo".
"""

import argparse
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import NamedTuple

import numpy as np
from arms import ARMS, MOVE, PAUSE, SETTLE, STAY, TOUR, WORK, Law, Ours, moves, stay
from hardware.arm import Arm, Pid, Spec
from tables import print_header, print_row

from pfdeepo_ros.cli import common
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.export import CompiledLaw, c_header

WAY, FREED, SECONDS = 0.4, 4, 8  # rad, s, s
ARRIVAL = "push, % of limit", "speed, rad/s", "overshoot, mrad", "final error, mrad"
TRACKING = "RMS error, mrad", "command noise"


class Mishap(NamedTuple):
    """The references are period × [position, velocity, acceleration] × joint."""

    sent: Array
    meant: Array | None = None
    """The motion that a stream stands for. Without it, the last position is a goal."""
    obstacle: Array | None = None
    braked_from: float = np.inf
    carries: bool = False


class Run(NamedTuple):
    """Each has a row per period."""

    q: Array
    v: Array
    pressing: Array
    torque: Array
    """In units of the joint's limit."""
    blocked: Array


def mishaps(spec: Spec) -> dict[str, Mishap]:
    """Return them by name."""
    rate, home, joints = spec.rate, np.array(spec.home), np.arange(len(spec.home))
    rest, second = stay(spec, SECONDS), joints == 1
    share = np.polynomial.Polynomial([0, 0, 0, 10, -15, 6])
    t = np.minimum(np.arange(len(rest)) / (MOVE * rate), 1)
    shape = np.column_stack([share.deriv(k)(t) / MOVE**k for k in range(3)])[:, :, None]
    reach = rest + shape * WAY * (-1) ** joints

    tour = moves(spec, TOUR, 0)
    periods = np.arange(len(tour))
    sent_at = np.cumsum(np.random.default_rng(0).uniform(0.75, 1.25, len(tour))) * rate / 30
    latest = np.r_[0, sent_at][np.searchsorted(sent_at, periods)].astype(int)
    leader = 0.0015 * np.round(tour[latest] / 0.0015) * [[1], [0], [0]]
    return {
        "obstacle": Mishap(
            rest + shape * WAY * second, obstacle=np.where(second, home + WAY / 2, np.inf)
        ),
        "brakes": Mishap(reach, braked_from=MOVE / 3),
        "speed scaling of 0": Mishap(reach[np.minimum(np.arange(len(rest)), MOVE * rate // 2)]),
        "step": Mishap(np.broadcast_to(reach[-1], rest.shape)),
        "leader arm": Mishap(leader, tour),
        "setpoints at 10 Hz": Mishap(tour[periods - periods % (rate // 10)], tour),
        "payload": Mishap(tour, tour, carries=True),
    }


def warmed_up(spec: Spec, law: Law) -> Arm:
    """Return an arm that has worked under this law, and is back home."""
    arm = Arm(spec, 0, SETTLE / 2)
    work = np.vstack((stay(spec, SETTLE + STAY), moves(spec, WORK, 1), stay(spec, 2)))
    for k, reference in enumerate(work):
        arm.step(law(arm.x, reference, k >= SETTLE * spec.rate), False)
    return arm


def play(spec: Spec, arm: Arm, law: Law, mishap: Mishap, learning: bool, blocked: Callable) -> Run:
    """Let it happen to the arm."""
    rows = []
    for k, reference in enumerate(mishap.sent):
        t = k / spec.rate
        arm.obstacle = mishap.obstacle if t < FREED else None
        arm.braked = mishap.braked_from <= t < FREED
        u = law(arm.x, reference, learning)
        torque = (spec.servo * (u - arm.q) if spec.servo else u) / arm.effort
        rows.append((arm.q, arm.v, arm.pressing / arm.effort, torque, bool(blocked())))
        arm.step(u, mishap.carries and t // (MOVE + PAUSE) % 2 == 1)
    return Run(*map(np.array, zip(*rows, strict=True)))


def compare(spec: Spec, args: argparse.Namespace) -> dict[str, tuple[Mishap, Run, Run]]:
    """Return each mishap with the PID's run and ours."""
    pid = Pid(spec, spec.users_pid())
    ours = Ours(spec, 0, {"payload": spec.payload, **common.given(args)})
    before, after = (warmed_up(spec, pid), pid), (warmed_up(spec, ours), ours)
    compiled = CompiledLaw(c_header(ours.controller)) if args.c else None

    def tuned(mishap: Mishap) -> Run:
        arm, law = deepcopy(after)
        if compiled is None:
            return play(
                spec, arm, law, mishap, args.learning, lambda: law.controller.status.blocked
            )
        compiled.init(law.controller.act(arm.x))
        step = lambda x, reference, _: compiled.step(x, reference[:2])  # noqa: E731
        return play(spec, arm, step, mishap, False, lambda: compiled.blocked)

    return {
        name: (mishap, play(spec, *deepcopy(before), mishap, False, bool), tuned(mishap))
        for name, mishap in mishaps(spec).items()
    }


def figures(spec: Spec, mishap: Mishap, run: Run) -> dict[str, float]:
    """Return what applies to this mishap. The speed of a robot that was held counts once free."""
    if mishap.meant is not None:
        parts = run.q - mishap.meant[:, 0], np.diff(run.torque, axis=0)
        return dict(zip(TRACKING, (1e3 * np.sqrt(np.mean(p**2)) for p in parts), strict=True))
    held = mishap.obstacle is not None or mishap.braked_from < FREED
    goal = mishap.sent[-1, 0]
    values = (
        100 * run.pressing.max(),
        np.abs(run.v[held * FREED * spec.rate :]).max(),
        1e3 * max(0, ((run.q - goal) * np.sign(goal - spec.home)).max()),
        1e3 * np.abs(run.q[-1] - goal).max(),
    )
    return dict(list(zip(ARRIVAL, values, strict=True))[mishap.obstacle is None :])


def draw(spec: Spec, mishap: Mishap, pid: Run, ours: Run, path: Path) -> None:
    """Plot the joint that meets the obstacle."""
    from matplotlib.figure import Figure

    figure, t = Figure((9, 2.8), layout="constrained"), np.arange(len(pid.q)) / spec.rate
    position, push, speed = panels = figure.subplots(1, 3, sharex=True)
    position.plot(t, mishap.sent[:, 0, 1] - spec.home[1], "k:", label="setpoint")
    position.fill_between([0, FREED], WAY / 2, WAY / 2 + 0.03, color="0.8", label="obstacle")
    for label, run, color in ("user's PID", pid, "C1"), ("pfdeepo", ours, "C0"):
        position.plot(t, run.q[:, 1] - spec.home[1], color)
        push.plot(t, run.pressing[:, 1] * spec.limits("effort")[1], color)
        speed.plot(t, run.v[:, 1], color, label=label)
    titles = "Position (rad)", "Torque on the obstacle (N·m)", "Speed (rad/s)"
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xlabel="time (s)", xlim=(0, SECONDS))
    for axes in position, speed:
        axes.legend(frameon=False, fontsize="small", handlelength=1.2)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--arms", nargs="+", choices=ARMS, default=list(ARMS), help="(default: all)")
    how = parser.add_mutually_exclusive_group().add_argument
    how("--learning", action="store_true", help="leave learning on")
    how("--c", action="store_true", help="run the exported header")
    add("--plot", type=Path, metavar="FILE", help="draw the first arm's obstacle")
    common.add_set(parser, "a setting of the controller")
    args = parser.parse_args()
    print_header("arm", "mishap", *ARRIVAL, *TRACKING, "blocked, s")
    for name in args.arms:
        results = compare(spec := ARMS[name], args)
        for title, (mishap, *runs) in results.items():
            pid, ours = (figures(spec, mishap, run) for run in runs)
            cells = (
                f"{pid[k]:.1f} → {ours[k]:.1f}" if k in pid else "" for k in ARRIVAL + TRACKING
            )
            print_row([name, title, *cells, f"{runs[1].blocked.sum() / spec.rate:.1f}"])
        if args.plot and name == args.arms[0]:
            draw(spec, *results["obstacle"], args.plot)


if __name__ == "__main__":
    main()
