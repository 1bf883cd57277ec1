"""Transitions from rows that each hold a state and the command that followed it.

A block of rows has the columns [time, stale, x…, u…]. `stale` is 1 where x may be an old reading.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs import timing
from pfdeepo_ros.data.logs.commands import mean_between
from pfdeepo_ros.data.logs.timing import REACH, Delayed, Mask, Rounded, Sampling, Uneven
from pfdeepo_ros.data.logs.transitions import Batch, Log
from pfdeepo_ros.data.logs.windows import opening, overlapping

_NOTES = {
    Rounded: "the timestamps are coarsely rounded, so the samples were treated as evenly spaced",
    Delayed: "only the timestamps jitter, so the samples were treated as evenly spaced",
    Uneven: "the samples are unevenly spaced, so they were resampled at a constant rate",
}


def link(
    log: Log, blocks: Iterable[Array], trust_order: bool = False, rate: float | None = None
) -> Iterator[Batch]:
    """Yield the pairs of rows that are one period apart, and count the others in `left_out`."""
    n, sampling = len(log.states), None
    head, blocks = opening(blocks)
    if head is not None and len(head) > 1 and not trust_order:
        if (usual := timing.usual_step(head[:, 0])) is None:
            raise LogError(
                f"{log.path}: the time column never advances; "
                "sort the rows, name another with --time, or give --time none"
            )
        times, values = head[:, 0], head[:, 2:]
        usual = timing.burst_step(times, values, usual) or timing.group_step(times) or usual
        tied = timing.bunched(np.diff(times), usual)
        if tied.mean() > 0.3 and not timing.clock_is_coarse(tied, values):
            last = timing.is_filled_forward(tied, values)
            which = "last" if last else "first"
            log.notes.append(f"several rows share each timestamp, and only the {which} was used")
            head = head[np.r_[~tied, True] if last else np.r_[True, ~tied]]
            blocks = _without_repeats(log, blocks, 0.25 * usual, last)
            usual = timing.usual_step(head[:, 0]) or usual
        sampling = timing.find_sampling(head[:, 0], head[:, 2 : 2 + n], head[:, 2 + n :], usual)
        log.set_period(sampling.period, rate)
        if note := _NOTES.get(type(sampling)):
            log.notes.append(note)

    if isinstance(sampling, Uneven):
        blocks = _resampled(log, blocks, sampling)
    for rows, own in overlapping(blocks, REACH + abs(log.delay) + 1):
        if isinstance(
            sampling, Uneven
        ):  # the faults were counted, and left as rows with no command
            good = np.isfinite(rows[:-1]).all(axis=1)
        else:
            good = _valid_steps(log, rows, own, sampling)
        span = np.arange(min(log.delay, 0), max(log.delay, 0) + 1)  # from a step to its command
        k = np.arange(max(own.start - 1, span[-1]), min(own.stop - 1, len(good) + span[0]))
        k = k[good[k[:, None] - span].all(axis=1)]
        X, U = rows[:, 2 : 2 + n], rows[:, 2 + n :]
        yield Batch(rows[k, 0], X[k], U[k - log.delay], X[k + 1])


def _valid_steps(log: Log, rows: Array, own: slice, sampling: Sampling | None) -> Mask:
    """Return which steps are valid, and count the faults of those that end in `own`."""
    known = np.isfinite(rows[:, : 2 + len(log.states)]).all(axis=1)
    steps = np.diff(rows[:, 0])
    faults = {"missing": ~(np.isfinite(rows[:-1]).all(axis=1) & known[1:])}
    if sampling is not None:
        short, long = sampling.broken(steps)
        stale = rows[:-1, 1] + rows[1:, 1] > 0
        faults |= {"disorder": steps < 0, "repeated": short | stale, "skipped": long}
    good = np.ones(len(steps), dtype=bool)
    for cause, broken in faults.items():
        log.left_out[cause] += int((good & broken)[max(own.start - 1, 0) : own.stop - 1].sum())
        good &= ~broken
    return good


def _without_repeats(
    log: Log, blocks: Iterable[Array], within: float, last: bool
) -> Iterator[Array]:
    for rows, own in overlapping(blocks, 1):
        steps = np.diff(rows[:, 0], prepend=np.nan, append=np.nan)[int(last) :][own]
        repeated = (steps >= 0) & (steps < within)
        log.left_out["repeated"] += int(repeated.sum())
        yield rows[own][~repeated]


def _resampled(log: Log, blocks: Iterable[Array], sampling: Sampling) -> Iterator[Array]:
    """Yield rows at whole periods. The last of each unbroken run has no command."""
    n, period = len(log.states), sampling.period
    for rows, own in overlapping(blocks, 8 * REACH):
        ends = np.flatnonzero(~_valid_steps(log, rows, own, sampling)) + 1
        for start, stop in zip(np.r_[0, ends], np.r_[ends, len(rows)], strict=True):
            if stop - start < 2 or stop <= own.start or start >= own.stop:
                continue
            times, X, U = np.split(rows[start:stop], [2, 2 + n], axis=1)
            times = times[:, 0]
            grid = period * np.arange(np.ceil(times[0] / period), times[-1] // period + 1)
            grid = grid[(times[0] <= grid) & (grid <= times[-1])]
            states = [np.interp(grid, times, column) for column in X.T]
            inputs = mean_between(grid, times[:-1], U[:-1])
            source = start + np.searchsorted(times, grid, "right") - 1
            found = np.column_stack((grid, 0 * grid, *states, inputs))
            yield found[(own.start <= source) & (source < own.stop)]
