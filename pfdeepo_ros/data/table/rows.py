"""The rows below a header, each checked to line up with it."""

import csv
import re
from collections.abc import Iterator

from .header import Header, split
from .numbers import readings
from .text import LineError, Lines

_CUT_NUMBER = re.compile(r"\s*[-+]?([\d.,]+[eE][-+]?)?(?<=[-+eE])")
_OPEN_QUOTE = 'a quote (") opens a cell that runs on into the rows below; close or remove it'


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


def _ragged(cells: int, named: int, header: Header) -> str:
    if cells < named:
        mend = "complete or remove the line"
    elif header.delimiter == ",":
        mend = "if it has decimal commas or commas in text, quote them or save with semicolons"
    else:
        mend = "name every column, and quote text that holds the delimiter"
    source = f"the header on line {header.line} names" if header.line else "the first row has"
    return f"{cells} cells, but {source} {named} columns; {mend}"
