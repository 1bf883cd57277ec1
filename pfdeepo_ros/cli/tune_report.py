"""The output of `pfdeepo tune`: its plan, its progress and its figures."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from tqdm import tqdm

from pfdeepo_ros.cli import common
from pfdeepo_ros.core.settings import CURRENT, says
from pfdeepo_ros.core.status import Status
from pfdeepo_ros.tune import score
from pfdeepo_ros.tune.playback import Playback
from pfdeepo_ros.tune.procedure import Outcome, Plan, Show
from pfdeepo_ros.tune.runway import Runway
from pfdeepo_ros.tune.score import Recording
from pfdeepo_ros.tune.tour import Workspace, state_name
from pfdeepo_ros.tune.watch import WatchPlan


def describe_plan(plan: Plan) -> str:
    """Say what will move, how far and for how long."""
    space, s = plan.space, plan.space.settings
    wheels = space.rolls
    low, high = s.x_min[space.positions], s.x_max[space.positions]
    rows = [["joint", "span", "position limits", "top speed", "excitation"]]
    for k, (name, reach) in enumerate(zip(space.names, space.shaking, strict=True)):
        shaking = f"±{reach:.3g}" + "/s" * wheels if np.isfinite(reach) else "no set limit"
        ranges = f"±{space.span[k]:.3g}", "none" if wheels else f"{low[k]:.3g} to {high[k]:.3g}"
        rows.append([name, *ranges, f"{space.speeds[k]:.2g}/s", shaking if plan.shakes else "0"])
    centre = "its present pose" if wheels or says(s.setpoint, CURRENT) else "the file's setpoint"
    way = "along your trajectory" if isinstance(space, Playback) else f"around {centre}"
    lines = [
        common.table(rows),
        f"The robot will move {way} for about {sum(plan.seconds.values()):.0f} s."
        + f"\nThe excitation shakes it, for at most {plan.longest_shaking:.0f} s." * plan.shakes,
    ]
    if not space.roams:
        lines.append(
            "Without --span the robot stays near this pose, so tune cannot learn the load model "
            "(gravity, friction and inertia), or test the result in other poses."
        )
    if not (space.servo or s.fallback_controller or s.realtime_controller):
        lines.append(
            "The file has no fallback_controller, so at the end the robot is left on safe_command, "
            "without feedback. A constant effort does not hold an arm."
        )
    stop = "ramps the wheels down" if wheels else "moves the robot back to the start"
    lines.append(
        "There is no collision checking, not even between the robot's own links.\n"
        f"Ctrl-C {stop}, so keep the emergency stop at hand."
    )
    return "\n".join(lines)


def describe_watch(plan: WatchPlan) -> str:
    """Say what will be done to a robot that goes on with its work."""
    space = plan.space
    lines = [
        f"Keep the robot at its usual work for about {sum(plan.seconds.values()):.0f} s. "
        f"tune commands no move, but tries what it learns on {', '.join(space.names)}."
    ]
    if plan.shakes:
        lines.append(
            f"In the pauses it shakes them, by up to {space.shaking.max():.3g} {space.unit}."
        )
    if not space.settings.realtime_controller:
        lines.append("The node follows your setpoints only until tune ends.")
    return "\n".join(lines)


def describe_end(space: Workspace, outcome: Outcome) -> str:
    """Say where the robot was left."""
    if not outcome.commanded:
        name = space.settings.realtime_controller
        return f"{name} keeps the robot going." if name else "The node has stopped."
    wheels, distance = space.rolls, f"{outcome.distance:.4f} {space.unit}"
    if not outcome.stranded:
        back = "The wheels have stopped" if wheels else "The robot is back at its start pose"
        return f"{back}, within {distance}."
    cause = f": {outcome.stranded}" * (outcome.stranded != outcome.failure)
    away = f"moving at {distance}" if wheels else f"{distance} from its start pose"
    return f"Check the robot: it was last seen {away}{cause}." + outcome.blocked * (
        "\nIt was stopped there. Look for an obstacle, a brake or a paused program."
        "\nIf there is none, your controller lags more than expected: raise --max-error."
    )


@contextmanager
def progress_bar() -> Iterator[Show]:
    """Show the phase and the time left: as a bar on a terminal, and else as a line per phase."""
    layout = "{desc} {percentage:3.0f}%|{bar}|"
    bar = tqdm(total=1, bar_format=layout, leave=False, disable=not sys.stderr.isatty())
    shown = "", 0

    def show(phase: str, done: float, left: float) -> None:
        nonlocal shown
        before, shown = shown, (phase, round(left))
        if shown == before:
            return
        with suppress(OSError):  # the terminal may be gone
            if not bar.disable:
                bar.n = done / (done + left)
                bar.set_description_str(f"{phase:<17} {left:3.0f} s left")
            elif phase != before[0]:
                common.note(f"{phase}: {left:.0f} s left")

    try:
        yield show
    finally:
        bar.close()


class Comparison:
    """The test before and after learning: on the joints, or on all states if none are named."""

    def __init__(
        self, space: Workspace, before: Recording, after: Recording, commanded: bool = True
    ) -> None:
        s, self._space = space.settings, space
        self._named = bool(s.joints) or space.rolls
        columns = space.positions if self._named else np.arange(s.n_states)
        self._names = space.names if self._named else [state_name(s, int(i)) for i in columns]
        self._inputs = space.names if self._named else [f"u[{k}]" for k in range(s.n_inputs)]
        self._tours = [
            tour._replace(references=tour.references[:, columns], errors=tour.errors[:, columns])
            for tour in (before, after)
        ]
        weights = np.sqrt(s.q.diagonal()[columns])
        judged = self._tours[0], self._tours[1], weights
        self.ratio, self.objection = score.ratio(*judged), score.objection(*judged, self._names)
        self.summary = f"{self.ratio:.2g} times what it was"
        if isinstance(space, Runway) and commanded:
            old, new = (tour.part(space.crawls(tour.times)) for tour in self._tours)
            self.crawl = score.ratio(old, new, weights)
            self.summary += f", and {self.crawl:.2g} times at a crawl"
            if self.crawl > score.WORSE:
                self.objection = f"the RMS error is {self.summary}"

    def remarks(self) -> list[str]:
        """Name the joints whose steady-state error has grown, since the verdict ignores that."""
        old, new = (self._scale * tour.figures[-1] for tour in self._tours)
        grown = [
            f"{name} ({_change(a, b)})"
            for name, a, b in zip(self._names, old, new, strict=True)
            if float(_figure(b)) > float(_figure(a))
        ]
        return [f"The error at rest has grown for {', '.join(grown)}."] * bool(grown)

    @property
    def _scale(self) -> float:
        return 1e3 if self._named else 1.0

    def table(self) -> str:
        """Return each figure before and after."""
        unit = self._space.unit.replace("rad", "mrad").replace(" m", " mm")
        old, new = (self._scale * tour.figures.T for tour in self._tours)
        rows = {
            name: [*map(_change, *figures), ""]
            for name, *figures in zip(self._names, old, new, strict=True)
        }
        for name, *noises in zip(self._inputs, *(t.noise for t in self._tours), strict=True):
            rows.setdefault(name, [""] * 4)[-1] = _change(*noises)
        header = [unit if self._named else "before → after", "RMS error", "peak error"]
        header += ["steady-state error", "command noise"]
        return common.table([header, *([name, *cells] for name, cells in rows.items())])

    def draw(self, path: Path, title: str, summary: str) -> None:
        """Write the report."""
        from pfdeepo_ros.report import Report, tour_panels

        before, after = self._tours
        unit = self._space.unit if self._named else "state"
        panels = tour_panels(before, after, self._names, self._inputs, unit)
        settings = {} if path.suffix.lower() == ".png" else self._space.settings.as_dict()
        Report(title, summary, panels, settings=settings).save(path)


def describe_margins(status: Status, period: float) -> str:
    """Describe the law's stability margins on its model."""
    if not status.law.learned:
        return "No feedback law was learned, so the initial law and its margins are unchanged."
    if not (margins := status.margins).disk > 0:
        return "No stability margins are known."
    return (
        f"Stability margins on the model: disk {margins.disk:.2g}, "
        f"gain {margins.lower_gain:.2g} to {margins.gain:.2g} times, "
        f"phase {margins.phase:.0f}°, delay {1e3 * margins.delay * period:.0f} ms."
    )


def _change(before: float, after: float) -> str:
    return f"{_figure(before)} → {_figure(after)}".replace("nan", "no rest")


def _figure(value: float) -> str:
    return f"{value:.0f}" if value >= 10 else f"{round(value, 7):.2g}"
