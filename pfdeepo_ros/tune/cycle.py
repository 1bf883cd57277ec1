"""Finds which parts of the user's work repeat, so that like is compared with like."""

import numpy as np
from scipy.spatial import cKDTree

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.tune.score import Recording

_LAGS = 0.0, 0.25, 1.0  # s. Setpoints that agree at these are at one point of one move.
_ALIKE = 0.04  # of the longest way of a joint
_STILL = 1e-5  # rad or m: a setpoint that stays within this stands
_SETTLED = 0.5  # s
_STEP = 0.02  # s between the samples that are searched
_REPEAT = 3.0  # s of motion, at least, that must have been seen before
_SHARED = 0.5  # of the motion


class Work:
    """The setpoints of the joints over a stretch of time."""

    def __init__(self, times: Array, setpoints: Array) -> None:
        self.times, self._setpoints = times, setpoints
        self.moving = np.abs(setpoints - self._earlier(2 * _STEP)).max(axis=1) > _STILL
        self.extent = float(np.ptp(setpoints, axis=0).max())
        self.points = np.hstack([self._earlier(lag) for lag in _LAGS])
        self._spacing = float(np.median(np.diff(times))) if len(times) > 1 else _STEP
        self._stride = max(round(_STEP / self._spacing), 1)

    @property
    def motion(self) -> float:
        """The seconds for which it moves."""
        return float(self.moving.sum()) * self._spacing

    @property
    def speed(self) -> float:
        """The RMS speed, pauses included."""
        way = self._setpoints - self._earlier(_LAGS[1])
        return float(np.sqrt(np.mean(way**2))) / _LAGS[1]

    @property
    def standing(self) -> Array:
        """The seconds for which it has stood, at each sample."""
        return self.times - np.maximum.accumulate(np.where(self.moving, self.times, self.times[0]))

    @property
    def parked(self) -> Array:
        """Marks the samples at which the robot should have come to rest."""
        return self.standing >= _SETTLED

    @property
    def repeats(self) -> bool:
        """Whether its latest motion, a quarter of all or more, was all seen earlier."""
        points = self.points[self.moving & (self.times > self.times[0] + _LAGS[-1])]
        recent = max(round(_REPEAT / self._spacing), len(points) // 4)
        if len(points) < 1.5 * recent:
            return False
        earlier, lately = points[: -recent : self._stride], points[-recent :: self._stride]
        distances, _ = cKDTree(earlier).query(lately, p=np.inf)
        return bool(distances.max() <= _ALIKE * self.extent)

    def time_near(self, points: Array, radius: float) -> Array:
        """Return the seconds that it spends near each of these points."""
        tree = cKDTree(self.points[:: self._stride])
        counts = tree.query_ball_point(points, radius, p=np.inf, return_length=True)
        return counts * self._stride * self._spacing

    def shares(self, other: "Work", radius: float) -> Array:
        """Return each sample's weight, such that a move counts as often as the other has it too."""
        points = self.points[:: self._stride]
        own, theirs = (work.time_near(points, radius) for work in (self, other))
        return np.minimum(theirs / own, 1.0).repeat(self._stride)[: len(self.times)]

    def _earlier(self, lag: float) -> Array:
        then = self.times - lag
        return np.column_stack([np.interp(then, self.times, q) for q in self._setpoints.T])


def like_for_like(
    before: Recording, after: Recording, joints: Array
) -> tuple[Recording, Recording] | None:
    """Weigh both so that they cover the same moves, or return None if they share too few."""
    old, new = (Work(one.times, one.references[:, joints]) for one in (before, after))
    radius = _ALIKE * max(old.extent, new.extent)
    first, second = old.shares(new, radius), new.shares(old, radius)
    if not min(first[old.moving].mean(), second[new.moving].mean()) >= _SHARED:
        return None
    return before._replace(weights=first), after._replace(weights=second)
