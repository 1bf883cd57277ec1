"""The sequence of a tuning: test, excite, learn the load model, test again, and return."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.thresholds import REST, Duration
from pfdeepo_ros.tune.driver import BlockedError, Driver, GapError
from pfdeepo_ros.tune.link import AbortError, Link, Tick, require_sound, settled
from pfdeepo_ros.tune.relay import Relay
from pfdeepo_ros.tune.score import Recording
from pfdeepo_ros.tune.tour import Motion, Workspace

BEFORE, SHAKING, LOAD = "before", "excitation", "learning the load"
AFTER, RETURN = "after", "return"
_SETTLING = 1.0  # s
_USUAL_SHAKING, _LONGEST_SHAKING = Duration(600, 12.0), Duration(1500, 45.0)  # with the trial
_ATTEMPTS = 3  # at each phase, if gaps in the states interrupt it

Show = Callable[[str, float, float], None]
"""Takes the phase, the seconds done and those left. An exception from it ends the tuning."""


class Plan(NamedTuple):
    """What will be done."""

    space: Workspace
    shakes: bool

    @property
    def longest_shaking(self) -> float:
        """The seconds after which the wait for a law ends."""
        return self._lasts(_LONGEST_SHAKING)

    @property
    def settling(self) -> float:
        """The seconds at rest before a test, in which the node measures the sensors' noise."""
        return max(_SETTLING, self._lasts(REST))

    @property
    def seconds(self) -> dict[str, float]:
        """How long each phase should take."""
        space, home = self.space, self.space.origin
        test = self.settling + space.test(home).duration
        training = space.training(home, np.random.default_rng(0)).duration
        shaking, load = self._lasts(_USUAL_SHAKING) * self.shakes, training * space.roams
        phases = {BEFORE: test, SHAKING: shaking, LOAD: load, AFTER: test}
        return {phase: seconds for phase, seconds in phases.items() if seconds}

    def _lasts(self, duration: Duration) -> float:
        rate = self.space.settings.rate
        return duration.at(rate) / rate


@dataclass
class Outcome:
    """The result of a tuning. The recordings have a column for each state."""

    before: Recording | None = None
    after: Recording | None = None
    failure: str = ""
    """Why the result must not be kept, regardless of the measured errors."""
    stranded: str = ""
    """Why the robot could not be driven back."""
    blocked: bool = False
    """Whether that is because it did not follow."""
    distance: float = 0.0
    """How far any joint ended from where it began."""
    commanded: bool = True
    """False if the moves were the user's own."""
    remark: str = ""
    """What to bear in mind when reading the figures."""


def retraction(link: Link, rollbacks: int | None) -> str:
    """Say why the node no longer has the law that it had after so many rollbacks."""
    if link.restarted:
        return "the node died, and what it had learned was lost"
    if rollbacks is not None and link.rollbacks > rollbacks:
        return f"during or after the second test, {link.diagnostics['event']}"
    return ""


class Procedure:
    """`run` brings a robot that follows home, also when it raises, and fills `outcome`."""

    def __init__(self, plan: Plan, link: Link, first: Tick, show: Show) -> None:
        self.outcome = Outcome()
        self._plan, self._link, self._show = plan, link, show
        self._realtime = bool(plan.space.settings.realtime_controller)
        # A real-time controller has its limits compiled in.
        self._limits = {} if self._realtime else plan.space.limits(first.u)
        self._tested: int | None = None
        """The rollbacks before the second test."""
        self._driver = (Relay if self._realtime else Driver)(link, plan.space, first)
        self._seconds, self._phase = plan.seconds, BEFORE
        self._rng = np.random.default_rng(plan.space.settings.seed)
        if places := plan.space.settings.breaches(first.setpoint):
            raise ValueError(f"{places}; move it inside with your own controller")
        plan.space.require_start(self._driver.home)

    def run(self) -> None:
        """Go through the phases."""
        steps = {BEFORE: self._before, SHAKING: self._shake, LOAD: self._train, AFTER: self._after}
        gap = False
        try:
            if self._limits:
                self._link.change(**self._limits)
            for phase in self._seconds:
                self._phase = phase
                self._persist(steps[phase])
        except AbortError as error:
            self.outcome.failure, gap = str(error), isinstance(error, GapError)
            self.outcome.blocked = isinstance(error, BlockedError)
        finally:
            self._return()
        if gap and self.outcome.stranded:  # that is the cause, and the gap was its symptom
            self.outcome.failure = self.outcome.stranded
        late = retraction(self._link, self._tested) or self.outcome.stranded * self.outcome.blocked
        self.outcome.failure = self.outcome.failure or late

    def _persist(self, step: Callable[[], None]) -> None:
        """Run a step. After a gap in the states, return to the start pose and repeat it."""
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                if attempt > 1:
                    self._driver.go_home()
                return step()
            except GapError:
                # Wheels do not know their way back, so a second attempt could leave the span.
                rolling = self._plan.space.rolls and step != self._come_to_rest
                if attempt == _ATTEMPTS or rolling:
                    raise
        return None

    def _return(self) -> None:
        with suppress(Exception):  # a failing display must not prevent the return
            self._show(RETURN, sum(self._seconds.values()), 0.0)
        try:
            self._persist(self._come_to_rest)
        except AbortError as error:
            self.outcome.stranded = str(error)
            self.outcome.blocked |= isinstance(error, BlockedError)
        self.outcome.distance = self._driver.distance

    def _come_to_rest(self) -> None:
        self._driver.go_home()
        self._driver.settle()

    def _before(self) -> None:
        self.outcome.before = self._test()
        if guard := self._driver.guard:
            guard.calibrate()
        if self._realtime:
            self._link.change(realtime_orders="try")

    def _shake(self) -> None:
        self._link.learn(True)
        self._wait_for_a_law(0.0)

    def _train(self) -> None:
        self._link.learn(True)
        self._drive(tour := self._plan.space.training(self._driver.home, self._rng))
        self._wait_for_a_law(tour.duration)

    def _after(self) -> None:
        self._tested = self._link.rollbacks
        self.outcome.after = self._test()

    def _test(self) -> Recording:
        link, driver = self._link, self._driver
        link.learn(False)
        wait, settling = driver.stay(self._plan.longest_shaking), self._plan.settling
        self._drive(wait, 0.0, lambda t: t > settling and not link.learning)
        return self._drive(self._plan.space.test(driver.home), settling)

    def _wait_for_a_law(self, spent: float) -> None:
        """Hold the pose until the excitation and the trial of a new law have ended."""
        link, longest, busy = self._link, self._plan.longest_shaking, 0.0

        def calm(t: float) -> bool:
            nonlocal busy
            if not (link.learning and settled(link)):
                busy = t
            if t > longest:
                raise AbortError(f"nothing was learned in time: {link.diagnostics['message']}")
            return t - busy > _SETTLING / 2

        self._drive(self._driver.stay(2 * longest), spent, calm)

    def _drive(
        self, tour: Motion, spent: float = 0.0, until: Callable[[float], bool] = lambda t: False
    ) -> Recording:
        """`spent` is the time that the phase has taken already."""
        link, seconds = self._link, self._seconds
        earlier = sum(list(seconds.values())[: list(seconds).index(self._phase)])

        def done(t: float) -> bool:
            so_far = earlier + min(spent + t, seconds[self._phase])
            self._show(self._phase, so_far, sum(seconds.values()) - so_far)
            if link.restarted:
                raise AbortError("the node died, and was restarted only to move the robot back")
            require_sound(link)
            return until(t)

        return self._driver.drive(tour, done)
