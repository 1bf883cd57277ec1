"""What a log's own numbers tell about its clock, where the times alone leave it open."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pfdeepo_ros.core.linalg import Array

Mask = NDArray[np.bool_]

_DECISIVE = 10.0
"""The gain in log-likelihood for which the plainer reading of a log is given up."""
_LARGEST_GROUP = 8
"""More close rows than this are a short capture, not the devices or topics of one moment."""


def usual_step(times: Array) -> float | None:
    """Return the step between consecutive samples, despite gaps, repeats and disorder."""
    steps = np.diff(times)
    steps = np.sort(steps[steps > 0])
    if not len(steps):
        return None
    # Just above the median: where rows come in close pairs, the long step is the period.
    typical = steps[int(0.55 * len(steps))]
    return float(steps[np.abs(steps - typical) < typical / 2].mean())


def _causes(X: Array, U: Array) -> Array:
    return np.column_stack((np.ones(len(X)), X, U))[:-1]


def _misfit(causes: Array, changes: Array) -> float:
    """Return the negative log-likelihood of changes = causes · Θ, for noise with heavy tails."""
    if len(causes) < 3 * causes.shape[1]:
        return 0.0
    causes = causes / (np.abs(causes).max(axis=0) + 1e-100)
    errors = changes - causes @ np.linalg.lstsq(causes, changes, rcond=None)[0]
    rounding = 1e-9 * np.abs(changes).max(axis=0) + 1e-100
    return len(causes) * float(np.log(np.abs(errors).mean(axis=0) + rounding).sum())


def best_inputs(X: Array, readings: Sequence[Array]) -> int:
    """Return which reading of the inputs explains the states X: the first, unless it is beaten."""
    known = np.isfinite(np.hstack(readings)[:-1]).all(axis=1)
    changes = np.diff(X, axis=0)[known]
    misfits = [_misfit(_causes(X, U)[known], changes) for U in readings]
    return int(np.argmin(misfits)) if min(misfits) < misfits[0] - _DECISIVE else 0


def times_are_true(steps: Array, X: Array, U: Array, among: Mask) -> bool:
    """Tell whether the state moves further in a longer step. If not, only the logging is uneven."""
    causes, changes = _causes(X, U), np.diff(X, axis=0)
    among = among & np.isfinite(causes).all(axis=1) & np.isfinite(changes).all(axis=1)
    causes, changes = causes[among], changes[among]
    return _misfit(causes * steps[among, None], changes) < _misfit(causes, changes) - _DECISIVE


def clock_is_coarse(tied: Mask, values: Array) -> bool:
    """Tell whether rows that share a time are successive samples, from the steps that are `tied`.

    They are not if they differ less than other neighbours do, as copies of one reading would, nor
    if they differ more than rows a whole group apart, as the readings of several devices would.
    """
    if tied.sum() < max(5, 0.02 * len(tied)) or tied.all():
        return False
    changes = np.nan_to_num(np.abs(np.diff(values, axis=0)))
    group = round(len(tied) / (~tied).sum())
    apart = np.nan_to_num(np.abs(values[group:] - values[:-group])).mean(axis=0)
    within, across = changes[tied].mean(axis=0), changes[~tied].mean(axis=0)
    alike = (within > 0.6 * across) & (across > 0.4 * within) & (apart > 0.5 * within)
    lively = (changes > 0).sum(axis=0) >= 0.2 * (~tied).sum()
    return bool(lively.any() and alike[lively].all())


def burst_step(times: Array, values: Array, usual: float) -> float | None:
    """Return the time between bursts, if even samples were timed as a buffer gave them up."""
    steps = np.diff(times)
    between = steps > 100 * usual
    if between.mean() < 0.01 or not clock_is_coarse(~between, values):
        return None
    return float(np.median(steps[between]))


def group_step(times: Array) -> float | None:
    """Return the time between groups of a few close rows, if nearly all groups are of one size."""
    steps = np.diff(times)
    ordered = np.sort(steps[steps > 0])
    long = float(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)])
    sizes = np.diff(np.flatnonzero(steps >= 0.25 * long))
    if len(sizes) < 10 or not 2 < (size := np.median(sizes)) <= _LARGEST_GROUP:
        return None
    return long if (sizes == size).mean() > 0.9 else None


def is_filled_forward(tied: Mask, values: Array) -> bool:
    """Tell whether a column changes only among rows of one time, so that the first row is old."""
    changes = np.abs(np.diff(values, axis=0)) > 0
    return bool((changes[~tied].sum(axis=0) < 0.05 * changes[tied].sum(axis=0)).any())


def is_quantised(values: Array) -> bool:
    """Tell whether each column moves by only a few counts a step, and so may well stand still."""
    moves = (column[column > 0] for column in np.abs(np.diff(values, axis=0)).T)
    return all(np.median(sizes) < 4.5 * sizes.min() for sizes in moves if len(sizes))
