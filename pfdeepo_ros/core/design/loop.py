"""The estimated closed loop of a model and a law."""

import math
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array, block_diag, identity, lyapunov


class Loop(NamedTuple):
    """ξ⁺ = Aξ + Bu + Ee and u = Kξ, with the ξ of `Law` and white e of unit variance."""

    A: Array
    B: Array
    K: Array
    E: Array
    regressor: Array
    """Maps ξ to the d that the model predicts from: [K; I] without a delay."""
    stages: int
    kicks: Array | None = None
    """Recorded sequences of what enters the rows of x⁺ beside that noise."""

    @classmethod
    def close(cls, model: Model, law: Law, stages: int = 0) -> "Loop":
        """Close the loop with at least `stages`."""
        n, m, K = model.n, model.m, law.feedback
        stages = max(stages, model.order, law.stages)
        theta = model.theta[:, 1:]
        if K.shape[1] == n and not stages:
            regressor = np.concatenate((K, identity(n)))
            return cls(theta[:, m:], theta[:, :m], K, model.S_root, regressor, 0)
        (A, B, regressor), K = law.dynamics(stages), law.padded(stages)
        size, regressor = len(A), regressor[: theta.shape[1]]
        estimated = theta @ regressor
        A[:n], B[:n] = estimated[:, :size], estimated[:, size:]
        if law.integral is not None:
            A[-m:, -m:] *= 1 - th.LEAK
        regressor = regressor[:, :size] + regressor[:, size:] @ K
        return cls(A, B, K, np.eye(size, n) @ model.S_root, regressor, stages, model.kicks)

    @property
    def F(self) -> Array:
        """A + BK."""
        return self.A + self.B.dot(self.K)

    def value(self, Q: Array, R: Array) -> Array | None:
        """Return the P of the cost to go ξᵀPξ, in which Q weighs x alone, or None if unstable."""
        W = self.K.T.dot(R).dot(self.K)
        W[: len(Q), : len(Q)] += Q
        return lyapunov(self.F, W)

    def cost(self, Q: Array, R: Array) -> float:
        """Return the mean cost of a step under the model's own noise and kicks."""
        if (P := self.value(Q, R)) is None:
            return math.inf
        cost = float(np.vdot(self.E, P.dot(self.E)))
        if self.kicks is not None:
            # Each innovation e adds to the cost to go what it changes of ξᵀPξ.
            F, n, e = self.F, len(Q), self.kicks
            xi = np.zeros((len(e), len(P), e.shape[2]))  # just after each innovation
            xi[:, :n] = e
            for k in range((len(e) - 1).bit_length()):  # by doubling
                xi[2**k :] += F @ xi[: -(2**k)]
                F = F.dot(F)
            cost += float(np.vdot(e, 2 * P[:n] @ xi - P[:n, :n] @ e))
        return cost

    def covariance(self, E: Array | None = None) -> Array | None:
        """Return that of ξ under the model's noise or through another E, or None if unstable."""
        E = self.E if E is None else E
        return lyapunov(self.F.T, E.dot(E.T))

    def definite_weights(self, Q: Array, R: Array) -> tuple[Array, Array]:
        """Return a Q for all of ξ, and an R. A command's cost is spread over its time in flight."""
        if len(self.A) == len(Q):
            return Q, R
        stages = [th.DITHER_WEIGHT * block_diag(R, Q)] * self.stages
        delay = (len(self.A) - len(Q) - self.stages * (len(Q) + len(R))) // len(R)
        return block_diag(Q, *stages, *[R / (delay + 1)] * delay), R / (delay + 1)
