"""Tells when the robot does not follow. It needs no model, so it works from the first move on."""

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.tune.link import Tick
from pfdeepo_ros.tune.runway import Runway
from pfdeepo_ros.tune.tour import Workspace

_FOLLOWING = 0.5  # of its setpoint's way: a joint that covers less is stalled
_RESOLUTION = 0.1  # of `max_error`: a shorter way may be noise, or the give of a gear
_BREAKAWAY = 0.4  # of a command's limit. A soft PID needed up to 0.32 to free a sticking joint.
_EXCESS = 0.75  # of the range of force in the first test. Other moves took up to 0.18 more.
_LEAST_EXCESS = 0.15  # of the acceptable command, for a joint that the first test hardly loaded
_SMOOTHING = 0.1  # s
_IDLE, _IDLE_SAMPLES = 3.0, 150  # the excitation needs this long to grow beyond the friction
_LEAST_MOTION = 1e-4  # rad or m: a brake may creep this far
_BEYOND_NOISE = 8  # median steps at rest, which is five standard deviations


class Guard:
    """Three signs of an obstacle or a paused robot, each of which covers what the others miss.

    A joint *stalls* while its setpoint goes on. A stiff law *forces* a joint long before that
    shows as an error. And in small moves or in the excitation, the robot just stays *idle*.
    """

    def __init__(self, space: Workspace, first: Tick) -> None:
        self._space, self._s = space, space.settings
        self._noise: list[Array] = []
        self._threshold = np.full(len(space.names), _LEAST_MOTION)
        self._force = self._low = self._high = self._force_of(first)
        self._margin: Array | None = None
        self._way = np.zeros(len(space.names))
        self.restart(first)

    def restart(self, tick: Tick) -> None:
        """Begin anew from this period."""
        q, r = tick.x[self._space.positions], tick.setpoint[self._space.positions]
        self._anchor = np.array([q, r, self._force])
        """Each joint's position, setpoint and force when it last kept up."""
        self._lag, self._still, self._idle, self._last = r - q, q, 0.0, r
        self._time, self._u = tick.time, tick.u

    def calibrate(self) -> None:
        """Take the forces so far as normal. Whatever the law, the same moves need the same."""
        space = self._space
        least = np.maximum(_LEAST_EXCESS * space.acceptable, space.servo * space.max_error / 3)
        self._margin = np.maximum(_EXCESS * (self._high - self._low), least)

    def see(self, tick: Tick, r: Array, shaking: bool) -> Array:
        """Take a period with the joints' setpoints r, and mark the joints that do not follow."""
        q, share = tick.x[self._space.positions], min(1 / (_SMOOTHING * self._s.rate), 1.0)
        self._force = self._force + share * (self._force_of(tick) - self._force)
        self._lag = self._lag + share * (r - q - self._lag)
        # Ticks may trail the phase, so go by their commands too.
        shaken, self._u = shaking and bool(np.any(tick.u != self._u)), tick.u
        stuck = self._stalled(q, r) | self._idles(q, r, shaken)
        if not isinstance(space := self._space, Runway):
            return stuck | self._forced(shaking)
        # A law must force wheels through their friction, so watch the distance instead.
        self._way, self._time = self._way + q * (tick.time - self._time), tick.time
        return stuck | (np.abs(self._way) > space.farthest)

    def _force_of(self, tick: Tick) -> Array:
        """An effort, or the distance by which a servo's command leads its joint."""
        return (tick.u - self._s.feedforward_gain.dot(tick.x))[: len(self._space.names)]

    def _stalled(self, q: Array, r: Array) -> Array:
        space, now = self._space, np.array([q, r, self._force])
        moved, asked, pushed = np.abs(now - self._anchor)
        least = _RESOLUTION * space.max_error
        # A speed loop may lag by a second, so there any change of speed counts.
        keeps_up = moved >= np.maximum(_FOLLOWING * asked * (not space.rolls), least)
        self._anchor = np.where(keeps_up, now, self._anchor)
        # A stiff PID, or one that winds up, presses hard at a small error.
        presses = (pushed > _BREAKAWAY * space.acceptable) & (not space.servo)
        return ~keeps_up & (asked - moved > np.where(presses, least, space.max_error))

    def _forced(self, shaking: bool) -> Array:
        force = self._force
        if self._margin is None:
            self._low, self._high = np.minimum(self._low, force), np.maximum(self._high, force)
            return np.zeros(len(force), bool)
        excess = np.where(self._lag > 0, force - self._high, self._low - force)
        lags = np.abs(self._lag) > _RESOLUTION * self._space.reach / 2
        return (excess > self._margin) & lags & (not shaking)

    def _idles(self, q: Array, r: Array, shaking: bool) -> Array:
        rate, asked, self._last = self._s.rate, r != self._last, r
        if len(self._noise) < rate:  # the first second is at rest
            self._noise.append(q)
            if len(self._noise) >= max(rate, 2):
                steps = np.abs(np.diff(self._noise, axis=0))
                self._threshold = _LEAST_MOTION + _BEYOND_NOISE * np.median(steps, axis=0)
        if np.any(np.abs(q - self._still) > self._threshold):
            self._still, self._idle = q, 0.0
        elif shaking:
            self._idle += 1 / max(_IDLE * rate, _IDLE_SAMPLES)
        elif asked.any() and self._space.must_move:
            self._idle += 1 / (_IDLE * rate)
        return np.full(len(q), self._idle >= 1)
