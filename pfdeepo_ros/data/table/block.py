"""What the reader of every format yields."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

BLOCK_ROWS = 20_000
BLOCK_CELLS = 400_000


@dataclass(frozen=True)
class Block:
    """Consecutive rows of a log, with NaN where a cell has no finite value."""

    times: NDArray[np.float64] | None  # since the file's first time; None without a time column
    values: NDArray[np.float64]  # rows × columns, in the order asked for
    timed: bool  # whether `times` is known to be in seconds; if not, it is in the file's own unit
    clock: str = ""  # the name of the time column
    origin: Decimal = Decimal(0)  # the file's first time, in the unit of `times`
    episodes: NDArray[np.float64] | None = None  # a number that changes where a new run begins


def block_rows(columns: int) -> int:
    """How many rows of so many columns make a block."""
    return max(1, min(BLOCK_ROWS, BLOCK_CELLS // columns))
