"""The model's predictions for a closed loop, which the monitor and the excitation use.

For u = Kξ and F = A + BK, the cost to go is ξᵀPξ with P = Q + KᵀRK + FᵀPF. The covariance of ξ at
rest is Σ = FΣFᵀ + EEᵀ, where E scales the model's noise.
"""

import math
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array, block_diag
from pfdeepo_ros.core.settings import Settings


class Outlook(NamedTuple):
    """The predictions for one law. Its ξ has `stages` stages of history and no integral."""

    stages: int
    P: Array
    """The matrix of the cost to go, ξᵀPξ."""
    to_go: float
    """The mean cost to go at rest, trace(PΣ)."""
    state_std: Array
    """The RMS of each state at rest."""
    command_std: Array
    first: Loop | None
    """The loop under the initial law, or None if it is unstable or no comparison is needed."""
    first_cost: float
    """That loop's cost per step at rest."""
    knows_noise: bool = True

    @classmethod
    def blind(cls, s: Settings) -> "Outlook":
        """Return what the monitor goes by where no model can tell: any visible swing counts."""
        noise = th.NEGLIGIBLE / th.SWING_SIGMAS * np.nan_to_num(s.u_max - s.u_min, posinf=0.0)
        return cls(0, s.q, 0.0, np.zeros(s.n_states), noise, None, math.inf, knows_noise=False)


def outlook(model: Model, law: Law, s: Settings) -> Outlook | None:
    """Return the predictions, or None if the model finds the law unstable."""
    if model.singular or not model.knows_noise:
        return None
    loop = Loop.close(model, law.integrating(None))
    P, Sigma = loop.value(s.q, s.r), loop.covariance()
    if P is None or Sigma is None:
        return None
    variances = Sigma.diagonal()[: model.n], (loop.K @ Sigma @ loop.K.T).diagonal()
    state_std, command_std = (np.sqrt(np.abs(variance)) for variance in variances)
    # Without history or an integral the law is the optimum, so the initial law cannot beat it.
    cost, first = math.inf, None
    if model.order or law.integrates:
        first = Loop.close(model, Law.first(s))
        cost = first._replace(kicks=None).cost(s.q, s.r * (not law.integrates))
    rival, to_go = first if cost < math.inf else None, float(np.vdot(P, Sigma))
    return Outlook(loop.stages, P, to_go, state_std, command_std, rival, cost)


class Answer(NamedTuple):
    """The plant's predicted response to excitation of standard deviation 1 on each input."""

    responding: Array
    """Whether each input has a measurable effect."""
    effect: Array
    """The variance that each input causes in x⁺, divided by the variance of the noise."""
    spread: Array | None
    """The steady-state RMS of each state per input, n×m, or None if the loop is unstable."""


def answer(model: Model, law: Law) -> Answer:
    """Return the response to the noise of `excitation_std: auto`, half white and half low-pass."""
    loop, n = Loop.close(model, law), model.n
    white = model.in_noise_units(model.theta[:, 1:][:, model.commands].sum(axis=1))
    first = model.in_noise_units(model.theta[:, 1:][:, model.commands].reshape(n, -1))
    largest = (first**2).sum(axis=0).reshape(-1, model.m)[: 1 + th.DELAYS].max(axis=0)
    effect, spread = np.maximum((white**2).sum(axis=0), largest), []
    for b in loop.B.T:
        # The low-pass half is one more state.
        F = block_diag(loop.F, np.full((1, 1), th.COLOUR))
        F[:-1, -1] = b
        E = block_diag(b[:, None], np.sqrt([[1 - th.COLOUR**2]])) / np.sqrt(2)
        Sigma = loop._replace(A=F, B=np.zeros((len(F), 1)), K=np.zeros((1, len(F)))).covariance(E)
        if Sigma is None:
            return Answer(model.responding, effect, None)
        spread.append(np.sqrt(np.abs(Sigma.diagonal()[:n])))
    return Answer(model.responding, effect, np.column_stack(spread))
