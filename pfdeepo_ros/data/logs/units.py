"""Convert a log's signals to the user's units, and notice registers that wrap around."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs.transitions import Log
from pfdeepo_ros.data.table.text import fold

_DISTINCT = 4
"""A signal that wraps takes at least so many values at each end, unlike a switch or a glitch."""


class Units(NamedTuple):
    """Each signal is unwrapped, then scaled, then offset.

    A key is a signal's name, the name of an array, or a pattern with `*`. Later keys win.
    """

    scale: Mapping[str, float] = {}
    offset: Mapping[str, float] = {}
    wrap: Mapping[str, float] = {}
    """The period, such as 65536 for a register of 16 bits."""


def _by_signal(given: Mapping[str, float], names: Sequence[str], default: float) -> Array:
    values = np.full(len(names), default)
    for key, value in given.items():
        pattern = fold(key).replace("[", "[[]")
        hits = [any(fnmatchcase(fold(n), pattern + end) for end in ("", "[[]*]")) for n in names]
        if not any(hits):
            raise LogError(f"{key!r} is none of the states and inputs: {', '.join(names)}")
        values[hits] = value
    return values


def converted(log: Log, blocks: Iterable[Array], units: Units) -> Iterator[Array]:
    """Convert blocks whose signals start at column 2, and add what still wraps to `log.wraps`."""
    names = log.states + log.inputs
    scale, offset = _by_signal(units.scale, names, 1.0), _by_signal(units.offset, names, 0.0)
    periods, latest = _by_signal(units.wrap, names, 0.0), np.zeros(len(names))
    for block in blocks:
        for i, column in enumerate(block[:, 2:].T):
            if not (known := np.isfinite(column)).any():
                continue
            if periods[i]:
                column[known] = np.unwrap(np.r_[latest[i], column[known]], period=periods[i])[1:]
                latest[i] = column[known][-1]
            elif fault := _wrapping(names[i], column[known], is_command=i >= len(log.states)):
                log.wraps.setdefault(names[i], fault)
        block[:, 2:] = scale * block[:, 2:] + offset
        yield block


def _wrapping(name: str, values: Array, is_command: bool) -> str:
    """Say how a signal wraps around and what to do, or return "" if it does not."""
    low, span, steps = values.min(), np.ptp(values), np.abs(np.diff(values))
    jumps = steps > 0.6 * span
    if not jumps.any() or (steps[~jumps] > 0.3 * span).any():
        return ""
    upper = values > low + span / 2
    if min(len(np.unique(values[side])) for side in (upper, ~upper)) < _DISTINCT:
        return ""
    gap = (values[upper].min() - values[~upper].max()) / span
    if is_command and gap < 0.4:  # a command may well jump from one limit to the other
        return ""

    bits = round(math.log2(span))
    if bits >= 8 and not (values % 1).any():
        if 0.9 * 2**bits < span < 2**bits:
            period = f"--wrap '{name}={2**bits}'"
            return f"{name} is a {bits}-bit register that wraps around. Give {period}"
        sign = 2 ** math.floor(math.log2(span))
        if low >= 0 and 0 <= values[upper].min() - sign < 0.1 * (span - sign):
            return f"{name} has a sign bit worth {sign}. Replace each v ≥ {sign} with {sign} − v"
    # Otherwise the signal must leave at one end and go on smoothly from the other.
    if np.median(span - steps[jumps]) > 0.1 * (1 - gap) * span:
        return ""
    for turn in (math.tau, 360):
        if 0.95 * turn < span < 1.001 * turn:
            return f"{name} wraps around after a turn. Give --wrap '{name}={turn:.8g}'"
    if low < 0 or gap < 0.8:
        return ""
    period = f"--wrap '{name}={span + steps[steps > 0].min():.9g}'"
    return f"{name} looks like a scaled register that wraps below 0. Give {period}"
