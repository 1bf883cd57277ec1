"""Which states are answered, and which pairs of them form a true transition."""

from collections import Counter, deque
from statistics import median_low
from typing import NamedTuple

from pfdeepo_ros.core.linalg import Array

JITTER = 0.25
"""The share of a period by which a state or a command may miss its time."""

UNSOUND = 1 - 1e-9
"""The `periods` of a transition that took one period, but must not be learned from."""

_MISSES_BEFORE_ADOPTING = 25
_AGREEING = 0.8  # the share of those misses that must agree: more than random jitter gives
_SHORTEST = 1e-3  # periods
_LONGEST_STILL = 25  # equal readings in a row that count as new from a quantised sensor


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


class TickPair(NamedTuple):
    """x, the command that acted on it, and the next state."""

    x: Array
    u: Array
    x_next: Array
    periods: float
    """Exactly 1 for a true transition. Any other only updates the law's history."""


class Repeats:
    """Tells an old reading that was sent again from a quantised sensor that reads the same."""

    def __init__(self) -> None:
        self.quantised = False
        """Whether the state has ever returned to an earlier value: only quantised ones do."""
        self._recent: deque[list[float]] = deque(maxlen=16)
        self._run = 0

    def is_stale(self, x: Array) -> bool:
        """Take the next state, and tell whether it may be an old one."""
        values = x.tolist()
        if self._recent and values == self._recent[-1]:
            self._run += 1
            return not self.quantised or self._run > _LONGEST_STILL
        self.quantised = self.quantised or values in self._recent
        self._recent.append(values)
        self._run = 0
        return False


class Chain:
    """Links ticks into transitions, and counts those that are not true ones."""

    def __init__(
        self, period: float, delay: int, trigger: str = "timer", fixed: bool = False
    ) -> None:
        self.period = period
        """The period asked for or, unless `fixed`, another at which the states keep arriving."""
        self.left_out: Counter[str] = Counter(repeated=0, skipped=0, late=0)
        self.repeats = Repeats()
        self._delay, self._trigger, self._fixed = delay, trigger, fixed
        self._commands: deque[Array] = deque(maxlen=delay + 1)
        self._misses: list[float] = []
        self._last: Tick | None = None
        self._stale = self._overdue = False
        self._unsound = 0

    def cut(self) -> None:
        """Let no transition span this moment."""
        self._last = None
        self._commands.clear()

    def doubt(self) -> None:
        """Do not learn from the current transition, nor from those with a command in flight."""
        self._unsound = self._delay + 1

    def periods(self, elapsed: float, stamped: bool, state_interval: float) -> float:
        """Return the time between two states in periods: exactly 1 if the second is on time."""
        if self._trigger == "lockstep" or abs(elapsed - self.period) <= self._tolerance(
            state_interval
        ):
            return 1.0
        # A simulator that waits for each command may run ahead; a queue that drains may not.
        if self._runs_ahead(elapsed, stamped) and not self._overdue:
            return 1.0
        return max(elapsed / self.period, _SHORTEST)

    def link(self, tick: Tick, state_interval: float) -> TickPair | None:
        """Add a tick, and return the transition that it completes."""
        last, self._last = self._last, tick
        # With no stamp, equal values may be an old reading, which spoils both of its transitions.
        was_stale, self._stale = self._stale, not tick.stamped and self.repeats.is_stale(tick.x)
        if last is None:
            self._unsound = 0
            return None
        periods = self.periods(tick.measured - last.measured, tick.stamped, state_interval)
        if self._trigger != "lockstep":
            stale = was_stale or self._stale
            if fault := "repeated" if stale else self._fault(last, tick, periods, state_interval):
                self.left_out[fault] += 1
                self.doubt()
        self._commands.extendleft([last.u] * min(round(periods), self._delay + 1))
        if self._unsound:
            self._unsound -= 1
            periods = UNSOUND if periods == 1 else periods
        if self._delay and len(self._commands) <= self._delay:
            return None
        return TickPair(last.x, self._commands[-1] if self._delay else last.u, tick.x, periods)

    def _tolerance(self, state_interval: float) -> float:
        # Among fast states, a neighbour of the right one must not pass for it.
        return min(JITTER * self.period, 0.4 * state_interval)

    def _runs_ahead(self, elapsed: float, stamped: bool) -> bool:
        return self._trigger == "state" and not stamped and elapsed < (1 - JITTER) * self.period

    def _fault(self, last: Tick, tick: Tick, periods: float, state_interval: float) -> str | None:
        elapsed, held = tick.measured - last.measured, tick.sent - last.sent
        slack = JITTER * self.period
        self._overdue = elapsed > self.period + slack
        if self._runs_ahead(elapsed, tick.stamped):
            return None if periods == 1 else "late"
        if periods != 1:
            self._note_miss(elapsed, self._tolerance(state_interval))
            return "skipped" if periods > 1.5 else "late"
        self._misses.clear()
        return "late" if abs(held - self.period) > slack else None

    def _note_miss(self, elapsed: float, tolerance: float) -> None:
        """Adopt another period when many ticks in a row agree on it."""
        self._misses.append(elapsed)
        if len(self._misses) >= _MISSES_BEFORE_ADOPTING:
            usual = median_low(self._misses)
            agreeing = sum(abs(miss - usual) < tolerance for miss in self._misses)
            if usual > 0 and agreeing > _AGREEING * len(self._misses) and not self._fixed:
                self.period = usual
            self._misses.clear()
