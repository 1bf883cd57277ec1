"""Rows of a state and its command, from messages that were recorded on separate topics."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.logs.commands import Hold, answered, answering_period, is_periodic
from pfdeepo_ros.data.logs.evidence import DECISIVE, is_quantised, misfit, usual_step
from pfdeepo_ros.data.logs.topics import Series, States, find_topics, fresh
from pfdeepo_ros.data.logs.transitions import Log
from pfdeepo_ros.data.logs.windows import opening, overlapping
from pfdeepo_ros.link.timing import JITTER

_MARGIN = 16  # the periods to either side that bear on a row


def align(
    log: Log, blocks: Iterable[Array], rate: float | None = None, trust_order: bool = False
) -> Iterator[Array]:
    """Turn blocks of messages into blocks of rows.

    If the states come at `rate`, each gets a row though the commands are slower. With
    `trust_order`, the states that were answered get one, whatever their timing.
    """
    head, blocks = opening(blocks, slice(2, None))
    if head is None:
        return
    loop = _Loop(head, len(log.states), rate if log.timed else None, trust_order)
    log.notes += loop.notes
    standing = head[:0]
    for block, own in overlapping(blocks, loop.margin):
        added = len(standing)
        block = np.concatenate((standing, block))
        yield loop.rows(block, slice(own.start + added, own.stop + added), log.left_out)
        standing = loop.last_commands(block[: added + max(own.stop - loop.margin, 0)])


class _Loop:
    """How the recorded loop ran, as the opening of its log shows."""

    def __init__(self, head: Array, n: int, rate: float | None, trust_order: bool) -> None:
        self.notes: list[str] = []
        self.margin = _MARGIN
        self._n = n
        sensors = find_topics(head, range(2, 2 + n))
        self._inputs = find_topics(head, range(2 + n, head.shape[1]))

        self._tick: float | None = None
        """That of a clock so coarse that one topic has several messages in it."""
        for topic in sensors:
            heard = topic.messages(head, head[:, 0])
            times = heard.arrived[fresh(heard)] if topic.stamped else heard.arrived
            if (np.diff(times) == 0).sum() > 0.05 * len(times):
                self._tick = usual_step(head[:, 0]) or 1.0
        if self._tick:
            self.notes.append("many messages share a receive time, so their order was trusted")

        arrived = self._arrivals(head)
        self._states = States(sensors, head, arrived)
        states, _ = self._states.assemble(head, arrived)
        commands = [topic.messages(head, arrived) for topic in self._inputs]
        step = usual_step(states.measured) or 1.0
        self._lead = 0.0 if self._tick else JITTER * (usual_step(states.arrived) or 0.0)
        self._may_be_stale = not self._states.stamped and not is_quantised(states.values)

        self._pacer = self._find_pacer(states, commands, step, rate, trust_order)
        """The topic whose commands each answer one state, if any does."""
        ticks, _ = self._ticks(states, commands)
        period = usual_step(ticks.arrived) or step
        self._holds = [Hold.of(ticks.arrived, series, period) for series in commands]
        self._prompt, self._by_stamps = self._best_timing(ticks, commands)
        if len(ticks.rows) > 1:
            self.margin *= math.ceil(np.median(np.diff(ticks.rows)))
        if self._pacer is None:
            self.notes.append(
                "the commands do not keep step with the states, so each period has their mean"
                if all(map(is_periodic, commands))
                else "the commands come at no fixed rate, so each was taken to stand until the next"
            )

    def rows(self, block: Array, own: slice, left_out: Counter[str]) -> Array:
        """Return the rows whose states lie in the part `own` of a block."""
        arrived = self._arrivals(block)
        states, repeats = self._states.assemble(block, arrived)
        left_out["repeated"] += int(((own.start <= repeats) & (repeats < own.stop)).sum())
        commands = [topic.messages(block, arrived) for topic in self._inputs]
        ticks, answers = self._ticks(states, commands)
        if not len(ticks.rows):
            return block[:0]
        U = self._commands(ticks, commands, self._prompt, self._by_stamps)
        if self._pacer is not None:
            U[:, np.subtract(self._inputs[self._pacer].columns, 2 + self._n)] = answers
        same = np.r_[False, (ticks.values[1:] == ticks.values[:-1]).all(axis=1)]
        rows = np.column_stack((ticks.measured, same & self._may_be_stale, ticks.values, U))
        # A state with no command can only end a run.
        known = np.isfinite(U).all(axis=1)
        useful = known | np.r_[False, known[:-1]]
        return rows[useful & (own.start <= ticks.rows) & (ticks.rows < own.stop)]

    def last_commands(self, block: Array) -> Array:
        """Return the last message of each command topic, which may stand for long."""
        last = [topic.messages(block, block[:, 0]).rows[-1:] for topic in self._inputs]
        messages: Array = block[np.unique(np.concatenate(last))]
        messages[:, 2 : 2 + self._n] = np.nan
        return messages

    def _arrivals(self, block: Array) -> Array:
        """Return times that never go back, with those of one tick spread over it in their order."""
        times: Array = block[:, 0] + np.cumsum(
            np.maximum(-np.diff(block[:, 0], prepend=-np.inf), 0)
        )
        times = np.maximum.accumulate(times)
        if self._tick is None:
            return times
        first, after = np.searchsorted(times, times), np.searchsorted(times, times, "right")
        span = np.r_[times, np.inf][after] - times
        span[span > 1.5 * self._tick] = self._tick
        spread: Array = times + span * (np.arange(len(times)) - first) / (after - first)
        return spread

    def _find_pacer(
        self, states: Series, commands: list[Series], step: float, rate: float | None, order: bool
    ) -> int | None:
        if order or len(states.rows) < 2:
            return int(np.argmin([len(series.rows) for series in commands]))
        periods = [answering_period(states, c, step, self._lead) or 0.0 for c in commands]
        if rate and math.isclose(rate * step, 1, rel_tol=0.05):
            periods = [period * (period < 1.5 * step) for period in periods]
        return int(np.argmax(periods)) if any(periods) else None

    def _ticks(self, states: Series, commands: list[Series]) -> tuple[Series, Array | None]:
        """Return the states that begin a period, and the pacer's last answer to each."""
        if self._pacer is None:
            return states, None
        answers = commands[self._pacer]
        places = answered(states.arrived, answers.arrived, self._lead)
        last = (np.diff(places, append=len(states.rows)) > 0) & (places >= 0)
        return states.only(places[last]), answers.values[last]

    def _commands(
        self, ticks: Series, commands: list[Series], prompt: bool, by_stamps: bool
    ) -> Array:
        def times(series: Series) -> Array:
            return series.steadied() if by_stamps and len(series.rows) else series.arrived

        U = np.zeros((len(ticks.rows), sum(len(topic.columns) for topic in self._inputs)))
        for i, (topic, hold) in enumerate(zip(self._inputs, self._holds, strict=True)):
            if i != self._pacer:
                means = hold.means(times(ticks), times(commands[i]), commands[i].values, prompt)
                U[:, np.subtract(topic.columns, 2 + self._n)] = means
        return U

    def _best_timing(self, ticks: Series, commands: list[Series]) -> tuple[bool, bool]:
        """Let the motion tell when the commands acted: jitter may be theirs or the recorder's."""
        timings = list(product((True, False), (False, True)))
        X = ticks.values
        options = [self._commands(ticks, commands, *timing)[:-1] for timing in timings]
        known = np.isfinite(options).all(axis=(0, 2))
        misfits = [
            misfit(np.column_stack((np.ones(len(U)), X[:-1], U))[known], np.diff(X, axis=0)[known])
            for U in options
        ]
        best = int(np.argmin(misfits))
        return timings[best if misfits[best] < misfits[0] - DECISIVE else 0]
