"""The true plant as a linear system, and what a linear law costs on it."""

import math

import numpy as np

from pfdeepo_ros.core.design import lqr
from pfdeepo_ros.core.linalg import Array, lyapunov

StateSpace = tuple[Array, Array, Array, Array]
"""(A, B, C, D) of w⁺ = Aw + Be and u = Cw + De. w may be empty."""

_FAINT = 1e-10  # of a cost: too little to count
_FOREVER = 2**26  # steps, after which all that will ever decay has done so


def static(K: Array) -> StateSpace:
    """Return the law u = Ke."""
    m, n = np.shape(K)
    return np.zeros((0, 0)), np.zeros((0, n)), np.zeros((m, 0)), np.asarray(K)


def predictor(feedback: Array, n: int) -> StateSpace:
    """Return the law u = feedback·[e; commands in flight, oldest first], for n states."""
    m, size = len(feedback), feedback.shape[1] - n
    if not size:
        return static(feedback)
    after = np.vstack((np.eye(size - m, n + size, n + m), feedback))
    return after[:, n:], after[:, :n], feedback[:, n:], feedback[:, :n]


class Linearisation:
    """z⁺ = Az + Bu and y = Cz, where z begins with the plant's own state."""

    def __init__(
        self, A: Array, B: Array, delay: int = 0, sensors: StateSpace | None = None, order: int = 0
    ) -> None:
        """Put `delay` periods before A and B, and `sensors` behind their first `order` states."""
        k, m = B.shape
        order = order or k
        F, G, H, J = sensors or static(np.eye(order))
        I = np.eye(k + delay * m + len(F) + m)
        z, in_flight, memory, u = np.split(I, np.cumsum([k, delay * m, len(F)]))
        queue = np.vstack((in_flight, u))
        after = np.vstack((A @ z + B @ queue[:m], queue[m:], F @ memory + G @ z[:order]))
        self.A, self.B = after[:, :-m].copy(), after[:, -m:].copy()
        self.C = (H @ memory + J @ z[:order])[:, :-m].copy()
        self._best: tuple[bytes, float] = b"", math.nan

    def close(self, law: StateSpace) -> tuple[Array, Array]:
        """Return F and K of the closed loop, in which [z; w]⁺ = F[z; w] and u = K[z; w]."""
        A, B, C, D = law
        K = D.dot(self.C)
        F = self.A + self.B.dot(K)
        if not len(A):
            return F, K
        return np.block([[F, self.B.dot(C)], [B.dot(self.C), A]]), np.hstack((K, C))

    def cost(self, law: StateSpace, Q: Array, R: Array, kicks: Array) -> float:
        """Return Σ xᵀQx + uᵀRu on the true x, summed over a kick from rest on each state."""
        return _cost(*self.close(law), Q, R, kicks)

    def gap(self, law: StateSpace, Q: Array, R: Array, kicks: Array) -> float:
        """Return cost / optimal cost − 1, where the optimal law knows all of z."""
        problem = b"".join(np.asarray(part, dtype=float).tobytes() for part in (Q, R, kicks))
        if problem != self._best[0]:
            self._best = problem, self._least_cost(Q, R, kicks)
        cost, least = self.cost(law, Q, R, kicks), self._best[1]
        if cost == math.inf:
            return math.inf
        return cost / least - 1 if least else 0.0

    def _least_cost(self, Q: Array, R: Array, kicks: Array) -> float:
        # Without a small weight on the other states, a hidden integrator leaves no solution.
        weight = _FAINT * np.trace(Q) * np.eye(len(self.A))
        weight[: len(Q), : len(Q)] = Q
        K = lqr.optimal_gain(self.A, self.B, weight, R)
        return math.nan if K is None else _cost(self.A + self.B.dot(K), K, Q, R, kicks)


def _cost(F: Array, K: Array, Q: Array, R: Array, kicks: Array) -> float:
    def expected(P: Array) -> float:
        return float((P.diagonal()[: len(kicks)] * kicks**2).sum())

    with np.errstate(all="ignore"):
        W = K.T.dot(R).dot(K)
        W[: len(Q), : len(Q)] += Q
        if (P := lyapunov(F, W)) is not None:
            return expected(P)
        # A mode may stay put at no cost: a wheel's angle, or an integrator with no gain.
        lasting = np.linalg.matrix_power(F, _FOREVER)
        if (P := lyapunov(F - lasting, W)) is None:
            return math.inf
        free = expected(lasting.T.dot(W).dot(lasting)) <= _FAINT * expected(P)
        return expected(P) if free else math.inf
