"""Which states are answered, and which pairs of them form a true transition."""

from collections import Counter, deque
from statistics import median_low
from typing import NamedTuple

from pfdeepo_ros.core.linalg import Array

JITTER = 0.25
"""The share of a period by which a state or a command may miss its time."""

_MISSES_BEFORE_ADOPTING = 25


class Cadence:
    """The usual interval of a stream of messages."""

    def __init__(self, guess: float) -> None:
        self.interval = guess
        self.last: float | None = None
        self._intervals: deque[float] = deque(maxlen=9)

    def note(self, time: float) -> None:
        """Record a message."""
        if self.last is not None and time > self.last:
            self._intervals.append(time - self.last)
            self.interval = sorted(self._intervals)[(len(self._intervals) - 1) // 2]
        self.last = time


class Tick(NamedTuple):
    """A state and the command that answered it."""

    x: Array
    u: Array
    measured: float
    """The state's stamp, or its arrival if it has none."""
    sent: float
    stamped: bool


class Transition(NamedTuple):
    """x, the command that acted on it, and the state one period later."""

    x: Array
    u: Array
    x_next: Array


class Chain:
    """Links ticks into transitions, and counts those that do not link."""

    def __init__(
        self, period: float, delay: int, trigger: str = "timer", fixed: bool = False
    ) -> None:
        self.period = period
        """The one asked for, unless states keep to another and it is not `fixed`."""
        self.left_out: Counter[str] = Counter(repeated=0, skipped=0, late=0)
        self._delay, self._trigger, self._fixed = delay, trigger, fixed
        self._commands: deque[Array] = deque(maxlen=delay + 1)
        self._misses: list[float] = []
        self._last: Tick | None = None
        self._doubtful = self._overdue = False

    def cut(self) -> None:
        """Let no transition span this moment."""
        self._last = None
        self._commands.clear()

    def link(self, tick: Tick, state_interval: float) -> Transition | None:
        """Add a tick, and return the transition that it completes, if it is a true one."""
        last, self._last = self._last, tick
        if last is None:
            return None
        if self._trigger != "lockstep" and (fault := self._fault(last, tick, state_interval)):
            self.left_out[fault] += 1
            self._commands.clear()
            return None
        self._commands.appendleft(last.u)
        if len(self._commands) <= self._delay:
            return None
        return Transition(last.x, self._commands[self._delay], tick.x)

    def _fault(self, last: Tick, tick: Tick, state_interval: float) -> str | None:
        # With no stamp, equal values may be an old reading, which spoils both of its transitions.
        doubtful = self._doubtful
        self._doubtful = not tick.stamped and tick.x.tolist() == last.x.tolist()
        if doubtful or self._doubtful:
            return "repeated"

        elapsed, held = tick.measured - last.measured, tick.sent - last.sent
        slack = JITTER * self.period
        overdue, self._overdue = self._overdue, elapsed > self.period + slack
        if self._trigger == "state" and not tick.stamped and elapsed < self.period - slack:
            # A simulator that waits for each command may run ahead; a queue that drains may not.
            return "late" if overdue else None
        # Among fast states, a neighbour of the right one must not pass for it.
        tolerance = min(slack, 0.4 * state_interval)
        if abs(elapsed - self.period) > tolerance:
            self._note_miss(elapsed, tolerance)
            return "skipped" if elapsed > 1.5 * self.period else "late"
        self._misses.clear()
        return "late" if abs(held - self.period) > slack else None

    def _note_miss(self, elapsed: float, tolerance: float) -> None:
        """Adopt another period when many ticks in a row agree on it."""
        self._misses.append(elapsed)
        if len(self._misses) >= _MISSES_BEFORE_ADOPTING:
            usual = median_low(self._misses)
            agreeing = sum(abs(miss - usual) < tolerance for miss in self._misses)
            if usual > 0 and agreeing > 0.6 * len(self._misses) and not self._fixed:
                self.period = usual
            self._misses.clear()
