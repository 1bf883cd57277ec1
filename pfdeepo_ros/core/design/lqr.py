"""The LQR problem for x⁺ = Ax + Bu and u = Kx, and the two steps that descend its cost.

A is n×n, B is n×m and K is m×n. python-control's `dlqr` returns −K.
"""

import math

import numpy as np
from scipy.linalg.lapack import dgesv

from pfdeepo_ros.core.linalg import Array, identity, lyapunov, riccati


def value(A: Array, B: Array, Q: Array, R: Array, K: Array) -> Array | None:
    """Solve P = Q + KᵀRK + FᵀPF with F = A + BK, or return None if F is not stable."""
    return lyapunov(A + B.dot(K), Q + K.T.dot(R).dot(K))


def cost(A: Array, B: Array, Q: Array, R: Array, K: Array) -> float:
    """Return C(K) = trace(P), which is infinite if K does not stabilise the plant."""
    with np.errstate(all="ignore"):
        P = value(A, B, Q, R, K)
    return math.inf if P is None else float(np.trace(P))


def optimal_gain(A: Array, B: Array, Q: Array, R: Array) -> Array | None:
    """Return the gain that minimises C, or None if no gain stabilises the plant."""
    with np.errstate(all="ignore"):
        P = riccati(A, B @ np.linalg.solve(R, B.T), Q)
        return None if P is None else -dgesv(R + B.T @ P @ B, B.T @ P @ A)[2]


def curvature(BA: Array, RQ: Array, P: Array) -> Array:
    """Return H = diag(R, Q) + [B A]ᵀP[B A]: dᵀHd is the cost of applying d = [u; x] once.

    Its first m rows are G = R + BᵀPB and BᵀPA.
    """
    return RQ + BA.T.dot(P).dot(BA)


def gauss_newton_step(H: Array, K: Array, eta: float) -> Array:
    """Return K⁺ = K − ηG⁻¹(GK + BᵀPA). It does not depend on units."""
    m = len(K)
    return K - eta * (K + dgesv(H[:m, :m], H[:m, m:])[2])


def gradient(A: Array, B: Array, R: Array, K: Array, P: Array) -> Array:
    """Return ∇C(K) = 2(RK + BᵀPF)Σ, where Σ = I + FΣFᵀ."""
    F = A + B.dot(K)
    Sigma = lyapunov(F.T, identity(len(A)))
    return np.zeros_like(K) if Sigma is None else 2 * (R.dot(K) + B.T.dot(P).dot(F)).dot(Sigma)


def gradient_step(
    A: Array, B: Array, R: Array, K: Array, P: Array, eta: float, Phi: Array
) -> Array:
    """Return the paper's step on V = Φ⁻¹[K; I], which equals K⁺ = K − η·Ū₀ΠŪ₀ᵀ·∇C(K).

    Here Φ = [Ū₀; X̄₀], and Π projects onto the null space of X̄₀.
    """
    m = len(K)
    null_space = np.linalg.qr(Phi[m:].T, mode="complete")[0][:, -m:]
    projected = Phi[:m] @ null_space
    return K - eta * projected @ projected.T @ gradient(A, B, R, K, P)
