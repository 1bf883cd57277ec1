"""The types that every log reader returns."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.errors import LogError

_UNITS = 1.0, 1e3, 1e6, 1e9
"""A time column that names no unit may count so many to the second."""
_SAME_RATE = 0.05
_SECONDS = 0.26
"""A shorter step is in seconds, since in milliseconds it would mean 4 kHz or more."""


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
    clock: str = ""
    """The name of a table's time column, unless that only counts the samples."""
    wraps: dict[str, str] = field(default_factory=dict)
    """The signals that wrap around, each with the evidence and the mend in words."""

    def __iter__(self) -> Iterator[Batch]:
        return self.batches

    @property
    def rate(self) -> float | None:
        """The sample rate in Hz, if the log's unit of time is known."""
        return 1 / self.period if self.timed and self.period else None

    def require_transitions(self, count: int) -> None:
        """Raise LogError, with the causes, if the whole log gave none."""
        if not count:
            faults = ", ".join(f"{n} {cause}" for cause, n in self.left_out.items() if n)
            raise LogError(
                f"{self.path} has no two consecutive, complete samples "
                f"({faults or 'it is too short'}); "
                + "".join(f"{note}; " for note in self.notes)
                + "check the columns, or give --time none to go by the rows' order alone"
            )

    def set_period(self, period: float, rate: float | None) -> None:
        """Record the time step. A short one is in seconds, unless `rate` suits another unit."""
        self.period = period
        finer = rate and self._rate_near(rate, _UNITS[1:])
        if self.clock and not self.timed and period < _SECONDS and not finer:
            self.timed = True
            self.notes.append(f"`{self.clock}` was taken to be in seconds")

    def true_rate(self, stated: float | None, name: str = "--rate") -> float | None:
        """Return the rate in Hz by the log's times, if it has any, and else the stated one.

        Raise LogError if the times contradict that, which the message calls `name`.
        """
        counts = not self.timed and (not self.clock or self.period == 1)
        if not (stated and self.period) or counts:
            return stated or self.rate
        if found := self._rate_near(stated, _UNITS[:1] if self.timed else _UNITS):
            return found
        if self.rate:
            raise LogError(
                f"{self.path} was recorded at {self.rate:.4g} Hz, not at {name} {stated:g}"
            )
        raise LogError(
            f"{self.path} has a time step of {self.period:.4g}, which does not suit {name} "
            f"{stated:g} in s, ms, µs or ns. If `{self.clock}` has another unit, give --time none"
        )

    def _rate_near(self, rate: float, units: tuple[float, ...]) -> float | None:
        rates = (unit / (self.period or math.nan) for unit in units)
        return next((found for found in rates if abs(rate / found - 1) <= _SAME_RATE), None)

    def seconds(self, rate: float | None) -> float:
        """Return the log's unit of time in seconds, given the sample rate, or 1 if unknown."""
        return 1 / (rate * (self.period or 1.0)) if rate and not self.timed else 1.0
