"""The phases. Only this class changes the phase, the law or the load model in force."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.outlook import Outlook
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.learner import Request, Result, Task
from pfdeepo_ros.core.linalg import Array, norm
from pfdeepo_ros.core.monitor.fence import Fence
from pfdeepo_ros.core.monitor.monitor import Monitor, Verdict
from pfdeepo_ros.core.reason import Phase, Reason
from pfdeepo_ros.core.runtime.load import LoadModel
from pfdeepo_ros.core.runtime.runtime import Runtime
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.supervisor.excitation import Excitation
from pfdeepo_ros.core.supervisor.gate import Gate
from pfdeepo_ros.core.worker import Worker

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


TRANSITIONS = {
    # event: (the phases that it ends, the next phase)
    Event.READY: ((REST,), EXCITE),  # the noise at rest is measured, or a pause is over
    Event.NO_RESPONSE: ((EXCITE,), REST),  # the drive may be off: pause, and try again
    Event.GATHERED: ((EXCITE,), RUN),  # the data suffice, or the excitation is used up
    Event.ADOPTED: ((REST, EXCITE, TRIAL, RUN), TRIAL),  # a new law or load model takes over
    Event.PROVEN: ((TRIAL,), RUN),  # the monitor found nothing against it
    Event.NEEDS_DATA: ((EXCITE, TRIAL, RUN), REST),  # the plant changed, or the model is in doubt
    Event.ROLLED_BACK: (tuple(Phase), FALLBACK),  # by the monitor, or at the fence
    Event.RETRY: ((FALLBACK, STOP), REST),  # after a wait, or when the user resumes
    Event.RUNAWAY: ((FALLBACK,), STOP),  # the user's law does not bring the state back
}


class _Suspect(NamedTuple):
    """A law that was rolled back, kept until it is clear whether it caused the fault."""

    law: Law
    outlook: Outlook | None
    """None once the law is known to be at fault."""
    level: float
    r_multiplier: float
    outdated: bool
    """Whether it had served well until the model ceased to fit: the plant may have changed."""


class Supervisor:
    """`before` and `after` frame each command, and `hear` takes the learner's results."""

    def __init__(self, s: Settings, runtime: Runtime, worker: Worker, validated: bool) -> None:
        self.settings, self.runtime, self.worker = s, runtime, worker
        self.gate, self.excitation = Gate(s), Excitation(s)
        self.fence = Fence(s, runtime.feedforward.body)
        self.monitor, self.remembers = Monitor(s, runtime, self.fence), True
        self.phase, self.validated = REST, validated
        self.cause: Reason | None = None
        """Why the phases cannot advance, if they cannot."""
        self.event, self.rollbacks = "", 0
        self.proven = True
        """Whether the law and the load model in force have passed their trial."""
        self.r_multiplier = self._designed_for = 1.0
        self.step_size = math.inf
        """‖ΔK‖ of the last step."""
        self.first = Law.first(s)
        self._last_good = runtime.law
        self._timer = self._failures = self._load_failures = self._unanswered = 0
        self._since_move = self._since_plan = math.inf
        self._move = th.MOVE.at(s.rate)
        self._suspect: _Suspect | None = None
        self._tolerated, self._owes_a_design = 0.0, False
        self.fence.begin_at(runtime.feedforward.asked.x)
        self.configure(s)

    @property
    def failed(self) -> bool:
        """Whether a law of the present weights has been rolled back."""
        return self._failures > 0

    @property
    def _trims(self) -> bool:
        tuning = self.settings.learning and self.phase is not FALLBACK
        return self.validated and (self.runtime.law.learned or tuning) and not self.runtime.contact

    def request(self) -> Request:
        """Return what the learner needs to know."""
        runtime, s = self.runtime, self.settings
        moving = runtime.feedforward.moving
        bare = runtime.feedforward.load is None
        return Request(
            s,
            runtime.law,
            runtime.feedforward.anchor,
            runtime.trim,
            bare and runtime.law.integral is None,
            self.phase,
            self.r_multiplier,
            self.excitation.ripe if self.phase is EXCITE else 0,
            moving or self._since_move < self._move,
            moving and bare and not s.joints,
        )

    # What the user does

    def configure(self, s: Settings) -> None:
        """Take new settings."""
        self.settings = self.monitor.settings = s
        for part in (self.gate, self.excitation, self.fence):
            part.configure(s)
        self._advance()

    def aim_at(self, setpoint: Array) -> None:
        """Take a setpoint."""
        runtime, gate = self.runtime, self.gate
        if runtime.feedforward.moving or not gate.holds(setpoint - runtime.feedforward.asked.x):
            self._since_move = 0
        if runtime.aim(setpoint) and self._trims:
            self.worker.ask(Task.TRIM)

    def stay_at(self, x: Array) -> None:
        """Hold the robot where it is, even outside the fence."""
        self.fence.begin_at(x)
        self.runtime.stay(x)
        self._since_move = 0
        if self._trims:
            self.worker.ask(Task.TRIM)

    def start(self, law: Law, load: LoadModel | None, proven: bool) -> None:
        """Begin on the initial law, or on what another run has learned."""
        self.runtime.switch(law, load)
        self._last_good = law if proven else self.first
        if not proven:
            self._begin_trial()

    def drop_trim(self) -> None:
        """Steer to just what was asked for."""
        runtime = self.runtime
        runtime.switch(
            runtime.law, runtime.feedforward.load, Target(0 * runtime.trim.u, 0 * runtime.trim.x)
        )

    def limit_dither(self, most: float) -> None:
        """Narrow the dither at once. The learner widens it again as far as it can certify."""
        if most < (law := self.runtime.law).dither:
            self.runtime.switch(law.dithered(most), self.runtime.feedforward.load)

    def resume(self) -> None:
        """Clear the faults that wait for the user."""
        self._load_failures = 0
        if self.cause in (Reason.OUT_OF_BOUNDS, Reason.RUNAWAY, Reason.GAVE_UP):
            self.fence.breached, self._failures, self.excitation.total = False, 0, 0
            self._owes_a_design = True
            self._fire(Event.RETRY)
        self.runtime.release()

    def excite_again(self) -> None:
        """Begin the excitation anew, with a full budget."""
        self.worker.ask(Task.DOUBT)
        self.validated, self.excitation.total, self._unanswered = False, 0, 0
        self.excitation.begin()
        if self.phase is REST:
            self._timer, self.cause = 0, None
        self._advance()

    def redesign(self) -> None:
        """Ask for the law of new weights, for which no attempt has failed yet."""
        self.r_multiplier, self._failures, self._tolerated = 1.0, 0, 0.0
        self._owes_a_design = True
        self._renew_outlook()
        if self.cause in (Reason.GAVE_UP, Reason.TAKEN_BACK):
            self._suspect = None
            self._fire(Event.RETRY)

    def catch_up(self) -> None:
        """Request a design that was put off. Call this only while learning is on."""
        if self._owes_a_design and self.cause is None:
            self._owes_a_design = False
            if self.validated:
                self.worker.ask(Task.RETRY)

    # What the robot does

    def before(self, x: Array, periods: float | None) -> None:
        """Look at the state, before it is answered."""
        runtime, fence = self.runtime, self.fence
        self._since_move += 1
        if fence.look(x, runtime.feedforward.asked.x) and self.phase is not STOP:
            self.stop() if fence.breached else self.breach()
        if self.phase is STOP:
            return
        shaking = self.excitation.level if self.phase is EXCITE and self.settings.learning else None
        was_blocked = runtime.blocked
        if runtime.see(x, periods, self.remembers, shaking):
            self._since_plan = math.inf
            if self._trims:
                self.worker.ask(Task.TRIM)
        if runtime.blocked and not was_blocked and self.settings.learning:
            self.worker.ask(Task.RETRACT)
        if runtime.feedforward.moving and runtime.feedforward.load is None:
            self._ask_for_a_plan()
        if self.gate.measuring and not fence.breached:
            self.gate.measure(runtime.error)
        elif self.phase is EXCITE and self.excitation.spent:
            self._end_excitation()
        elif self.phase is REST:
            self._advance()

    def after(self, v: Array, noisy: Array, u: Array, closed: bool) -> None:
        """Look at a period in which the law asked for v, and u was made of `noisy`."""
        monitor, suspect = self.monitor, self._suspect
        shaking = self.excitation.level if self.phase is EXCITE else None
        verdict = monitor.look(v, noisy, u, shaking, closed)
        if verdict is Verdict.WORSE_LOAD:
            self._drop_load()
        elif suspect is not None:
            if suspect.outlook and monitor.level < th.CALMER * suspect.level:
                self._suspect = suspect._replace(outlook=None)
                self._timer = min(self._timer, th.TRIAL.at(self.settings.rate))
            elif verdict and self.runtime.law.learned:  # the last good law does no better
                self._last_good = self.first
                self.runtime.switch(self.first, self.runtime.feedforward.load, fade=False)
        elif verdict and (monitor.level > self._tolerated or verdict is Verdict.WORSE):
            self._roll_back(verdict)
        if self._timer and not self.runtime.blocked:
            self._timer -= 1
            if not self._timer:
                self._time_is_up()

    def breach(self) -> None:
        """Go back to the user's law alone, because the state has left the fence."""
        self.fence.breach()
        self._fall_to(self.first, None)
        self._fire(Event.ROLLED_BACK, cause=Reason.OUT_OF_BOUNDS)

    def stop(self) -> None:
        """Send the safe command, because the user's law does not bring the state back."""
        self.runtime.rewind()
        self._fire(Event.RUNAWAY, cause=Reason.RUNAWAY)

    # What the learner finds

    def hear(self, result: Result, solved: bool = False) -> None:
        """Act on the learner's result. Only a law that was `solved` for on demand ends a freeze."""
        runtime, validated = self.runtime, self.validated
        self.remembers = result.order is not None
        self.excitation.hear(result.answer, has_history=bool(result.order))
        self.validated = result.validated
        if self.fence.breached:
            if solved and result.law.feedback is not runtime.law.feedback:
                runtime.switch(result.law, None)
            return
        if result.stuck:
            self._fall_to(
                self.first if runtime.law.learned else runtime.law, runtime.feedforward.load
            )
            self._fire(Event.ROLLED_BACK, cause=result.stuck)
        elif result.restarted:
            self._start_again(result.changed, result.refuge)
        elif result.request.law is runtime.law:  # or else it has been rolled back meanwhile
            self._consider(result, solved)
        if result.load is not None and (self.settings.learning or solved):
            self._consider_load(result.load, solved)
        if result.plan is not None and result.law.feedback is runtime.law.feedback:
            runtime.follow(result.plan)
        if validated and not self.validated:
            if not result.restarted:
                self.excitation.begin()
            self._fire(Event.NEEDS_DATA)
        elif self.validated and not validated:
            if self.phase is REST:
                self._timer, self.cause = 0, None
            self._advance()

    def _consider(self, result: Result, solved: bool) -> None:
        runtime, s, law = self.runtime, self.settings, result.law
        trim = result.trim if s.trim and result.trim is not result.request.trim else None
        if result.rejected:
            self._last_good = self.first
            self._roll_back(Verdict.MISFIT, trim)
        elif law.feedback is runtime.law.feedback:
            if trim is not None or law is not runtime.law:
                runtime.switch(law, runtime.feedforward.load, trim)
            if self.monitor.outlook is None and law.learned and result.outlook is not None:
                self._watch(result.outlook)
        elif s.learning or solved:
            self._adopt(result, trim)
        else:
            self._owes_a_design = True

    def _adopt(self, result: Result, trim: Target | None) -> None:
        runtime, old = self.runtime, self.runtime.law
        change = (result.law.gain - old.gain) * self.gate.scale
        self.step_size = norm(change.ravel())
        if self.step_size > self.settings.delta:  # the spectral norm is smaller, and slower
            self.step_size = float(np.linalg.norm(change, 2))
        runtime.switch(result.law, runtime.feedforward.load, trim)
        self._designed_for = result.r_multiplier
        if result.outlook is None:  # too small a change for a trial
            return
        if self.proven and self.phase in (REST, RUN):
            self._last_good = old if result.old_is_stable else self.first
        self.proven = False
        if self.phase is not EXCITE or result.validated:
            self._suspect = None
            self._fire(Event.RETRY, advance=False)
            self._begin_trial()
        self._watch(result.outlook)

    def _consider_load(self, load: LoadModel, solved: bool) -> None:
        """The first load model gets a trial. A refit replaces it at once, and is monitored too."""
        runtime, is_new = self.runtime, self.runtime.feedforward.load is None
        waits = self.phase in (REST, EXCITE) and not solved
        if not waits and self._load_failures < th.ATTEMPTS:
            runtime.switch(runtime.law, load)
            if is_new and self.phase is not FALLBACK:
                self._begin_trial()

    def _start_again(self, changed: bool, refuge: Law | None) -> None:
        """The data are gone: the plant has changed, or its drive has come on."""
        self.r_multiplier = 1.0
        self.runtime.follow(None)
        self.monitor.expect(self.monitor.outlook)
        if refuge is not None:
            outlook = self.monitor.outlook if refuge.learned else None
            self._fall_to(refuge, self.runtime.feedforward.load)
            self._note_rollback(Verdict.INPUT_GAIN)
            self.monitor.expect(outlook)
            self.proven = not refuge.learned
            self._fire(Event.RETRY)
        elif self.phase is TRIAL and self.runtime.law.learned:
            self._roll_back(Verdict.MISFIT)  # a law from a log may be that of another plant
        if self.phase is EXCITE and not changed:
            self.excitation.carry_on()
        else:
            self.excitation.begin()
        if self.phase is not FALLBACK:
            self._last_good = self.runtime.law
            self._fire(Event.NEEDS_DATA)

    # The ways between the phases

    def _fire(
        self, event: Event, timer: int = 0, cause: Reason | None = None, advance: bool = True
    ) -> None:
        ended, phase = TRANSITIONS[event]
        if self.phase in ended:
            self.phase, self._timer, self.cause = phase, timer, cause
            if advance:
                self._advance()

    def _advance(self) -> None:
        """Go on to the first phase whose work is not done."""
        measuring, gathered = self.gate.measuring, self.validated or self.excitation.spent
        if self.cause is not None:
            return
        if self.phase is REST and not measuring:
            self._fire(Event.READY)
        elif self.phase is EXCITE and gathered:
            self._fire(Event.GATHERED)
        elif (self.phase is RUN and not gathered) or (self.phase in (EXCITE, RUN) and measuring):
            self._fire(Event.NEEDS_DATA)
        elif self.phase is RUN and not self.proven:
            self._begin_trial()

    def _begin_trial(self) -> None:
        self.proven = False
        self._fire(Event.ADOPTED, th.TRIAL.at(self.settings.rate))

    def _watch(self, outlook: Outlook) -> None:
        self.gate.expect(outlook.state_std)
        self.monitor.expect(outlook, compare=self.phase is not EXCITE)

    def _renew_outlook(self) -> None:
        """Let the monitor begin afresh, once the learner has said what to expect of this law."""
        if not self.runtime.law.learned or self.validated:
            self.monitor.expect(None)
        if self.runtime.law.learned:
            self.worker.ask(Task.OUTLOOK)

    def _time_is_up(self) -> None:
        if self.phase is REST:
            self.excitation.begin(th.BURST)
            self._fire(Event.READY, cause=self.cause)
        elif self.phase is TRIAL:
            self._last_good, self.proven = self.runtime.law, True
            self._fire(Event.PROVEN)
        elif self._suspect is None:
            self._fire(Event.RETRY)
        else:
            self._retry(self._suspect)

    def _end_excitation(self) -> None:
        model, excitation = self.worker.snapshot.model, self.excitation
        if model.knows_noise and self.settings.safeguard and (model.singular or not model.responds):
            # The drive may be off. That spends nothing, and ever longer pauses spare a brake.
            self._unanswered += excitation.count
            excitation.refund(excitation.count)
            pause = math.ceil(th.BURST * self._unanswered)
            self._unanswered += pause
            self._fire(Event.NO_RESPONSE, pause, Reason.NO_RESPONSE)
        elif self.cause is Reason.NO_RESPONSE:
            excitation.begin()
            self._fire(Event.NEEDS_DATA)
        else:
            if model.order:
                self.worker.ask(Task.RETRY)
            self._fire(Event.GATHERED)

    def _ask_for_a_plan(self) -> None:
        self._since_plan += 1
        due = th.AMPLE_LOAD_SAMPLES if self.runtime.feedforward.plan is None else th.MOST_RESTLESS
        if self._since_plan > due and self.validated and self.runtime.law.learned:
            self._since_plan = 0
            self.worker.ask(Task.PLAN)

    def _roll_back(self, verdict: Verdict, trim: Target | None = None) -> None:
        """Return to the last good law or, if a good one has failed, to the user's."""
        law, outlook, level = self.runtime.law, self.monitor.outlook, self.monitor.level
        settled = self.phase is RUN and not (self._failures or self.request().new_pose)
        outdated = settled and self.worker.snapshot.uneasy
        self._fall_to(
            self._last_good if self.phase is TRIAL else self.first,
            self.runtime.feedforward.load,
            trim,
        )
        self._note_rollback(verdict)
        if not self.validated and self.phase is not TRIAL:
            self._advance()  # its data are gone, so gather new ones at once
            return
        doubtful = verdict is Verdict.OSCILLATION  # a shaking floor gives that under any law
        outlook = outlook if doubtful else None
        self._suspect = _Suspect(law, outlook, level, self._designed_for, outdated and doubtful)
        self.monitor.expect(outlook)
        wait = th.TRIAL.at(self.settings.rate) * (th.ATTEMPTS if doubtful else 1)
        self._fire(Event.ROLLED_BACK, wait, Reason.TAKEN_BACK)

    def _drop_load(self) -> None:
        self.runtime.switch(self.runtime.law, None)
        self._load_failures += 1
        self.worker.ask(Task.FORGET_LOAD)
        self._note_rollback(Verdict.WORSE_LOAD)
        more = self._load_failures < th.ATTEMPTS
        self.event += "; learning fits a new one" if more else "; resume to try again"

    def _retry(self, suspect: _Suspect) -> None:
        """Restore a law that did not cause the fault, or request a less aggressive one."""
        self._suspect = None
        if suspect.outlook is not None and self.validated:
            self.event += ", but that went on without it, so it is back"
            self.runtime.switch(suspect.law, self.runtime.feedforward.load)
            self._tolerated = 2 * max(suspect.level, self.monitor.level)
            self.monitor.expect(suspect.outlook, compare=True)
            self._fire(Event.RETRY, advance=False)
            self._begin_trial()
            return
        self._failures += 1
        self._renew_outlook()
        if self._failures >= th.ATTEMPTS:
            self._fire(Event.ROLLED_BACK, cause=Reason.GAVE_UP)
            return
        if self.validated and suspect.outdated:
            self.worker.ask(Task.FORGET)
        elif self.validated:
            self.r_multiplier, self._owes_a_design = th.BACK_OFF**2 * suspect.r_multiplier, True
        self._fire(Event.RETRY)

    def _note_rollback(self, verdict: Verdict) -> None:
        self.rollbacks += 1
        self.event = f"a law was taken back because {verdict.value}"

    def _fall_to(self, law: Law, load: LoadModel | None, trim: Target | None = None) -> None:
        self.runtime.switch(law, load, trim, fade=False)
        self.monitor.expect(None)
        self._last_good, self._suspect, self.proven = law, None, True
