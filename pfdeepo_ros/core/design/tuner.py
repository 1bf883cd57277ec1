"""PFDeePO's descent: a candidate gain takes the steps, and becomes the law once validated."""

import math
from dataclasses import replace

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design import lqr, search
from pfdeepo_ros.core.design.integral import with_integral
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.design.margins import floor
from pfdeepo_ros.core.design.sliding import damped
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import HUGE, Array, block_diag, norm
from pfdeepo_ros.core.reason import Reason
from pfdeepo_ros.core.settings import Settings


class Tuner:
    """Decides when to step, when to search and when to offer. The mathematics is in `search`."""

    _stride: int
    """The samples whose steps the candidate takes as one. Without history only."""

    def __init__(self, settings: Settings, law: Law) -> None:
        self.reason = Reason.LEARNING if law.learned else Reason.NO_DATA
        """The outcome of the last attempt to move the law."""
        self.multiplier = self.least_multiplier = 1.0
        """The multiple of R that the candidate descends for, and the least that it may be."""
        self.notable = False
        """Whether the last new law differs enough from the one before to need a trial."""
        self.rejected = False
        """Whether the last search found no new law, and the first clearly better than this one."""
        self._known = math.inf
        """The samples behind the last law adopted."""
        self.configure(settings)
        self.follow(law)
        self._wait = th.STRIDE * law.learned

    @property
    def due_in(self) -> int:
        """The samples after which it wants a new model without history."""
        return min(self._stride - self._steps_due, self._wait)

    def configure(self, settings: Settings) -> None:
        """Take new settings."""
        self._settings = s = settings
        self._unit_free = np.sqrt(np.outer(s.r.diagonal(), 1 / s.q.diagonal()))
        self._strides = s.safeguard and s.step_rule == "gauss_newton"
        self._weights: tuple[tuple[int, float], Array, Array, Array] | None = None
        self._stride, self._steps_due, self._searched = 1, 0, 0.0
        self._stepped_at = math.inf
        """The samples behind the last step with history."""

    def follow(self, law: Law) -> None:
        """Go on from a law that is in force."""
        self.law, self._candidate = law, law.gain
        self._negligible = th.WORTHWHILE * self._size(law.gain)
        self._wait, self._refusals = th.STRIDE, 0

    def veto(self, law: Law, samples: float) -> None:
        """Undo the last adoption, and offer nothing until the data have grown a little."""
        self.follow(law)
        self.notable, self.reason, self._refusals = False, Reason.UNCERTAIN, 1
        self._wait = max(th.FEW_SAMPLES, round(th.SEARCH.wait(samples)))

    def rehearse(self, model: Model, data: Data, steps: int) -> None:
        """Step the candidate alone, so that the first gain offered has come most of the way."""
        if self._can_use(model) and not model.order and not self._step(model, data, steps):
            self._candidate = self.law.gain

    def step(self, model: Model, data: Data, steps: int, patient: bool) -> bool:
        """Take the steps of some samples, and tell whether the data have passed a law.

        `patient` says that the plant is still being shaken for more of them.
        """
        if not self._can_use(model):
            return False
        s = self._settings
        if model.order:
            return self._step_with_history(model, data, steps, patient)
        self._wait, self._steps_due = self._wait - steps, self._steps_due + steps
        if self.due_in > 0:
            return False
        before, steps, self._steps_due = self._candidate, self._steps_due, 0
        if not self._step(model, data, steps):
            # No step can start from an unstable estimate, but the Riccati gain needs no start.
            if s.safeguard and (self._wait <= 0 or not self._refusals) and self.solve(model):
                return True
            self.reason = Reason.UNSTABLE
            return False
        worthwhile = self._size(self._candidate - self.law.gain) > self._negligible
        due = self._wait <= 0 or not s.safeguard or (worthwhile and not self._refusals)
        passed = due and self._offer(model)
        if not self._strides:
            return passed
        longest = min(th.STRIDE, math.ceil(th.REVIEW.wait(data.count)))
        if not worthwhile:
            self._stride = longest
        elif passed and self._is_within_delta(self._candidate - before[:, : model.n], steps):
            self._stride = min(2 * steps, longest)
        return passed

    def solve(self, model: Model, share: float = math.inf, patient: bool = False) -> bool:
        """Search for the boldest law that passes and costs under `share` of the running one."""
        if not self._can_use(model):
            return False
        s = self._settings
        if not s.safeguard:
            K = lqr.optimal_gain(model.A, model.B, *self._weighted(model)[:2])
            self._candidate = self._candidate if K is None else K
            return self._refuse(model, Reason.UNSTABLE) if K is None else self._offer(model)
        if not model.responds:
            return self._refuse(model, Reason.NO_RESPONSE)
        beat = share * self._running_cost(model) if share < math.inf else math.inf
        # A law that had to back off may be worse than the user's own.
        first = search.cost(model, Law.first(s), s) if model.order else math.inf
        has_law, beat = beat < first, min(beat, first)
        reason, law, multiplier = search.boldest(
            model, s, self.least_multiplier, beat, patient, has_law
        )
        if law is not None:
            self.multiplier = multiplier
            return self._adopt(model, law, searched=True)
        # A static gain may do better on real kicks, or be robust where no optimal law is.
        kicked = reason is Reason.LEARNING and model.kicks is not None
        if model.order and not patient and (kicked or reason is Reason.FRAGILE):
            plain = self._static(model)
            if plain is not None and self._cost_of_static(model, plain) < beat:
                return self._adopt(model, plain, searched=True)
        # Nothing better passes. That is well if the law in force was learned, or is the best.
        best = reason is Reason.LEARNING and not search.objection(model, self.law, s)
        if share < math.inf and (best or (self.law.learned and not patient)):
            self.reason = Reason.LEARNING
            if self.law.learned and not patient:  # while it shakes, the model knows no better
                running = search.cost(model, self.law, s)
                self.rejected = th.CLEARLY_WORSE * first < running < math.inf
            return True
        return self._refuse(model, Reason.UNCERTAIN if reason is Reason.LEARNING else reason)

    def _is_within_delta(self, change: Array, steps: int) -> bool:
        s = self._settings
        return norm((change * s.state_scale).ravel()) <= s.delta * steps

    def _can_use(self, model: Model) -> bool:
        """Tell whether the data determine a model at all, and note why if not."""
        if model.singular or (self._settings.safeguard and not model.knows_noise):
            self.reason = Reason.SINGULAR if model.knows_noise else Reason.NO_DATA
            self._stride, self._wait, self._steps_due, self._searched = 1, 0, 0, 0.0
            return False
        return True

    def _step_with_history(self, model: Model, data: Data, steps: int, patient: bool) -> bool:
        """With history, the change of K says little, so a law is offered for the cost it saves."""
        s, self._steps_due = self._settings, self._steps_due + steps
        settled = (
            self.law.learned
            and model.order == self.law.stages
            and not self._refusals
            and s.forgetting == 1
        )
        if settled and self._strides and not th.SEARCH.is_due(self._stepped_at, data.count):
            return self.reason is Reason.LEARNING
        self._stepped_at, steps, self._steps_due = data.count, self._steps_due, 0
        stable = self._step(model, data, steps)
        if not s.safeguard:
            return stable and self._offer(model)
        # The predicted cost ignores most pushes, so any saving counts once the data have grown.
        news = model.order > self.law.stages or data.count > th.REVIEW.after(self._known)
        share = 1.0 if news and self.law.stages else 1 - th.WORTHWHILE
        if stable and self.law.stages and not self._refusals:
            proposed = damped(model, search.law_of(model, self._candidate, s.delay), s)
            running = search.cost(model, self.law, s)
            if search.cost(model, proposed, s) < share * running and self._offer(model):
                return True
        following = stable and not self._refusals and self.multiplier == self.least_multiplier
        if not (following and self.law.stages) and data.count >= self._searched:
            self._searched = (th.REVIEW if self.law.learned else th.SEARCH).after(data.count)
            return self.solve(model, share, patient)
        return self.reason is Reason.LEARNING

    def _step(self, model: Model, data: Data, steps: int) -> bool:
        """Move the candidate by the steps of some samples. Return False if it is unstable."""
        s, K, self._stride = self._settings, self._candidate, 1
        Q, R, RQ = self._weighted(model)
        if K.shape[1] != len(Q):  # the order has changed
            K = np.pad(K, ((0, 0), (0, len(Q))))[:, : len(Q)]
        if (P := lqr.value(model.A, model.B, Q, R, K)) is None:
            return False
        if s.step_rule == "gauss_newton":
            K = lqr.gauss_newton_step(lqr.curvature(model.BA, RQ, P), K, 1 - (1 - s.eta) ** steps)
        else:
            K = lqr.gradient_step(model.A, model.B, R, K, P, s.eta, data.Phi)
        if not np.vdot(K, K) < HUGE**2:
            return False
        self._candidate = K
        return True

    def _offer(self, model: Model) -> bool:
        """Adopt the candidate if the data validate it."""
        s = self._settings
        law = self._proposal(model)
        if not s.safeguard:
            return self._adopt(model, law)
        # A braked robot or a stuck sensor looks like a stable plant that is best left alone.
        reason = search.objection(model, law, s) if model.responds else Reason.NO_RESPONSE
        reason = reason or (Reason.SOFTER if search.is_softer(model, law, s) else None)
        if reason is Reason.FRAGILE and not model.order:
            return self.solve(model)
        return self._refuse(model, reason) if reason else self._adopt(model, law)

    def _proposal(self, model: Model) -> Law:
        s = self._settings
        law = search.law_of(model, self._candidate, s.delay)
        return with_integral(model, damped(model, law, s), s)

    def _adopt(self, model: Model, law: Law, searched: bool = False) -> bool:
        """Make it the law. After a search with history, the descent goes on from the optimum."""
        s, old, candidate = self._settings, self.law, law.gain
        if model.order:
            Q, R, _ = self._weighted(model)
            optimum = lqr.optimal_gain(model.A, model.B, Q, R) if searched else None
            candidate = self._candidate if optimum is None else optimum
        if law.stages and s.safeguard:
            if (chosen := self._with_gain(model, law)) is None:
                return self._refuse(model, Reason.UNCERTAIN)
            law = chosen
        small = old.learned and self._size(law.gain - old.gain) <= self._negligible
        self.notable = s.safeguard and bool(law.stages or old.stages or not small)
        self.follow(search.dithered(model, law, s))
        self._candidate, self.reason = candidate, Reason.LEARNING
        self._known = model.dof + len(model.Psi_root)
        return True

    def _static(self, model: Model) -> Law | None:
        s = self._settings
        first = Law.first(s).gain
        gain = search.static_gain(model, s, [self.law.gain, first], self.least_multiplier)
        # It may never stand trial, and a model can err in what a lasting command does.
        if gain is None or (s.history != 0 and search.share_of(gain, first, s) < 0):
            return None
        return with_integral(model, damped(model, Law.static(gain, s.delay, learned=True), s), s)

    def _cost_of_static(self, model: Model, law: Law) -> float:
        """The gain has passed the checks, but its integral has yet to."""
        s = self._settings
        if law.integrates and (search.objection(model, law, s) or search.is_softer(model, law, s)):
            return math.inf
        return search.cost(model, law, s)

    def _with_gain(self, model: Model, law: Law) -> Law | None:
        """Give a law with history its static gain, or return that alone if it is the better law."""
        s, plain = self._settings, self._static(model)
        if s.history == 0 or law.stages > s.longest_law:
            return plain
        if plain is not None:
            # Only kicks show what history makes of a push, and a few may all have suited it.
            lead = 1.0 if model.kicks is None else th.WORSE ** (1 / model.kicks.shape[2])
            better = self._cost_of_static(model, plain) < lead * search.cost(model, law, s)
            return plain if better else replace(law, gain=plain.gain)
        # After a change of plant, the first gain may be the one that is unsafe.
        first = Law.first(s).gain
        stable = Loop.close(model, Law.static(first, s.delay)).value(s.q, s.r) is not None
        return replace(law, gain=first if stable or not self.law.learned else self.law.gain)

    def _refuse(self, model: Model, reason: Reason) -> bool:
        self.reason, self._wait = reason, th.FEW_SAMPLES
        self._refusals += 1
        if self._refusals % th.REFUSALS_BEFORE_RESTART == 0 and not model.order:
            self._candidate, self._wait = self.law.gain, 0
            self.law = search.more_dithered(model, self.law, self._settings)
        if self._settings.has_integral or floor(model, self._settings):  # a slow check
            self._wait = max(self._wait, round(th.SEARCH.wait(model.dof)))
        return False

    def _running_cost(self, model: Model) -> float:
        """Return the cost to beat: the initial law's, if the law in force has too little margin."""
        s, law = self._settings, self.law
        least, outdated = th.KEPT_MARGIN * floor(model, s), law.integrates != s.has_integral
        if law.learned and (outdated or search.is_fragile(model, law, s, least)):
            law = Law.first(s)
        return search.cost(model, law, s)

    def _weighted(self, model: Model) -> tuple[Array, Array, Array]:
        """Return Q for ξ, the multiple of R, and diag(R, Q)."""
        self.multiplier = max(self.multiplier, self.least_multiplier)
        key, s = (model.order, self.multiplier), self._settings
        if self._weights is None or self._weights[0] != key:
            Q, R = search.state_weight(model, s.q), self.multiplier * s.r
            self._weights = key, Q, R, block_diag(R, Q)
        return self._weights[1:]

    def _size(self, K: Array) -> float:
        weighted = (K * self._unit_free).ravel("K")
        return math.sqrt(weighted.dot(weighted))
