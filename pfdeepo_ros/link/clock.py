"""Header stamps, which follow the wall clock, as times on a clock that never steps."""

import math

_LEAST_STEP = 1e-3  # seconds; a smaller change is the error of reading two clocks
_IN_FLIGHT = 1.0  # seconds for which messages stamped before a step may still arrive


class WallClock:
    """Knows by how much the wall clock leads the steady one, across its steps."""

    def __init__(self) -> None:
        self._lead = self._former = 0.0
        self._stepped: float | None = None

    def note(self, lead: float, now: float) -> None:
        """Take a reading of wall time less steady time."""
        if self._stepped is None:
            self._lead, self._stepped = lead, -math.inf
        elif abs(lead - self._lead) > _LEAST_STEP:
            self._former, self._lead, self._stepped = self._lead, lead, now

    def steady(self, stamp: float, now: float) -> float:
        """Return the steady time at which a stamp was made."""
        time = stamp - self._lead
        if self._stepped is not None and 0 <= now - self._stepped < _IN_FLIGHT:
            return min(time, stamp - self._former, key=lambda t: abs(now - t))
        return time
