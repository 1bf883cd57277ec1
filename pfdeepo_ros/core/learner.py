"""Identification and design as one job: samples and a request in, a report out.

It touches nothing of the running loop, so the job can run in line or on another thread.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import messages as told
from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design import feedforward, search, trim
from pfdeepo_ros.core.design.certificate import validates
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.design.outlook import Outlook, answer, outlook
from pfdeepo_ros.core.design.tuner import Tuner
from pfdeepo_ros.core.identification.change import unreached
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.estimator import Estimator, Regime, Transition
from pfdeepo_ros.core.identification.load import LoadData, LoadEstimator
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.messages import Finding, Knowledge, Report, Request, Task
from pfdeepo_ros.core.reason import Phase, Reason
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.core.runtime.reference import Plan
from pfdeepo_ros.core.settings import AUTO, Settings, says
from pfdeepo_ros.core.signals import Signals, learns_load

EXCITE, TRIAL, FALLBACK = Phase.EXCITE, Phase.TRIAL, Phase.FALLBACK
_ZERO = np.zeros(1)


class Start(NamedTuple):
    """What a learner begins with."""

    data: Data
    deep: Data | None = None
    order: int = 0
    validated: bool = False
    load_data: LoadData | None = None
    body: RigidBody | None = None


class LoadLearner:
    """Owns the load model's data."""

    def __init__(self, s: Settings, start: Start) -> None:
        self._body = start.body
        self._estimator = LoadEstimator(s, Signals.of(s).positions, start.load_data, start.body)

    @property
    def data(self) -> LoadData:
        """Those behind the last fit."""
        return self._estimator.data

    def digest(
        self, request: Request, samples: Sequence[Transition], tasks: Sequence[Task]
    ) -> list[Finding]:
        """Take the samples, and return the new fit if there is one."""
        s, loads, changed = request.settings, self._estimator, False
        if tasks and Task.FORGET_LOAD in tasks:
            self._estimator = loads = LoadEstimator(s, Signals.of(s).positions, None, self._body)
        for sample in samples:
            changed |= loads.add(sample.z, sample.periods) if sample.moving else loads.flush()
        if tasks and Task.RETRACT in tasks:
            loads.retract()
            changed = True
        load = loads.model() if changed or (tasks and Task.SOLVE in tasks) else None
        return [told.NewLoad(request.load, load)] if load else []


class Learner:
    """Owns the data and the candidate gain."""

    def __init__(self, s: Settings, law: Law, start: Start, fits_load: bool = True) -> None:
        estimator = Estimator(s, replace(start.data), start.deep, start.order)
        singular = start.order and estimator.model.singular
        validated = start.validated and estimator.order == start.order and not singular
        self._settings, self._estimator, self._tuner = s, estimator, Tuner(s, law)
        self._validated, self._accepted = validated, True
        """Whether a law has passed on these very data, and whether the last sample entered them."""
        if validated and estimator.order:
            estimator.settle()  # or a review would let in the samples that the model rejects
        self._has_frame = learns_load(s)
        self._loads = LoadLearner(s, start) if self._has_frame and fits_load else None
        self._frame = np.zeros(s.n_inputs + s.n_states)
        self._unreached: int | None = None
        self._gathered, self._offset, self._doubts_trim = validated, False, False
        self._looked = self._compared = 0.0
        self._stepped: Model | None = None
        self._steps = self._answered = 0
        self._reported: Model | None = None
        """The model behind the last report."""

    @property
    def fitted(self) -> Data:
        """The data behind the model."""
        return self._estimator.fitted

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
            fits_poorly=e.cusum.fits_poorly(e.model),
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

    def outlook(self, law: Law) -> Outlook | None:
        """Return what the monitor is to expect of a law, if the model can tell."""
        with np.errstate(all="ignore"):
            return outlook(self._model(), law, self._settings)

    def report(self, findings: list[Finding]) -> Report:
        """Return the findings with the state of the data."""
        estimator = self._estimator
        return Report(findings, self._validated, estimator.order if estimator.survey else None)

    @np.errstate(all="ignore")
    def digest(
        self, request: Request, samples: Sequence[Transition], tasks: Sequence[Task] = ()
    ) -> Report | None:
        """Learn from the samples and say what follows, or return None if nothing is new."""
        estimator = self._estimator
        self._follow(request, tasks)
        order, was_validated = estimator.model.order, self._validated
        loads = self._loads.digest(request, samples, tasks) if self._loads else []
        dropped = self._identify(request, samples, tasks)
        news = tasks or loads or request.phase is EXCITE
        if estimator.model is self._reported and not (news or self._is_step_due()):
            return None
        self._notice_history(order)
        findings: list[Finding] = [dropped] if dropped else []
        if not (self._stuck() or (dropped and dropped.safe_law)):
            findings += self._review(request, tasks, order, bool(dropped))
        if fault := self._stuck():
            findings = [told.Fault(fault)]
        findings += loads
        if self._validated != (was_validated and not dropped):
            findings.append(told.Validation(self._validated))
        if self._validated or tasks:
            findings += self._renew(request, tasks, self._validated and not was_validated)
        self._reported = estimator.model
        return self.report(self._answer(request) + findings)

    def _follow(self, request: Request, tasks: Sequence[Task]) -> None:
        """Take over what the supervisor has decided since the last job."""
        s, tuner = request.settings, self._tuner
        if s is not self._settings:
            self._settings = s
            tuner.configure(s)
        if request.law is not tuner.law:
            tuner.follow(request.law)
        tuner.notable = tuner.rejected = False
        failed = request.r_multiplier > tuner.least_multiplier
        if tasks and Task.RETRY in tasks and (failed or self._estimator.has_history_aside):
            self._estimator.reopen()
        if tasks and Task.DOUBT in tasks:
            self._validated = self._gathered = False
        if request.r_multiplier != tuner.least_multiplier:
            tuner.multiplier = tuner.least_multiplier = request.r_multiplier
        self._offset = not s.safeguard and any(part.any() for part in request.anchor)

    def _identify(
        self, request: Request, samples: Sequence[Transition], tasks: Sequence[Task]
    ) -> told.DataDropped | None:
        """Feed the estimator, and tell if it has dropped its data."""
        estimator, law = self._estimator, request.law
        starts, changes = estimator.starts, estimator.changes
        if tasks and Task.FORGET in tasks:
            estimator.start_over(changed=True)
        new_pose = request.new_pose or self._unreached is not None
        first_model = request.phase is EXCITE and not (law.learned or estimator.starts)
        regime = Regime(new_pose, first_model, self._tuner.due_in, self._validated)
        safe_law = None
        for sample in samples:
            if self._observe(sample, regime) and (safe_law := self._safe_law(law)):
                estimator.start_over(changed=True)
                break
        if estimator.starts == starts:
            return None
        self._validated = self._gathered = False
        return told.DataDropped(estimator.changes != changes, law, safe_law)

    def _observe(self, sample: Transition, regime: Regime) -> bool:
        """Pass on a sample, and tell whether it is one to learn from."""
        s, z = self._settings, sample.z
        if self._has_frame:
            start, self._frame = sample.frames
            z = z - np.concatenate((_ZERO, start, self._frame[s.n_inputs :]))
        accepted = self._estimator.observe(z, sample, s, regime)
        if counts := sample.counts and sample.periods == 1:
            self._accepted = accepted
            self._steps += accepted
        return counts

    def _safe_law(self, law: Law) -> Law | None:
        """If the input gain is now too high for a law, return the initial law or a weaker one."""
        estimator = self._estimator
        gain = estimator.cusum.input_gain(estimator.model) if law.learned else 1.0
        if gain < th.GAIN_RESERVE or self._is_stable(law.weakened(1 / (th.GAIN_RESERVE * gain))):
            return None
        first = Law.first(self._settings)
        stable = self._is_stable(first.weakened(1 / (th.GAIN_RESERVE * gain)))
        return first if stable else law.weakened(gain)

    def _review(
        self, request: Request, tasks: Sequence[Task], old_order: int, restarted: bool
    ) -> list[Finding]:
        """Step or search, and say what is to become of the law in force."""
        tuner, law = self._tuner, request.law
        passed = self._design(request, tasks)
        asked = bool(tasks) and (self._check(request, tasks) or Task.TRIM in tasks)
        # A gain may pass on the first few samples after a change, but a trim outlives its law.
        due = self._validated and (passed or (asked and tuner.reason is Reason.LEARNING))
        new_history = self._estimator.order > 0 == old_order
        # Motion that the model without history could not see may have passed for a load.
        self._doubts_trim = new_history or (
            self._doubts_trim and not (self._validated or restarted)
        )
        bias = self._trim(request, due) if due or self._doubts_trim else None
        if new_history and law.learned and tuner.law is law:
            tuner.rejected |= not self._is_stable(law)
        return self._proposal(law, bias)

    def _proposal(self, law: Law, bias: Target | None) -> list[Finding]:
        tuner = self._tuner
        new, multiplier = tuner.law, tuner.multiplier
        if tuner.rejected:
            return [told.Rejection(law, bias)]
        if tuner.notable:
            expected = self.outlook(new) or Outlook.blind(self._settings)
            return [told.NewLaw(law, new, bias, multiplier, expected, self._is_stable(law))]
        return [told.Adjustment(law, new, bias, multiplier)] if bias or new is not law else []

    def _renew(
        self, request: Request, tasks: Sequence[Task], newly_validated: bool
    ) -> Iterator[Finding]:
        """Bring up to date what goes with the law that the findings so far leave in force."""
        s, law, new = self._settings, self._tuner.law, self._tuner.notable
        if not law.learned:
            return
        due = s.safeguard and not new and (newly_validated or (tasks and Task.OUTLOOK in tasks))
        if due and (expected := self.outlook(law)):
            yield told.NewOutlook(law, expected)
        plans = request.moving and request.load is None and self._validated and not s.joints
        if plans and (new or Task.PLAN in tasks) and (plan := self.plan(law, s)):
            yield told.NewPlan(law, plan)

    def _trim(self, request: Request, due: bool) -> Target | None:
        """Return a new trim, which only a law without integral and load model needs."""
        s, law, found = self._settings, self._tuner.law, request.trim
        if not s.trim or request.load or request.law.integrates or law.integrates:
            return None
        (u, x), m = request.anchor, s.n_inputs
        anchor = Target(u - self._frame[:m], x - self._frame[m:])
        if due:
            found = trim.review(self._model(), law, anchor, found, s)
        if self._doubts_trim and any(part.any() for part in found):
            found = trim.unless_needless(self._estimator.model, anchor, found)
        return None if found is request.trim else found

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
        """Take the steps that are due, unless the phase or the data say to wait."""
        estimator, tuner, phase = self._estimator, self._tuner, request.phase
        if not self._is_step_due():
            return False
        self._stepped, steps, self._steps = estimator.model, self._steps, 0
        self._gathered = self._validated or self._has_gathered(request)
        if phase is EXCITE and not self._settings.safeguard:
            self._validated = self._gathered
            return False
        model = self._model()
        if phase is FALLBACK or (phase is TRIAL and model.order):
            return phase is TRIAL
        # After a change the old gain may be failing, so a new one need not wait for the phase.
        first_shaking = phase is EXCITE and not estimator.changes
        if not self._gathered and (model.order or first_shaking):
            tuner.rehearse(model, estimator.fitted, steps)
            return False
        if first_shaking and model.order and self._is_refuted(request.law):
            tuner.reason = Reason.UNSTABLE
            return False
        return self._step(request, model, steps)

    def _step(self, request: Request, model: Model, steps: int) -> bool:
        estimator, tuner = self._estimator, self._tuner
        if model.order and self._does_without_history():
            self._stepped = None
            if passed := tuner.solve(self._model()):
                self._validated = self._gathered
            return passed
        if not tuner.step(model, estimator.fitted, steps, patient=request.phase is EXCITE):
            if tuner.reason is not Reason.LEARNING:
                self._look_for_the_unreached()
            return False
        if tuner.notable and not self._holds_with_history(tuner.law, request.law):
            tuner.veto(request.law, estimator.data.count)
            return False
        self._validated, self._unreached = self._gathered, None
        if self._gathered:
            estimator.settle()
        return True

    def _does_without_history(self) -> bool:
        """Set the history aside if a plain gain does as well, as under mild sensor noise."""
        estimator, s = self._estimator, self._settings
        count = estimator.fitted.count
        if not s.safeguard or s.history not in (AUTO, 0) or self._tuner.least_multiplier > 1:
            return False
        if not th.REVIEW.is_due(self._compared, count):
            return False
        self._compared = count
        if not search.suffices(Model(estimator.data), estimator.model, s):
            return False
        estimator.set_aside()
        return True

    def _look_for_the_unreached(self) -> None:
        data = self._estimator.data
        if not self._validated and th.REVIEW.is_due(self._looked, data.count):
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
        if rival is not None and not search.keeps_margin(rival, estimator.model, law, s):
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

    def _answer(self, request: Request) -> list[Finding]:
        """Tell an excitation that finds its own size how the plant responds."""
        if request.phase is not EXCITE or not says(request.settings.excitation_std, AUTO):
            return []
        model, seen = self._estimator.model, self._estimator.data.count
        if 0 <= seen - self._answered < th.BLOCK:
            return []
        self._answered = round(seen)
        return [answer(model, request.law)] if model.knows_noise and not model.singular else []

    def _has_gathered(self, request: Request) -> bool:
        s, data = self._settings, self._estimator.fitted
        exciting, least = request.phase is EXCITE, s.excitation_steps
        if data.order:
            least = max(least, th.SAMPLES_PER_REGRESSOR * len(data.retired))
        if exciting and (data.order or (s.joints and s.safeguard)):  # a joint's may show late
            least = max(least, th.GATHER.at(s.rate))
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
