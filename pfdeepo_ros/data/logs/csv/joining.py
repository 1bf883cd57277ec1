"""Several tables as one, such as the file per topic that PX4's `ulog2csv` writes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.table import Block
from pfdeepo_ros.data.table.reader import read_header


def share_out(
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
            choices = " or ".join(f"{path.stem}:{column}" for path in owners)
            raise LogError(f"{name!r} is in more than one file; write {choices}")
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
        yield replace(leader, times=table[:, 0], values=table[:, 1:])
    if max(start for start, _ in spans.values()) > min(end for _, end in spans.values()):
        raise LogError(
            f"the times of {' and '.join(map(str, files))} do not overlap; "
            "give files of one run, timed by one clock"
        )
