"""The period of a series of samples, and which of its steps are one period."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.logs.evidence import Mask, clock_is_coarse, times_are_true

REACH = 8
"""The samples, to either side, in which a late one must be made up for."""


@dataclass(frozen=True)
class Pace:
    """Samples that keep their time. A step that is nearer to 0 or 2 periods than to 1 is broken."""

    period: float

    def broken(self, steps: Array) -> tuple[Mask, Mask]:
        """Return the steps that are too short, and those that are too long."""
        return steps < 0.5 * self.period, steps > 1.5 * self.period


@dataclass(frozen=True)
class Rounded(Pace):
    """Even samples, timed by a clock whose tick is not much shorter than the period, or longer."""

    longest: float

    def broken(self, steps: Array) -> tuple[Mask, Mask]:
        """Find only the gaps that rounding cannot explain."""
        return np.zeros(len(steps), dtype=bool), steps > self.longest


class Delayed(Pace):
    """Even samples, each timed with a delay of its own."""

    def broken(self, steps: Array) -> tuple[Mask, Mask]:
        """Tell a lost sample from a late one: only a loss delays all those that follow."""
        steps = np.nan_to_num(steps / self.period, nan=1.0)
        delays = np.pad(np.cumsum(np.r_[0, steps - 1]), REACH - 1, mode="edge")
        least = sliding_window_view(delays, REACH).min(axis=1)
        shift = least[REACH:] - least[:-REACH]
        swapped = np.convolve(steps < 0, np.ones(3))[1:-1] > 0
        short = (steps < 0.5) & (shift < -0.6)
        return short, ((steps > 1.25) & (shift > 0.6)) | ((steps > 1.5) & swapped)


class Uneven(Pace):
    """Samples that were truly taken at uneven times, and so have to be resampled."""

    def broken(self, steps: Array) -> tuple[Mask, Mask]:
        """Find the gaps that are too long to interpolate across."""
        return steps == 0, steps > 2.5 * self.period


def find_pace(times: Array, X: Array, U: Array, usual: float) -> Pace:
    """Judge how samples were timed. `usual` is their usual step."""
    steps = np.diff(times)
    if clock_is_coarse(tied := bunched(steps, usual), np.hstack((X, U))):
        longest = 1.5 * usual
        return Rounded(_slope(steps[(steps >= 0) & (steps <= longest)]), longest)
    near = ~tied & (steps > 0) & (steps < 2.5 * usual)
    if near.sum() < 3 * REACH:
        return Pace(usual)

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
        return Pace(usual)
    if times_are_true(steps, X, U, near & (steps < 1.6 * usual)):
        return Uneven(_slope(steps[near & (steps < 1.9 * usual)]))
    pace = Delayed(_slope(steps[near]) if _wander(steps[near]) < 2 * usual else usual)
    for _ in range(3):  # the gaps and the period each depend on the other
        short, long = pace.broken(steps)
        long &= steps > 1.5 * pace.period  # the others are left out only to be safe
        pace = Delayed(_median_slope(steps, ~short & ~long & (steps >= 0)) or pace.period)
    return pace


def bunched(steps: Array, usual: float) -> Mask:
    """Return the steps between rows of one time, or of nearly one if many are that close."""
    close: Mask = (steps >= 0) & (steps < 0.25 * usual)
    return close if close.mean() > 0.3 else close & (steps == 0)


def _slope(steps: Array) -> float:
    """Return the mean step, by a line through all times: the two at the ends are no surer."""
    return float(np.polyfit(np.arange(len(steps) + 1), np.cumsum(np.r_[0, steps]), 1)[0])


def _median_slope(steps: Array, sound: Mask) -> float | None:
    """Return the median of the mean steps of stretches, short and long, that are all sound.

    A plain mean comes out short: a stall is left out as a gap, but the catching up is not.
    """
    times, run = np.cumsum(np.r_[0, np.where(sound, steps, 0)]), np.cumsum(np.r_[0, ~sound])
    slopes = [((times[n:] - times[:-n]) / n)[run[n:] == run[:-n]] for n in 2 ** np.arange(9)]
    return float(np.median(np.concatenate(slopes))) if sound.any() else None


def _wander(steps: Array) -> float:
    """Return by how much long stretches of equally many steps differ in length."""
    times, count = np.cumsum(steps), min(128, len(steps) // 3)
    return float(np.ptp(np.percentile(times[count:] - times[:-count], [10, 90])))
