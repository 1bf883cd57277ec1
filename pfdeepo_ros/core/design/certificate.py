"""Validation: a law must stabilise every plant that is plausible given the data.

The true [B A] is the estimate plus S^½ Ξ Ψ^½, with standard normal entries in Ξ. By the small-gain
theorem the true loop is stable if the estimated F is, and if c‖M‖ < 1 at every frequency, for

    M(z) = Ψ^½ [K; I] (zI − F)⁻¹ S^½.

Here u = Kx and F = A + BK. Without history M is (m + n)×n. c (ρ in docs/method.md) bounds the norm
of Ξ, which is near 2√r for an r×r Gaussian matrix. Without history r is n. With history, a few
noise sources drive all residuals, so r is the effective rank of M(z).
"""

import math

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.linalg import Array, identity, is_positive_definite, lyapunov, riccati

_SLACK = 1.02  # solving for a little more than we check makes the inequality strict
_GRID = 12
_ANGLES = [0.0, *np.geomspace(0.003, np.pi, _GRID).tolist()]


def confidence(model: Model, rank: Array = None) -> Array:
    """Return c, for rank n unless one is given. It grows if S comes from few residuals."""
    bound = max(th.LEAST_CONFIDENCE, 2 * model.n**0.5 + 1) if rank is None else 2 * rank**0.5 + 1
    return bound / (1 - math.sqrt(model.n / model.dof))


def validates(model: Model, loop: Loop) -> bool:
    """Tell whether the loop is stable on every plausible plant."""
    if loop.stages:
        return margin(model, loop) > 1
    return model.knows_noise and not model.singular and _small_gain(model, loop)


def margin(model: Model, loop: Loop) -> float:
    """Return the minimum of 1/(c‖M(z)‖) over frequency, or 0 if F is unstable. Above 1 validates.

    A narrow peak lies at the angle of a slow pole, so the search looks there and on a grid.
    """
    if model.singular or not model.knows_noise or not np.isfinite(F := loop.F).all():
        return 0.0
    poles = np.linalg.eigvals(F)
    if np.abs(poles).max() >= 1:
        return 0.0
    C = model.Psi_root.T.dot(loop.regressor)

    def peak(angles: Array) -> tuple[float, int]:
        shifted = np.exp(1j * angles)[:, None, None] * identity(len(F)) - F
        sigma = np.linalg.svd(C @ np.linalg.solve(shifted, loop.E[None]), compute_uv=False)
        rank = sigma.sum(axis=1) / (sigma[:, 0] + 1e-300) if model.order else None
        gains = confidence(model, rank) * sigma[:, 0]
        return float(gains.max()), int(gains.argmax())

    slowest = poles[np.argsort(-np.abs(poles))[:_GRID]]
    angles = np.array(sorted({*_ANGLES, *np.abs(np.angle(slowest)).tolist()}))
    coarse, at = peak(angles)
    fine, _ = peak(np.linspace(angles[max(at - 1, 0)], angles[min(at + 1, len(angles) - 1)], _GRID))
    return 1 / max(coarse, fine, 1e-300)


def _small_gain(model: Model, loop: Loop) -> bool:
    """Prove ‖M‖∞ < 1/c by the bounded-real lemma, or return False. It is quicker than a search.

    The proof is a pair of Cholesky factorisations, of X ≻ 0 and [F E]ᵀX[F E] ≺ diag(X − CᵀC, I),
    so an inaccurate X can only refuse a good gain. A Lyapunov equation gives an X that works
    if the margin is wide. A Riccati equation, which is slower, gives one whenever one exists.
    """
    F, C, E = loop.F, confidence(model) * model.Psi_root.T.dot(loop.regressor), loop.E
    size, H = len(F), C.T.dot(C)
    weight = H.copy()
    if size > model.n:  # newer pending commands do not appear in C, but need slack too
        oldest = H.diagonal()[model.n : model.n + model.m]
        weight[model.n :, model.n :] += np.diag(1e-6 * np.resize(oldest, size - model.n))
    FE = np.concatenate((F, E), axis=1)

    def proves(X: Array | None) -> bool:
        if X is None or not is_positive_definite(X):
            return False
        room = identity(size + model.n).copy()
        room[:size, :size] = X - H
        return is_positive_definite(room - FE.T.dot(X).dot(FE))

    X = lyapunov(F, 2 * weight)
    return X is not None and (proves(X) or proves(riccati(F, -E.dot(E.T), _SLACK * weight)))
