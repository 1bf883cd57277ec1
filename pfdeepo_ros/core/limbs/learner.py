"""A learner for each limb, which the supervisor sees as one.

A model's size grows with the square of its joints, and a design's cost with the cube. Limbs of a
fixed base barely move each other, so each has its own model and law. What one does to another is
noise to it. The trial and the load model are those of the whole robot.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pfdeepo_ros.core import messages as told
from pfdeepo_ros.core.design.outlook import Answer, Outlook
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.estimator import Transition
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.learner import Learner, LoadLearner, Start
from pfdeepo_ros.core.limbs.limb import Limb, joined_data, joined_law, limbs_of
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.messages import Finding, Knowledge, Report, Request, Task
from pfdeepo_ros.core.reason import Phase, Reason
from pfdeepo_ros.core.settings import Settings


class _Member:
    """A limb, its learner, and what that has last said."""

    def __init__(self, limb: Limb, s: Settings, law: Law, start: Start) -> None:
        self.limb, self.settings, self._columns = limb, limb.settings(s), limb.columns(0)
        self.first = Law.first(self.settings)
        self.law, deep = limb.law(law, self.first), start.deep and limb.data(start.deep)
        own = Start(limb.data(start.data), deep, start.order, start.validated)
        self.learner = Learner(self.settings, self.law, own, fits_load=False)
        self.answer: Answer | None = None
        self.given_up = False
        """Whether an excitation has ended with no law for it. The others need not wait then."""

    def digest(
        self, request: Request, samples: Sequence[Transition], tasks: Sequence[Task]
    ) -> Report | None:
        """Pass on its part of a job."""
        limb, own = self.limb, []
        for sample in samples:
            frames = sample.frames[0][limb.signals], sample.frames[1][limb.signals]
            own.append(sample._replace(z=sample.z[self._columns], frames=frames))
        targets = request.anchor, request.trim
        anchor, trim = (Target(u[limb.inputs], x[limb.states]) for u, x in targets)
        request = request._replace(settings=self.settings, law=self.law, anchor=anchor, trim=trim)
        return self.learner.digest(request, own, tasks)


class Limbs:
    """Has the methods of `Learner`."""

    def __init__(self, s: Settings, limbs: list[Limb], law: Law, start: Start) -> None:
        self._settings, self._limbs, self._law = s, limbs, law
        self._members = [_Member(limb, s, law, start) for limb in limbs]
        self._loads, self._phase = LoadLearner(s, start), Phase.REST
        self._joined: tuple[list[Model], Data, Model] | None = None

    def snapshot(self) -> Knowledge:
        """Take a snapshot, in which the limb that is furthest behind gives the reason."""
        parts = [one.learner.snapshot() for one in self._members]
        models, m, n = [part.model for part in parts], self._limbs[0].m, self._limbs[0].n
        if self._joined is None or self._joined[0] != models:
            fitted = joined_data(self._limbs, [one.learner.fitted for one in self._members])
            # Each row of the model has only its own limb's regressors.
            spare = len(fitted.retired) - max(len(model.Psi_root) for model in models)
            self._joined = models, fitted, Model(replace(fitted, count=fitted.count + spare))
        frame, unreached = np.zeros(m + n), None
        for limb, part in zip(self._limbs, parts, strict=True):
            frame[limb.signals] = part.frame
            unreached = unreached if part.unreached is None else int(limb.states[part.unreached])
        _, fitted, model = self._joined
        return Knowledge(
            data=joined_data(self._limbs, [part.data for part in parts]),
            deep=fitted if fitted.order else None,
            frame=frame,
            load_data=self._loads.data,
            model=model,
            reason=min((part.reason for part in parts), key=lambda one: one is Reason.LEARNING),
            accepted=all(part.accepted for part in parts),
            fits_poorly=any(part.fits_poorly for part in parts),
            gathered=all(part.gathered for part in parts),
            rejected=max(part.rejected for part in parts),
            changes=max(part.changes for part in parts),
            best_delay=min(part.best_delay for part in parts),
            unreached=unreached,
        )

    def add(self, rows: Array) -> None:
        """Take in recorded samples [1; u; x; x⁺]."""
        for one in self._members:
            one.learner.add(rows[:, one.limb.columns(0)])

    def plan(self, law: Law, s: Settings) -> None:
        """Joints have a load model in place of a reference feedforward."""

    def outlook(self, law: Law) -> Outlook | None:
        """Return what the monitor is to expect. Its cost to go is that of a lasting error."""
        s, to_go = self._settings, 0.0
        size = s.n_states + s.n_inputs * s.delay
        P, states, commands = np.zeros((size, size)), np.zeros(s.n_states), np.zeros(s.n_inputs)
        for one in self._members:
            limb, own = one.limb, one.limb.law(law, one.first)
            if (found := one.learner.outlook(own)) is None:
                if own.learned:
                    return None
                continue
            m, n = own.gain.shape
            picks = np.eye(n + m * s.delay)
            stage = np.vstack((np.zeros((m, len(picks))), picks[:n]))
            lasting = np.vstack((picks[:n], *[stage] * found.stages, picks[n:]))
            P[np.ix_(*[limb.xi(0, s.delay)] * 2)] = lasting.T @ found.P @ lasting
            states[limb.states], commands[limb.inputs] = found.state_std, found.command_std
            to_go += found.to_go
        return Outlook(0, P, to_go, states, commands, None, math.inf)

    def report(self, findings: list[Finding]) -> Report:
        """Return the findings with the state of the data."""
        parts = [(one, one.learner.report([])) for one in self._members]
        orders = [part.order for _, part in parts if part.order is not None]
        waited_for = [part.validated for one, part in parts if part.validated or not one.given_up]
        return Report(findings, bool(waited_for) and all(waited_for), max(orders, default=None))

    def digest(
        self, request: Request, samples: Sequence[Transition], tasks: Sequence[Task] = ()
    ) -> Report | None:
        """Learn from the samples and say what follows, or return None if nothing is new."""
        was_validated = self.report([]).validated
        self._follow(request, tasks)
        heard, news = [], False
        for one in self._members:
            if report := one.digest(request, samples, tasks):
                heard += [(one, finding) for finding in report.findings]
                news = True
        loads = self._loads.digest(request, samples, tasks)
        if not (news or loads or self.report([]).validated != was_validated):
            return None
        findings = [*self._of_data(request.law, heard), *self._of_law(request.law, heard), *loads]
        was_validated &= not any(isinstance(found, told.DataDropped) for found in findings)
        if (validated := self.report([]).validated) != was_validated:
            findings.append(told.Validation(validated))
        return self.report(findings)

    def _follow(self, request: Request, tasks: Sequence[Task]) -> None:
        """Take over what the supervisor has decided since the last job."""
        shaken = self._phase is Phase.EXCITE and request.phase in (Phase.TRIAL, Phase.RUN)
        for one in self._members:
            if request.settings is not self._settings:
                one.settings = one.limb.settings(request.settings)
                one.first = Law.first(one.settings)
            if request.law is not self._law:
                one.law = one.limb.law(request.law, one.first)
            lacks = not one.learner.report([]).validated
            one.given_up = lacks and (one.given_up or shaken) and Task.DOUBT not in tasks
        self._settings, self._law, self._phase = request.settings, request.law, request.phase

    def _of_data(self, law: Law, heard: list[tuple[_Member, Finding]]) -> Iterator[Finding]:
        s, found = self._settings, [finding for _, finding in heard]
        answers = {one: finding for one, finding in heard if isinstance(finding, Answer)}
        for one, answer in answers.items():
            one.answer = answer
        known = [(one.limb, one.answer) for one in self._members if one.answer]
        if answers and len(known) == len(self._members):
            responding, effect = np.zeros(s.n_inputs, bool), np.zeros(s.n_inputs)
            spread = np.zeros((s.n_states, s.n_inputs))
            for limb, answer in known:
                responding[limb.inputs], effect[limb.inputs], own = answer
                spread[np.ix_(limb.states, limb.inputs)] = np.nan if own is None else own
            yield Answer(responding, effect, None if np.isnan(spread).any() else spread)
        if drops := [one for one in found if isinstance(one, told.DataDropped)]:
            safe = Law.first(s) if any(drop.safe_law for drop in drops) else None
            yield told.DataDropped(any(drop.changed for drop in drops), law, safe)
        yield from [one for one in found if isinstance(one, told.Fault)][:1]

    def _of_law(self, law: Law, heard: list[tuple[_Member, Finding]]) -> Iterator[Finding]:
        found = [finding for _, finding in heard]
        if any(isinstance(one, told.Rejection) for one in found):
            yield told.Rejection(law, None)
            return
        moves = [one for one in found if isinstance(one, told.NewLaw | told.Adjustment)]
        same = all(move.successor.feedback is move.law.feedback for move in moves)
        for one, finding in heard:
            if isinstance(finding, told.NewLaw | told.Adjustment):
                one.law = finding.successor
        if moves:
            new = joined_law(self._limbs, [one.law for one in self._members])
            self._law = new = law.dithered(new.dither) if same else new
            multiplier = max(move.r_multiplier for move in moves)
            if notable := [move for move in moves if isinstance(move, told.NewLaw)]:
                expected = self.outlook(new) or Outlook.blind(self._settings)
                stable = all(move.is_stable for move in notable)
                yield told.NewLaw(law, new, None, multiplier, expected, stable)
                return
            yield told.Adjustment(law, new, None, multiplier)
        renews = any(isinstance(one, told.NewOutlook) for one in found)
        if renews and (renewed := self.outlook(self._law)):
            yield told.NewOutlook(self._law, renewed)


def learner_of(s: Settings, law: Law, start: Start) -> Learner | Limbs:
    """Return the learner that suits this robot."""
    limbs = limbs_of(s, start.body, law)
    return Limbs(s, limbs, law, start) if limbs else Learner(s, law, start)
