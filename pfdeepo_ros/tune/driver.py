"""Streams a tour to the node, one setpoint per period, and returns the robot to its start pose."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import CURRENT
from pfdeepo_ros.core.status import Phase
from pfdeepo_ros.tune.guard import Guard
from pfdeepo_ros.tune.link import AbortError, Link, Tick
from pfdeepo_ros.tune.playback import Path
from pfdeepo_ros.tune.score import Recording
from pfdeepo_ros.tune.tour import Motion, Tour, Workspace

_LONGEST_STEP = 0.05  # s. After a stall the tour runs late, so that the setpoint does not jump.
BRAKING = 0.3  # s
RETRACING = 0.5  # of the speed of the way out
HOLDING = 0.5  # s for the other joints to stop, before the robot is handed back
_LONGEST_SETTLING = 3  # s
_HOME = 2e-3  # rad or m: within this distance, the robot is at its start pose


class GapError(AbortError):
    """The node has missed several periods."""


class BlockedError(AbortError):
    """The robot does not follow. It has been stopped where it is."""


class Driver:
    """Drives tours on the node's clock, so it works in real time, simulated time and lockstep."""

    def __init__(self, link: Link, space: Workspace, first: Tick) -> None:
        self._link, self._space, self.last = link, space, first
        self._rest = first.setpoint
        self.home = self._q = first.setpoint[space.positions]
        self._tour: Motion = self.stay(1.0)
        self._t = 0.0
        self._left: tuple[Path, float] | None = None
        """Where on the user's path the node lost the robot."""
        self._lost, self._given_up = False, ""
        self.guard = Guard(space, first) if space.guarded else None

    @property
    def distance(self) -> float:
        """The largest distance of a joint from the start pose, in the last state received."""
        return float(np.abs(self.last.x[self._space.positions] - self.home).max())

    def stay(self, seconds: float) -> Tour:
        """Return a tour that holds the present setpoint."""
        return Tour(np.array([self._q, self._q]), seconds, 0.0)

    def drive(self, tour: Motion, done: Callable[[float], bool] = lambda t: False) -> Recording:
        """Follow a tour until it ends or is `done`. The recording has all states."""
        self._tour, self._t = tour, 0.0
        rows: list[tuple[float, Tick]] = []
        while self._t < tour.duration and not done(self._t):
            start, since = self._t, self.last.time
            ticks, step = self._wait()
            rows += [(start + min(tick.time - since, step), tick) for tick in ticks]
            self._advance(step)
        times = np.array([t for t, _ in rows])
        s, references = self._space.settings, self._references(times, [tick for _, tick in rows])
        errors = np.array([tick.x for _, tick in rows]) - references
        commands = np.array([tick.u for _, tick in rows]) - references @ s.feedforward_gain.T
        return Recording(times, references, errors, commands, tour.parked(times))

    def go_home(self) -> None:
        """Freeze learning, brake and return. Raise AbortError if the robot cannot be driven."""
        link, space = self._link, self._space
        link.learn(False)
        if self._lost and not self._given_up:
            self._regain()
        if self._given_up:
            raise AbortError(self._given_up)
        if link.phase is Phase.STOP:
            raise AbortError(link.diagnostics["message"])
        speed = 1.0
        while speed and self._tour.at(self._t)[1].any():
            step = self._wait()[1]
            speed = max(speed - step / BRAKING, 0.0)
            self._advance(step, speed)
        if isinstance(self._tour, Path):
            self._left = self._tour, self._t
        if self._left:
            self._retrace(*self._left)
        if link.learning or not np.allclose(self._q, self.home):
            self.drive(space.straight(self._q, self.home))

    def settle(self) -> None:
        """Let the robot come to rest, and correct a position servo's steady-state error."""
        space = self._space
        for _ in range(_LONGEST_SETTLING):
            errors = self.drive(self.stay(1.0)).errors[:, space.positions]
            if np.ptp(errors, axis=0).max() < _HOME / 2:
                if space.servo and not space.rolls and self.distance > _HOME:
                    self.drive(space.straight(self._q, self.home - errors[-1]))
                return

    @property
    def _pose(self) -> str:
        pose = zip(self._space.names, self.last.x[self._space.positions], strict=True)
        return ", ".join(f"{name} = {value:.3f}" for name, value in pose)

    def _references(self, times: Array, ticks: list[Tick]) -> Array:
        """The tour counts, and not what the node has of it, so that a late setpoint is an error."""
        return np.array([self._space.setpoint(self._rest, *self._tour.at(t)) for t in times])

    def _aimed(self, tick: Tick) -> Array:
        return self._q

    def _retrace(self, path: Path, t: float) -> None:
        """Go back the way that it came, since a straight line may meet an obstacle."""
        if not np.allclose(self._q, there := path.at(t)[0], atol=_HOME):
            self.drive(self._space.straight(self._q, there))
        self._tour, self._t, self._left, speed, end = path, t, None, 0.0, path.way_back(t)
        while end < self._t < path.duration:
            step = self._wait()[1]
            speed = min(speed + step / BRAKING, RETRACING)
            self._advance(step, -speed)
        self._tour, self._t = self.stay(1.0), 0.0

    def _regain(self) -> None:
        if isinstance(self._tour, Path):
            self._left = self._tour, self._t
        if (tick := self._link.regain()) is None:
            cause = self._link.diagnostics["message"]
            self._given_up = f"the node lost control at {self._pose} ({cause})"
        else:
            self._start_from(tick)

    def _start_from(self, tick: Tick) -> None:
        self.last, self._lost = tick, False
        self._q = tick.setpoint[self._space.positions]
        self._tour, self._t = self.stay(1.0), 0.0
        if self.guard:
            self.guard.restart(tick)

    def _look(self, ticks: list[Tick]) -> None:
        """Stop if a joint does not follow."""
        link, space = self._link, self._space
        stuck = np.isin(space.names, link.blocked)
        shaking = link.learning and link.phase is Phase.EXCITE
        if self.guard:
            for tick in ticks:
                stuck |= self.guard.see(tick, self._aimed(tick), shaking)
        if stuck.any() and not self._given_up:
            names = ", ".join(np.array(space.names)[stuck])
            self._given_up = f"{names} did not follow, at {self._pose}"
            with suppress(AbortError):  # then the node's shutdown stops the robot
                link.learn(False)
                for _ in range(1 if space.rolls else 2):  # the first pose may be one that is past
                    self._halt()
            raise BlockedError(self._given_up)

    def _halt(self) -> None:
        """Hold the robot where it is, so that nothing pushes, and nothing jumps once it is free."""
        self._link.change(setpoint=CURRENT)  # this also drops what the integral has wound up
        for _ in range(2):  # the first periods may be from before the change
            self._wait()
        self._start_from(self.last)
        self.drive(self.stay(HOLDING))

    def _wait(self) -> tuple[list[Tick], float]:
        """Return the new periods, and the seconds by which the tour advances."""
        s = self._space.settings
        lockstep = s.trigger == "lockstep"
        ticks = self._link.ticks(math.inf if lockstep else 2 * s.patience)
        times = [self.last.time, *(tick.time for tick in ticks)]
        if not ticks or np.abs(np.diff(times)).max() > s.patience:
            self._lost = True
            raise GapError(f"the node sent no command for over {s.patience:g} s")
        self.last = ticks[-1]
        self._look(ticks)
        return ticks, min(max(times[-1] - times[0], 0.0), max(_LONGEST_STEP, 2 / s.rate))

    def _advance(self, step: float, speed: float = 1.0) -> None:
        self._t += speed * step
        # The node applies a setpoint when its next state arrives, so aim one period ahead.
        self._q, v = self._tour.at(self._t + speed / self._space.settings.rate)
        self._link.aim(self._space.setpoint(self._rest, self._q, speed * v))
