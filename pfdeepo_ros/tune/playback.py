"""The user's own trajectory in place of our tours. The robot never leaves its path."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.tune.tour import TEST_PAUSE, Workspace

_DENSE = 0.3  # s between points that sample one motion. Others are places to stop at.
_TRAINING = 20.0  # s, at least
_LONGEST = 600.0  # s
_STILL = 1e-6  # rad or m
_CHECKS = 8  # of the limits, from one point to the next
_TO_POWERS = np.linalg.inv(
    [[math.perm(k, d) * z ** max(k - d, 0) for k in range(6)] for z in (0, 1) for d in range(3)]
)
"""From a position and two derivatives at z = 0 and at z = 1, to the powers of z."""


class Path(NamedTuple):
    """Quintic pieces from rest to rest, as a trajectory controller would join the points."""

    times: Array
    ends: Array
    """piece × [position, velocity and acceleration at its start, then at its end] × joint"""

    @classmethod
    def through(cls, times: Array, values: Array) -> "Path":
        """`values` is derivative × point × joint. Derivatives that are not given are chosen."""
        q, steps = values[0], np.diff(times)[:, None]
        slopes, v = np.diff(q, axis=0) / steps, np.zeros_like(q)
        if len(values) > 1:
            v[1:-1] = values[1, 1:-1]
        else:
            passes = np.maximum(steps[1:], steps[:-1]) <= _DENSE
            passes = passes & (slopes[1:] != 0) & (slopes[:-1] != 0)
            v[1:-1] = passes * np.gradient(q, times, axis=0)[1:-1]
        first = (6 * slopes - 4 * v[:-1] - 2 * v[1:]) / steps  # these two make a piece a cubic
        last = (2 * v[:-1] + 4 * v[1:] - 6 * slopes) / steps
        if len(values) > 2:
            first, last = values[2, :-1], values[2, 1:]
        elif len(values) == 1:  # from stop to stop it is a straight line anyway, so make it smooth
            first, last = (a * (steps <= _DENSE) for a in (first, last))
        return cls(times - times[0], np.stack((q[:-1], v[:-1], first, q[1:], v[1:], last), axis=1))

    @classmethod
    def stops(cls, poses: Array, seconds: Array) -> "Path":
        """Return straight lines of minimum jerk."""
        still = np.zeros_like(poses[1:])
        ends = np.stack((poses[:-1], still, still, poses[1:], still, still), axis=1)
        return cls(np.r_[0, np.cumsum(seconds)], ends)

    @classmethod
    def joined(cls, *paths: "Path") -> "Path":
        """Return one after the other."""
        steps = np.concatenate([np.diff(path.times) for path in paths])
        return cls(np.r_[0, np.cumsum(steps)], np.concatenate([path.ends for path in paths]))

    @property
    def duration(self) -> float:
        """In seconds."""
        return float(self.times[-1])

    @property
    def backwards(self) -> "Path":
        """The same way from its end."""
        ends = self.ends[::-1, [3, 4, 5, 0, 1, 2]] * np.array([1, -1, 1] * 2)[:, None]
        return Path(self.duration - self.times[::-1], ends)

    def at(self, t: float) -> tuple[Array, Array]:
        """Return the positions and the velocities."""
        k = min(max(int(np.searchsorted(self.times, t, "right")) - 1, 0), len(self.ends) - 1)
        step = self.times[k + 1] - self.times[k]
        z = min(max((t - self.times[k]) / step, 0.0), 1.0)
        powers = _TO_POWERS @ (self.ends[k] * step ** np.array([0, 1, 2] * 2)[:, None])
        series, moving = z ** np.arange(6), 0 < t < self.duration
        return series @ powers, (np.arange(1, 6) * series[:5]) @ powers[1:] * moving / step

    def parked(self, times: Array) -> Array:
        """Tell at which times it has stood for as long as the last quarter of a test's pause."""
        moves = np.abs(self.ends[:, 3] - self.ends[:, 0]).max(axis=1) > _STILL
        since = np.maximum.accumulate(self.times[1:] * moves)
        piece = np.clip(np.searchsorted(self.times, times) - 1, 0, len(moves) - 1)
        return times - since[piece] >= 0.75 * TEST_PAUSE

    def way_back(self, t: float) -> float:
        """Return the time at which it last stood at its start pose."""
        first = self.ends[:, :2]
        home = np.abs(first - first[0]).max(axis=(1, 2)) < _STILL
        return float(self.times[:-1][home & (self.times[:-1] <= max(t, 0))][-1])


@dataclass(frozen=True, eq=False)
class Playback(Workspace):
    """A workspace with one closed path, which serves as the test and as the training."""

    path: Path = field(kw_only=True)

    @staticmethod
    def along(space: Workspace, times: Array | None, values: Array) -> "Playback":
        """Raise ValueError for waypoints that the robot may not follow. Open ones are retraced."""
        poses, reach = values[0], space.reach
        if not np.ptp(poses, axis=0).max() > _STILL:
            raise ValueError("the trajectory moves no joint")
        if times is None:
            moves = [space.straight(*pair).move for pair in pairwise(poses)]
            seconds = np.column_stack((moves, np.full(len(moves), TEST_PAUSE))).ravel()
            path = Path.stops(poses.repeat(2, axis=0)[1:], seconds)
        else:
            path = Path.through(times, values)
        if path.duration > _LONGEST:
            raise ValueError(
                f"the trajectory takes {path.duration:.0f} s, and {_LONGEST:.0f} s is the most; "
                "check its times, or shorten it"
            )
        if np.any(np.abs(poses[-1] - poses[0]) > reach):
            pause = Path.stops(poses[[-1, -1]], np.array([TEST_PAUSE]))
            path = Path.joined(path, pause, path.backwards)
        found = Playback(**{f.name: getattr(space, f.name) for f in fields(space)}, path=path)
        return replace(found, span=np.abs(found.samples[1] - poses[0]).max(axis=0), roams=True)

    @cached_property
    def samples(self) -> tuple[Array, Array, Array]:
        """Times, positions and velocities along the path, which were held against the limits."""
        knots, s = self.path.times, self.settings
        count = max(min(_CHECKS * len(knots), round(s.rate * knots[-1])), len(knots))
        times = np.interp(np.linspace(0, len(knots) - 1, count), np.arange(len(knots)), knots)
        q, v = np.swapaxes([self.path.at(t) for t in times], 0, 1)
        for what, values, states in (("", q, self.positions), ("/s", v, self.velocities)):
            beyond = ((values < s.x_min[states]) | (values > s.x_max[states])) & (states >= 0)
            for k, j in np.argwhere(beyond)[:1]:
                raise ValueError(
                    f"at {times[k]:.2f} s, the trajectory takes {self.names[j]} to "
                    f"{values[k, j]:.3g}{what}, beyond x_min and x_max"
                )
        return times, q, v

    @property
    def speeds(self) -> Array:
        """The highest speeds on the path."""
        return np.abs(self.samples[2]).max(axis=0)

    @property
    def must_move(self) -> bool:
        """The user's moves may be too fine for that."""
        return super().must_move and bool(np.any(self.span > self.reach))

    @property
    def origin(self) -> Array:
        """The first waypoint."""
        return self.path.ends[0, 0]

    def require_start(self, home: Array) -> None:
        """Raise ValueError unless the robot stands at the first waypoint."""
        for j in np.flatnonzero(np.abs(home - self.origin) > self.reach)[:1]:
            raise ValueError(
                f"{self.names[j]} is at {home[j]:.3f}, and the trajectory starts at "
                f"{self.origin[j]:.3f}; move the robot there with your own controller"
            )

    def test(self, home: Array) -> Path:
        """Return the path, with short moves from the robot's pose and back to it."""
        end, move = self.path.ends[-1, 3], np.array([TEST_PAUSE])
        lead_out = Path.stops(np.array([end, home, home]), move.repeat(2))
        return Path.joined(Path.stops(np.array([home, self.origin]), move), self.path, lead_out)

    def training(self, home: Array, rng: np.random.Generator) -> Path:
        """Return the test, repeated until the load model has enough."""
        once = self.test(home)
        return Path.joined(*[once] * math.ceil(_TRAINING / once.duration))

    @property
    def _bound(self) -> Array:
        return self.span + 2 * self.reach
