"""The types that every log reader returns."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pfdeepo_ros.core.linalg import Array


class Batch(NamedTuple):
    """Transitions that each span exactly one period, one per row."""

    times: Array
    states: Array
    inputs: Array
    """The commands that acted, after the delay."""
    next_states: Array


@dataclass
class Log:
    """A log being read: iterate once for its batches. The counts and notes grow as it goes."""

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
    notes: list[str] = field(default_factory=list)
    """What the user should be told about how it was read."""

    def __iter__(self) -> Iterator[Batch]:
        return self.batches

    @property
    def rate(self) -> float | None:
        """The sample rate in Hz, if the log's unit of time is known."""
        return 1 / self.period if self.timed and self.period else None

    def seconds(self, rate: float | None) -> float:
        """Return the log's unit of time in seconds, given the sample rate, or 1 if unknown."""
        return 1 / (rate * (self.period or 1.0)) if rate and not self.timed else 1.0
