"""Streams a tour to the node, one setpoint per period, and returns the robot to its start pose."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import STEADY, says
from pfdeepo_ros.core.status import Phase
from pfdeepo_ros.tune.score import Recording
from pfdeepo_ros.tune.tour import Tour, Workspace

_LONGEST_STEP = 0.05  # s. After a stall the tour runs late, so that the setpoint does not jump.
_BRAKING = 0.3  # s
_LONGEST_SETTLING = 3  # s
_HOME = 2e-3  # rad or m: within this distance, the robot is at its start pose


class Tick(NamedTuple):
    """One period of the node."""

    time: float
    x: Array
    setpoint: Array
    u: Array

    @classmethod
    def of(cls, values: Array, n_states: int) -> "Tick":
        """Split a message of `~/tick`."""
        return cls(values[0], *np.split(values[1:], [n_states, 2 * n_states]))


class Link(Protocol):
    """The running node."""

    learning: bool
    """Whether learning is on, as last confirmed by the node."""
    restarted: bool
    """Whether it died and was started again, without what it had learned."""
    phase: Phase
    rollbacks: int
    diagnostics: dict[str, str]
    """The latest keys, and `message`."""

    def ticks(self, seconds: float) -> list[Tick]:
        """Return the periods since the last call, and wait this long if there are none."""

    def aim(self, setpoint: Array) -> None:
        """Send a setpoint."""

    def learn(self, on: bool) -> None:
        """Ask for learning to be resumed or frozen, without waiting."""

    def regain(self) -> Tick | None:
        """Wait until the node commands the robot again, and return its newest period."""


class AbortError(Exception):
    """The tuning cannot go on, for the reason given."""


class GapError(AbortError):
    """The node has missed several periods."""


class Driver:
    """Drives tours on the node's clock, so it works in real time, simulated time and lockstep."""

    def __init__(self, link: Link, space: Workspace, first: Tick) -> None:
        self._link, self._space, self.last = link, space, first
        self._rest = first.setpoint
        self.home = self._q = first.setpoint[space.positions]
        self._tour, self._t = self.stay(1.0), 0.0
        self._lost, self._given_up = False, ""

    @property
    def distance(self) -> float:
        """The largest distance of a joint from the start pose, in the last state received."""
        return float(np.abs(self.last.x[self._space.positions] - self.home).max())

    def stay(self, seconds: float) -> Tour:
        """Return a tour that holds the present setpoint."""
        return Tour(np.array([self._q, self._q]), seconds, 0.0)

    def drive(self, tour: Tour, done: Callable[[float], bool] = lambda t: False) -> Recording:
        """Follow a tour until it ends or is `done`. The recording has all states."""
        self._tour, self._t = tour, 0.0
        rows: list[tuple[float, Tick]] = []
        while self._t < tour.duration and not done(self._t):
            start, since = self._t, self.last.time
            ticks, step = self._wait()
            rows += [(start + min(tick.time - since, step), tick) for tick in ticks]
            self._advance(step)
        times = np.array([t for t, _ in rows])
        s, space = self._space.settings, self._space
        references = np.array([space.setpoint(self._rest, *tour.at(t)) for t in times])
        errors = np.array([tick.x for _, tick in rows]) - references
        commands = np.array([tick.u for _, tick in rows]) - references @ s.feedforward_gain.T
        return Recording(times, references, errors, commands, tour.parked(times))

    def go_home(self) -> None:
        """Freeze learning, brake and return. Raise AbortError if the node has lost the robot."""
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
            speed = max(speed - step / _BRAKING, 0.0)
            self._advance(step, speed)
        if link.learning or not np.allclose(self._q, self.home):
            self.drive(space.straight(self._q, self.home))

    def settle(self) -> None:
        """Let the robot come to rest, and correct a position servo's steady-state error."""
        space = self._space
        for _ in range(_LONGEST_SETTLING):
            errors = self.drive(self.stay(1.0)).errors[:, space.positions]
            if np.ptp(errors, axis=0).max() < _HOME / 2:
                if space.servo and self.distance > _HOME:
                    self.drive(space.straight(self._q, self.home - errors[-1]))
                return

    def _regain(self) -> None:
        link, space, s = self._link, self._space, self._space.settings
        if blind := space.servo and says(s.safe_command, STEADY) and not s.fallback_controller:
            # That safe command follows the setpoint, so the return needs no states.
            self._tour, self._t = space.straight(self._q, self.home), 0.0
            while self._t < self._tour.duration and not link.ticks(1 / s.rate):
                self._advance(1 / s.rate)
        if (tick := link.regain()) is None:
            sent = "; the commands for the way back were sent" * (blind and not link.restarted)
            self._given_up = f"the node lost control ({link.diagnostics['message']}){sent}"
            return
        self.last, self._lost = tick, False
        self._q = tick.setpoint[space.positions]
        self._tour, self._t = self.stay(1.0), 0.0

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
        return ticks, min(max(times[-1] - times[0], 0.0), max(_LONGEST_STEP, 2 / s.rate))

    def _advance(self, step: float, speed: float = 1.0) -> None:
        self._t += speed * step
        # The node applies a setpoint when its next state arrives, so aim one period ahead.
        self._q, v = self._tour.at(self._t + speed / self._space.settings.rate)
        self._link.aim(self._space.setpoint(self._rest, self._q, speed * v))
