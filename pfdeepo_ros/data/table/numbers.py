"""From cells to floats, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

_MISSING = re.compile(
    r"|[-+]?(nan(\(\w*\))?|inf|infinity|∞)|#?n/?a|<na>|nat|null|none|#nv|#[\w/]+[!?]", re.I
)
_TYPOGRAPHY = str.maketrans("−–\u00a0\u202f\u2009’", "--   '")
_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d?\d?([{other} ']\d{{3}})+)"
        rf"([{mark}]\d*)?([eE][-+]?\d{{1,3}})?"
    )
    for mark, other in _OTHER.items()
}


class CellError(Exception):
    """A cell that cannot be read, and why. The reader adds its place."""

    def __init__(self, cell: str, cause: str) -> None:
        super().__init__(f"{cell[:40]!r} {cause}")
        self.cell = cell


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return bool(_MISSING.fullmatch(cell.strip()))


def readings(cell: str) -> list[str]:
    """The decimal marks with which a cell is a number: none, one or both."""
    text = cell.translate(_TYPOGRAPHY).strip()
    return [mark for mark, number in _NUMBER.items() if number.fullmatch(text)]


class Numbers:
    """Reads the numbers of one file, which has one decimal mark."""

    def __init__(self, declared: str | None, delimiter: str) -> None:
        self._declared = self._mark = declared
        # Spreadsheets that write 1.234 for 1234 separate their cells with semicolons or tabs.
        self._presumed = None if delimiter in ";\t" else "."

    def learn(self, cells: Iterable[str]) -> None:
        """Take the decimal mark from the first cell that can be read in one way only."""
        if self._mark is None:
            marks = (readings(cell) for cell in cells if "." in cell or "," in cell)
            self._mark = next((found[0] for found in marks if len(found) == 1), None)

    def plain(self, cell: str) -> str:
        """A cell as Python would write it."""
        if is_missing(cell):
            return "nan"
        marks = readings(cell)
        if not marks:
            if "[" in cell:
                raise CellError(cell, "is not a whole array of the same length as the first")
            advice = (
                "give the file's --encoding" if "\ufffd" in cell else "correct or empty the cell"
            )
            raise CellError(cell, f"is not a number; {advice}")
        mark = self._mark or self._presumed
        if len(marks) == 2 and not self._declared and {".", ","} & set(cell) - {mark}:
            cause = "may have a decimal mark or a thousands mark; give --decimal . or --decimal ,"
            raise CellError(cell, cause)
        mark = mark or "."
        if mark not in marks:
            source = "--decimal" if self._declared else "an earlier number"
            raise CellError(cell, f"lacks the decimal mark {mark!r} of {source}; use one mark")
        return re.sub(rf"[{_OTHER[mark]}'\s]", "", cell.translate(_TYPOGRAPHY)).replace(",", ".")

    def read(
        self, cells: Sequence[str], parse: Callable[[str], float] = float
    ) -> NDArray[np.float64]:
        """A column of cells, with NaN for those that are missing or infinite."""
        mark = self._mark or self._presumed
        text = "\0".join(cells)
        # `parse` goes first, for speed, unless it could misread: it takes 1_000, and 1.234.
        if "_" in text or (mark != "." and "." in text):
            guesses: Sequence[str] = [self.plain(cell) for cell in cells]
        else:
            guesses = text.replace(",", ".").split("\0") if mark == "," else cells
        pending = iter(guesses if all(guesses) else [guess or "nan" for guess in guesses])
        values: list[float] = []
        while len(values) < len(cells):
            try:
                values.extend(map(parse, pending))  # keeps what it has read when a cell fails
            except (ValueError, ArithmeticError):
                values.append(parse(self.plain(cells[len(values)])))
        column = np.array(values, dtype=np.float64)
        column[np.isinf(column)] = math.nan
        return column
