"""The output of `pfdeepo tune`: its plan, its progress and its figures."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from tqdm import tqdm

from pfdeepo_ros.cli import common
from pfdeepo_ros.core.memory import Memory
from pfdeepo_ros.core.settings import CURRENT, says
from pfdeepo_ros.tune import score
from pfdeepo_ros.tune.procedure import LONGEST_SHAKING, Plan, Show
from pfdeepo_ros.tune.score import Recording
from pfdeepo_ros.tune.tour import Workspace, state_name


def describe_plan(plan: Plan) -> str:
    """Say what will move, how far and for how long."""
    space, s = plan.space, plan.space.settings
    low, high, reach = (ends[space.positions] for ends in (s.x_min, s.x_max, s.reach))
    rows = [["joint", "span", "position limits", "top speed", "excitation"]]
    for k, name in enumerate(space.names):
        shaking = f"±{reach[k]:.3g}" if np.isfinite(reach[k]) else "no set limit"
        ranges = f"±{space.span[k]:.3g}", f"{low[k]:.3g} to {high[k]:.3g}"
        rows.append([name, *ranges, f"{space.speeds[k]:.2g}/s", shaking if plan.shakes else "0"])
    centre = "its present pose" if says(s.setpoint, CURRENT) else "the file's setpoint"
    lines = [
        common.table(rows),
        f"The robot will move around {centre} for about {sum(plan.seconds.values()):.0f} s."
        + f"\nThe excitation shakes it, for at most {LONGEST_SHAKING:.0f} s." * plan.shakes,
    ]
    if not space.roams:
        lines.append(
            "Without --span the robot stays near this pose, so tune cannot learn the load model "
            "(gravity, friction and inertia), or test the result in other poses."
        )
    if not (space.servo or s.fallback_controller):
        lines.append(
            "The file has no fallback_controller, so at the end the robot is left on safe_command, "
            "without feedback. A constant effort does not hold an arm."
        )
    lines.append(
        "There is no collision checking, not even between the robot's own links.\n"
        "Ctrl-C moves the robot back to the start, so keep the emergency stop at hand."
    )
    return "\n".join(lines)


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

    def __init__(self, space: Workspace, before: Recording, after: Recording) -> None:
        s = self._settings = space.settings
        columns = space.positions if s.joints else np.arange(s.n_states)
        self._names = list(s.joints) or [state_name(s, i) for i in range(s.n_states)]
        self._inputs = list(s.joints) or [f"u[{k}]" for k in range(s.n_inputs)]
        self._tours = [
            tour._replace(references=tour.references[:, columns], errors=tour.errors[:, columns])
            for tour in (before, after)
        ]
        judged = self._tours[0], self._tours[1], np.sqrt(s.q.diagonal()[columns])
        self.ratio, self.objection = score.ratio(*judged), score.objection(*judged, self._names)

    def table(self) -> str:
        """Return each figure before and after."""
        scale, unit = (1e3, "mrad or mm") if self._settings.joints else (1.0, "before → after")
        old, new = (scale * tour.figures.T for tour in self._tours)
        rows = {
            name: [*map(_change, *figures), ""]
            for name, *figures in zip(self._names, old, new, strict=True)
        }
        for name, *noises in zip(self._inputs, *(t.noise for t in self._tours), strict=True):
            rows.setdefault(name, [""] * 4)[-1] = _change(*noises)
        header = [unit, "RMS error", "peak error", "steady-state error", "command noise"]
        return common.table([header, *([name, *cells] for name, cells in rows.items())])

    def draw(self, path: Path, title: str, summary: str) -> None:
        """Write the report."""
        from pfdeepo_ros.report import Report, tour_panels

        before, after = self._tours
        unit = "rad or m" if self._settings.joints else "state"
        panels = tour_panels(before, after, self._names, self._inputs, unit)
        settings = {} if path.suffix.lower() == ".png" else self._settings.as_dict()
        Report(title, summary, panels, settings=settings).save(path)


def describe_margins(memory: Memory, diagnostics: Mapping[str, str]) -> str:
    """Describe the stability margins that the node computed on its model."""
    if not memory.learned:
        return "No feedback law was learned, so the initial law and its margins are unchanged."
    keys = "disk", "lower_gain", "gain", "phase", "delay"
    disk, low, high, phase, delay = (float(diagnostics.get(f"{k}_margin", "nan")) for k in keys)
    if not disk > 0:
        return "No stability margins are known: this law is not stable on the present model."
    return (
        f"Stability margins on the model: disk {disk:.2g}, gain {low:.2g} to {high:.2g} times, "
        f"phase {phase:.0f}°, delay {1e3 * delay:.0f} ms."
    )


def _change(before: float, after: float) -> str:
    return " → ".join(f"{v:.0f}" if v >= 10 else f"{round(v, 7):.2g}" for v in (before, after))
