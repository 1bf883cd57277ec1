"""Transitions from one table, or from several that are joined by time.

`data.table` reads the cells. PX4's `ulog2csv`, for example, writes one file per topic.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs.alignment import align
from pfdeepo_ros.data.logs.rows import link
from pfdeepo_ros.data.logs.timing import usual_step
from pfdeepo_ros.data.logs.transitions import Batch, Log
from pfdeepo_ros.data.logs.units import Units, converted
from pfdeepo_ros.data.logs.windows import opening
from pfdeepo_ros.data.table import Block, read_header, read_table
from pfdeepo_ros.data.table.times import is_counter

_LEROBOT = "observation.state", "action"


def find_columns(
    paths: Sequence[Path],
    states: Sequence[str],
    inputs: Sequence[str],
    joints: Sequence[str],
    encoding: str | None,
) -> list[tuple[str, ...]]:
    """Return the states and the inputs, with arrays spread out. They default to LeRobot's."""
    asked = states or _LEROBOT[:1], inputs or _LEROBOT[1:]
    headers = []
    for path in paths:
        if path.is_file() or path.is_dir():  # a pipe can be read only once
            headers.append(read_header(path, [*asked[0], *asked[1]], encoding))

    def expand(name: str) -> list[str]:
        return next((found for h in headers if (found := h.expand(name)) != [name]), [name])

    def of_joints(name: str) -> list[str]:
        """Pick an array's entries by the joints' names, if it has them all."""
        entries = expand(name)
        chosen = [entry for joint in joints for entry in expand(f"{name}[{joint}]")]
        return chosen if chosen and set(chosen) <= set(entries) else entries

    found = [tuple(entry for name in names for entry in of_joints(name)) for names in asked]
    if not (states and inputs) and not all(any(h.has(f[0]) for h in headers) for f in found):
        raise LogError(f"{paths[0]}: name the columns to read, as in --states x1,x2 --inputs u")
    return found


def read_tables(
    log: Log,
    paths: Sequence[Path],
    rate: float | None,
    units: Units,
    progress: Callable[[float], None] | None,
    **options: Any,
) -> Iterator[Batch]:
    """Read rows as consecutive samples, or as messages if each fills only some of the columns."""
    shares = assign_columns(paths, [*log.states, *log.inputs], options["encoding"])
    files: dict[Path, tuple[list[int], Iterator[Block]]] = {}
    for path, columns in shares.items():
        names = list(columns.values())
        blocks = read_table(path, names, progress=None if files else progress, **options)
        files[path] = list(columns), _require_values(path, names, blocks)
    blocks = join(files) if len(files) > 1 else next(iter(files.values()))[1]

    first = next(blocks)
    scale = 1e-6 if _is_from_px4(first, rate) else 1.0
    log.timed = first.timed or scale != 1
    if scale != 1:
        log.notes.append("`timestamp` was assumed to be in microseconds, as in PX4's logs")
    log.clock = "" if is_counter(first.clock) else first.clock
    head, tables = opening(converted(log, _with_times(chain([first], blocks), scale), units))
    assert head is not None
    if first.times is not None and _holds_messages(head):
        messages = (table[np.isfinite(table[:, 0])] for table in tables)
        stamped = (np.column_stack((m[:, 0], m[:, 0], m[:, 2:])) for m in messages)
        yield from link(log, align(log, stamped, rate), rate=rate)
        return
    breaks: list[int] = []
    yield from link(log, _by_episode(tables, breaks), first.times is None, rate)
    if breaks:
        log.left_out["missing"] -= 2 * len(breaks)  # the steps to and from each empty row
        log.notes.append(f"the log has {len(breaks) + 1} episodes")


def _by_episode(tables: Iterable[Array], breaks: list[int]) -> Iterator[Array]:
    """Put an empty row between episodes, and make their times follow one another.

    Column 1 comes in as the episode, and goes out as 0. `breaks` gains an entry for each such row.
    """
    episode, end, shift = np.nan, np.nan, 0.0
    for table in tables:
        labels = np.r_[episode, table[:, 1]]  # an empty label continues the one above
        labels = labels[np.maximum.accumulate(np.isfinite(labels) * np.arange(len(labels)))]
        starts, episode = np.flatnonzero(np.abs(np.diff(labels)) > 0), labels[-1]
        for k, part in enumerate(np.split(table[:, 0], starts)):
            if len(times := part[np.isfinite(part)]):
                shift = max(shift, np.nan_to_num(end - times[0])) if k else shift
                part += shift
                end = times[-1] + shift
        table[:, 1] = 0
        breaks += starts.tolist()
        yield np.insert(table, starts, np.nan, axis=0) if len(starts) else table


def _require_values(path: Path, names: Sequence[str], blocks: Iterable[Block]) -> Iterator[Block]:
    filled = np.zeros(len(names), dtype=bool)
    for block in blocks:
        filled |= np.isfinite(block.values).any(axis=0)
        yield block
    if empty := [repr(name) for name, seen in zip(names, filled, strict=True) if not seen]:
        which = f"columns {', '.join(empty)} are" if empty[1:] else f"column {empty[0]} is"
        raise LogError(f"{path}: the {which} empty in every row; name another, or export it again")


def _is_from_px4(block: Block, rate: float | None) -> bool:
    """Tell whether a `timestamp` with no unit is in microseconds, from its step and its origin."""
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
    """Yield rows of [time, episode, values…], which are numbered if the table has no time."""
    count = 0
    for block in blocks:
        numbers = count + np.arange(len(block.values))
        count += len(numbers)
        times = numbers if block.times is None else scale * block.times
        episodes = 0 * numbers if block.episodes is None else block.episodes
        yield np.column_stack((times, episodes, block.values))


def _holds_messages(rows: Array) -> bool:
    """Tell whether cells are empty because each row is one topic's message, not from data loss."""
    filled = np.isfinite(rows[:, 2:])
    partial = ~filled.all(axis=1)
    period = usual_step(rows[filled[:, filled.sum(axis=0).argmax()], 0])
    if period is None or not partial.any():
        return False
    close = np.abs(np.diff(rows[:, 0])) < 0.6 * period
    between = np.r_[close, False] | np.r_[False, close]
    begun = filled[filled.argmax(axis=0).max() :]
    return bool(between[partial].mean() > 0.5 or begun.mean(axis=0).min() < 0.6)


def assign_columns(
    paths: Sequence[Path], names: Sequence[str], encoding: str | None
) -> dict[Path, dict[int, str]]:
    """Return the columns to read from each file, by their place in `names`.

    `file:column` picks a file by the end of its name. A bare number counts in the first file.
    """
    if len(paths) == 1:
        return {paths[0]: dict(enumerate(names))}
    shares: dict[Path, dict[int, str]] = {path: {} for path in paths}
    for place, name in enumerate(names):
        label, _, column = name.partition(":")
        owners = [p for p in paths if label in (str(p), p.name, p.stem)]
        owners = owners or [p for p in paths if p.stem.endswith(label)]
        if not (column and owners):
            column = name
            headers = {path: read_header(path, [name], encoding) for path in paths}
            owners = [path for path, header in headers.items() if header.has(name)]
            if name.isdecimal():
                owners = [paths[0]]
            if not owners:
                raise LogError("; and ".join(f"{p}: {h.absence(name)}" for p, h in headers.items()))
        if len(owners) > 1:
            choices = " or ".join(f"{path.stem}:{column}" for path in owners[:3])
            raise LogError(
                f"{name!r} is in more than one file; write {choices}. "
                "If the files are a dataset's episodes, give its folder"
            )
        shares[owners[0]][place] = column
    if unused := [path for path, columns in shares.items() if not columns]:
        raise LogError(
            f"{unused[0]} gives none of the columns; name one as {unused[0].stem}:COLUMN, "
            "or leave the file out"
        )
    return shares


def join(files: Mapping[Path, tuple[list[int], Iterator[Block]]]) -> Iterator[Block]:
    """Merge the files' rows by time. Each file fills its places, and leaves the others NaN."""
    firsts = {path: next(blocks) for path, (_, blocks) in files.items()}
    (leading, leader), width = next(iter(firsts.items())), sum(len(p) for p, _ in files.values())
    for path, first in firsts.items():
        if first.times is None:
            raise LogError(f"{path} has no time to be joined by; name its column with --time")
        if first.timed != leader.timed:
            raise LogError(
                f"the unit of time is known for only one of {leading} and {path}; "
                "give both time columns the same name, such as time_s"
            )

    def rows(path: Path) -> Iterator[Array]:
        places, blocks = files[path]
        latest = -np.inf
        for block in chain([firsts[path]], blocks):
            assert block.times is not None
            table = np.full((len(block.values), 1 + width), np.nan)
            table[:, 0] = block.times + float(block.origin - leader.origin)
            table[:, np.add(places, 1)] = block.values
            if len(table := table[np.isfinite(table[:, 0])]):
                if (np.diff(table[:, 0], prepend=latest) < 0).mean() > 0.01 or (
                    table[-1, 0] < latest
                ):
                    raise LogError(f"{path}: its time goes back, so it cannot be joined; sort it")
                table = table[np.argsort(table[:, 0], kind="stable")]
                latest = table[-1, 0]
                yield table

    sources = {path: rows(path) for path in files}
    waiting = {path: np.empty((0, 1 + width)) for path in files}
    spans: dict[Path, tuple[float, float]] = {}
    while sources:
        for path in [path for path in sources if not len(waiting[path])]:
            if (table := next(sources[path], None)) is None:
                del sources[path]
            else:
                waiting[path] = table
                spans[path] = spans.get(path, table[0])[0], table[-1, 0]
        horizon = min((waiting[path][-1, 0] for path in sources), default=np.inf)
        due = []
        for path, table in waiting.items():
            part, waiting[path] = np.split(table, [np.searchsorted(table[:, 0], horizon, "right")])
            due.append(part)
        # Rows of one time take turns among the files.
        turns = [np.arange(len(part)) - np.searchsorted(part[:, 0], part[:, 0]) for part in due]
        table = np.concatenate(due)
        table = table[np.lexsort((np.concatenate(turns), table[:, 0]))]
        yield replace(leader, times=table[:, 0], values=table[:, 1:], episodes=None)
    if max(start for start, _ in spans.values()) > min(end for _, end in spans.values()):
        raise LogError(
            f"the times of {' and '.join(map(str, files))} do not overlap; "
            "give files of one run, timed by one clock"
        )
