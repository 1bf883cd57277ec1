"""Transitions from the rows of a table."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs.alignment import Event, align
from pfdeepo_ros.data.logs.transitions import Batch, Log, usual_step
from pfdeepo_ros.data.table import Block
from pfdeepo_ros.link.assembler import Assembler
from pfdeepo_ros.link.fields import Field


def transitions(log: Log, blocks: Iterator[Block]) -> Iterator[Batch]:
    """Read rows as consecutive samples, or as messages if each fills only some of the columns."""
    first = next(blocks)
    log.timed, blocks = first.timed, chain([first], blocks)
    filled = np.isfinite(first.values)
    complete: Array = filled.all(axis=1)
    sparse = (complete[1:] & complete[:-1]).sum() < 0.2 * filled.sum(axis=0).min()
    if first.times is not None and sparse:
        yield from align(log, _messages(log, blocks, filled))
        return
    if first.times is not None and len(first.times) > 1:
        log.period = usual_step(first.times)
        if log.period is None:
            raise LogError(
                f"{log.path}: the time column never advances; "
                "sort the rows, name another with --time, or give --time none"
            )
    yield from _consecutive(log, blocks)


def _consecutive(log: Log, blocks: Iterable[Block]) -> Iterator[Batch]:
    n, lags, count = len(log.states), log.delay + 1, 0
    # The last rows of each block open the next; before the first block they are unknown.
    times, values = np.full(lags, np.nan), np.full((lags, n + len(log.inputs)), np.nan)
    for block in blocks:
        numbers = count + np.arange(len(block.values))
        times = np.concatenate((times[-lags:], numbers if block.times is None else block.times))
        values = np.concatenate((values[-lags:], block.values))
        X, U = values[:, :n], values[:, n:]

        step = np.diff(times) / (log.period or 1)
        known = np.isfinite(X).all(axis=1)
        faults = {
            "missing": ~(known[:-1] & known[1:] & np.isfinite(U[:-1]).all(axis=1)) | np.isnan(step),
            "disorder": step < 0,
            "repeated": step < 0.5,
            "skipped": step > 1.5,
        }
        good = np.ones(len(step), dtype=bool)
        new = np.arange(len(step)) >= lags - bool(count)
        for cause, broken in faults.items():
            log.left_out[cause] += int((good & broken & new).sum())
            good &= ~broken
        count += len(block.values)

        k = np.flatnonzero(good & new)
        k = k[good[k[:, None] - np.arange(lags)].all(axis=1)]  # unbroken since the command left
        yield Batch(times[k], X[k], U[k - log.delay], X[k + 1])


def _messages(log: Log, blocks: Iterable[Block], filled: Array) -> Iterator[Event]:
    """Take columns that are filled together for a topic, as in PlotJuggler's export."""
    n, size = len(log.states), filled.shape[1]
    topics = []
    for is_command, columns in ((False, range(n)), (True, range(n, size))):
        leaders = [next(c for c in columns if _together(filled, c, column)) for column in columns]
        assembler = Assembler([Field("", str(leader), (), False) for leader in leaders], 1.0)
        for leader in dict.fromkeys(leaders):
            members = [c for c, theirs in zip(columns, leaders, strict=True) if theirs == leader]
            topics.append((is_command, assembler, str(leader), members))

    for block in blocks:
        assert block.times is not None
        known = np.isfinite(block.values) & np.isfinite(block.times)[:, None]
        present = np.column_stack([known[:, members].all(axis=1) for *_, members in topics])
        partly = np.column_stack([known[:, members].any(axis=1) for *_, members in topics])
        log.left_out["missing"] += int((partly & ~present).sum())
        times, rows = block.times.tolist(), block.values.tolist()
        for row, topic in np.argwhere(present).tolist():
            is_command, assembler, name, members = topics[topic]
            if sample := assembler.offer(name, [rows[row][c] for c in members], None, times[row]):
                yield is_command, sample


def _together(filled: Array, a: int, b: int) -> bool:
    return bool((filled[:, a] & filled[:, b]).sum() >= 0.9 * (filled[:, a] | filled[:, b]).sum())
