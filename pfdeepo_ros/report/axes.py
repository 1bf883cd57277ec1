"""What all panels share."""

import math
from typing import Final

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import median_filter

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.trace import Series

STYLES: Final = ("-", "--", ":", "-.")  # for lines that may lie on one another
MOST_DRAWN = 4
"""The states or responses that are drawn."""
_GAP = 3.5
"""A step this many times the nearby steps is a gap. Steps vary along a thinned series."""


def broken(series: Series, sampled: Array | None = None) -> Series:
    """Return a series with NaN in each gap of the times `sampled`, so that no line crosses one."""
    times, values = series
    sampled = times if sampled is None else sampled
    steps = np.diff(sampled)
    usual = median_filter(steps, 9, mode="mirror") if len(steps) else steps
    gaps = np.flatnonzero((steps < 0) | ((steps > _GAP * usual) & (usual > 0)))
    ends = sampled[gaps] + usual[gaps]
    at = gaps + 1 if np.array_equal(sampled, times) else np.searchsorted(times, ends)
    return Series(np.insert(times, at, ends), np.insert(1.0 * values, at, np.nan, axis=0))


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics, or as a label to hide."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def describe(ax: Axes, title: str, x: str, y: str) -> None:
    """Add the words and a grid."""
    ax.set_title(literal(title), loc="left", fontsize=10, fontweight="bold")
    ax.set(xlabel=x, ylabel=literal(y))
    ax.grid(alpha=0.25)


def legend(ax: Axes) -> None:
    """Name the lines that have a label."""
    if labels := ax.get_legend_handles_labels()[1]:
        columns = max(1, min(len(labels), 4, 70 // (6 + max(map(len, labels)))))
        ax.legend(loc="upper right", ncol=columns, fontsize=8, columnspacing=1, handlelength=1.6)
        # Make room for it above the data.
        scale = ax.yaxis.get_transform()
        low, high = scale.transform(np.array(ax.get_ylim()))
        high += (high - low) * (0.06 + 0.13 * -(-len(labels) // columns))
        ax.set_ylim(*scale.inverted().transform(np.array([low, high])))


def frequencies(angles: Array, rate: float | None) -> tuple[Array, str]:
    """Return radians per period in the unit to draw, and its name."""
    unit = "Hz" if rate else "cycles per sample"
    return angles / math.tau * (rate or 1.0), f"frequency ({unit})"
