"""From a CSV file to blocks of numbers."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from ..errors import LogError
from . import cells
from .block import Block, block_rows
from .formats import foreign_format
from .header import Header, find_header, is_value, split
from .numbers import CellError, Numbers, is_missing, readings
from .text import LineError, Lines, choose_encoding
from .times import Clock, fraction_unit, is_fraction

_HEAD_BYTES, _HEAD_CELLS = 1 << 18, 50_000
_ARRAY_ROWS = 200
"""A column is taken to hold arrays if it has one within so many rows."""
_CUT_NUMBER = re.compile(r"\s*[-+]?([\d.,]+[eE][-+]?)?(?<=[-+eE])")
_OPEN_QUOTE = 'a quote (") opens a cell that runs on into the rows below; close or remove it'


def read_blocks(
    path: Path, columns: Sequence[str], time: str | None, encoding: str | None, decimal: str | None
) -> Iterator[tuple[Block, float]]:
    """Yield each block, and the share read."""
    names = [*columns, time] if time and time.lower() != "none" else columns
    with _open(path, names, encoding) as (header, rows, share):
        places = header.find_all(columns)
        clock = header.find_time(places, time)
        for block in _blocks(header, rows, places, clock, Numbers(decimal, header.delimiter)):
            yield block, share()


def read_header(path: Path, names: Sequence[str], encoding: str | None = None) -> Header:
    """Return the line of a file that comes nearest to naming some columns."""
    with _open(path, names, encoding) as (header, _, _):
        return header


@contextmanager
def _open(
    path: Path, names: Sequence[str], encoding: str | None
) -> Iterator[tuple[Header, Iterator[tuple[int, list[str]]], Callable[[], float]]]:
    """Give a file's header, its rows and the share read, and name the file in any fault."""
    try:
        "".encode(encoding or "utf-8")
    except (LookupError, UnicodeError):
        raise LogError(f"{path}: unknown --encoding {encoding!r}; try utf-8 or cp1252") from None
    try:
        with io.BufferedReader(io.FileIO(path), _HEAD_BYTES) as file:
            size = path.stat().st_size  # 0 for a pipe
            if fault := foreign_format(file.peek()[:512]):
                raise LogError(f"{path}: {fault}")
            encoding = choose_encoding(file.peek(), encoding, names)
            text = Lines(io.TextIOWrapper(file, encoding, errors="replace"))
            header, body = find_header(iter(text), names)
            if header is None:
                raise LogError(f"{path}: the file is empty; give a log with a header and rows")
            yield *_spread(header, body, text), lambda: size and min(file.tell() / size, 1)
    except LineError as error:
        raise LogError(f"{path}, {error}") from None
    except UnicodeError as error:
        raise LogError(f"{path}: not {encoding} text ({error}); give another --encoding") from None
    except OSError as error:
        raise LogError(f"{path}: {error.strerror}; give the path of a readable CSV file") from error


def _spread(header: Header, body: Iterator[str], text: Lines) -> tuple[Header, Iterator[cells.Row]]:
    """The header and the rows, with a column for each entry of an array."""
    lines = list(islice(body, min(_ARRAY_ROWS, 1 + _HEAD_CELLS // len(header.names))))
    sizes: dict[int, int] = {}
    with suppress(csv.Error):  # reading the rows will report it
        rows = split(cells.quoted(lines), header.delimiter)
        sizes = cells.widths(row for row in rows if len(row) >= len(header.names) - 1)
    if not sizes:
        return header, read_rows(header, chain(lines, body), text)
    whole = read_rows(header, cells.quoted(chain(lines, body)), text)
    return cells.spread_header(header, sizes), cells.spread_rows(whole, sizes)


def _are_units(row: Sequence[str]) -> bool:
    """Whether the cells of a row are words, with no number or time among them."""
    filled = [cell for cell in row if not is_missing(cell)]
    has_word = any(not any(map(str.isdigit, cell)) for cell in filled)
    return has_word and not any(map(is_value, filled))


def _fraction(
    header: Header, rows: list[list[str]], picked: list[int], numbers: Numbers
) -> tuple[int, float]:
    """The column with the fraction of the last picked one's seconds, and its count in a second."""
    for place, name in enumerate(header.names):
        unit = fraction_unit(header.names[picked[-1]], name)
        if (unit or place == picked[-1] + 1) and place not in picked:
            with suppress(CellError, IndexError):
                seconds, parts = (numbers.read([r[i] for r in rows]) for i in (picked[-1], place))
                if is_fraction(seconds, parts, unit):
                    return place, unit or 1e9
    return 0, 0.0


def _blocks(
    header: Header,
    rows: Iterator[tuple[int, list[str]]],
    places: list[int],
    time_place: int | None,
    numbers: Numbers,
) -> Iterator[Block]:
    picked = places if time_place is None else [*places, time_place]
    first, units = next(rows, None), [""] * len(header.names)
    if first and _are_units([first[1][place] for place in picked]):
        units = first[1]
        first = next(rows, None)
    if first is None:
        raise LineError(header.line, "no rows follow the header; give a log with samples")
    head = [first, *islice(rows, _HEAD_CELLS // len(header.names))]
    rows = chain(head, rows)
    readers: list[Callable[[Sequence[str]], NDArray[np.float64]]] = [numbers.read] * len(places)
    clock, fraction = None, 0.0
    if time_place is not None:
        numbers.learn(row[place] for _, row in head for place in picked)
        name = header.names[time_place]
        beside, fraction = _fraction(header, [row for _, row in head], picked, numbers)
        clock = Clock(
            name, "s" if fraction else header.time_unit(name) or units[time_place], numbers
        )
        readers += [clock.read] + [numbers.read] * bool(fraction)
        picked += [beside] * bool(fraction)
    if (episode_place := header.find_episode(picked)) is not None:
        picked, readers = [*picked, episode_place], [*readers, _labels]

    # With a single index, itemgetter would give a cell and not a sequence of cells.
    pick = itemgetter(*picked) if picked[1:] else itemgetter(slice(picked[0], picked[0] + 1))
    while True:
        lines, texts = list[int](), list[str]()
        for line, row in islice(rows, block_rows(len(places))):
            lines.append(line)
            texts += pick(row)
        if not lines:
            return
        numbers.learn(texts)
        arrays = []
        for offset, (place, read) in enumerate(zip(picked, readers, strict=True)):
            column = texts[offset :: len(picked)]
            try:
                arrays.append(read(column))
            except CellError as error:
                line = lines[column.index(error.cell)]
                raise LineError(line, f"in column {header.label(place)}, {error}") from None
        episodes = None if episode_place is None else arrays.pop()
        if clock is None:
            yield Block(None, np.column_stack(arrays), timed=False, episodes=episodes)
        else:
            times = arrays.pop() / fraction + arrays.pop() if fraction else arrays.pop()
            yield Block(times, np.column_stack(arrays), clock.timed, name, clock.origin, episodes)


def _labels(column: Sequence[str]) -> NDArray[np.float64]:
    """A number for each text, since an episode may have a name. An empty cell gives NaN."""
    return np.array([crc32(cell.encode()) if cell else np.nan for cell in column], dtype=np.float64)


def read_rows(header: Header, body: Iterator[str], text: Lines) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row that is not blank, a comment or cut short."""
    delimiter = header.delimiter
    named = max(place for place, name in enumerate(header.names, start=1) if name)
    usual = 0  # the width of the first row: rows may end in a delimiter where the header does not
    reader = split(body, delimiter)
    end = header.line
    try:
        for row in reader:
            line, end = end + 1, header.line + reader.line_num
            if end > line:
                inner = (part for cell in row for part in cell.split("\n")[1:])
                if any(part.count(delimiter) >= named - 1 for part in inner):
                    raise LineError(line, _OPEN_QUOTE)
            if not (row and row[0][:1].isalnum()) and _is_filler(row, named):
                continue
            if line == text.unterminated and (len(row) < usual or _CUT_NUMBER.fullmatch(row[-1])):
                return
            usual = usual or len(row)
            if len(row) != named and not _lines_up(row, named, len(header.names), usual):
                raise LineError(line, _ragged(len(row), named, header))
            yield line, row
    except csv.Error:
        huge = f"a cell has more than {csv.field_size_limit():,} characters; remove it"
        spans = header.line + reader.line_num > end + 1
        raise LineError(end + 1, _OPEN_QUOTE if spans else huge) from None


def _is_filler(row: list[str], named: int) -> bool:
    """Whether a row is blank or a comment, which a row that starts with #N/A is not."""
    if row and row[0].startswith("#"):
        return row[0][:2] in ("#", "# ") or len(row) < named
    return not "".join(row).strip()


def _lines_up(row: list[str], named: int, width: int, usual: int) -> bool:
    """Whether a row only adds the usual trailing delimiters, or notes under unnamed columns."""
    if len(row) < named or len(row) > max(width, usual):
        return False
    if not any(row[named:]):
        return True
    return not "".join(row[width:]).strip() and not any(map(readings, row[named:width]))


def _ragged(count: int, named: int, header: Header) -> str:
    if count < named:
        advice = "complete or remove the line"
    elif header.delimiter == ",":
        advice = "if it has decimal commas or commas in text, quote them or save with semicolons"
    else:
        advice = "name every column, and quote text that holds the delimiter"
    source = f"the header on line {header.line} names" if header.line else "the first row has"
    return f"{count} cells, but {source} {named} columns; {advice}"
