"""A tuning that commands no move: it measures the user's own work, learns, and measures again."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.tune.cycle import Work, like_for_like
from pfdeepo_ros.tune.link import AbortError, Link, Tick, require_sound, settled
from pfdeepo_ros.tune.procedure import AFTER, BEFORE, LOAD, SHAKING, Outcome, Show, retraction
from pfdeepo_ros.tune.score import Recording
from pfdeepo_ros.tune.tour import Workspace

_USUAL, _LONGEST_SEARCH = 15.0, 35.0  # s of a measurement, if the cycle is not given
_LEAST_MOTION, _TRAINING = 3.0, 15.0  # s of motion: in a measurement, and for the load model
_LONGEST_WAIT = 180.0  # s for motion, for pauses to shake in, or for a trial's end
_SILENCE = 15.0  # s without a period
_GLANCE = 0.5  # s between two looks at the work
_PAUSE = 0.3  # s for which the setpoint must have stood before it is shaken
_SAME_POSE = 0.1  # of `excitation_reach`
_EASIER = 0.7  # of the speed before


class WatchPlan(NamedTuple):
    """What will be done."""

    space: Workspace
    shakes: bool
    cycle: float = 0.0
    """The seconds for each measurement, or 0 to measure until the work repeats."""

    @property
    def seconds(self) -> dict[str, float]:
        """How long each phase may take. The work decides."""
        test = self.cycle or _USUAL
        shaking = {SHAKING: 2 * _USUAL} if self.shakes else {}
        return {BEFORE: test, **shaking, LOAD: max(2 * _TRAINING, test), AFTER: test}


class Watch:
    """`run` fills `outcome`, and leaves learning frozen."""

    def __init__(self, plan: WatchPlan, link: Link, first: Tick, show: Show) -> None:
        self.outcome = Outcome(commanded=False)
        self._plan, self._link, self._show, self._last = plan, link, show, first
        self._joints, self._phase = plan.space.positions, BEFORE
        self._pose, self._moved = first.setpoint[self._joints], first.time
        """Where to shake, and when the setpoint last changed."""

    def run(self) -> None:
        """Go through the phases."""
        link, outcome = self._link, self.outcome
        try:
            before = self._measure(BEFORE, self._plan.cycle)
            if self._plan.space.settings.realtime_controller:
                link.change(realtime_orders="try")
            if self._plan.shakes:
                self._shake(before)
            self._train(before.times[-1])
            rollbacks = link.rollbacks
            after = self._measure(AFTER, before.times[-1])
            self._compare(before, after)
            outcome.failure = outcome.failure or retraction(link, rollbacks)
        except AbortError as error:
            outcome.failure = str(error)
        finally:
            link.learn(False)

    def _measure(self, phase: str, seconds: float) -> Recording:
        """Record from the next move on, for so many seconds or else until the work repeats."""
        link = self._link
        self._phase = phase
        link.learn(False)
        self._listen(lambda work: not link.learning and work.moving[-1], "the setpoint to move")

        def enough(work: Work) -> bool:
            if work.times[-1] >= (seconds or _LONGEST_SEARCH):
                return work.motion >= min(_LEAST_MOTION, seconds / 4 or math.inf)
            return not seconds and work.repeats

        ticks = self._listen(enough, "the setpoint to move", seconds or _LONGEST_SEARCH)
        work, N = self._work(ticks), self._plan.space.settings.feedforward_gain
        x, references, u = (np.array(column) for column in list(zip(*ticks, strict=True))[1:])
        return Recording(work.times, references, x - references, u - references @ N.T, work.parked)

    def _shake(self, before: Recording) -> None:
        """Learn in the pauses until a law is proven. Without one, the load model may still help.

        A linear model holds at one pose, so only that of the longest pause is used.
        """
        link, self._phase = self._link, SHAKING
        standing = Work(before.times, before.references[:, self._joints]).standing
        if standing.max() < _PAUSE:
            self.outcome.remark = "The work has no pause, so nothing was shaken. "
            return
        self._pose = before.references[standing.argmax(), self._joints]
        longest = _LONGEST_WAIT - 2 * _GLANCE
        self._listen(lambda work: settled(link) or work.times[-1] > longest, "a pause")

    def _train(self, cycle: float) -> None:
        link, self._phase = self._link, LOAD
        link.change(excitation_std=0.0)
        link.learn(True)
        self._listen(
            lambda work: work.times[-1] >= cycle and work.motion >= _TRAINING,
            "the setpoint to move",
            max(cycle, 2 * _TRAINING),
        )
        self._listen(lambda _: settled(link), "the trial of what was learned to end")

    def _compare(self, before: Recording, after: Recording) -> None:
        outcome, matched = self.outcome, like_for_like(before, after, self._joints)
        outcome.before, outcome.after = matched or (before, after)
        if matched is None:
            outcome.remark += "The work did not repeat, so the two measurements cover other moves."
            old, new = (Work(r.times, r.references[:, self._joints]).speed for r in (before, after))
            if new < _EASIER * old:
                outcome.failure = (
                    "the later moves were slower; give the cycle's length with --cycle"
                )

    def _listen(self, done: Callable[[Work], bool], awaited: str, due: float = 0.0) -> list[Tick]:
        """Return the periods until the work is `done`, which it should be after `due` seconds."""
        ticks, looked = [self._last], self._last.time
        while True:
            ticks += self._receive()
            if self._last.time - looked < _GLANCE:
                continue
            looked, spent = self._last.time, self._last.time - ticks[0].time
            self._report(spent)
            if done(self._work(ticks)):
                return ticks
            if spent > due + _LONGEST_WAIT:
                message = self._link.diagnostics["message"]
                raise AbortError(f"it waited {spent:.0f} s for {awaited} ({message})")

    def _receive(self) -> list[Tick]:
        link = self._link
        ticks = link.ticks(_SILENCE)
        require_sound(link)
        if not ticks:
            raise AbortError(f"the node has lost the robot: {link.diagnostics['message']}")
        if ticks[-1].time < self._last.time:
            raise AbortError("the robot's controller or its clock was restarted")
        if link.blocked:
            raise AbortError(f"{', '.join(link.blocked)} did not follow")
        if any(np.any(tick.setpoint != self._last.setpoint) for tick in ticks):
            self._moved = ticks[-1].time
        self._last = ticks[-1]
        if self._phase == SHAKING:
            away = np.abs(self._last.setpoint[self._joints] - self._pose)
            there = bool(np.all(away < _SAME_POSE * self._plan.space.reach))
            link.learn(there and self._last.time - self._moved >= _PAUSE)
        return ticks

    def _report(self, spent: float) -> None:
        seconds = self._plan.seconds
        earlier = sum(list(seconds.values())[: list(seconds).index(self._phase)])
        so_far = earlier + min(spent, 0.9 * seconds[self._phase])
        self._show(self._phase, so_far, sum(seconds.values()) - so_far)

    def _work(self, ticks: list[Tick]) -> Work:
        times = np.array([tick.time for tick in ticks])
        return Work(times - times[0], np.array([tick.setpoint for tick in ticks])[:, self._joints])
