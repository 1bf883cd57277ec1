"""Transitions from the columns of one table, or of several."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs.alignment import align
from pfdeepo_ros.data.logs.csv.joining import join, share_out
from pfdeepo_ros.data.logs.evidence import usual_step
from pfdeepo_ros.data.logs.rows import link
from pfdeepo_ros.data.logs.transitions import Batch, Log
from pfdeepo_ros.data.logs.windows import opening
from pfdeepo_ros.data.table import Block, read_table


def read_csv(
    log: Log,
    paths: Sequence[Path],
    rate: float | None,
    progress: Callable[[float], None] | None,
    **options: Any,
) -> Iterator[Batch]:
    """Read rows as consecutive samples, or as messages if each fills only some of the columns."""
    shares = share_out(paths, [*log.states, *log.inputs], options["encoding"])
    files: dict[Path, tuple[list[int], Iterator[Block]]] = {}
    for path, columns in shares.items():
        names = list(columns.values())
        blocks = read_table(path, names, progress=None if files else progress, **options)
        files[path] = list(columns), _none_empty(path, names, blocks)
    blocks = join(files) if len(files) > 1 else next(iter(files.values()))[1]

    first = next(blocks)
    scale = 1e-6 if _is_from_px4(first, rate) else 1.0
    log.timed = first.timed or scale != 1
    if scale != 1:
        log.notes.append("`timestamp` was assumed to be in microseconds, as in PX4's logs")
    head, tables = opening(_with_times(chain([first], blocks), scale))
    assert head is not None
    if first.times is not None and _holds_messages(head):
        messages = (table[np.isfinite(table[:, 0])] for table in tables)
        stamped = (np.column_stack((m[:, 0], m[:, 0], m[:, 2:])) for m in messages)
        tables = align(log, stamped, rate)
    yield from link(log, tables, trust_order=first.times is None)


def _none_empty(path: Path, names: Sequence[str], blocks: Iterable[Block]) -> Iterator[Block]:
    filled = np.zeros(len(names), dtype=bool)
    for block in blocks:
        filled |= np.isfinite(block.values).any(axis=0)
        yield block
    if empty := [repr(name) for name, seen in zip(names, filled, strict=True) if not seen]:
        which = f"columns {', '.join(empty)} are" if empty[1:] else f"column {empty[0]} is"
        raise LogError(f"{path}: the {which} empty in every row; name another, or export it again")


def _is_from_px4(block: Block, rate: float | None) -> bool:
    """Tell whether a bare `timestamp` counts microseconds: in no other unit is its step likely."""
    if block.timed or block.times is None or block.clock not in ("timestamp", "timestamp_sample"):
        return False
    times = block.times[np.isfinite(block.values[:, 0])]
    step = usual_step(times) or 0.0
    if np.any(times % 1 > 0) or not 1e6 <= block.origin < 4e15:
        return False
    if rate:
        return math.isclose(rate * step, 1e6, rel_tol=0.05)
    # A slow logger counts 1,000 or 2,000 milliseconds a step, or from a date that is near 1e12.
    return 2200 < step < 5e5 and not 1e12 <= block.origin < 4e12


def _with_times(blocks: Iterable[Block], scale: float) -> Iterator[Array]:
    """Yield rows of [time, 0, values…], which are numbered if the table has no time."""
    count = 0
    for block in blocks:
        numbers = count + np.arange(len(block.values))
        count += len(numbers)
        times = numbers if block.times is None else scale * block.times
        yield np.column_stack((times, 0 * numbers, block.values))


def _holds_messages(rows: Array) -> bool:
    """Tell empty cells that belong to another topic's row from samples that have a hole."""
    filled = np.isfinite(rows[:, 2:])
    partial = ~filled.all(axis=1)
    period = usual_step(rows[filled[:, filled.sum(axis=0).argmax()], 0])
    if period is None or not partial.any():
        return False
    close = np.abs(np.diff(rows[:, 0])) < 0.6 * period
    between = np.r_[close, False] | np.r_[False, close]
    begun = filled[filled.argmax(axis=0).max() :]
    return bool(between[partial].mean() > 0.5 or begun.mean(axis=0).min() < 0.6)
