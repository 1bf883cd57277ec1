"""The state machine. It alone changes the phase and the law in force.

    rest → excite → trial → run          any → fallback → stop
                      ↓ ↑    ↓ ↑
                     fallback

docs/method.md draws it whole.
"""

import math
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.desk import Desk
from pfdeepo_ros.core.law import Law, Runner, Target, Trim
from pfdeepo_ros.core.learner import Brief, News, Request
from pfdeepo_ros.core.linalg import Array, norm
from pfdeepo_ros.core.phases.aim import Aim
from pfdeepo_ros.core.phases.fence import Runaway, reach
from pfdeepo_ros.core.phases.gate import Gate
from pfdeepo_ros.core.phases.shaker import Shaker
from pfdeepo_ros.core.phases.watch import Symptom, Watch
from pfdeepo_ros.core.reason import Phase, Reason
from pfdeepo_ros.core.settings import Settings

# Looking a member up on an Enum costs as much as a small matrix product.
REST, EXCITE, TRIAL, RUN, FALLBACK, STOP = Phase


class _Accused(NamedTuple):
    """A law that was taken back, until it is known whether the fault was its own."""

    law: Law
    watch: Watch | None
    level: float
    caution: float
    outdated: bool
    """Whether it had served well until the model ceased to fit: the plant may have changed."""


class Machine:
    """`before` and `after` frame each command, and `hear` takes the learner's news."""

    def __init__(self, s: Settings, runner: Runner, desk: Desk, vouched: bool = False) -> None:
        self.settings, self.runner, self.desk = s, runner, desk
        self.gate, self.shaker, self.aim = Gate(s), Shaker(s), Aim(s, runner)
        self.phase, self.vouched = REST, vouched
        self.cause: Reason | None = None
        """What holds the machine back, if something does."""
        self.event, self.fallbacks = "", 0
        self.caution = 1.0
        self.step_size = math.inf
        """‖ΔK‖ of the last step."""
        self._planless, self._owes_a_design = 0, False
        self._last_good = self._first = Law.first(s)
        self._designed_for = 1.0
        self._left = self._strikes = self._unanswered = 0
        self._watch: Watch | None = None
        self._accused: _Accused | None = None
        self._excused = 0.0
        self._runaway: Runaway | None = None
        self.configure(s)

    @property
    def breached(self) -> bool:
        """Whether the state has left the fence since learning was last resumed."""
        return self._runaway is not None

    def brief(self) -> Brief:
        """Return what the learner needs to know."""
        runner = self.runner
        shaken = self.shaker.ripe if self.phase is EXCITE else 0
        motion = self.aim.lately > 0, runner.reference is not None
        laws = runner.law, self._last_good, runner.trim
        return Brief(self.settings, *laws, self.phase, self.caution, shaken, *motion)

    def configure(self, s: Settings) -> None:
        """Take new settings."""
        self.settings = s
        self._move = th.MOVE.at(s.rate)
        self._fenced = bool(np.isfinite([s.x_min, s.x_max]).any())
        for part in (self.runner, self.gate, self.shaker, self.aim):
            part.configure(s)
        if self._watch is not None:
            self._watch.settings = s
        if self.phase in (REST, EXCITE, RUN) and self.cause is None:
            self._proceed()

    def aim_at(self, setpoint: Array) -> None:
        """Take a setpoint."""
        runner = self.runner
        if runner.reference is not None or (
            self.gate.distance(setpoint - runner.trim.asked.x) > self.gate.gamma
        ):
            self.aim.lately = self._move
        if self.aim.at(setpoint) and self.vouched:
            self.desk.ask(Request.TRIM)

    def before(self, x: Array, periods: float | None) -> None:
        """Look at the state, before it is answered."""
        s, phase, runner = self.settings, self.phase, self.runner
        if self.aim.tick() and self.vouched:
            self._planless = 0
            self.desk.ask(Request.TRIM)
        runner.see(x, periods)
        if runner.reference is not None and runner.guide is None:
            self._ask_for_a_plan()
        if runner.law.integral is not None and self.gate.distance(runner.error) <= self.gate.gamma:
            runner.note_rest()
        if self._runaway is not None:
            if phase is not STOP and self._runaway.look(reach(x, runner.trim.asked.x, s)):
                self.stop()
        elif self._fenced and True in (x < s.x_min).tolist() + (x > s.x_max).tolist():
            self.breach()
        elif self.gate.measuring:
            self.gate.measure(runner.error)
        elif phase is EXCITE:
            if self.shaker.spent:
                self._end_excitation()
        elif phase is REST and not self._left:
            self._proceed()

    def after(self, v: Array, noisy: Array, u: Array) -> None:
        """Look at a period of learning in which the law asked for v, and u was made of `noisy`."""
        if (watch := self._watch) is not None:
            shaking = self.shaker.level if self.phase is EXCITE else None
            symptom = watch.look(self.runner, v, noisy, u, shaking)
            if (accused := self._accused) is not None:
                if accused.watch and watch.level < th.ACQUITTAL * accused.level:
                    self._accused = accused._replace(watch=None)
                    self._left = min(self._left, th.TRIAL.at(self.settings.rate))
                elif symptom and self.runner.law.learned and self._last_good is not self._first:
                    self._last_good = self._first  # it does no better
                    self.runner.use(self._first)
            elif symptom and (watch.level > self._excused or symptom is Symptom.COST):
                self._take_back(symptom)
        if self._left:
            self._left -= 1
            if not self._left:
                self._time_is_up()

    def hear(self, news: News, solved: bool = False) -> None:
        """Act on the learner's news. Only a law that was `solved` for on demand ends a freeze."""
        runner, vouched = self.runner, self.vouched
        runner.remembers, self.shaker.has_history = news.order is not None, bool(news.order)
        self.vouched = news.vouched
        if news.answer is not None:
            self.shaker.hear(news.answer)
        if self._runaway is not None:
            if solved and news.law.feedback is not runner.law.feedback:
                runner.use(news.law)
            return
        if news.stuck:
            self._give_up(news.stuck)
        elif news.restarted:
            self._start_again(news.strength)
        elif news.basis.law is runner.law:  # or else it has been taken back meanwhile
            self._consider(news, solved)
        if news.plan is not None and news.law.feedback is runner.law.feedback:
            runner.follow(news.plan)
        if self.vouched != vouched and self.phase in (REST, EXCITE, RUN, TRIAL):
            if self.vouched and self.phase is TRIAL:
                return
            if not self.vouched and not news.restarted:
                self.shaker.begin()
            self._proceed()

    def breach(self) -> None:
        """Go back to the first law, because the state has left the fence."""
        self._runaway = Runaway(self.settings.rate)
        self._fall_to(self._first)
        self._enter(FALLBACK, cause=Reason.OUT_OF_BOUNDS)

    def stop(self) -> None:
        """Send the safe command, because the first law does not bring the state back."""
        self.runner.unwind()
        self._enter(STOP, cause=Reason.RUNAWAY)

    def resume(self) -> None:
        """Clear whatever waits for the user."""
        if self.cause in (Reason.OUT_OF_BOUNDS, Reason.RUNAWAY, Reason.GAVE_UP):
            self._runaway, self._strikes, self.shaker.total = None, 0, 0
            self._owes_a_design = True
            self._proceed()

    def shake_again(self) -> None:
        """Begin the excitation anew, with a full budget."""
        self.desk.ask(Request.DOUBT)
        self.vouched, self.shaker.total, self._unanswered = False, 0, 0
        self.shaker.begin()
        if self.phase in (REST, EXCITE, RUN):
            self._proceed()

    def redesign(self) -> None:
        """Ask for the law of new weights, for which no attempt has failed yet."""
        self.caution, self._strikes, self._excused = 1.0, 0, 0.0
        self._watch, self._owes_a_design = None, True
        if self.cause in (Reason.GAVE_UP, Reason.TAKEN_BACK):
            self._accused = None
            self._proceed()

    def catch_up(self) -> None:
        """Ask for a design that is owed. Call it while learning is on."""
        if self._owes_a_design and self.cause is None:
            self._owes_a_design = False
            if self.vouched:
                self.desk.ask(Request.RETRY)
                self.desk.ask(Request.FORESEE)  # in case the law in force stays

    def _ask_for_a_plan(self) -> None:
        self._planless -= 1
        if self._planless < 0 and self.vouched and self.runner.law.learned:
            self._planless = th.PLAN_SAMPLES
            self.desk.ask(Request.PLAN)

    def _enter(self, phase: Phase, periods: int = 0, cause: Reason | None = None) -> None:
        self.phase, self._left, self.cause = phase, periods, cause

    def _proceed(self) -> None:
        """Go to the first phase whose work is not done."""
        if self.gate.measuring:
            self._enter(REST)
        else:
            self._enter(RUN if self.vouched or self.shaker.spent else EXCITE)

    def _time_is_up(self) -> None:
        if self.phase is REST:
            self._enter(EXCITE, cause=self.cause)
            self.shaker.begin(th.BURST)
            return
        if self.phase is TRIAL:
            self._last_good = self.runner.law
            if self._watch is not None:
                self._watch.compare_with(self._watch.outlook.first)
        elif self._accused is not None and not self._pass_sentence(self._accused):
            return
        self._proceed()

    def _end_excitation(self) -> None:
        model, shaker = self.desk.facts.model, self.shaker
        if model.knows_noise and self.settings.safeguard and (model.singular or not model.responds):
            # The drive may be off. That spends nothing, and ever longer pauses spare a brake.
            self._unanswered += shaker.count
            shaker.refund(shaker.count)
            pause = math.ceil(th.PAUSE * self._unanswered)
            self._unanswered += pause
            self._enter(REST, pause, Reason.NO_RESPONSE)
            return
        if self.cause is Reason.NO_RESPONSE:
            self.shaker.begin()
            self._proceed()
            return
        if model.order:
            self.desk.ask(Request.RETRY)
        self._enter(RUN)

    def _consider(self, news: News, solved: bool) -> None:
        """Take up what the learner proposes for the law in force."""
        runner, s = self.runner, self.settings
        new, trim = news.law.feedback is not runner.law.feedback, runner.trim
        if news.trim is not news.basis.trim and s.trim:
            trim = news.trim.moved_to(trim.asked)
        if news.discredited:
            self._last_good, runner.trim = self._first, trim
            self._take_back(Symptom.MISFIT)
        elif not new:
            runner.law, runner.trim = news.law, trim
            unwatched = self._watch is None and news.law.learned and self.phase is not FALLBACK
            if unwatched and news.outlook is not None:
                self._start_watching(news)
        elif s.learning or solved:
            self._adopt(news, trim)
        else:
            self._owes_a_design = True

    def _adopt(self, news: News, trim: Trim) -> None:
        runner, law, old = self.runner, news.law, self.runner.law
        change = (law.gain - old.gain) * self.gate.scale
        self.step_size = norm(change.ravel())
        if self.step_size > self.settings.delta:  # the spectral norm is smaller, and dearer
            self.step_size = float(np.linalg.norm(change, 2))
        from_pid = not old.learned and (old.integral is not None or old.stages > 0)
        if from_pid and not (self.settings.trim and self.settings.safeguard):
            trim = runner.absorb_integral()
        runner.use(law, trim, smoothly=from_pid)
        self._designed_for = news.caution
        if news.outlook is None:
            return
        if self.phase in (REST, RUN):
            self._last_good = old if news.outlook.last is not None else self._first
        if self.phase is not EXCITE or news.vouched:
            self._accused = None
            self._enter(TRIAL, th.TRIAL.at(self.settings.rate))
        self._start_watching(news)

    def _start_watching(self, news: News) -> None:
        assert news.outlook is not None
        self.gate.expect(news.outlook.state_std)
        self._watch = Watch(news.outlook, self.settings)
        if self.phase is not EXCITE:
            self._watch.compare_with(
                news.outlook.last if self.phase is TRIAL else news.outlook.first
            )

    def _take_back(self, symptom: Symptom) -> None:
        """Return to the last good law or, if a good one has failed, to the first."""
        watch, law, s = self._watch, self.runner.law, self.settings
        self._fall_to(self._last_good if self.phase is TRIAL else self._first)
        self.fallbacks += 1
        self.event = f"a law was taken back because {symptom.value}"
        if not self.vouched and self.phase is not TRIAL:
            self._proceed()  # the data that spoke for it are gone, and new ones must not wait
            return
        # A shaking floor or an overload gives these two under any law.
        proven = watch is None or symptom not in (Symptom.OSCILLATION, Symptom.SATURATION)
        level = 0.0 if watch is None else watch.level
        outdated = self.phase is RUN and not (proven or self._strikes) and self.desk.facts.uneasy
        self._accused = _Accused(
            law, None if proven else watch, level, self._designed_for, outdated
        )
        if watch is not None and not proven:
            watch.compare_with(None)
            self._watch = watch
        self._enter(
            FALLBACK, th.TRIAL.at(s.rate) * (1 if proven else th.HEARING), Reason.TAKEN_BACK
        )

    def _pass_sentence(self, accused: _Accused) -> bool:
        """Restore a law that was not to blame, or try a gentler one. Tell whether to go on."""
        self._accused = self._watch = None
        if accused.watch is not None:
            self.event += ", but that went on without it, so it is back"
            self.runner.use(accused.law)
            self._watch, self._excused = accused.watch, 2 * max(accused.level, accused.watch.level)
            return True
        self._strikes += 1
        if self._strikes >= th.ATTEMPTS:
            self._enter(FALLBACK, cause=Reason.GAVE_UP)
            return False
        if self.vouched and accused.outdated:
            self.desk.ask(Request.FORGET)
        elif self.vouched:
            self.caution, self._owes_a_design = th.GENTLER * accused.caution, True
        return True

    def _start_again(self, strength: Array | None) -> None:
        """The data are gone: the plant has changed, or its drive has come on."""
        runner, self.caution = self.runner, 1.0
        runner.follow(None)
        if self._watch is not None:
            self._watch.compare_with(None)
        # A law on trial that came from a log may simply have been made for another plant.
        if self.phase is TRIAL and (strength is None or not self.shaker.total):
            self._take_back(Symptom.MISFIT)
        elif strength is not None:
            asked, target = runner.trim
            weaker = Trim(asked, Target(target.u / strength, target.x))
            runner.use(runner.law.weakened(strength), weaker if target.u.any() else None)
            self.shaker.strength = self.shaker.strength * strength
            self._first = self._first.weakened(strength)
            self._watch = self._watch and Watch(self._watch.outlook, self.settings)
            self.phase, self._accused, self.fallbacks = RUN, None, self.fallbacks + 1
            self.event = f"the commands began to act {strength.max():.2g} times as hard"
        if not self.vouched and self.phase is EXCITE and not self.desk.facts.changes:
            self.shaker.carry_on()
        else:
            self.shaker.begin()
        if self.phase is not FALLBACK:
            self._last_good = runner.law
            self._proceed()

    def _give_up(self, cause: Reason) -> None:
        if self.runner.law.learned:
            self._fall_to(self._first)
        self._enter(FALLBACK, cause=cause)

    def _fall_to(self, law: Law) -> None:
        self.runner.use(law)
        self.runner.follow(None)
        self._last_good, self._watch, self._accused = law, None, None
