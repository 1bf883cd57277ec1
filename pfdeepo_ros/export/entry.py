"""One number or table of a C header."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.linalg import Array

LARGEST = 2.0**30
"""Stands in for a missing limit. The header treats values from 2³¹ on as invalid."""


class Entry(NamedTuple):
    """A scalar becomes a macro, and an array a table."""

    name: str
    value: Array
    meaning: str
    of_law: bool = False
    """Whether learning may change it. It is then a member of `pfdeepo_law`."""

    @property
    def is_float(self) -> bool:
        """Whether it holds floats, and not flags or indices."""
        return np.asarray(self.value).dtype.kind == "f"


def member(name: str, value: Array, meaning: str) -> Entry:
    """Return an entry that learning may change."""
    return Entry(name, value, meaning, of_law=True)


def thresholds(names: str, meaning: str) -> Iterator[Entry]:
    """Return macros for these names of `core.thresholds`."""
    return (Entry(name, getattr(th, name), meaning) for name in names.split())


def finite(values: Array) -> Array:
    """Replace infinity, which the header does not take."""
    return np.clip(values, -LARGEST, LARGEST)


def single(value: Array) -> Array:
    """Round to single precision, with no subnormal numbers, which are slow."""
    limits, size = np.finfo(np.float32), np.abs(value)
    if not np.all(size <= float(limits.max)):
        raise ValueError(
            f"the law has a value of {size.max():g}, beyond single precision; rescale it"
        )
    return np.where(size >= limits.tiny, value, 0).astype(np.float32)
