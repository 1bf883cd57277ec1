"""How a log's samples were timed: their period, and which steps between them are gaps.

Where the timestamps are ambiguous, the interpretation under which a linear model fits best wins.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pfdeepo_ros.core.linalg import Array

Mask = NDArray[np.bool_]

REACH = 8
"""Within so many samples, the log must catch up after a sample that was logged late."""
_DECISIVE = 10.0
"""Another interpretation replaces the simplest one if its log-likelihood is this much higher."""
_LARGEST_GROUP = 8
"""The most devices or topics that are expected to write a row each for one moment."""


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
    """Return the index of the inputs that explain X best. The first wins unless clearly worse."""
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
    changing = (changes > 0).sum(axis=0) >= 0.2 * (~tied).sum()
    return bool(changing.any() and alike[changing].all())


def burst_step(times: Array, values: Array, usual: float) -> float | None:
    """Return the time between bursts, if evenly spaced samples were timed as they left a buffer."""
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
    """Tell whether a column changes only within rows of one time, so the first of them is stale."""
    changes = np.abs(np.diff(values, axis=0)) > 0
    return bool((changes[~tied].sum(axis=0) < 0.05 * changes[tied].sum(axis=0)).any())


def is_quantised(values: Array) -> bool:
    """Tell whether each column moves only a few counts per step, so that repeats are plausible."""
    moves = (column[column > 0] for column in np.abs(np.diff(values, axis=0)).T)
    return all(np.median(sizes) < 4.5 * sizes.min() for sizes in moves if len(sizes))


@dataclass(frozen=True)
class Sampling:
    """Evenly spaced samples with accurate times. A step off by over half a period is broken."""

    period: float

    def broken(self, steps: Array) -> tuple[Mask, Mask]:
        """Return the steps that are too short, and those that are too long."""
        return steps < 0.5 * self.period, steps > 1.5 * self.period


@dataclass(frozen=True)
class Rounded(Sampling):
    """Evenly spaced samples, whose times are rounded to about a period or more."""

    longest: float

    def broken(self, steps: Array) -> tuple[Mask, Mask]:
        """Find only the gaps that rounding cannot explain."""
        return np.zeros(len(steps), dtype=bool), steps > self.longest


class Delayed(Sampling):
    """Evenly spaced samples, each logged with a different latency."""

    def broken(self, steps: Array) -> tuple[Mask, Mask]:
        """Tell a lost sample from a late one: only a loss delays all those that follow."""
        steps = np.nan_to_num(steps / self.period, nan=1.0)
        delays = np.pad(np.cumsum(np.r_[0, steps - 1]), REACH - 1, mode="edge")
        least = sliding_window_view(delays, REACH).min(axis=1)
        shift = least[REACH:] - least[:-REACH]
        swapped = np.convolve(steps < 0, np.ones(3))[1:-1] > 0
        short = (steps < 0.5) & (shift < -0.6)
        return short, ((steps > 1.25) & (shift > 0.6)) | ((steps > 1.5) & swapped)


class Uneven(Sampling):
    """Samples that were truly taken at uneven times, and so have to be resampled."""

    def broken(self, steps: Array) -> tuple[Mask, Mask]:
        """Find the gaps that are too long to interpolate across."""
        return steps == 0, steps > 2.5 * self.period


def find_sampling(times: Array, X: Array, U: Array, usual: float) -> Sampling:
    """Classify how the samples were timed. `usual` is their usual step."""
    steps = np.diff(times)
    if clock_is_coarse(tied := bunched(steps, usual), np.hstack((X, U))):
        longest = 1.5 * usual
        return Rounded(_slope(steps[(steps >= 0) & (steps <= longest)]), longest)
    near = ~tied & (steps > 0) & (steps < 2.5 * usual)
    if near.sum() < 3 * REACH:
        return Sampling(usual)

    low, high = np.percentile(steps[near], [1, 99])
    either = np.isclose(steps, low, rtol=0.01, atol=0) | np.isclose(steps, high, rtol=0.01, atol=0)
    two_sizes = 1.2 * low < high < 2.02 * low and either[near].mean() > 0.97
    # Rounding spreads its long steps as evenly as can be, which losses do not.
    rounded = two_sizes and _wander(steps[either]) < 1.05 * (high - low)
    if rounded and not times_are_true(steps, X, U, either):
        return Rounded(_slope(steps[either]), 1.1 * high)

    periods = steps[near] / usual
    off = np.abs(periods - np.maximum(periods.round(), 1)) > 0.1
    if off.mean() < 0.1 and (periods < 0.75).mean() < 0.01:
        return Sampling(usual)
    if times_are_true(steps, X, U, near & (steps < 1.6 * usual)):
        return Uneven(float(steps[near & (steps < 1.9 * usual)].mean()))
    sampling = Delayed(_slope(steps[near]) if _wander(steps[near]) < 2 * usual else usual)
    for _ in range(3):  # the gaps and the period each depend on the other
        short, long = sampling.broken(steps)
        long &= steps > 1.5 * sampling.period  # the others are left out only to be safe
        sampling = Delayed(_median_slope(steps, ~short & ~long & (steps >= 0)) or sampling.period)
    return sampling


def bunched(steps: Array, usual: float) -> Mask:
    """Return the steps between rows of one time, or of nearly one if many are that close."""
    close: Mask = (steps >= 0) & (steps < 0.25 * usual)
    return close if close.mean() > 0.3 else close & (steps == 0)


def _slope(steps: Array) -> float:
    """Return the mean step, from a line fitted to all times, since the end points jitter too."""
    return float(np.polyfit(np.arange(len(steps) + 1), np.cumsum(np.r_[0, steps]), 1)[0])


def _median_slope(steps: Array, valid: Mask) -> float | None:
    """Return the median of the mean step over gap-free stretches of many lengths.

    A plain mean would be too short, because a recorder's stall is left out as a gap, while the
    quick samples after it are kept.
    """
    times, run = np.cumsum(np.r_[0, np.where(valid, steps, 0)]), np.cumsum(np.r_[0, ~valid])
    slopes = [((times[n:] - times[:-n]) / n)[run[n:] == run[:-n]] for n in 2 ** np.arange(9)]
    return float(np.median(np.concatenate(slopes))) if valid.any() else None


def _wander(steps: Array) -> float:
    """Return by how much long stretches of equally many steps differ in length."""
    times, count = np.cumsum(steps), min(128, len(steps) // 3)
    return float(np.ptp(np.percentile(times[count:] - times[:-count], [10, 90])))
