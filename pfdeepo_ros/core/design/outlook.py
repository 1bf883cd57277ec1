"""What a model expects of a law: the monitor and the excitation hold the robot against it."""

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
    """All on one ξ, which leaves out the integral."""

    stages: int
    P: Array
    """The law's own cost to go."""
    to_go: float
    """Its mean at rest."""
    state_std: Array
    """The RMS of each state at rest."""
    command_std: Array
    first: Loop | None
    """The loop of the user's law, where there is reason to compare and the model can."""
    first_cost: float
    """Its cost per step at rest."""


def outlook(model: Model, law: Law, s: Settings) -> Outlook | None:
    """Return what to expect, or None if the model finds the law unstable."""
    if model.singular or not model.knows_noise:
        return None
    loop = Loop.close(model, law.integrating(None))
    P, Sigma = loop.value(s.q, s.r), loop.covariance()
    if P is None or Sigma is None:
        return None
    variances = Sigma.diagonal()[: model.n], (loop.K @ Sigma @ loop.K.T).diagonal()
    state_std, command_std = (np.sqrt(np.abs(variance)) for variance in variances)
    # The optimum on a whole state cannot lose, unless an integral spoils it.
    cost, first = math.inf, None
    if model.order or law.integrates:
        first = Loop.close(model, Law.first(s))
        cost = first._replace(kicks=None).cost(s.q, s.r * (not law.integrates))
    rival, to_go = first if cost < math.inf else None, float(np.vdot(P, Sigma))
    return Outlook(loop.stages, P, to_go, state_std, command_std, rival, cost)


class Answer(NamedTuple):
    """How the plant answers the shaking of each input at a level of 1."""

    responding: Array
    """Whether it does at all."""
    effect: Array
    """The variance that it gives x⁺, over that of the noise."""
    spread: Array | None
    """The RMS that it gives each state in the end, n×m, unless the model is unstable."""


def answer(model: Model, law: Law) -> Answer:
    """Return the answer to the noise of `excitation_std: auto`, half white and half slow."""
    loop, n = Loop.close(model, law), model.n
    white = model.in_noise_units(model.theta[:, 1:][:, model.commands].sum(axis=1))
    first = model.in_noise_units(model.theta[:, 1:][:, model.commands].reshape(n, -1))
    largest = (first**2).sum(axis=0).reshape(-1, model.m)[: 1 + th.DELAYS].max(axis=0)
    effect, spread = np.maximum((white**2).sum(axis=0), largest), []
    for b in loop.B.T:
        # The slow half is one more state.
        F = block_diag(loop.F, np.full((1, 1), th.COLOUR))
        F[:-1, -1] = b
        E = block_diag(b[:, None], np.sqrt([[1 - th.COLOUR**2]])) / np.sqrt(2)
        Sigma = loop._replace(A=F, B=np.zeros((len(F), 1)), K=np.zeros((1, len(F)))).covariance(E)
        if Sigma is None:
            return Answer(model.responding, effect, None)
        spread.append(np.sqrt(np.abs(Sigma.diagonal()[:n])))
    return Answer(model.responding, effect, np.column_stack(spread))
