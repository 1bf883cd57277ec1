"""Identification and design as one job: samples and a request in, a result out.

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
from pfdeepo_ros.core.design.certificate import validates
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.design.outlook import Answer, Outlook, answer, outlook
from pfdeepo_ros.core.design.tuner import Tuner
from pfdeepo_ros.core.identification.change import unreached
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.estimator import Estimator, Regime, Transition
from pfdeepo_ros.core.identification.load import LoadData, LoadEstimator
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.reason import Phase, Reason
from pfdeepo_ros.core.runtime.load import LoadModel
from pfdeepo_ros.core.runtime.reference import Plan
from pfdeepo_ros.core.settings import AUTO, Settings, says
from pfdeepo_ros.core.signals import Signals, learns_load

EXCITE, TRIAL, RUN = Phase.EXCITE, Phase.TRIAL, Phase.RUN
_ZERO = np.zeros(1)


class Task(Enum):
    """Work that the supervisor can request in addition to learning."""

    DOUBT = auto()
    """Count no law as validated."""
    FORGET = auto()
    """Drop the data, because the plant has changed."""
    FORGET_LOAD = auto()
    """Drop the load model's data."""
    RETRACT = auto()
    """Drop its last moments, because they ended in a contact."""
    CHECK = auto()
    """Check the law in force on the data, and renew its dither, its trim and its outlook."""
    OUTLOOK = auto()
    """Only renew its outlook."""
    TRIM = auto()
    """Only review the trim."""
    PLAN = auto()
    """Give the reference feedforward."""
    SOLVE = auto()
    """Jump to the best law that the data validate."""
    RETRY = auto()
    """The same, if that is better than the law in force."""


class Request(NamedTuple):
    """What the learner needs to know of the running loop."""

    settings: Settings
    law: Law
    anchor: Target
    trim: Target
    trims: bool
    """Whether the model sets the trim, because there is no integral and no load model."""
    phase: Phase
    r_multiplier: float
    shaken: int
    """The commands of this excitation, or 0 while their size still grows."""
    new_pose: bool
    """Whether the setpoint has moved recently."""
    plans: bool
    """Whether the setpoint is moving, and needs a reference feedforward."""


class Result(NamedTuple):
    """The outcome of a job."""

    request: Request
    law: Law
    trim: Target
    load: LoadModel | None
    """Given when it has been fitted anew."""
    r_multiplier: float
    """The multiple of R that the law was designed for."""
    outlook: Outlook | None
    """Given for a law that needs a trial, or on request."""
    old_is_stable: bool
    """With a new law: whether the old one is stable on the model, so that it can be a fallback."""
    plan: Plan | None
    answer: Answer | None
    refuge: Law | None
    """A law to switch to, if the plant's input gain has grown too high for the law in force."""
    restarted: bool
    """Whether the data were dropped."""
    changed: bool
    """Whether that was for a change of plant."""
    rejected: bool
    """Whether a better model finds the law in force unstable, or worse than the initial law."""
    validated: bool
    order: int | None
    """The model's stages of history, or None once the search for a history has ended."""
    stuck: Reason | None
    """A fault that more excitation would not mend."""


class Knowledge(NamedTuple):
    """A snapshot of the learner, for the status and the checkpoint."""

    data: Data
    deep: Data | None
    frame: Array
    """What must be added to their [u; x] at the present setpoint."""
    load_data: LoadData | None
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
    """Owns the data and the candidate gain."""

    def __init__(
        self,
        s: Settings,
        law: Law,
        estimator: Estimator,
        validated: bool = False,
        load_data: LoadData | None = None,
    ) -> None:
        self._settings, self._estimator, self._tuner = s, estimator, Tuner(s, law)
        self._validated, self._accepted = validated, True
        """Whether a law has passed on these very data, and whether the last sample entered them."""
        if validated and estimator.order:
            estimator.settle()  # or a review would let in the samples that the model rejects
        positions = Signals.of(s).positions
        self._loads = LoadEstimator(s, positions, load_data) if learns_load(s) else None
        self._frame = np.zeros(s.n_inputs + s.n_states)
        self._unreached: int | None = None
        self._gathered, self._offset, self._doubts_trim = validated, False, False
        self._looked = self._compared = 0.0
        self._stepped: Model | None = None
        self._steps = self._answered = 0
        self._reported: Model | None = None
        """The model behind the last result."""

    def snapshot(self) -> Knowledge:
        """Take a snapshot."""
        e = self._estimator
        data = e.snapshot()
        return Knowledge(
            data=data,
            deep=replace(e.survey.data) if e.survey and e.order else None,
            frame=self._frame,
            load_data=self._loads.data if self._loads else None,
            model=self._model() if e.order or data.count == e.data.count else Model(data),
            reason=self._tuner.reason if self._unreached is None else Reason.UNREACHED,
            accepted=self._accepted,
            uneasy=e.cusum.uneasy(e.model),
            gathered=self._gathered,
            rejected=e.rejected,
            changes=e.changes,
            best_delay=self._settings.delay + e.shift,
            unreached=self._unreached,
        )

    def add(self, rows: Array) -> None:
        """Take in recorded samples [1; u; x; x⁺]."""
        frame, m = self._frame, self._settings.n_inputs
        with np.errstate(all="ignore"):
            self._estimator.add_batch(rows - np.r_[0, frame, frame[m:]])

    def plan(self, law: Law, s: Settings) -> Plan | None:
        """Return a law's reference feedforward."""
        with np.errstate(all="ignore"):
            return feedforward.plan(self._estimator.model, law, s)

    @np.errstate(all="ignore")
    def digest(
        self, request: Request, samples: Sequence[Transition], tasks: Sequence[Task] = ()
    ) -> Result | None:
        """Learn from the samples and propose what to do, or return None if nothing is new."""
        s, estimator, tuner = request.settings, self._estimator, self._tuner
        if s is not self._settings:
            self._settings = s
            tuner.configure(s)
        if request.law is not tuner.law:
            tuner.follow(request.law)
        failed = request.r_multiplier > tuner.least_multiplier
        if tasks and Task.RETRY in tasks and (failed or estimator.has_history_aside):
            estimator.reopen()
        if request.r_multiplier != tuner.least_multiplier:
            tuner.multiplier = tuner.least_multiplier = request.r_multiplier
        self._offset = not s.safeguard and any(part.any() for part in request.anchor)
        starts, changes, order = estimator.starts, estimator.changes, estimator.model.order
        if tasks and Task.FORGET in tasks:
            estimator.start_over(changed=True)
        load = self._fit_load(samples, tasks) if self._loads else None
        refuge = self._identify(request, samples)
        unchanged = estimator.model is self._reported and not (tasks or load)
        if unchanged and not (request.phase is EXCITE or self._is_step_due()):
            return None
        restarted = estimator.starts != starts
        self._notice_history(order)
        if restarted or (tasks and Task.DOUBT in tasks):
            self._validated = self._gathered = False

        stuck, tuner.notable, tuner.rejected = self._stuck(), False, False
        passed = not stuck and refuge is None and self._design(request, tasks)
        checked = bool(tasks) and not stuck and self._check(request, tasks)
        asked = checked or (tasks and self._validated and Task.TRIM in tasks)
        # A gain may pass on the first few samples after a change, but a trim outlives its law.
        due = (passed and self._validated) or (asked and tuner.reason is Reason.LEARNING)
        new_history, rejected = bool(estimator.order and not order), tuner.rejected
        if new_history and request.law.learned and tuner.law is request.law:
            rejected |= not self._is_stable(request.law)
        # Motion that the model without history could not see may have passed for a load.
        self._doubts_trim = new_history or (
            self._doubts_trim and not (self._validated or restarted)
        )
        view = None
        if tuner.notable or checked or (tasks and Task.OUTLOOK in tasks):
            view = outlook(self._model(), tuner.law, s)
        plans = request.plans and self._validated and tuner.law.learned
        self._reported = estimator.model
        return Result(
            request,
            tuner.law,
            self._trim(request, bool(due)) if due or self._doubts_trim else request.trim,
            load,
            tuner.multiplier,
            view,
            tuner.notable and self._is_stable(request.law),
            self.plan(tuner.law, s) if plans and (tuner.notable or Task.PLAN in tasks) else None,
            self._answer(request) if request.phase is EXCITE else None,
            refuge,
            restarted,
            estimator.changes != changes,
            rejected,
            self._validated,
            estimator.order if estimator.survey else None,
            stuck or self._stuck(),
        )

    def _fit_load(self, samples: Sequence[Transition], tasks: Sequence[Task]) -> LoadModel | None:
        loads, changed = self._loads, False
        assert loads is not None
        if tasks and Task.FORGET_LOAD in tasks:
            self._loads = loads = LoadEstimator(
                self._settings, Signals.of(self._settings).positions
            )
        for sample in samples:
            changed |= loads.add(sample.z, sample.periods) if sample.moving else loads.flush()
        if tasks and Task.RETRACT in tasks:
            loads.retract()
            changed = True
        return loads.model() if changed or (tasks and Task.SOLVE in tasks) else None

    def _identify(self, request: Request, samples: Sequence[Transition]) -> Law | None:
        """Feed the estimator, and return a refuge if one is needed."""
        estimator, s = self._estimator, request.settings
        new_pose = request.new_pose or self._unreached is not None
        first_model = request.phase is EXCITE and not (request.law.learned or estimator.starts)
        regime = Regime(new_pose, first_model, self._tuner.due_in, self._validated)
        for sample in samples:
            z = sample.z
            if self._loads is not None:
                start, self._frame = sample.frames
                z = z - np.concatenate((_ZERO, start, self._frame[s.n_inputs :]))
            accepted = estimator.observe(z, sample, s, regime)
            if sample.counts and sample.periods == 1:
                self._accepted = accepted
                self._steps += accepted
                gain = estimator.cusum.input_gain(estimator.model) if request.law.learned else 1.0
                if gain >= th.CLEARLY and (refuge := self._refuge(request.law, gain)):
                    estimator.start_over(changed=True)
                    return refuge
        return None

    def _refuge(self, law: Law, gain: float) -> Law | None:
        """Return the initial law if it is stable at the new input gain, or else `law` weakened."""
        if self._is_stable(law.weakened(1 / (th.CLEARLY * gain))):
            return None
        first = Law.first(self._settings)
        bears = self._is_stable(first.weakened(1 / (th.CLEARLY * gain)))
        return first if bears else law.weakened(gain)

    def _trim(self, request: Request, due: bool) -> Target:
        found, law, m = request.trim, self._tuner.law, self._settings.n_inputs
        if not request.trims or law.integrates:
            return found
        anchor = Target(request.anchor.u - self._frame[:m], request.anchor.x - self._frame[m:])
        if due:
            found = trim.review(self._model(), law, anchor, found, self._settings)
        if self._doubts_trim and any(part.any() for part in found):
            found = trim.unless_needless(self._estimator.model, anchor, found)
        return found

    def _is_stable(self, law: Law) -> bool:
        s = self._settings
        return Loop.close(self._estimator.model, law).value(s.q, s.r) is not None

    def _design(self, request: Request, tasks: Sequence[Task]) -> bool:
        """Step or search, and tell whether the data pass the tuner's law."""
        order = self._estimator.order
        if not (tasks and (Task.SOLVE in tasks or Task.RETRY in tasks)):
            passed = self._descend(request)
            self._notice_history(order)
            return passed
        self._estimator.review()
        self._notice_history(order)
        share = math.inf if Task.SOLVE in tasks else 1.0
        passed = not self._stuck() and self._tuner.solve(self._model(), share)
        self._validated |= passed
        return passed

    def _notice_history(self, old_order: int) -> None:
        """Once the model has a history, a law that was validated without one counts no more."""
        if self._estimator.order and not old_order:
            self._validated = self._gathered = False

    def _is_step_due(self) -> bool:
        return self._steps > 0 and self._estimator.model is not self._stepped

    def _descend(self, request: Request) -> bool:
        estimator, tuner, exciting = self._estimator, self._tuner, request.phase is EXCITE
        if not self._is_step_due():
            return False
        self._stepped, steps, self._steps = estimator.model, self._steps, 0
        self._gathered = gathered = self._validated or self._has_gathered(request)
        if exciting and not self._settings.safeguard:
            self._validated = gathered
            return False
        model = self._model()
        if request.phase is Phase.FALLBACK or (request.phase is TRIAL and model.order):
            return request.phase is TRIAL
        # After a change the old gain may be failing, so a new one need not wait for the phase.
        if not gathered and (model.order or (exciting and not estimator.changes)):
            tuner.rehearse(model, estimator.fitted, steps)
            return False
        if exciting and model.order and not estimator.changes and self._is_refuted(request.law):
            tuner.reason = Reason.UNSTABLE
            return False
        if model.order and self._does_without_history():
            self._stepped = None
            if passed := tuner.solve(self._model()):
                self._validated = gathered
            return passed
        if not tuner.step(model, estimator.fitted, steps, patient=exciting):
            if tuner.reason is not Reason.LEARNING:
                self._look_for_the_unreached()
            return False
        if tuner.notable and not self._holds_with_history(tuner.law, request.law):
            tuner.veto(request.law, estimator.data.count)
            return False
        self._validated, self._unreached = gathered, None
        if gathered:
            estimator.settle()
        return True

    def _does_without_history(self) -> bool:
        """Set the history aside if a plain gain does as well, as under mild sensor noise."""
        estimator, s = self._estimator, self._settings
        count = estimator.fitted.count
        if not s.safeguard or s.history not in (AUTO, 0) or self._tuner.least_multiplier > 1:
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
        if not self._validated and not self._looked <= data.count < self._looked * th.REVIEW_GROWTH:
            self._looked = data.count
            self._unreached = unreached(data, self._estimator.quantisation.coarse)

    def _holds_with_history(self, law: Law, old: Law) -> bool:
        """Check a new law against models with more history than the one it was designed on.

        A history that is not yet statistically significant may already show the gain to be
        fragile. And heavy sensor noise makes any plant look stable, so a gain far below the
        initial one must also be validated on a model with history.
        """
        estimator, s, model = self._estimator, self._settings, self._estimator.model
        if model.order and self._validated:
            return True
        if model.order or not (old.learned and estimator.is_reviewed):
            estimator.review(least=model.order)
        if estimator.order:
            return estimator.order == model.order
        hinted = estimator.survey is not None and estimator.survey.hint
        rival = estimator.rival(th.HINTED) if hinted else None
        if rival is not None and not search.bears(rival, estimator.model, law, s):
            return False
        if estimator.survey is None or not search.retreats(estimator.model, Law.first(s), s):
            return True
        rival = estimator.rival(th.RIVAL)
        return rival is None or validates(rival, Loop.close(rival, law))

    def _check(self, request: Request, tasks: Sequence[Task]) -> bool:
        """Certify the dither of a law that the data validate, and tell whether they do."""
        if Task.CHECK not in tasks:
            return False
        model, tuner = self._model(), self._tuner
        if not self._validated and Task.DOUBT not in tasks and self._has_gathered(request):
            self._validated = validates(model, Loop.close(model, tuner.law))
        if self._validated:
            tuner.law = search.dithered(model, tuner.law, self._settings)
        return self._validated

    def _answer(self, request: Request) -> Answer | None:
        model, seen = self._estimator.model, self._estimator.data.count
        if not says(request.settings.excitation_std, AUTO) or 0 <= seen - self._answered < th.BLOCK:
            return None
        self._answered = round(seen)
        return answer(model, request.law) if model.knows_noise and not model.singular else None

    def _has_gathered(self, request: Request) -> bool:
        s, data = self._settings, self._estimator.fitted
        exciting, least = request.phase is EXCITE, s.excitation_steps
        if data.order:
            least = max(least, th.SAMPLES_PER_REGRESSOR * len(data.retired))
            least = max(least, th.GATHER.at(s.rate)) if exciting else least
        if exciting and says(s.excitation_std, AUTO) and request.shaken < s.excitation_steps:
            return False
        return max(data.count, request.shaken) >= least

    def _is_refuted(self, law: Law) -> bool:
        """A model that calls the running loop clearly unstable is wrong."""
        if self._is_stable(law):
            return False
        loop = Loop.close(self._estimator.model, law)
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
