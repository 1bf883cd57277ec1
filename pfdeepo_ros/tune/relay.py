"""Hands the tours to the trajectory controller in front of a real-time controller."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.tune.driver import BRAKING, HOLDING, RETRACING, BlockedError, Driver
from pfdeepo_ros.tune.link import AbortError, Tick
from pfdeepo_ros.tune.playback import Path
from pfdeepo_ros.tune.score import Recording
from pfdeepo_ros.tune.tour import PEAK_SPEED, Motion, Tour

_SPACING = 0.1  # s between the points, and before the first
_PATIENCE = 5.0  # s for which the setpoint may stand where the tour moves
_APPROACH = 0.5  # rad/s or m/s
_SILENCE = 15.0  # s


class Retimed(NamedTuple):
    """A motion on another clock."""

    motion: Motion
    clock: Path

    @property
    def duration(self) -> float:
        """In seconds."""
        return self.clock.duration

    def at(self, t: float) -> tuple[Array, Array]:
        """Return the positions and the velocities."""
        then, pace = self.clock.at(max(t, 1e-9))
        q, v = self.motion.at(float(then[0]))
        return q, v * pace

    def parked(self, times: Array) -> Array:
        """It is not scored."""
        return np.zeros(len(times), bool)


class Relay(Driver):
    """The controller keeps the time, so a stall of ours or of the node's does not show."""

    _waited = 0.0

    def drive(self, tour: Motion, done: Callable[[float], bool] = lambda t: False) -> Recording:
        """Send a tour, and follow it until it ends or is `done`."""
        if not (isinstance(tour, Tour) and np.all(tour.poses == self._q)):
            times = np.linspace(0, tour.duration, math.ceil(tour.duration / _SPACING) + 1)[1:]
            q, v = np.swapaxes([tour.at(t) for t in times], 0, 1)
            # If our ticks are behind, the robot has gone on, and must not jump to the first point.
            gap = np.abs(q[0] - times[0] * v[0] - self._link.pose()).max()
            self._link.play(times + max(gap / _APPROACH - times[0], 0.0), q, v)
        return super().drive(tour, done)

    def go_home(self) -> None:
        """Freeze learning, brake and return. Raise AbortError if the robot cannot be driven."""
        self._link.learn(False)
        if self._given_up:
            raise AbortError(self._given_up)
        tour, t = self._tour, self._t
        if t < tour.duration:
            ends = np.array([t, 1, 0, t + BRAKING / 2, 0, 0])[None, :, None]
            self.drive(Retimed(tour, Path(np.array([0, BRAKING]), ends)))
            if isinstance(tour, Path):
                clock = np.array([[t + BRAKING / 2], [tour.way_back(t)]])
                seconds = np.ptp(clock) * max(PEAK_SPEED, 1 / RETRACING) + BRAKING
                self.drive(Retimed(tour, Path.stops(clock, np.array([seconds]))))
            self.drive(self.stay(BRAKING))
        self.drive(self._space.straight(self._q, self.home))

    def _references(self, times: Array, ticks: list[Tick]) -> Array:
        return np.array([tick.setpoint for tick in ticks])

    def _halt(self) -> None:
        self._hold()
        until = self.last.time + HOLDING
        while self.last.time < until:
            self._wait()

    def _hold(self) -> None:
        pose = self._link.pose()
        self._link.play(np.array([BRAKING]), pose[None], 0 * pose[None])

    def _wait(self) -> tuple[list[Tick], float]:
        ticks, since = self._link.ticks(_SILENCE), self.last.time
        if not ticks or ticks[-1].time < since:
            self._given_up = f"the node lost the robot ({self._link.diagnostics['message']})"
            raise AbortError(self._given_up)
        self.last = ticks[-1]
        self._look(ticks)
        return ticks, self.last.time - since

    def _aimed(self, tick: Tick) -> Array:
        return tick.setpoint[self._space.positions]

    def _advance(self, step: float, speed: float = 1.0) -> None:
        """Keep to the setpoint, which is late after a backlog, or under a speed scaling."""
        setpoint, due = self._aimed(self.last), self._t + step
        times = np.arange(due + _SPACING, self._t - 2 * _SPACING, -_SPACING / 2)
        misses = np.abs([self._tour.at(max(t, 0.0))[0] - setpoint for t in times])
        best = misses.max(axis=1).round(4).argmin()  # in a pause, the latest
        reached = min(due, max(self._t, times[best] + _SPACING))
        self._waited = self._waited + step if reached == self._t else 0.0
        self._t, self._q = reached, self._tour.at(reached)[0]
        if self._waited > _PATIENCE or np.any(misses[best] > self._space.reach):
            self._given_up = (
                f"the trajectory controller left the trajectory at {self._pose}; "
                "it must be active, not paused, and have no other goal"
            )
            self._hold()
            raise BlockedError(self._given_up)
