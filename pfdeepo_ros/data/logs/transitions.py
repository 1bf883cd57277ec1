"""What every log reader delivers."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.linalg import Array


class Batch(NamedTuple):
    """True transitions, one per row."""

    times: Array
    states: Array
    inputs: Array
    """The commands that acted, after the delay."""
    next_states: Array


@dataclass
class Log:
    """A log being read: iterate once for its batches. The counts grow as it goes."""

    path: Path
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    delay: int
    is_bag: bool
    batches: Iterator[Batch] = field(default_factory=lambda: iter(()))
    period: float | None = None
    """In the log's own unit, which is seconds if `timed`."""
    timed: bool = False
    left_out: Counter[str] = field(default_factory=Counter)
    """The transitions that could not be formed, by cause."""

    def __iter__(self) -> Iterator[Batch]:
        return self.batches

    @property
    def rate(self) -> float | None:
        """Samples per second, if the log tells."""
        return 1 / self.period if self.timed and self.period else None


def usual_step(times: Sequence[float] | Array) -> float | None:
    """Return the step between consecutive samples, despite gaps, repeats and disorder."""
    steps = np.diff(times)
    steps = np.sort(steps[steps > 0])
    if not len(steps):
        return None
    # Just above the median: where rows come in close pairs, the long step is the period.
    typical = steps[int(0.55 * len(steps))]
    return float(steps[np.abs(steps - typical) < typical / 2].mean())
