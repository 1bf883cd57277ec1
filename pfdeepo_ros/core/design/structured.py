"""The best law of a given form, such as a static gain or a PID, by Gauss-Newton descent.

The law is u = Kξ with K = ΘC. The fixed C picks p signals from ξ, and Θ (m×p) holds the gains.
The cost's gradient in Θ is 2(GK + BᵀPA)ΣCᵀ, where G = R + BᵀPB and Σ is the covariance of ξ. The
Gauss-Newton curvature is G ⊗ CΣCᵀ.
"""

import numpy as np

from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.linalg import Array

_STEPS = 40
_HALVINGS = 8
_PROGRESS = 1e-3  # of the cost: a step that gains less ends the descent


def descend(
    loop: Loop, C: Array, theta: Array, Q: Array, R: Array, free: Array | None = None
) -> Array | None:
    """Return a Θ of least cost, with only its `free` entries moved, or None if it starts unstable.

    The loop gives A, B and the noise; its own K plays no part.
    """
    A, B, eta = loop.A, loop.B, 1.0
    loop = loop._replace(K=theta @ C)
    if (P := loop.value(Q, R)) is None:
        return None
    cost = np.vdot(loop.E, P @ loop.E)
    for _ in range(_STEPS):
        if (Sigma := loop.covariance()) is None:
            break
        G, seen = R + B.T @ P @ B, C @ Sigma @ C.T
        step = _solve(G, seen, (G @ loop.K + B.T @ P @ A) @ Sigma @ C.T, free)
        for _ in range(_HALVINGS):
            trial = loop._replace(K=(theta - eta * step) @ C)
            P = trial.value(Q, R)
            if P is not None and (lower := np.vdot(loop.E, P @ loop.E)) < cost:
                break
            eta /= 2
        else:
            break
        theta, loop, eta = theta - eta * step, trial, min(1.0, 2 * eta)
        if cost - lower < _PROGRESS * cost:
            break
        cost = lower
    return theta


def _solve(G: Array, seen: Array, gradient: Array, free: Array | None) -> Array:
    seen = seen + 1e-12 * np.diag(seen.diagonal()) + 1e-300 * np.eye(len(seen))
    if free is None:
        return np.linalg.solve(seen, np.linalg.solve(G, gradient).T).T
    i, j = np.nonzero(free)
    step = np.zeros_like(gradient)
    step[i, j] = np.linalg.solve(G[np.ix_(i, i)] * seen[np.ix_(j, j)], gradient[i, j])
    return step
