"""Events in, a phase and a tuning out. Only this class changes either."""

from collections.abc import Sequence
from dataclasses import dataclass

from pfdeepo_ros.core import messages as told
from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.outlook import Answer, Outlook
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.messages import Task
from pfdeepo_ros.core.monitor.fence import Fence
from pfdeepo_ros.core.monitor.monitor import Monitor, Verdict
from pfdeepo_ros.core.reason import Reason
from pfdeepo_ros.core.runtime.runtime import Runtime
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.supervisor.excitation import Excitation
from pfdeepo_ros.core.supervisor.gate import Gate
from pfdeepo_ros.core.supervisor.motion import Motion
from pfdeepo_ros.core.supervisor.phases import (
    EXCITE,
    FALLBACK,
    REST,
    RUN,
    STOP,
    TRIAL,
    Event,
    Phases,
    Suspect,
)
from pfdeepo_ros.core.supervisor.tuning import Tuning
from pfdeepo_ros.core.worker import Worker


@dataclass
class Attempts:
    """What has failed so far, and what is to be tried next."""

    laws: int = 0
    loads: int = 0
    r_multiplier: float = 1.0
    """The least multiple of R to design for."""
    design_due: bool = False
    """Whether a design is to be requested as soon as learning is on."""


class Supervisor:
    """`before` and `after` frame each command, and `hear` takes the learner's findings."""

    def __init__(
        self, s: Settings, runtime: Runtime, worker: Worker, tuning: Tuning, r_multiplier: float
    ) -> None:
        self._runtime, self._worker = runtime, worker
        self.phases, self.attempts = Phases(), Attempts(r_multiplier=r_multiplier)
        self.gate, self.excitation = Gate(s), Excitation(s)
        self.fence = Fence(s, runtime.feedforward.body)
        self._monitor, self._motion = Monitor(runtime, self.fence), Motion(runtime, worker)
        self._first = self.tuning = Tuning(Law.first(s))
        self.event, self.rollbacks = "", 0
        self.fence.begin_at(runtime.feedforward.asked.x)
        self._install(tuning)
        if tuning.outlook:
            self._expect_noise(tuning.outlook)
        self.configure(s)
        if not tuning.proven:
            self._fire(Event.ADOPTED)

    def request(self) -> told.Request:
        """Return what the learner needs to know."""
        runtime, phase = self._runtime, self.phases.phase
        moving = runtime.feedforward.moving
        return told.Request(
            runtime.settings,
            runtime.law,
            runtime.feedforward.load,
            runtime.feedforward.anchor,
            runtime.trim,
            phase,
            self.attempts.r_multiplier,
            self.excitation.ripe if phase is EXCITE else 0,
            moving or self._motion.recent,
            moving,
        )

    # What the user does

    def configure(self, s: Settings) -> None:
        """Take the runtime's new settings."""
        for part in (self.gate, self.excitation, self.fence):
            part.configure(s)
        self._advance()

    def aim_at(self, setpoint: Array) -> None:
        """Take a setpoint."""
        feedforward = self._runtime.feedforward
        if feedforward.moving or not self.gate.holds(setpoint - feedforward.asked.x):
            self._motion.begin()
        if self._runtime.aim(setpoint):
            self._review_trim()

    def stay_at(self, x: Array) -> None:
        """Hold the robot where it is, even outside the fence."""
        self.fence.begin_at(x)
        self._runtime.stay(x)
        self._motion.begin()
        self._review_trim()

    def drop_trim(self) -> None:
        """Steer to just what was asked for."""
        u, x = self._runtime.trim
        self._install(self.tuning, Target(0 * u, 0 * x))

    def limit_dither(self, most: float) -> None:
        """Narrow the dither at once. The learner widens it again as far as it can certify."""
        if most < (law := self.tuning.law).dither:
            self._install(self.tuning._replace(law=law.dithered(most)))

    def resume(self) -> None:
        """Clear the faults that wait for the user."""
        self.attempts.loads = 0
        if self.phases.cause in (Reason.OUT_OF_BOUNDS, Reason.RUNAWAY, Reason.GAVE_UP):
            self.fence.forgive()
            self.excitation.renew_budget()
            self.attempts.laws, self.attempts.design_due = 0, True
            self._fire(Event.RESUMED)
        self._runtime.release()

    def excite_again(self) -> None:
        """Begin the excitation anew, with a full budget."""
        self._worker.ask(Task.DOUBT)
        self.excitation.renew_budget()
        self.excitation.begin()
        self._end_pause()

    def redesign(self) -> None:
        """Ask for the law of new weights, for which no attempt has failed yet."""
        self.attempts = Attempts(loads=self.attempts.loads, design_due=True)
        if self.tuning.law.learned and self._worker.validated:
            self._worker.ask(Task.OUTLOOK)
        if self.phases.cause in (Reason.GAVE_UP, Reason.TAKEN_BACK):
            self._fire(Event.RETRY)

    def catch_up(self) -> None:
        """Request a design that was put off. Call this only while learning is on."""
        if self.attempts.design_due and self.phases.cause is None:
            self.attempts.design_due = False
            if self._worker.validated:
                self._worker.ask(Task.RETRY)

    # What the robot does

    def before(self, x: Array, periods: float | None, blocked: Sequence[bool] = ()) -> None:
        """Look at the state, before it is answered. Another loop may report `blocked` joints."""
        runtime, fence = self._runtime, self.fence
        if fence.look(x, runtime.feedforward.asked.x) and self.phases.phase is not STOP:
            self.stop() if fence.breached else self.breach()
        if (phase := self.phases.phase) is STOP:
            return
        if self._motion.see(x, periods, self._shaking() if phase is EXCITE else None, blocked):
            self._review_trim()
        if self.gate.measuring and not fence.breached:
            self.gate.measure(runtime.error)
        elif phase is EXCITE and self.excitation.spent:
            self._end_excitation()
        elif phase is REST:
            self._advance()

    def after(self, v: Array, noisy: Array, u: Array, closed: bool) -> None:
        """Look at a period in which the law asked for v, and u was made of `noisy`."""
        phases, monitor = self.phases, self._monitor
        shaking = self._shaking() if phases.phase is EXCITE else None
        verdict, suspect = monitor.look(v, noisy, u, shaking, closed), phases.suspect
        if suspect and not suspect.guilty and monitor.level < th.CALMER * suspect.level:
            phases.suspect = suspect._replace(guilty=True)
            phases.timer = min(phases.timer, self._trial())
        if verdict:
            self.judge(verdict)
        if phases.timer and not self._runtime.blocked and phases.tick():
            self._time_is_up()

    def unheard(self, excited: bool) -> None:
        """Let the last period count neither for the excitation nor for a trial."""
        self.excitation.refund(excited)
        if self.phases.phase is TRIAL:
            self.phases.timer = min(self.phases.timer + 1, self._trial())

    def judge(self, verdict: Verdict, trim: Target | None = None) -> None:
        """Take back what the verdict is against."""
        if verdict is Verdict.WORSE_LOAD:
            self._drop_load()
        elif self.phases.phase in (FALLBACK, STOP) and self.phases.cause is not Reason.GAVE_UP:
            # The last good law does no better. That is part of the same rollback, if one runs.
            self._fall_to(self._first, None if self.phases.suspect else verdict, trim)
        else:
            self._roll_back(verdict, trim)

    def breach(self) -> None:
        """Go back to the initial law alone, because the state has left the fence."""
        self.fence.breach()
        self._install(self._first, fade=False)
        self._fire(Event.ROLLED_BACK, Reason.OUT_OF_BOUNDS)

    def stop(self) -> None:
        """Send the safe command, because the initial law does not bring the state back."""
        self._runtime.rewind()
        self._fire(Event.RUNAWAY, Reason.RUNAWAY)

    # What the learner finds

    def hear(self, findings: Sequence[told.Finding], solved: bool = False) -> None:
        """Act on the findings. Only what was `solved` for on demand is taken while frozen."""
        self.excitation.has_history = bool(self._worker.order)
        accepts = solved or (self._runtime.settings.learning and not self.fence.breached)
        for finding in findings:
            if isinstance(finding, told.AboutLaw):
                if finding.law is self.tuning.law:
                    self._hear_of_law(finding, accepts)
            elif not self.fence.breached:
                self._hear_of_data(finding, accepts, solved)

    def _hear_of_law(self, finding: told.AboutLaw, accepts: bool) -> None:
        match finding:
            case told.Adjustment(law, new, trim) if new.feedback is law.feedback:
                self._install(self.tuning._replace(law=new), trim)
            case told.Adjustment() | told.NewLaw() if not accepts:
                self.attempts.design_due = True
            case told.Adjustment(law, new, trim, r_multiplier):
                self.gate.note_step(new.gain - law.gain)
                self._install(self.tuning._replace(law=new, r_multiplier=r_multiplier), trim)
            case told.NewLaw():
                self._adopt(finding)
            case told.Rejection(_, trim):
                self.tuning = self.tuning._replace(fallback=self._first)
                self.judge(Verdict.MISFIT, trim)
            case told.NewOutlook(_, outlook):
                self._expect_noise(outlook)
                self._install(self.tuning._replace(outlook=outlook))
            case told.NewPlan(_, plan):
                self._runtime.follow(plan)

    def _hear_of_data(self, finding: told.Finding, accepts: bool, solved: bool) -> None:
        match finding:
            case Answer():
                self.excitation.hear(finding)
            case told.NewLoad(replaces) if accepts and replaces is self.tuning.load:
                self._consider_load(finding, solved)
            case told.DataDropped():
                self._start_again(finding)
            case told.Validation(passed=True):
                self._end_pause()
            case told.Validation(passed=False):
                self.excitation.begin()
                self._fire(Event.NEEDS_DATA)
            case told.Fault(reason):
                self._fall_to(self._first)
                self._fire(Event.ROLLED_BACK, reason)

    def _adopt(self, found: told.NewLaw) -> None:
        old = self.tuning
        fallback = old.fallback or old
        if fallback.law.feedback is old.law.feedback and not found.is_stable:
            fallback = self._first
        new = Tuning(found.successor, found.outlook, found.r_multiplier, fallback)
        # After a change of plant, a law may come while the shaking goes on. Its trial waits.
        early = self.phases.phase is EXCITE and not self._worker.validated
        self.gate.note_step(new.law.gain - old.law.gain)
        self._install(old.with_law_of(new.without_model() if early else new), found.trim)
        if not (early or self.fence.breached):
            self._fire(Event.ADOPTED)
        self._expect_noise(found.outlook)

    def _consider_load(self, found: told.NewLoad, solved: bool) -> None:
        phase = self.phases.phase
        if (phase in (REST, EXCITE) and not solved) or self.attempts.loads >= th.ATTEMPTS:
            return
        self._install(self.tuning.with_load(found.load))
        if found.replaces is None and phase is not FALLBACK:
            self._fire(Event.ADOPTED)

    def _start_again(self, found: told.DataDropped) -> None:
        """The data are gone, and with them the model that the law was designed on."""
        self.attempts.r_multiplier = 1.0
        self._runtime.follow(None)
        if self.phases.phase is EXCITE and not found.changed:
            self.excitation.carry_on()
        else:
            self.excitation.begin()
        if (safe := found.safe_law) and found.law is self.tuning.law:
            weaker = self.tuning._replace(law=safe)
            self._fall_to(weaker if safe.learned else self._first, Verdict.INPUT_GAIN)
            self._fire(Event.RETRY)
        elif self.phases.phase is TRIAL and self.tuning.fallback:
            self._roll_back(Verdict.MISFIT)  # a law from a log may be that of another plant
        tuning = self.tuning.without_model()
        self._install(tuning.on_new_plant(self._first) if found.changed else tuning)
        self._fire(Event.NEEDS_DATA)

    # The ways between the phases

    def _fire(
        self,
        event: Event,
        cause: Reason | None = None,
        timer: int = 0,
        suspect: Suspect | None = None,
    ) -> None:
        timer = self._trial() if event is Event.ADOPTED else timer
        if self.phases.fire(event, cause, timer, suspect):
            self._advance()

    def _advance(self) -> None:
        """Go on to the first phase whose work is not done."""
        gathered = self._worker.validated or self.excitation.spent
        if event := self.phases.due(self.gate.measuring, gathered, self.tuning.proven):
            self._fire(event)

    def _end_pause(self) -> None:
        if self.phases.phase is REST and self.phases.cause:
            self._fire(Event.READY)
        self._advance()

    def _time_is_up(self) -> None:
        if suspect := self.phases.suspect:
            self._retry(suspect)
        elif self.phases.phase is TRIAL:
            self._install(self.tuning.passed())
            self._fire(Event.PROVEN)
        else:
            self.excitation.begin(th.BURST)
            self._fire(Event.READY, Reason.NO_RESPONSE)

    def _end_excitation(self) -> None:
        model, guarded = self._worker.snapshot.model, self._runtime.settings.safeguard
        if model.knows_noise and guarded and (model.singular or not model.responds):
            self._fire(Event.NO_RESPONSE, Reason.NO_RESPONSE, self.excitation.pause())
        elif self.phases.cause is Reason.NO_RESPONSE:
            self.excitation.begin()
            self._fire(Event.NEEDS_DATA)
        else:
            if model.order:
                self._worker.ask(Task.RETRY)
            self._fire(Event.GATHERED)

    def _roll_back(self, verdict: Verdict, trim: Target | None = None) -> None:
        """Return to the last good law or, if a good one has failed, to the initial law."""
        failed, phase = self.tuning, self.phases.phase
        guilty = verdict is not Verdict.OSCILLATION  # a shaking floor gives that under any law
        settled = phase is RUN and not (self.attempts.laws or self.request().new_pose)
        outdated = settled and not guilty and self._worker.snapshot.fits_poorly
        suspect = Suspect(failed, self._monitor.level, guilty, outdated)
        self._fall_to((phase is TRIAL and failed.fallback) or self._first, verdict, trim)
        if not self._worker.validated and phase is not TRIAL:
            self._advance()  # its data are gone, so gather new ones at once
            return
        wait = self._trial() * (1 if guilty else th.ATTEMPTS)
        self._fire(Event.ROLLED_BACK, Reason.TAKEN_BACK, wait, suspect)

    def _retry(self, suspect: Suspect) -> None:
        """Restore a law that did not cause the fault, or request a less aggressive one."""
        attempts, validated = self.attempts, self._worker.validated
        if validated and not suspect.guilty:
            self.event += ", but that went on without it, so it is back"
            self._install(self.tuning.with_law_of(suspect.tuning._replace(fallback=self.tuning)))
            self._monitor.tolerate(suspect.level)
            self._fire(Event.ADOPTED)
            return
        attempts.laws += 1
        if attempts.laws >= th.ATTEMPTS:
            self._fire(Event.ROLLED_BACK, Reason.GAVE_UP)
            return
        if validated and suspect.outdated:
            self._worker.ask(Task.FORGET)
        elif validated:
            attempts.r_multiplier = th.BACK_OFF**2 * suspect.tuning.r_multiplier
            attempts.design_due = True
        self._fire(Event.RETRY)

    def _drop_load(self) -> None:
        self._install(self.tuning.with_load(None))
        self._worker.ask(Task.FORGET_LOAD)
        self.attempts.loads += 1
        self._note_rollback(Verdict.WORSE_LOAD)
        more = self.attempts.loads < th.ATTEMPTS
        self.event += "; learning fits a new one" if more else "; resume to try again"

    # The tuning

    def _install(self, tuning: Tuning, trim: Target | None = None, fade: bool = True) -> None:
        """The one way to a new tuning, for the runtime and the monitor alike."""
        runtime, old, self.tuning = self._runtime, self.tuning, tuning
        same = tuning.law is runtime.law and tuning.load is runtime.feedforward.load
        if not (same and fade and trim is None):
            runtime.switch(tuning.law, tuning.load, trim, fade)
        if tuning.outlook is not old.outlook or not fade:
            self._monitor.expect(tuning.outlook, afresh=not (same and fade))

    def _fall_to(
        self, other: Tuning, verdict: Verdict | None = None, trim: Target | None = None
    ) -> None:
        """Cut the law off at once, and keep the load model."""
        self._install(self.tuning.with_law_of(other), trim, fade=False)
        if verdict:
            self._note_rollback(verdict)

    def _note_rollback(self, verdict: Verdict) -> None:
        self.rollbacks += 1
        self.event = f"a law was taken back because {verdict.value}"

    def _expect_noise(self, outlook: Outlook) -> None:
        if outlook.knows_noise:
            self.gate.expect(outlook.state_std)

    def _review_trim(self) -> None:
        runtime = self._runtime
        tuning = runtime.settings.learning and self.phases.phase is not FALLBACK
        if self._worker.validated and (runtime.law.learned or tuning) and not runtime.contact:
            self._worker.ask(Task.TRIM)

    def _shaking(self) -> Array | None:
        return self.excitation.level if self._runtime.settings.learning else None

    def _trial(self) -> int:
        return th.TRIAL.at(self._runtime.settings.rate)
