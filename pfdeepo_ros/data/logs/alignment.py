"""Rows of a state and its command, from messages that were recorded on separate topics."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.logs.commands import (
    ZeroOrderHold,
    divides_evenly,
    is_periodic,
    is_step_test,
    preceding_state,
    reply_period,
)
from pfdeepo_ros.data.logs.timing import best_inputs, is_quantised, usual_step
from pfdeepo_ros.data.logs.topics import States, Stream, coarse_tick, find_topics
from pfdeepo_ros.data.logs.transitions import Log
from pfdeepo_ros.data.logs.windows import opening, overlapping
from pfdeepo_ros.link.timing import JITTER

_MARGIN = 32  # the periods on either side that can affect a row


def align(
    log: Log, blocks: Iterable[Array], rate: float | None = None, trust_order: bool = False
) -> Iterator[Array]:
    """Turn blocks of messages into blocks of rows.

    If the states come at `rate`, each gets a row even if the commands are slower. With
    `trust_order`, each state that is followed by a command gets a row, whatever its timing.
    """
    head, blocks = opening(blocks)
    if head is None:
        return
    loop = _Loop(head, len(log.states), rate if log.timed else None, trust_order)
    log.notes += loop.notes
    log.left_out["late"] = 0  # always 0, but programs read this key
    held = head[:0]
    for block, own in overlapping(blocks, loop.margin):
        added = len(held)
        block = np.concatenate((held, block))
        yield loop.rows(block, slice(own.start + added, own.stop + added), log.left_out)
        held = loop.last_commands(block[: added + max(own.stop - loop.margin, 0)])


class _Timing(NamedTuple):
    """One hypothesis on when the commands acted. Jitter may be real, or only the recorder's."""

    immediate: bool
    """Whether the command that follows a state acts from that state on."""
    steady_states: bool
    steady_commands: bool


class _Loop:
    """The timing of the recorded control loop, as estimated from the start of the log."""

    def __init__(self, head: Array, n: int, rate: float | None, trust_order: bool) -> None:
        self._n = n
        self._tick = coarse_tick(head, range(2, 2 + n))
        self._states = States(find_topics(head, range(2, 2 + n), self._tick), head)
        self._inputs = find_topics(head, range(2 + n, head.shape[1]), self._tick)
        states, _ = self._states.assemble(head)
        commands = self._commands(head)
        self._lead = 0.0 if self._tick else JITTER * (usual_step(states.arrived) or 0.0)
        self._may_be_stale = not self._states.stamped and not is_quantised(states.values)
        self._periodic = [is_periodic(states, stream) for stream in commands]
        self._reply_topic: int | None = int(np.argmin([len(stream.rows) for stream in commands]))
        """The index of the command topic that replies to each state, if there is one."""
        if not trust_order and len(states.rows) > 1:
            self._reply_topic = self._find_reply_topic(states, commands, rate)
        for i, stream in enumerate(commands):
            self._periodic[i] &= i == self._reply_topic or not is_step_test(states, stream)

        ticks, _ = self._ticks(states, commands)
        self._downsampled = (usual_step(ticks.measured) or 0) > 1.5 * (
            usual_step(states.measured) or 0
        )
        timings = [_Timing(not a, b, c) for a, b, c in product((False, True), repeat=3)]
        if self._reply_topic is not None and len(commands) == 1:
            del timings[1:]  # each state has its reply, so the timing does not matter
        holds = [self._holds_for(ticks, commands, timing) for timing in timings]
        readings = [self._held(ticks, commands, *pair) for pair in zip(timings, holds, strict=True)]
        best = best_inputs(ticks.values, readings)
        self._timing, self._holds = timings[best], holds[best]
        self.margin = _MARGIN * math.ceil(
            np.median(np.diff(ticks.rows)) if ticks.rows[1:].size else 1
        )

    @property
    def notes(self) -> Iterator[str]:
        """The assumptions that the user should be told about."""
        if self._tick:
            yield "many messages have the same receive time, so their order in the log was used"
        if self._downsampled:
            yield "the commands' rate was used; to use the states' higher rate, give it as --rate"
        elif self._reply_topic is None and all(self._periodic):
            yield "commands and states are not in step, so the commands were averaged per period"
        elif self._reply_topic is None:
            yield "the commands are irregular, so each was assumed to hold until the next"

    def rows(self, block: Array, own: slice, left_out: Counter[str]) -> Array:
        """Return the rows whose states lie in the part `own` of a block."""
        states, repeats = self._states.assemble(block)
        left_out["repeated"] += int(((own.start <= repeats) & (repeats < own.stop)).sum())
        commands = self._commands(block)
        ticks, replies = self._ticks(states, commands)
        if not len(ticks.rows):
            return block[:0]
        U = self._held(ticks, commands, self._timing, self._holds)
        if self._reply_topic is not None:
            U[:, np.subtract(self._inputs[self._reply_topic].columns, 2 + self._n)] = replies
        same = np.r_[False, (ticks.values[1:] == ticks.values[:-1]).all(axis=1)]
        rows = np.column_stack((ticks.measured, same & self._may_be_stale, ticks.values, U))
        # A state with no command can only end a run.
        known = np.isfinite(U).all(axis=1)
        useful = known | np.r_[False, known[:-1]]
        return rows[useful & (own.start <= ticks.rows) & (ticks.rows < own.stop)]

    def last_commands(self, block: Array) -> Array:
        """Return the last message of each command topic, which may still hold in later blocks."""
        last = [stream.rows[-1:] for stream in self._commands(block)]
        messages: Array = block[np.unique(np.concatenate(last))]
        messages[:, 2 : 2 + self._n] = np.nan
        return messages

    def _commands(self, block: Array) -> list[Stream]:
        return [topic.messages(block) for topic in self._inputs]

    def _find_reply_topic(
        self, states: Stream, commands: list[Stream], rate: float | None
    ) -> int | None:
        step = usual_step(states.measured) or 1.0

        def may_set_period(stream: Stream, period: float) -> bool:
            if period < 1.5 * step:
                return True
            if rate:
                return not math.isclose(rate * step, 1, rel_tol=0.05)
            return divides_evenly(period / step) and not is_step_test(states, stream)

        periods = {
            i: period
            for i in np.flatnonzero(self._periodic).tolist()
            if (period := reply_period(states, commands[i], step, self._lead))
            and may_set_period(commands[i], period)
        }
        return max(periods, key=periods.__getitem__, default=None)

    def _ticks(self, states: Stream, commands: list[Stream]) -> tuple[Stream, Array | None]:
        """Return the states that begin a period, and the reply topic's last command for each."""
        if self._reply_topic is None:
            return states, None
        replies = commands[self._reply_topic]
        places = preceding_state(states.arrived, replies.arrived, self._lead)
        last = (np.diff(places, append=len(states.rows)) > 0) & (places >= 0)
        return states.only(places[last]), replies.values[last]

    def _clocks(
        self, ticks: Stream, commands: list[Stream], timing: _Timing
    ) -> Iterator[tuple[Array, Array]]:
        """Yield, for each command topic, the times of the ticks and of its messages."""
        start = ticks.without_jitter(True) if timing.steady_states else ticks.arrived
        for stream, periodic in zip(commands, self._periodic, strict=True):
            yield (
                start,
                stream.without_jitter(periodic) if timing.steady_commands else stream.arrived,
            )

    def _holds_for(
        self, ticks: Stream, commands: list[Stream], timing: _Timing
    ) -> list[ZeroOrderHold]:
        clocks = zip(self._clocks(ticks, commands, timing), self._periodic, strict=True)
        return [ZeroOrderHold.of(*times, periodic) for times, periodic in clocks]

    def _held(
        self, ticks: Stream, commands: list[Stream], timing: _Timing, holds: list[ZeroOrderHold]
    ) -> Array:
        """Return the mean command after each tick, with zeros in the reply topic's columns."""
        U = np.zeros((len(ticks.rows), sum(len(topic.columns) for topic in self._inputs)))
        if self._reply_topic is None or len(commands) > 1:
            for i, times in enumerate(self._clocks(ticks, commands, timing)):
                if i != self._reply_topic:
                    means = holds[i].means(*times, commands[i].values, timing.immediate)
                    U[:, np.subtract(self._inputs[i].columns, 2 + self._n)] = means
        return U
