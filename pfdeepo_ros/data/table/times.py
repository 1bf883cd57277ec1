"""Which column is the time, and its cells as seconds since the first."""

import math
import re
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .numbers import CellError, Numbers, is_missing, readings
from .text import fold

_CLOCKS = ["time", "t", "timestamp", "stamp", "datetime", "elapsed", "elapsedtime", "simtime"]
_CLOCKS += ["timeboot", "timeunix", "timestampsample"]  # MAVLink, PX4
_WITH_UNIT = ["header.stamp", "tv", "millis", "micros", "milliseconds", "microseconds"]
_WITH_UNIT += ["seconds", "secs", "sec"]
_COUNTERS = ["step", "k", "sample", "index", "iteration"]
_PER_SECOND = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|millis(econds?)?": 1e3,
    r"[uμ]s|[uμ]secs?|micros(econds?)?": 1e6,
    r"ns|nsecs?|nanos(ecs?|econds?)?": 1e9,
    r"min|minutes?": 1 / 60,
    r"h|hours?": 1 / 3600,
}
_KNOWN = {"__time": 1.0, "%time": 1e9}  # PlotJuggler, rostopic
_NAME_AND_UNIT = (
    r"(.*)[\s_./(\[]([^\W_]+)\s*[)\]]?",
    r"((?:.*\W)?time(?:stamp)?)(\w\w+|(?-i:S))",  # ArduPilot's TimeUS, TimeS or ATT.TimeUS
)
_STAMP = re.compile(r"(.*?\d:\d\d):([0-5]\d(?:[.,]\d+)?|60)(?![\d.,:])(.*)")
_MINUTE = re.compile(
    r"(?:(?:(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)|(?P<date>\S+))(?:T| +))?"
    r"(?P<hour>\d+):(?P<minute>[0-5]\d)\s*(?P<half>[AP]M)?\s*"
    r"(?P<zone>Z|UTC|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?",
    re.I,
)
_DAY = 86_400
_ADVICE = "correct it, name another column with --time, or give --time none"


def _unit(text: str) -> float | None:
    word = fold(text).strip("()[]")
    return next((n for unit, n in _PER_SECOND.items() if re.fullmatch(unit, word)), None)


def _split(name: str) -> tuple[str, float | None]:
    """The stem of a name such as `Time (ms)`, and how many of its unit make a second."""
    if name.lower() in _KNOWN:
        return "time", _KNOWN[name.lower()]
    for form in _NAME_AND_UNIT:
        if (parts := re.fullmatch(form, name, re.I)) and (unit := _unit(parts[2])):
            return fold(parts[1]).rstrip("([/,"), unit
    return fold(name).removesuffix("()"), _unit(name) if name[1:] else None  # h is rather a height


def time_rank(name: str) -> int | None:
    """The rank of a name as the time column (lowest is best), or None if it is not a usual one."""
    stem, unit = _split(name)
    order = [(s, True) for s in _CLOCKS + _WITH_UNIT] + [(s, False) for s in _CLOCKS + _COUNTERS]
    key = (stem, unit is not None)
    return order.index(key) if key in order else None


def is_counter(name: str) -> bool:
    """Whether a time column is named as a count of samples, which has no unit."""
    return _split(name)[0] in (*_COUNTERS, "frameindex")


def fraction_unit(whole: str, part: str) -> float | None:
    """How many of a column's unit make a second, if it is named as the fraction of another."""
    (stem, first), (other, unit) = _split(whole), _split(part)
    return unit if first == 1 < (unit or 0) and (stem == other or _unit(part)) else None


def is_fraction(
    seconds: NDArray[np.float64], parts: NDArray[np.float64], unit: float | None
) -> bool:
    """Whether a column continues whole seconds. Unnamed nanoseconds must restart with each one."""
    if np.any((seconds % 1 > 0) | (parts % 1 > 0) | (parts < 0) | (parts >= (unit or 1e9))):
        return False
    tied, rising = np.diff(seconds) == 0, np.diff(parts) > 0
    return bool(unit or (tied.any() and any(parts > 5e8) and np.mean(tied == rising) > 0.9))


@lru_cache(maxsize=16)
def _minute(text: str) -> tuple[int, tuple[str, bool]]:
    """The start of a minute in seconds, and the (date, zone) form of stamps it compares with."""
    if not (at := _MINUTE.fullmatch(text)):
        raise ValueError(text)
    hour = int(at["hour"])
    if at["half"]:
        hour = hour % 12 + (12 if at["half"].upper() == "PM" else 0)
    minutes = 60 * hour + int(at["minute"])
    if at["sign"]:
        minutes -= int(at["sign"] + "1") * (60 * int(at["hours"]) + int(at["minutes"] or 0))
    day = date(*map(int, at.group("year", "month", "day"))).toordinal() if at["year"] else 0
    # Whether 01/02/2024 is in January does not matter as long as the date stays the same.
    return day * _DAY + 60 * minutes, ("ISO" if day else at["date"] or "", bool(at["zone"]))


def _stamp(cell: str) -> tuple[int, tuple[str, bool], float]:
    """The minute, form and second of a date-time or a clock time."""
    try:
        if not (parts := _STAMP.fullmatch(cell.strip())):
            raise ValueError(cell)
        return *_minute(parts[1] + parts[3]), float(parts[2].replace(",", "."))
    except ValueError:
        cause = f"is not a time such as 1.5, 13:45:10.5 or 2024-01-31T13:45:10.5; {_ADVICE}"
        raise CellError(cell, cause) from None


class Clock:
    """Reads the time column of one file, block after block."""

    def __init__(self, name: str, unit_cell: str, numbers: Numbers) -> None:
        self._numbers = numbers
        self._per_second = _split(name)[1] or _unit(unit_cell)
        self._first: str | None = None
        self._latest = 0.0
        self.origin = Decimal(0)
        """The first time of the file, in the unit of those that are read."""

    @property
    def timed(self) -> bool:
        """Whether the times are known to be in seconds."""
        return self._per_second is not None

    def read(self, cells: Sequence[str]) -> NDArray[np.float64]:
        """The times since the first of the file."""
        opening = self._first is None
        if self._first is None:
            self._first = next((cell for cell in cells if not is_missing(cell)), None)
        if self._first is None:
            return np.full(len(cells), math.nan)
        if not readings(self._first):
            self._per_second = 1.0
            return self._read_stamps(cells, self._first)
        origin = Decimal(self._numbers.plain(self._first))
        if abs(origin) < 1e5:  # floats still resolve 1e-10 here, and are much faster
            times = self._numbers.read(cells) - float(origin)
        else:
            times = self._numbers.read(cells, lambda cell: float(Decimal(cell) - origin))
        return self._in_seconds(times, origin, opening)

    def convert(self, column: NDArray[Any]) -> NDArray[np.float64]:
        """The same for a column that is stored as numbers, dates or durations."""
        known = ~np.isnan(column)
        if column.dtype.kind in "mM":
            column, self._per_second = column.astype(f"{column.dtype.kind}8[ns]"), 1e9
        # Integers keep the nanoseconds of a date, which floats would round.
        column = column.astype(np.float64 if column.dtype.kind == "f" else np.int64)
        if opening := self._first is None:
            if not known.any():
                return np.full(len(column), math.nan)
            self._first = str(column[known][0])
        times = np.where(known, column - column.dtype.type(self._first), math.nan)
        return self._in_seconds(times, Decimal(self._first or 0), opening)

    def _in_seconds(
        self, times: NDArray[np.float64], origin: Decimal, opening: bool
    ) -> NDArray[np.float64]:
        if opening and not self.timed:
            # Only these epochs are unmistakable: the others are also the uptimes of finer clocks.
            if 1e18 <= origin < 4e18:
                self._per_second = 1e9
            elif 1e9 <= origin < 4e9 and np.any(times % 1 > 0):
                self._per_second = 1.0
        self.origin = origin / Decimal(self._per_second or 1)
        return times / (self._per_second or 1.0)

    def _read_stamps(self, cells: Sequence[str], first: str) -> NDArray[np.float64]:
        first_minute, first_form, first_second = _stamp(first)
        self.origin = first_minute + Decimal(first_second)
        times = np.full(len(cells), math.nan)
        for row, cell in enumerate(cells):
            if ":" not in cell and is_missing(cell):
                continue
            minute, form, second = _stamp(cell)
            if form != first_form:
                cause = f"cannot be compared with {first!r}; write all times in ISO 8601 format"
                raise CellError(cell, cause)
            time = (minute - first_minute) + (second - first_second)
            if not form[0]:  # without a date, midnight shows as a jump of about a day
                time += _DAY * round((self._latest - time) / _DAY)
            times[row] = self._latest = time
        return times
