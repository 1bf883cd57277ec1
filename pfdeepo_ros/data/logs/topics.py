"""The messages of single topics, and the states that several topics make together.

A block of messages has the columns [arrival, stamp, x…, u…], with NaN for what a row does not hold.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.logs.evidence import Mask, clock_is_coarse, usual_step

Index = NDArray[np.intp]

_RESET = 1.0  # stamps that go back by more seconds than this come from a restarted simulator
_SKEW = 0.55  # of the slowest topic's period, as in the node
_AS_SLOW = 0.8  # so that jitter cannot swap two topics of equal rate


class Series(NamedTuple):
    """Vectors in order of arrival."""

    rows: Index
    """Where each stands in its block."""
    arrived: Array
    measured: Array
    """Its stamp, or its arrival if it has none."""
    values: Array

    def only(self, which: Index | Mask) -> "Series":
        """Return some of them."""
        return Series(
            self.rows[which], self.arrived[which], self.measured[which], self.values[which]
        )

    def steadied(self) -> Array:
        """Return when they would have arrived with the usual latency of their neighbours."""
        latency = np.pad(self.arrived - self.measured, 4, mode="edge")
        usual = np.sort(sliding_window_view(latency, 9), axis=1)[:, 4]
        times: Array = np.maximum.accumulate(self.measured + usual)
        return times


@dataclass(frozen=True)
class Topic:
    """Columns that get their values together."""

    columns: list[int]
    stamped: bool
    """Whether it has stamps that tell its messages apart."""

    def messages(self, block: Array, arrived: Array) -> Series:
        """Pick this topic's messages from a block, whose rows came at the times `arrived`."""
        rows = np.flatnonzero(np.isfinite(block[:, self.columns]).all(axis=1))
        measured = block[rows, 1] if self.stamped else arrived[rows]
        found = Series(rows, arrived[rows], measured, block[:, self.columns][rows])
        return found.only(np.isfinite(measured))


def find_topics(block: Array, columns: range) -> list[Topic]:
    """Group the columns that are filled in the same rows."""
    groups: dict[bytes, list[int]] = {}
    for column in columns:
        groups.setdefault(np.isfinite(block[:, column]).tobytes(), []).append(column)
    topics = []
    for members in groups.values():
        rows = block[np.isfinite(block[:, members[0]])]
        steps = np.diff(rows[:, 1])
        advancing = np.isfinite(steps).sum() > 0.9 * len(steps) and bool((steps > 0).any())
        topics.append(
            Topic(members, advancing and not clock_is_coarse(steps == 0, rows[:, members]))
        )
    return topics


def fresh(series: Series) -> Mask:
    """Return which messages are not of the same moment as the one before."""
    new: Mask = np.diff(series.measured, prepend=np.nan) != 0
    return new


class States:
    """The slowest topic sets the pace, and each other one gives its nearest message."""

    def __init__(self, topics: Sequence[Topic], block: Array, arrived: Array) -> None:
        """Learn the topics' rates from a block."""
        self.stamped = all(topic.stamped for topic in topics)
        self._topics = topics
        steps = [usual_step(t.messages(block, arrived).measured) or 0.0 for t in topics]
        self._slowest = max(steps)
        self._slow = [step >= _AS_SLOW * self._slowest for step in steps]

    def assemble(self, block: Array, arrived: Array) -> tuple[Series, Index]:
        """Return the complete states in a block, and the rows that only repeat a message."""
        heard = [topic.messages(block, arrived) for topic in self._topics]
        repeats = np.concatenate([series.rows[~fresh(series)] for series in heard])
        heard = [series.only(fresh(series)) for series in heard]
        if len(heard) == 1:
            return heard[0], repeats
        if not self.stamped:
            heard = [series._replace(measured=series.arrived) for series in heard]
        leader = heard[self._slow.index(True)]
        if not all(len(series.rows) for series in heard):
            return leader.only(leader.rows[:0]), repeats

        resets = leader.rows[1:][np.diff(leader.measured) < -_RESET]

        def time(series: Series) -> Array:  # a reset is moved far into the future, to keep order
            return series.measured + 1e6 * np.searchsorted(resets, series.rows, "right")

        X = np.empty((len(leader.rows), sum(len(topic.columns) for topic in self._topics)))
        complete, close = leader.arrived, np.ones(len(X), dtype=bool)
        for topic, series, slow in zip(self._topics, heard, self._slow, strict=True):
            order = np.argsort(time(series), kind="stable")
            chosen = order[nearest(time(series)[order], time(leader))]
            if not slow:  # the node does not wait for a faster topic
                latest = latest_at(series.arrived, leader.arrived)
                chosen = np.clip(latest, 0, chosen)
            X[:, np.subtract(topic.columns, 2)] = series.values[chosen]
            complete = np.maximum(complete, series.arrived[chosen])
            close &= np.abs(series.measured[chosen] - leader.measured) <= _SKEW * self._slowest
        states = leader._replace(arrived=complete, values=X).only(close)
        return states._replace(arrived=np.maximum.accumulate(states.arrived)), repeats


def nearest(times: Array, moments: Array) -> Index:
    """Return the place, among sorted times, of the one that is nearest to each moment."""
    return latest_at((times[:-1] + times[1:]) / 2, moments) + 1


def latest_at(times: Array, moments: Array) -> Index:
    """Return the place, among sorted times, of the last that is not after each moment, or −1."""
    return np.asarray(np.searchsorted(times, moments, "right")) - 1
