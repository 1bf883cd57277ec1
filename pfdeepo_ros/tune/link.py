"""What a tuning needs of the running node."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.status import Phase, Reason


class AbortError(Exception):
    """The tuning cannot go on, for the reason given."""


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
    blocked: tuple[str, ...]
    """The joints that the node itself finds held back."""
    diagnostics: dict[str, str]
    """The latest keys, and `message`."""

    def ticks(self, seconds: float) -> list[Tick]:
        """Return the periods since the last call, and wait this long if there are none."""

    def aim(self, setpoint: Array) -> None:
        """Send a setpoint."""

    def play(self, times: Array, positions: Array, velocities: Array) -> None:
        """Send points to the trajectory controller in front of a real-time controller."""

    def pose(self) -> Array:
        """Return the joints' positions now, which ticks trail on a busy computer."""

    def learn(self, on: bool) -> None:
        """Ask for learning to be resumed or frozen, without waiting."""

    def change(self, **settings: Any) -> None:
        """Change live settings, and wait until they are in force, or raise AbortError."""

    def regain(self) -> Tick | None:
        """Wait until the node commands the robot again, and return its newest period."""


def require_sound(link: Link) -> None:
    """Raise AbortError if the node has a fault that ends the learning."""
    if problem := link.diagnostics.get("realtime_problem"):
        raise AbortError(problem)
    reason = link.diagnostics.get("learning")
    if link.phase is Phase.STOP or reason in (Reason.OUT_OF_BOUNDS, Reason.FAULT):
        raise AbortError(link.diagnostics["message"])


def settled(link: Link) -> bool:
    """Tell whether the excitation and every trial are over."""
    return link.phase is Phase.RUN or link.diagnostics.get("learning") == Reason.GAVE_UP
