"""The state machine. Nothing changes the phase but an event of this table."""

from enum import Enum, auto
from typing import NamedTuple

from pfdeepo_ros.core.reason import Phase, Reason
from pfdeepo_ros.core.supervisor.tuning import Tuning

# Looking a member up on an Enum costs as much as a small matrix product.
REST, EXCITE, TRIAL, RUN, FALLBACK, STOP = Phase


class Event(Enum):
    """What can end a phase."""

    READY = auto()
    NO_RESPONSE = auto()
    GATHERED = auto()
    ADOPTED = auto()
    PROVEN = auto()
    NEEDS_DATA = auto()
    ROLLED_BACK = auto()
    RETRY = auto()
    RUNAWAY = auto()
    RESUMED = auto()


_RUNNING = REST, EXCITE, TRIAL, RUN, FALLBACK
TRANSITIONS = {
    # event: (the phases that it ends, the next phase)
    Event.READY: ((REST,), EXCITE),  # the noise at rest is measured, or a pause is over
    Event.NO_RESPONSE: ((EXCITE,), REST),  # the drive may be off: pause, and try again
    Event.GATHERED: ((EXCITE,), RUN),  # the data suffice, or the excitation is used up
    Event.ADOPTED: (_RUNNING, TRIAL),  # a new law or load model takes over
    Event.PROVEN: ((TRIAL,), RUN),  # the monitor found nothing against it
    Event.NEEDS_DATA: ((EXCITE, TRIAL, RUN), REST),  # the plant changed, or the model is in doubt
    Event.ROLLED_BACK: (_RUNNING, FALLBACK),  # by the monitor, or at the fence
    Event.RETRY: ((FALLBACK,), REST),  # after a wait, or with new weights
    Event.RUNAWAY: ((FALLBACK,), STOP),  # the initial law does not bring the state back
    Event.RESUMED: ((FALLBACK, STOP), REST),  # by the user
}


class Suspect(NamedTuple):
    """A law that was rolled back, until it is clear whether it caused the fault."""

    tuning: Tuning
    level: float
    """The monitor's measure of the vibration at that time."""
    guilty: bool
    """False while an outside vibration could be the cause."""
    outdated: bool
    """Whether it had served well until the model ceased to fit: the plant may have changed."""


class Phases:
    """The phase, with all that ends when it does."""

    def __init__(self) -> None:
        self.phase = REST
        self.cause: Reason | None = None
        """Why the phase cannot advance, if it cannot."""
        self.timer = 0
        """The periods that are left of it, or 0 if it has no time limit."""
        self.suspect: Suspect | None = None

    def fire(
        self,
        event: Event,
        cause: Reason | None = None,
        timer: int = 0,
        suspect: Suspect | None = None,
    ) -> bool:
        """Enter the next phase, and tell whether the event ends this one at all."""
        ended, phase = TRANSITIONS[event]
        if ends := self.phase in ended:
            self.phase, self.cause, self.timer, self.suspect = phase, cause, timer, suspect
        return ends

    def due(self, measuring: bool, gathered: bool, proven: bool) -> Event | None:
        """Return the event that ends a phase with nothing left to do."""
        if self.cause is not None or self.phase is TRIAL:
            return None
        if self.phase is REST:
            return None if measuring else Event.READY
        if self.phase is EXCITE and gathered:
            return Event.GATHERED
        if measuring or (self.phase is RUN and not gathered):
            return Event.NEEDS_DATA
        return Event.ADOPTED if self.phase is RUN and not proven else None

    def tick(self) -> bool:
        """Count a period, and tell whether the time is up."""
        self.timer -= 1
        return not self.timer
