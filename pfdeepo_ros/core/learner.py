"""Identification and design as one job: transitions and a brief in, news out.

It touches nothing of the running loop, so the job can run in line or on another thread.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design import feedforward, search, trim
from pfdeepo_ros.core.design.certificate import vouches
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.design.outlook import Answer, Outlook, answer, outlook
from pfdeepo_ros.core.design.tuner import Tuner
from pfdeepo_ros.core.identification.change import unreached
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.estimator import Estimator, Transition
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law, Trim
from pfdeepo_ros.core.law.guide import Plan
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.reason import Phase, Reason
from pfdeepo_ros.core.settings import AUTO, Settings, says

EXCITE, TRIAL, RUN = Phase.EXCITE, Phase.TRIAL, Phase.RUN


class Request(Enum):
    """What the phases may ask for beside the usual."""

    DOUBT = auto()
    """Count no law as passed."""
    FORGET = auto()
    """Drop the data, because the plant has changed."""
    VET = auto()
    """Hold the law in force against the data: its dither, its trim and its outlook."""
    FORESEE = auto()
    """Give its outlook alone."""
    TRIM = auto()
    """Review the trim alone."""
    PLAN = auto()
    """Give the feedforward."""
    SOLVE = auto()
    """Jump to the best law that the data vouch for."""
    RETRY = auto()
    """The same, if that is better than the law in force."""


class Brief(NamedTuple):
    """What the learner needs to know of the running loop."""

    settings: Settings
    law: Law
    last_good: Law
    trim: Trim
    phase: Phase
    caution: float
    shaken: int
    """The commands of this excitation, or 0 while their size still grows."""
    moved: bool
    """Whether the setpoint has lately gone elsewhere."""
    tracking: bool
    """Whether it moves now, so that it is no resting point."""


class News(NamedTuple):
    """What came of a job."""

    basis: Brief
    law: Law
    trim: Trim
    caution: float
    """The multiple of R that the law was designed for."""
    outlook: Outlook | None
    """Given for a law that needs a trial, or on request."""
    plan: Plan | None
    answer: Answer | None
    strength: Array | None
    """How many times as hard the inputs have begun to act, if the law could not bear that."""
    restarted: bool
    """Whether the data were dropped."""
    discredited: bool
    """Whether a truer model finds the law in force unstable, or worse than the first."""
    vouched: bool
    order: int | None
    """None once history is out of the question."""
    stuck: Reason | None
    """A fault that more shaking would not mend."""


class Facts(NamedTuple):
    """A snapshot of what is known."""

    data: Data
    deep: Data | None
    model: Model
    reason: Reason
    accepted: bool
    uneasy: bool
    gathered: bool
    rejected: int
    changes: int
    best_delay: int
    unreached: int | None


class Learner:
    """Owns the data and the shadow."""

    def __init__(self, s: Settings, law: Law, estimator: Estimator, vouched: bool = False) -> None:
        self._settings, self._estimator, self._tuner = s, estimator, Tuner(s, law)
        self._vouched, self._accepted = vouched, True
        """Whether a law has passed on these very data, and whether the last sample entered them."""
        self._unreached: int | None = None
        self._gathered, self._offset = vouched, False
        self._looked = self._compared = self._planned_load = 0.0
        self._stepped: Model | None = None
        self._steps = self._answered = self._unplanned = 0

    def facts(self) -> Facts:
        """Take a snapshot."""
        e = self._estimator
        deep = replace(e.survey.data) if e.survey and e.order else None
        data = e.snapshot()
        return Facts(
            data=data,
            deep=deep,
            model=self._model() if data.count == e.data.count else Model(data),
            reason=self._tuner.reason if self._unreached is None else Reason.UNREACHED,
            accepted=self._accepted,
            uneasy=e.suspicion.uneasy(e.model),
            gathered=self._gathered,
            rejected=e.rejected,
            changes=e.changes,
            best_delay=self._settings.delay + e.shift,
            unreached=self._unreached,
        )

    def add(self, rows: Array) -> None:
        """Take in recorded samples."""
        with np.errstate(all="ignore"):
            self._estimator.add_batch(rows)

    def plan(self, law: Law, s: Settings) -> Plan | None:
        """Return a law's feedforward. Away from the origin the load counts, in any mode."""
        with np.errstate(all="ignore"):
            return feedforward.plan(self._estimator.model, law, s)

    def digest(
        self, brief: Brief, transitions: Sequence[Transition], requests: Sequence[Request] = ()
    ) -> News:
        """Learn from the transitions, and propose what to do."""
        with np.errstate(all="ignore"):
            return self._digest(brief, transitions, requests)

    def _digest(
        self, brief: Brief, transitions: Sequence[Transition], requests: Sequence[Request]
    ) -> News:
        s, estimator, tuner = brief.settings, self._estimator, self._tuner
        if s is not self._settings:
            self._settings = s
            tuner.configure(s)
        if brief.law is not tuner.law:
            tuner.follow(brief.law)
        failed = brief.caution > tuner.least_caution
        if requests and Request.RETRY in requests and (failed or estimator.has_history_aside):
            estimator.reopen()
        if brief.caution != tuner.least_caution:
            tuner.caution = tuner.least_caution = brief.caution
        self._offset = not s.safeguard and any(part.any() for part in brief.trim.asked)
        starts, order = estimator.starts, estimator.order
        if requests and Request.FORGET in requests:
            estimator.start_over(changed=True)
        strength = self._identify(brief, transitions)
        restarted = estimator.starts != starts
        self._notice_history(order)
        if restarted or (requests and Request.DOUBT in requests):
            self._vouched = self._gathered = False

        stuck, tuner.notable, tuner.outdone = self._stuck(), False, False
        passed = not stuck and strength is None and self._design(brief, requests)
        new_trim, view, discredited = brief.trim, None, tuner.outdone
        vetting = bool(requests) and not stuck and self._vet(brief, requests)
        asked = vetting or (requests and self._vouched and Request.TRIM in requests)
        # A gain may pass on the first few samples after a change, but a trim outlives its law.
        due = (passed and self._vouched) or (asked and tuner.reason is Reason.LEARNING)
        if due and tuner.law.integral is None and not brief.tracking:
            new_trim = trim.review(self._model(), tuner.law, new_trim, s)
        if estimator.order and not order:
            new_trim = trim.unless_needless(estimator.model, new_trim)
            if brief.law.learned and tuner.law is brief.law:
                discredited |= Loop.close(estimator.model, brief.law).value(s.q, s.r) is None
        if tuner.notable or vetting or (requests and Request.FORESEE in requests):
            last = brief.last_good if brief.phase is TRIAL else brief.law
            view = outlook(self._model(), tuner.law, last, s)
        return News(
            brief,
            tuner.law,
            new_trim,
            tuner.caution,
            view,
            self._new_plan(brief, requests) if brief.tracking else None,
            self._answer(brief) if brief.phase is EXCITE else None,
            strength,
            restarted,
            discredited,
            self._vouched,
            estimator.order if estimator.survey else None,
            stuck or self._stuck(),
        )

    def _identify(self, brief: Brief, transitions: Sequence[Transition]) -> Array | None:
        """Feed the estimator, and return the inputs' new strength if the law cannot bear it."""
        estimator = self._estimator
        estimator.forgiving = brief.moved or brief.tracking or self._unreached is not None
        estimator.tentative = brief.phase is EXCITE and not (brief.law.learned or estimator.starts)
        estimator.leisurely = self._tuner.settled and brief.settings.forgetting == 1
        estimator.frugal = self._vouched
        for transition in transitions:
            accepted = estimator.observe(transition, brief.settings)
            if not (transition.counts and transition.periods == 1):
                continue
            self._accepted = accepted
            self._steps += accepted
            self._unplanned += accepted
            if brief.law.learned and (strength := self._unbearable(brief.law)) is not None:
                estimator.start_over(changed=True)
                return strength
        return None

    def _unbearable(self, law: Law) -> Array | None:
        model, s = self._estimator.model, self._settings
        strength = self._estimator.suspicion.strength(model)
        if strength is None or strength.min() <= 0 or strength.max() < th.STRENGTH_RESERVE:
            return None
        strength = np.maximum(strength, 1)
        loop = Loop.close(model, law, strength=th.STRENGTH_RESERVE * strength)
        return strength if loop.value(s.q, s.r) is None else None

    def _design(self, brief: Brief, requests: Sequence[Request]) -> bool:
        """Step or search, and tell whether the data pass the tuner's law."""
        order = self._estimator.order
        if not (requests and (Request.SOLVE in requests or Request.RETRY in requests)):
            passed = self._descend(brief)
            self._notice_history(order)
            return passed
        self._estimator.review()
        self._notice_history(order)
        share = math.inf if Request.SOLVE in requests else 1.0
        passed = not self._stuck() and self._tuner.solve(self._model(), share)
        self._vouched |= passed
        return passed

    def _notice_history(self, old_order: int) -> None:
        """Once a history shows, what passed without it counts no more. Any review may show one."""
        if self._estimator.order and not old_order:
            self._vouched = self._gathered = False

    def _descend(self, brief: Brief) -> bool:
        estimator, tuner, exciting = self._estimator, self._tuner, brief.phase is EXCITE
        if not self._steps or estimator.model is self._stepped:
            return False
        self._stepped, steps, self._steps = estimator.model, self._steps, 0
        self._gathered = gathered = self._vouched or self._has_gathered(brief)
        if exciting and not self._settings.safeguard:
            self._vouched = gathered
            return False
        model = self._model()
        if brief.phase is Phase.FALLBACK or (brief.phase is TRIAL and model.order):
            return brief.phase is TRIAL
        # After a change the old gain may be failing, so a new one need not wait for the phase.
        if not gathered and (model.order or (exciting and not estimator.changes)):
            tuner.rehearse(model, estimator.fitted, steps)
            return False
        if exciting and model.order and not estimator.changes and self._is_refuted(brief.law):
            tuner.reason = Reason.UNSTABLE
            return False
        if model.order and self._does_without_history():
            self._stepped = None
            if passed := tuner.solve(self._model()):
                self._vouched = gathered
            return passed
        if not tuner.step(model, estimator.fitted, steps, patient=exciting):
            self._look_for_the_unreached()
            return False
        if tuner.notable and not self._holds_with_history(tuner.law):
            tuner.veto(brief.law, estimator.data.count)
            return False
        self._vouched, self._unreached = gathered, None
        if gathered:
            estimator.settle()
        return True

    def _does_without_history(self) -> bool:
        """Set the history aside if a plain gain does as well, as under mild sensor noise."""
        estimator, s = self._estimator, self._settings
        count = estimator.fitted.count
        if not s.safeguard or s.history not in (AUTO, 0) or self._tuner.least_caution > 1:
            return False
        if self._compared <= count < self._compared * th.REVIEW_GROWTH:
            return False
        self._compared = count
        if not search.suffices(Model(estimator.data), estimator.model, s):
            return False
        estimator.set_aside()
        return True

    def _look_for_the_unreached(self) -> None:
        data = self._estimator.data
        if not self._vouched and not self._looked <= data.count < self._looked * th.REVIEW_GROWTH:
            self._looked = data.count
            self._unreached = unreached(data, self._estimator.grain.coarse)

    def _holds_with_history(self, law: Law) -> bool:
        """Take a last look at the history, before a law is trusted without it or with a part.

        A history that is not yet worth its price may already show the gain to be fragile. And
        noise that drowns a state makes any plant look as if it settled by itself, so a model that
        would take most of the first law away must be borne out by one that has a history.
        """
        estimator, s, model = self._estimator, self._settings, self._estimator.model
        if model.order and self._vouched:
            return True
        estimator.review(least=model.order)
        if estimator.order:
            return estimator.order == model.order
        hinted = estimator.survey is not None and estimator.survey.hint
        rival = estimator.rival(th.HINTED) if hinted else None
        if rival is not None and not search.bears(rival, estimator.model, law, s):
            return False
        if not search.disowns(estimator.model, Law.first(s), s):
            return True
        rival = estimator.rival(th.RIVAL)
        return rival is None or vouches(rival, Loop.close(rival, law))

    def _vet(self, brief: Brief, requests: Sequence[Request]) -> bool:
        """Certify the dither of a law that the data vouch for, and tell whether they do."""
        if Request.VET not in requests:
            return False
        model, tuner = self._model(), self._tuner
        if not self._vouched and Request.DOUBT not in requests and self._has_gathered(brief):
            self._vouched = vouches(model, Loop.close(model, tuner.law))
        if self._vouched:
            tuner.law = search.dithered(model, tuner.law, self._settings)
        return self._vouched

    def _new_plan(self, brief: Brief, requests: Sequence[Request]) -> Plan | None:
        """Return a feedforward if the last is outdated and the load is known."""
        model, law = self._estimator.model, self._tuner.law
        if not (self._vouched and law.learned):
            return None
        new_load = model.load_samples < self._planned_load
        due = self._unplanned >= th.PLAN_SAMPLES * (1 if new_load else th.PLAN_ROUTINE)
        due = due and model.load_samples >= th.AMPLE_LOAD_SAMPLES
        if not (due or self._tuner.notable or Request.PLAN in requests):
            self._planned_load = math.inf if new_load else self._planned_load
            return None
        self._unplanned, self._planned_load = 0, model.load_samples
        return self.plan(law, brief.settings)

    def _answer(self, brief: Brief) -> Answer | None:
        model, seen = self._estimator.model, self._estimator.data.count
        if not says(brief.settings.excitation_std, AUTO) or 0 <= seen - self._answered < th.BLOCK:
            return None
        self._answered = round(seen)
        return answer(model, brief.law) if model.knows_noise and not model.singular else None

    def _has_gathered(self, brief: Brief) -> bool:
        s, data = self._settings, self._estimator.fitted
        exciting, least = brief.phase is EXCITE, s.excitation_steps
        if data.order:
            least = max(least, th.SAMPLES_PER_REGRESSOR * len(data.retired))
            least = max(least, th.GATHER.at(s.rate)) if exciting else least
        if exciting and says(s.excitation_std, AUTO) and brief.shaken < s.excitation_steps:
            return False
        return max(data.count, brief.shaken) >= least

    def _is_refuted(self, law: Law) -> bool:
        """A model that calls the running loop clearly unstable is wrong."""
        loop = Loop.close(self._estimator.model, law)
        if loop.value(self._settings.q, self._settings.r) is not None:
            return False
        radius = np.abs(np.linalg.eigvals(np.nan_to_num(loop.F))).max()
        return math.log(radius) * self._estimator.fitted.count > th.EVIDENT_GROWTH

    def _stuck(self) -> Reason | None:
        shift = self._estimator.shift
        # History takes in a delay that is longer than stated, but none that is shorter.
        if shift < 0 or (shift and self._settings.history == 0):
            return Reason.DELAY
        return None

    def _model(self) -> Model:
        if self._settings.safeguard or self._offset:
            return self._estimator.model
        return Model(self._estimator.fitted.without_load())
