"""Process a long table block by block, in bounded memory."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from pfdeepo_ros.core.linalg import Array

_OPENING_ROWS = 20_000
_OPENING_BLOCKS = 4


def opening(blocks: Iterable[Array]) -> tuple[Array | None, Iterator[Array]]:
    """Return the first rows of a table, to analyse its timing, and all blocks from those on.

    Signals start at column 2. Blocks that lie long before every signal has had a value are dropped.
    """
    blocks, kept = iter(blocks), deque[Array](maxlen=_OPENING_BLOCKS)
    seen = np.False_
    for block in blocks:
        kept.append(block)
        if (seen := seen | np.isfinite(block[:, 2:]).any(axis=0)).all():
            break
    head, rows = list(kept), 0
    for block in blocks:
        head.append(block)
        if (rows := rows + len(block)) >= _OPENING_ROWS:
            break
    return np.concatenate(head) if head else None, chain(head, blocks)


def overlapping(blocks: Iterable[Array], margin: int) -> Iterator[tuple[Array, slice]]:
    """Yield each block with up to `margin` rows on either side, and the slice of its own rows."""
    waiting, before = deque[Array](), list[Array]()
    for block in chain(blocks, [None]):
        if block is not None and len(block):
            waiting.append(block)
        while waiting and (block is None or sum(map(len, waiting)) - len(waiting[0]) >= margin):
            start = sum(map(len, before))
            stop = start + len(waiting[0])
            window = np.concatenate([*before, waiting.popleft(), *(w[:margin] for w in waiting)])
            yield window, slice(start, stop)
            before = [window[max(stop - margin, 0) : stop]]
