"""Arrays in the cells of a text file, as Python, NumPy, JSON and databases print them."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from .header import MAX_COLUMNS, Header
from .numbers import is_missing, readings
from .text import LineError

Row = tuple[int, list[str]]

_ARRAY = re.compile(
    r"\s*(?:(?:array|tensor)\((?:'\w', *)?(?P<call>\[.*\])[^\]]*\)|(?P<bare>[\[({].*[\])}]))\s*",
    re.S,
)
_NEGATIVE = re.compile(r"\s*\([\d.]+\)\s*")  # as spreadsheets may write it
_PUNCTUATION = re.compile(r"np\.\w+|[\[\](){},;]")
_UNQUOTED = re.compile(r'"[^"]*"?|((?<![^\s,;|])[\[(][^"\[\]()]*\d[^"\[\]()]*[\])](?![^\s,;|]))')


def quoted(lines: Iterable[str]) -> Iterator[str]:
    """Put quotes around bare arrays, whose commas or spaces would otherwise part cells."""
    for line in lines:
        if "[" in line or "(" in line:
            line = _UNQUOTED.sub(lambda found: f'"{found[1]}"' if found[1] else found[0], line)
        yield line


def elements(cell: str) -> list[str] | None:
    """The entries of an array, or None if the cell is none."""
    if not (found := _ARRAY.fullmatch(cell)) or _NEGATIVE.fullmatch(cell):
        return None
    return _PUNCTUATION.sub(" ", found["call"] or found["bare"]).split()


def widths(rows: Iterable[list[str]]) -> dict[int, int]:
    """The length of the first array of numbers in each column that has one."""
    found: dict[int, int] = {}
    for row in rows:
        for place, cell in enumerate(row):
            entries = None if place in found else elements(cell)
            if entries and (readings(entries[0]) or is_missing(entries[0])):
                found[place] = len(entries)
    return found


def spread_header(header: Header, sizes: dict[int, int]) -> Header:
    """Give each entry of an array its own column, name[0], name[1] and so on."""
    if sum(sizes.values()) > MAX_COLUMNS:
        raise LineError(header.line + 1, f"more than {MAX_COLUMNS:,} numbers; save one per line")
    names = list(header.names)
    for place in sorted((place for place in sizes if place < len(names)), reverse=True):
        names[place : place + 1] = [f"{names[place]}[{i}]" for i in range(sizes[place])]
    return replace(header, names=names)


def spread_rows(rows: Iterable[Row], sizes: dict[int, int]) -> Iterator[Row]:
    """Do the same to the rows. A cell that does not fit is repeated, to be named if it is read."""
    places = sorted(sizes, reverse=True)
    for line, row in rows:
        for place in places:
            if place < len(row):
                cell, size = row[place], sizes[place]
                entries = elements(cell)
                if entries is None or len(entries) != size or "..." in entries:
                    entries = ["" if entries == [] or is_missing(cell) else _misfit(cell)] * size
                row[place : place + 1] = entries
        yield line, row


def _misfit(cell: str) -> str:
    """A lone number must not pass for every entry."""
    return cell if elements(cell) else f"[{cell}]"
