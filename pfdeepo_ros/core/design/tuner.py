"""Moves the gain: a shadow takes every step, and the plant gets it when the data vouch for it."""

import math

import numpy as np
from scipy.linalg import block_diag

from pfdeepo_ros.core.design import dither, lqr
from pfdeepo_ros.core.design.certificate import vouches
from pfdeepo_ros.core.design.loop import Loop, predictor
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.linalg import HUGE, Array, read_only
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.status import Reason

# A proof costs several steps, so it is spent on a change of this share of the gain at once,
# on smaller ones now and then, and not straight after a refusal.
_WORTHWHILE = 0.02
_STEPS_PER_SMALL_CHANGE = 50
_STEPS_AFTER_REFUSAL = 8
_REFUSALS_BEFORE_RESTART = 3
# While the shadow stays that close to the gain, it takes this many samples' steps as one.
_STRIDE = 10


class Tuner:
    """Owns the gain in use and its certified dither."""

    def __init__(self, settings: Settings) -> None:
        self.dither = 0.0
        """v may be drawn from 1 ± this."""
        self.reason = Reason.NO_DATA
        """The outcome of the last attempt to move the gain."""
        self.configure(settings)
        in_flight = np.zeros((settings.n_inputs, settings.n_inputs * settings.delay))
        self.use(settings.initial_gain, np.hstack((settings.initial_gain, in_flight)))
        self._wait = 0
        self.learned = False
        """Whether the gain in use came from data."""

    def configure(self, settings: Settings) -> None:
        """Take new settings."""
        self._settings = s = settings
        self._widest = min(1 - s.v_min, s.v_max - 1) if s.algorithm == "pfdeepo" else 0.0
        self._unit_free = np.sqrt(np.outer(s.r.diagonal(), 1 / s.q.diagonal()))
        self._RQ = block_diag(s.r, s.q)
        self._strides = s.safeguard and s.step_rule == "gauss_newton"
        self._settled, self._steps_due = False, 0
        self.dither = min(self.dither, self._widest)

    def use(self, gain: Array, feedback: Array) -> None:
        """Put a gain in use, unchecked."""
        # Row-major, as users get it: another layout would round K @ x differently.
        self.gain, self.feedback = read_only(gain), read_only(np.ascontiguousarray(feedback))
        self._shadow, self.learned = gain, True
        self._negligible = _WORTHWHILE * self._size(gain)
        self._wait, self._refusals = _STEPS_PER_SMALL_CHANGE, 0

    def _can_use(self, model: Model) -> bool:
        """Tell whether the data determine a model at all, and note why if not."""
        if model.singular or (self._settings.safeguard and not model.knows_noise):
            self.reason = Reason.SINGULAR if model.knows_noise else Reason.NO_DATA
            self._wait, self._steps_due = 0, 0
            return False
        return True

    def rehearse(self, model: Model, data: Data) -> None:
        """Step the shadow alone, so that the first gain offered has most of the way behind it."""
        if self._can_use(model) and self._step_shadow(model, data) is None:
            self._shadow = self.gain

    def step(self, model: Model, data: Data) -> bool:
        """Take one step on the model, and tell whether a new gain is in use."""
        if not self._can_use(model):
            return False
        safeguard = self._settings.safeguard
        self._wait -= 1
        worthwhile = self._step_shadow(model, data)
        if worthwhile is None:
            # No step can start from an unstable estimate, but the Riccati gain needs no start.
            if safeguard and (self._wait <= 0 or not self._refusals) and self.solve(model):
                return True
            self.reason = Reason.UNSTABLE
            return False
        if self._wait <= 0 or not safeguard or (worthwhile and not self._refusals):
            return self._offer(model, self._shadow)
        return False

    def solve(self, model: Model) -> bool:
        """Offer the model's optimal gain, and tell whether it is now in use."""
        if not self._can_use(model):
            return False
        K = lqr.optimal_gain(model.A, model.B, self._settings.q, self._settings.r)
        return self._offer(model, K)

    def _step_shadow(self, model: Model, data: Data) -> bool | None:
        """Tell whether the shadow is now worth offering, or return None if it is unstable."""
        self._steps_due += 1
        if self._settled and self._steps_due < _STRIDE and self._wait > 0:
            return False
        s, K, steps = self._settings, self._shadow, self._steps_due
        self._settled, self._steps_due = False, 0
        if (P := lqr.value(model.A, model.B, s.q, s.r, K)) is None:
            return None

        if s.step_rule == "gauss_newton":
            H = lqr.curvature(model.BA, self._RQ, P)
            K = lqr.gauss_newton_step(H, K, 1 - (1 - s.eta) ** steps)
        else:
            K = lqr.gradient_step(model.A, model.B, s.r, K, P, s.eta, data.Phi)
        change = self._size(K - self.gain)
        if not change < HUGE:
            return None
        worthwhile = change > self._negligible
        self._shadow, self._settled = K, self._strides and not worthwhile
        return worthwhile

    def _offer(self, model: Model, K: Array | None) -> bool:
        """Put K in use if the data vouch for it."""
        checked = self._settings.safeguard
        if checked and not model.responds:
            # A braked robot or a stuck sensor looks like a stable plant that is best left alone.
            self.reason = Reason.NO_RESPONSE
        elif K is None:
            self.reason = Reason.UNSTABLE
        else:
            feedback = predictor(model, K, self._settings.delay)
            if not checked or vouches(model, Loop.close(model, feedback)):
                self.use(K, feedback)
                self.certify_dither(model)
                self.reason = Reason.LEARNING
                return True
            self.reason = Reason.UNCERTAIN
        self._wait = _STEPS_AFTER_REFUSAL
        self._refusals += 1
        if self._refusals % _REFUSALS_BEFORE_RESTART == 0:
            # The shadow may have run past gains that the data would vouch for.
            self._shadow, self._wait = self.gain, 0
            self._widen_dither(model)
        return False

    def certify_dither(self, model: Model) -> None:
        """Find the widest dither about 1 that the model allows for the gain in use."""
        if not self._widest:
            return
        s, loop = self._settings, Loop.close(model, self.feedback)
        within = 1 - self._widest, 1 + self._widest
        low, high = dither.interval(loop.A, loop.B, *loop.weights(s.q, s.r), loop.K, s.beta, within)
        self.dither = min(1 - low, high - 1)

    def _widen_dither(self, model: Model) -> None:
        """Dither a gain that cannot move, since only that can bring the data it lacks.

        B is poorly known here, so the data must vouch for both ends as well.
        """
        width = min(max(2 * self.dither, self._widest / 16), self._widest)
        ends = (Loop.close(model, v * self.feedback) for v in (1 - width, 1 + width))
        if width > self.dither and all(vouches(model, loop) for loop in ends):
            self.certify_dither(model)
            self.dither = min(self.dither, width)

    def _size(self, K: Array) -> float:
        weighted = (K * self._unit_free).ravel("K")
        return math.sqrt(weighted.dot(weighted))
