"""Transitions from states and commands that were recorded as separate streams."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np

from pfdeepo_ros.data.logs.transitions import Batch, Log, usual_step
from pfdeepo_ros.link.assembler import Sample
from pfdeepo_ros.link.timing import JITTER, Cadence, Chain, Tick

Event = tuple[bool, Sample]
"""Whether it is a command, and its values, in order of arrival."""

_BATCH = 8192
_LOOK_AHEAD = 500


def align(log: Log, events: Iterable[Event], trust_order: bool = False) -> Iterator[Batch]:
    """Pair each command with the state that it answered, and link the pairs as the node does."""
    ticks = pair(events)
    first = list(islice(ticks, _LOOK_AHEAD))
    if (period := usual_step([tick.measured for tick, _ in first])) is None:
        return
    log.period = None if trust_order else period
    links = Chain(period, log.delay, "lockstep" if trust_order else "timer", fixed=True)
    links.left_out = log.left_out
    found = (
        (tick.measured - period - first[0][0].measured, *transition)
        for tick, interval in chain(first, ticks)
        if (transition := links.link(tick, interval))
    )
    while rows := list(islice(found, _BATCH)):
        yield Batch(*map(np.array, zip(*rows, strict=True)))


def pair(events: Iterable[Event]) -> Iterator[tuple[Tick, float]]:
    """Yield each answered state with its last new command, and the interval between states."""
    answered: Sample | None = None
    tick: Tick | None = None
    cadence = Cadence(np.inf)
    for state, command in _answers(events, cadence):
        if tick and state is not answered:
            yield tick, cadence.interval
        if not tick or state is not answered or not np.array_equal(tick.u, command.x):
            sent = state.measured + command.arrived - state.arrived
            answered, tick = state, Tick(state.x, command.x, state.measured, sent, state.stamped)
    if tick:
        yield tick, cadence.interval


def _answers(events: Iterable[Event], cadence: Cadence) -> Iterator[tuple[Sample, Sample]]:
    """Yield each command with the latest state before it."""
    latest: Sample | None = None
    waiting: deque[Sample] = deque(maxlen=1024)
    for is_command, sample in events:
        if is_command:
            waiting.append(sample)
            continue
        cadence.note(sample.measured)
        # A recorder may hear a prompt answer just before the state that caused it.
        lead = JITTER * min(cadence.interval, sample.arrived - latest.arrived) if latest else 0.0
        while waiting and waiting[0].arrived < sample.arrived - lead:
            command = waiting.popleft()
            if latest:
                yield latest, command
        latest = sample
    if latest:
        yield from ((latest, command) for command in waiting)
