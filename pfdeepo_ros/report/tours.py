"""The same test motion before and after tuning, side by side."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.report.axes import describe, legend, literal
from pfdeepo_ros.report.panels import Panel
from pfdeepo_ros.tune.score import Recording


def tour_panels(
    before: Recording, after: Recording, names: Sequence[str], inputs: Sequence[str], unit: str
) -> list[Panel]:
    """Return the motions, the errors and the commands, each pair on one scale, and a close-up."""
    tours, panels = {"Before": before, "After": after}, list[Panel]()
    for what, labels, y, field in (
        ("motion, with the reference dashed", names, unit, "measured"),
        ("tracking error", names, unit, "errors"),
        ("command minus feedforward_gain × reference", inputs, "command", "commands"),
    ):
        both = np.vstack([getattr(tour, field) for tour in tours.values()])
        for when, tour in tours.items():
            dashed = tour.references if field == "measured" else None
            lines = tour.times, getattr(tour, field), dashed, labels
            panels.append(partial(_lines, f"{when}: {what}", y, both, *lines))
    lines = after.times, after.errors, None, names
    panels.append(partial(_bars, tours, names, unit))
    panels.append(partial(_lines, "After: tracking error, magnified", unit, after.errors, *lines))
    return panels


def _lines(
    title: str,
    unit: str,
    scale: Array,
    times: Array,
    values: Array,
    dashed: Array | None,
    names: Sequence[str],
    ax: Axes,
) -> None:
    for name, column in zip(names, values.T, strict=True):
        ax.plot(times, column, linewidth=0.9, label=literal(name))
    if dashed is not None:
        ax.plot(times, dashed, "k--", linewidth=0.5)
    ax.update_datalim([(0, scale.min()), (0, scale.max())])
    ax.autoscale_view()
    describe(ax, title, "time (s)", unit)
    legend(ax)


def _bars(tours: dict[str, Recording], names: Sequence[str], unit: str, ax: Axes) -> None:
    places = np.arange(len(names))
    for shift, color, (when, tour) in zip((-0.2, 0.2), ("0.65", "C0"), tours.items(), strict=True):
        ax.bar(places + shift, tour.rms, 0.4, color=color, label=when.lower())
    ax.set_xticks(places, [literal(name) for name in names], fontsize=8)
    describe(ax, "RMS error", "", unit)
    legend(ax)
