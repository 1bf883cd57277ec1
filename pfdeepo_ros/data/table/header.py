"""Find the header, its delimiter and the columns asked for."""

import csv
import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, product
from typing import TYPE_CHECKING

from .numbers import is_missing, readings
from .text import MAX_LINE, LineError, fold
from .times import fraction_unit, time_rank

if TYPE_CHECKING:
    from _csv import Reader

MAX_COLUMNS = 20_000
MAX_TITLE_LINES = 500
_DELIMITERS = "\t;,| "  # least likely within a name first
_BRACKETS = re.compile(r"\[[^][()\"]*\]|\([^][()\"]*\)")
_HIDDEN = "\uffff"  # a Unicode noncharacter, which no text contains
_UNNAMED = "(no name)"
_ENTRY = re.compile(r"(.*\S)\[([^\[\]]+)\]")
_EPISODES = ("episode_index", "episode", "episode_id")


def split(lines: Iterable[str], delimiter: str) -> "Reader":
    """The cells of each row. A space stands for any run of white space."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


@dataclass(frozen=True)
class Header:
    """A line, read as the names of the columns."""

    line: int
    delimiter: str
    names: list[str]

    def has(self, name: str) -> bool:
        """Whether a column is so named."""
        return fold(name) in map(fold, self.names)

    def label(self, place: int) -> str:
        """A column as a message names it."""
        return str(place + 1) if self.names[place] == _UNNAMED else repr(self.names[place])

    def find(self, name: str) -> int:
        """The place of a column. An exact match goes before one that differs in case or spaces."""
        found = [i for i, other in enumerate(self.names) if other == name.strip()]
        found = found or [i for i, other in enumerate(self.names) if fold(other) == fold(name)]
        if not found and name.strip().isdecimal() and 0 < int(name) <= len(self.names):
            return int(name) - 1
        if len(found) > 1:
            places = " and ".join(str(i + 1) for i in found[:5])
            raise LineError(self.line, f"columns {places} are each named {name!r}; rename one")
        if not found:
            raise LineError(max(self.line, 1), self.absence(name))
        return found[0]

    def find_all(self, names: Sequence[str]) -> list[int]:
        """The places of columns, such that different names have different places."""
        places = [self.find(name) for name in names]
        taken: dict[int, str] = {}
        for name, place in zip(names, places, strict=True):
            if taken.setdefault(place, name) != name:
                cause = f"{taken[place]!r} and {name!r} both name column {place + 1}; correct one"
                raise LineError(self.line, cause)
        return places

    def expand(self, name: str) -> list[str]:
        """The columns that a name stands for: an array's entries, or `a[1]` or `a[0:3]` of them."""
        stem, key = _stem_and_key(name)
        entries = {
            k: other for other in self.names for s, k in [_stem_and_key(other)] if k and s == stem
        }
        if self.has(name) or not (entries or self.has(stem)):
            return [name]
        found = list(entries.values()) or [stem]
        if span := re.fullmatch(r"(-?\d+)?:(-?\d+)?", key):
            found = found[int(span[1] or 0) : int(span[2] or len(found))]
        elif key.isdecimal():
            found = [] if any(map(str.isdecimal, entries)) else found[int(key) :][:1]
        elif key:  # LeRobot calls the joint elbow main_elbow or elbow.pos
            found = [v for k, v in entries.items() if key in (k[5:] * (k[:5] == "main_"), k[:-4])]
        return found or [name]

    def find_episode(self, taken: Sequence[int]) -> int | None:
        """The place of the column that numbers the runs of a log, if there is one."""
        places = (
            i for name in _EPISODES for i, n in enumerate(self.names) if fold(n) == fold(name)
        )
        return next((place for place in places if place not in taken), None)

    def time_unit(self, name: str) -> str:
        """The unit that the table's layout implies for its time column: LeRobot's is seconds."""
        return "s" * (name == "timestamp" and self.has("frame_index") and self.has(_EPISODES[0]))

    def find_time(self, taken: Sequence[int], given: str | None = None) -> int | None:
        """The place of the time column: the one given, or else that with the most usual name."""
        if given:
            return None if given.lower() == "none" else self.find(given)
        ranks = {
            place: rank
            for place, name in enumerate(self.names)
            if (rank := time_rank(name)) is not None and place not in taken
        }
        surest = min(ranks.values(), default=None)
        found = [place for place, rank in ranks.items() if rank == surest]
        names = [self.names[place] for place in found[:5]]  # stamp_nanosec is no rival of stamp_sec
        found = [i for i in found if not any(fraction_unit(n, self.names[i]) for n in names)]
        if len(found) > 1:
            choices = " or ".join(repr(self.names[place]) for place in found[:5])
            raise LineError(self.line, f"the time may be {choices}; choose with --time")
        return found[0] if found else None

    def absence(self, name: str) -> str:
        """Say that there is no such column, and what there is."""
        if name.strip().isdecimal():
            return f"no column {name}; they are numbered from 1 to {len(self.names)}"
        names = {fold(other): other[:80] for other in self.names if other}
        if all(readings(other) for other in names.values()):
            return f"no header names the column {name!r}; give its number, counted from 1"
        nearest = difflib.get_close_matches(fold(name), names, n=1, cutoff=0.4)
        listed = ", ".join(map(repr, islice(names.values(), 30)))
        return (
            f"no column {name!r}"
            + (f" (the nearest is {names[nearest[0]]!r})" if nearest else "")
            + f"; choose among {listed}"
            + (f" and {len(names) - 30} more" if len(names) > 30 else "")
            + (
                ""
                if listed.isascii() or not self.delimiter
                else "; if these look garbled, give --encoding"
            )
        )


def _stem_and_key(name: str) -> tuple[str, str]:
    found = _ENTRY.fullmatch(name.strip())
    return (fold(found[1]), found[2]) if found else (fold(name), "")


def _stem(name: str) -> str:
    return _stem_and_key(name)[0]


def _cells(line: str, delimiter: str) -> list[str]:
    """The cells of a line of names, in which a delimiter between brackets belongs to its name."""
    line = re.sub(r"^ *(#+ *|% +|// *)", "", line)
    line = _BRACKETS.sub(lambda inner: inner[0].replace(delimiter, _HIDDEN), line)
    try:
        cells = next(split([line], delimiter))
    except csv.Error:  # one huge cell, so not the delimiter
        return []
    return [cell.replace(_HIDDEN, delimiter).strip() for cell in cells[: MAX_COLUMNS + 1]]


def _has_number(line: str, delimiter: str, places: Sequence[int]) -> bool:
    cells = [] if line.startswith("#") else _cells(line, delimiter)
    return any(readings(cell) for place, cell in enumerate(cells) if place in places)


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a time."""
    return bool(readings(cell)) or (":" in cell and cell[0].isdigit())


def find_header(lines: Iterator[str], names: Sequence[str]) -> tuple[Header | None, Iterator[str]]:
    """The line that best names the columns, unless all are blank, and the lines below it."""
    head, size, delimiters = [], 0, _DELIMITERS
    filled: dict[int, str] = {}
    for number, line in enumerate(islice(lines, MAX_TITLE_LINES), start=1):
        head.append(line)
        if declared := re.match(r'"?sep=([^\w\n"])\W*$', line, re.I):
            delimiters = declared[1]
        elif line.strip():
            filled[number] = line
        if (size := size + len(line)) > 2 * MAX_LINE:
            break
    words = [name for name in names if not name.strip().isdecimal()]
    header = None if words else _by_place(filled, names, delimiters)
    header = header or _by_names(filled, words or names, delimiters)
    return header, chain(head[header.line if header else 0 :], lines)


def _by_names(lines: dict[int, str], names: Sequence[str], delimiters: str) -> Header | None:
    """Of the lines that name all columns, take the last above the data: a title may do so too."""
    wanted = set(map(_stem, names))
    best, best_score, places = None, (0, -1), list[int]()
    for number, line in lines.items():
        if best and places and _has_number(line, best.delimiter, places):
            break
        splits = {delimiter: _cells(line, delimiter) for delimiter in delimiters}
        hits = {d: len(wanted.intersection(map(_stem, cells))) for d, cells in splits.items()}
        delimiter = max(splits, key=lambda d: (hits[d], len(splits[d]) > 1))
        cells = splits[delimiter]
        if len(cells) > MAX_COLUMNS:
            raise LineError(number, f"more than {MAX_COLUMNS:,} columns; save one sample per line")
        score = hits[delimiter], sum(bool(cell) and not readings(cell) for cell in cells)
        if complete := hits[delimiter] == len(wanted):
            places = [i for i, cell in enumerate(cells) if _stem(cell) in wanted]
        if complete or score > best_score:
            best, best_score = Header(number, delimiter, cells), score
    return best


def _by_place(lines: dict[int, str], names: Sequence[str], delimiters: str) -> Header | None:
    """For numbered columns: the line above the first row of values, if it has their names."""
    rows = list(lines.items())
    for (i, (number, line)), delimiter in product(enumerate(rows), delimiters):
        cells = _cells(line, delimiter)
        values = sum(map(is_value, cells))
        words = sum(not is_missing(cell) for cell in cells) - values
        after = _cells(rows[min(i + 1, len(rows) - 1)][1], delimiter)
        if line.startswith("# ") or not 1 < len(cells) == len(after) or values <= words:
            continue
        if {name.strip() for name in names} <= set(cells) and len(set(cells)) == len(cells):
            return Header(number, delimiter, cells)  # columns that are named by numbers
        above = _cells(rows[i - 1][1], delimiter) if i else []
        named = len(above) == len(cells) and all(above[1:])
        return Header(number - 1, delimiter, above if named else [_UNNAMED] * len(cells))
    return None
