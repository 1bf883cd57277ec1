"""What the panels of a model and of its loops share."""

import math

from matplotlib.axes import Axes

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.report.panels import literal

MOST_DRAWN = 4
"""The states or responses that are drawn."""


def finish(ax: Axes, title: str, x: str, y: str) -> None:
    """Add the words, and a legend with room for it above the data."""
    ax.set_title(literal(title), loc="left", fontsize=10, fontweight="bold")
    ax.set(xlabel=x, ylabel=literal(y))
    ax.grid(alpha=0.25)
    if labels := ax.get_legend_handles_labels()[1]:
        columns = max(1, 90 // (8 + max(map(len, labels))))
        ax.legend(loc="upper right", ncol=columns, fontsize=8, columnspacing=1)
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + (high - low) * (0.06 + 0.13 * math.ceil(len(labels) / columns)))


def frequencies(angles: Array, rate: float | None) -> tuple[Array, str]:
    """Return radians per period in the unit to draw, and its name."""
    unit = "Hz" if rate else "cycles per sample"
    return angles / math.tau * (rate or 1.0), f"frequency ({unit})"
