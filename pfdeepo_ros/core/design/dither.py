"""How far the command may be scaled, u = vKx, while the loop keeps its decay rate.

With F = A + BK and β²P = Q + KᵀRK + FᵀPF, a factor v is certified if

    (A + vBK)ᵀP(A + vBK) ⪯ β²P.

The left side is convex in v, so those v form an interval. Any sequence of them gives
‖xₖ‖ ≤ βᵏ √cond(P) ‖x₀‖. This is the paper's Theorem 2, for the gain in use.
"""

import math

import numpy as np
from scipy.linalg import eigvals

from pfdeepo_ros.core.linalg import Array, identity, is_positive_definite, lyapunov


def interval(
    A: Array,
    B: Array,
    Q: Array,
    R: Array,
    K: Array,
    beta: float = 1.0,
    within: tuple[float, float] = (-math.inf, math.inf),
) -> tuple[float, float]:
    """Return the range of certified v `within` bounds, or (1, 1) if F decays more slowly than β.

    A and Q are n×n, B is n×m, R is m×m and K is m×n.
    """
    BK = B.dot(K)
    F, W = A + BK, Q + K.T.dot(R).dot(K)
    P = lyapunov(F / beta, W / beta**2)
    if P is None:
        return 1.0, 1.0
    # With s = v − 1, the condition is W − sL − s²N ⪰ 0.
    PBK = P.dot(BK)
    half, N = F.T.dot(PBK), BK.T.dot(PBK)
    L = half + half.T
    if all(
        math.isfinite(v) and is_positive_definite(W - (v - 1) * (L + (v - 1) * N)) for v in within
    ):
        return within
    if not is_positive_definite(W) or not np.isfinite(L + N).all():
        return 1.0, 1.0

    # The end points are where it turns singular: 1/s solves a quadratic eigenvalue problem.
    I, root = identity(len(A)), np.linalg.inv(np.linalg.cholesky(W))
    companion = np.block([[root @ L @ root.T, root @ N @ root.T], [I, 0 * I]])
    inverse = eigvals(companion).real
    low = 1 + 1 / inverse.min() if inverse.min() < 0 else -math.inf
    high = 1 + 1 / inverse.max() if inverse.max() > 0 else math.inf
    return max(within[0], float(low)), min(within[1], float(high))
