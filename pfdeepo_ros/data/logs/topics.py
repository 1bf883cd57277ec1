"""The messages of single topics, and the states that several topics make together.

A block of messages has the columns [arrival, stamp, x…, u…], with NaN for what a row does not hold.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.logs.timing import Mask, clock_is_coarse, usual_step

Index = NDArray[np.intp]

_RESET = 1.0  # stamps that go back by more seconds than this come from a restarted simulator
_SKEW = 0.55  # of the slowest topic's period, as in the node
_NEARBY = 16  # messages, of which at least one is assumed to have come on time
_AS_SLOW = 0.8  # so that jitter cannot swap two topics of equal rate


class Stream(NamedTuple):
    """The values of one topic, or of the assembled state, in order of arrival."""

    rows: Index
    """Each message's row in its block."""
    arrived: Array
    """Receive times. Equal ones are spread out in the order of all topics' messages."""
    received: Array
    """Receive times. Equal ones are spread out evenly among this topic's messages."""
    measured: Array
    """Header stamps, or `received` if there are none."""
    values: Array
    stamped: bool

    def only(self, which: Index | Mask) -> "Stream":
        """Return the selected messages."""
        times = self.arrived[which], self.received[which], self.measured[which]
        return Stream(self.rows[which], *times, self.values[which], self.stamped)

    def without_jitter(self, periodic: bool) -> Array:
        """Return the receive times with the transport's jitter removed."""
        due = self.measured
        if not self.stamped:
            if not periodic or (step := usual_step(due)) is None:
                return due
            due = step * np.arange(len(due))
        if not len(due):
            return due
        # The latency's lower envelope follows a clock's drift or jump, but not a late message.
        latency = np.pad(self.received - due, _NEARBY - 1, mode="edge")
        least = sliding_window_view(latency, _NEARBY).min(axis=1)
        times: Array = due + sliding_window_view(least, _NEARBY).max(axis=1)
        return np.maximum.accumulate(times)


class Topic(NamedTuple):
    """Columns that are filled by the same messages."""

    columns: list[int]
    stamped: bool
    """Whether its messages have distinct stamps."""
    tick: float | None = None
    """The resolution of the receive times, if several messages of one topic can share a time."""

    def messages(self, block: Array) -> Stream:
        """Pick this topic's messages from a block."""
        back = np.maximum(-np.diff(block[:, 0], prepend=-np.inf), 0)
        times = np.maximum.accumulate(block[:, 0] + np.cumsum(back))  # undo backward jumps
        values = block[:, self.columns]
        rows = np.flatnonzero(np.isfinite(values).all(axis=1))
        arrived, received = self._spread(times)[rows], self._spread(times[rows])
        measured = block[rows, 1] if self.stamped else received
        found = Stream(rows, arrived, received, measured, values[rows], self.stamped)
        return found.only(np.isfinite(measured))

    def _spread(self, times: Array) -> Array:
        """Spread equal times evenly over their tick, in their order."""
        if self.tick is None:
            return times
        first, after = np.searchsorted(times, times), np.searchsorted(times, times, "right")
        span = np.r_[times, np.inf][after] - times
        span[span > 1.5 * self.tick] = self.tick
        return times + span * (np.arange(len(times)) - first) / (after - first)


def find_topics(block: Array, columns: range, tick: float | None = None) -> list[Topic]:
    """Group the columns that are filled in the same rows."""
    groups: dict[bytes, list[int]] = {}
    for column in columns:
        groups.setdefault(np.isfinite(block[:, column]).tobytes(), []).append(column)
    topics = []
    for members in groups.values():
        rows = block[np.isfinite(block[:, members[0]])]
        steps = np.diff(rows[:, 1])
        advancing = np.isfinite(steps).sum() > 0.9 * len(steps) and bool((steps > 0).any())
        stamped = advancing and not clock_is_coarse(steps == 0, rows[:, members])
        topics.append(Topic(members, stamped, tick))
    return topics


def coarse_tick(block: Array, columns: range) -> float | None:
    """Return the resolution of the receive times, if it is too coarse for these columns' topics."""
    for topic in find_topics(block, columns):
        stream = topic.messages(block)
        times = stream.arrived[fresh(stream)] if topic.stamped else stream.arrived
        if (np.diff(times) == 0).sum() > 0.05 * len(times):
            return usual_step(block[:, 0]) or 1.0
    return None


def fresh(stream: Stream) -> Mask:
    """Return which messages have another time than the one before."""
    new: Mask = np.diff(stream.measured, prepend=np.nan) != 0
    return new


class States:
    """Assembles states at the slowest topic's times, from each other topic's nearest message."""

    def __init__(self, topics: Sequence[Topic], block: Array) -> None:
        """Learn the topics' rates from a block."""
        self.stamped = all(topic.stamped for topic in topics)
        self._topics = topics
        steps = [usual_step(t.messages(block).measured) or 0.0 for t in topics]
        self._slowest = max(steps)
        self._slow = [step >= _AS_SLOW * self._slowest for step in steps]

    def assemble(self, block: Array) -> tuple[Stream, Index]:
        """Return the complete states in a block, and the rows that only repeat a message."""
        streams = [topic.messages(block) for topic in self._topics]
        repeats = np.concatenate([stream.rows[~fresh(stream)] for stream in streams])
        streams = [stream.only(fresh(stream)) for stream in streams]
        if len(streams) == 1:
            return streams[0], repeats
        if not self.stamped:
            streams = [s._replace(measured=s.received, stamped=False) for s in streams]
        leader = streams[self._slow.index(True)]
        if not all(len(stream.rows) for stream in streams):
            return leader.only(leader.rows[:0]), repeats

        resets = leader.rows[1:][np.diff(leader.measured) < -_RESET]

        def time(stream: Stream) -> Array:  # a reset is moved far into the future, to keep order
            return stream.measured + 1e6 * np.searchsorted(resets, stream.rows, "right")

        X = np.empty((len(leader.rows), sum(len(topic.columns) for topic in self._topics)))
        complete, close = leader.arrived, np.ones(len(X), dtype=bool)
        for topic, stream, slow in zip(self._topics, streams, self._slow, strict=True):
            order = np.argsort(time(stream), kind="stable")
            chosen = order[nearest(time(stream)[order], time(leader))]
            if not slow:  # the node does not wait for a faster topic
                latest = latest_at(stream.arrived, leader.arrived)
                chosen = np.clip(latest, 0, chosen)
            X[:, np.subtract(topic.columns, 2)] = stream.values[chosen]
            complete = np.maximum(complete, stream.arrived[chosen])
            close &= np.abs(stream.measured[chosen] - leader.measured) <= _SKEW * self._slowest
        states = leader._replace(arrived=complete, values=X).only(close)
        return states._replace(arrived=np.maximum.accumulate(states.arrived)), repeats


def nearest(times: Array, moments: Array) -> Index:
    """Return, for each moment, the index of the nearest of the sorted times."""
    return latest_at((times[:-1] + times[1:]) / 2, moments) + 1


def latest_at(times: Array, moments: Array) -> Index:
    """Return, for each moment, the index of the last sorted time at or before it, or −1."""
    return np.asarray(np.searchsorted(times, moments, "right")) - 1
