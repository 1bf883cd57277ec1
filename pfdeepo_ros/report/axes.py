"""What all panels share."""

import math
from typing import Final

import numpy as np
from matplotlib.axes import Axes

from pfdeepo_ros.core.linalg import Array

STYLES: Final = ("-", "--", ":", "-.")  # for lines that may lie on one another
MOST_DRAWN = 4
"""The states or responses that are drawn."""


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
