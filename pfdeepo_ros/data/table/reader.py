"""From a file of any supported format to blocks of numbers."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ..errors import LogError
from . import columnar, delimited
from .block import Block
from .header import Header


def read_table(
    path: Path,
    columns: Sequence[str],
    *,
    time: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Block]:
    """Read the named columns in file order, in blocks whose size depends only on their number.

    A number that is no column's name counts them from 1. `time` names the time column: None
    finds it by its usual names, and "none" says there is none. `encoding` and `decimal` settle
    what a text file leaves open. `progress` is told the share of the file read. Whatever cannot be
    read with certainty raises LogError during iteration.
    """
    if not columns:
        raise LogError(f"{path}: no columns were given; name at least one")
    if decimal not in (None, ".", ","):
        raise LogError(f"{path}: --decimal must be a point or a comma, not {decimal!r}")
    if columnar.is_columnar(path):
        blocks = columnar.read_blocks(path, columns, time)
    else:
        blocks = delimited.read_blocks(path, columns, time, encoding, decimal)
    for block, share in blocks:
        if progress:
            progress(share)
        yield block
    if progress:
        progress(1.0)


def read_header(path: Path, names: Sequence[str], encoding: str | None = None) -> Header:
    """Return a table's columns. In a text file, that is the line nearest to having these names."""
    if columnar.is_columnar(path):
        return columnar.read_header(path)
    return delimited.read_header(path, names, encoding)
