"""Whether the data vouch for a gain: it must stabilise every plant that they leave plausible.

The true [B A] is the estimate plus S^½ Ξ Ψ^½, and ‖Ξ‖ < c almost surely. By the small-gain
theorem the true loop is then stable if the estimated F is, and if ‖M‖∞ < 1/c for

    M(z) = Ψ^½ [K; I] (zI − F)⁻¹ S^½.

Sensor noise adds a bias that no amount of data removes. Where the residuals show it, the same must
hold for a second model, with a generous allowance for that bias taken out.
"""

import math
from collections.abc import Iterator

import numpy as np

from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.linalg import Array, identity, is_positive_definite, lyapunov, riccati

_BIAS_ALLOWANCE = 3.0  # the fit absorbs most of a large bias, so its residuals understate it
_SLACK = 1.02  # solving for a little more than we check makes the inequality strict


def confidence(model: Model) -> float:
    """Return c. An n×n Gaussian matrix has a norm near 2√n, and few residuals understate S."""
    return max(4.0, 2 * math.sqrt(model.n) + 1) / (1 - math.sqrt(model.n / model.dof))


def vouches(model: Model, loop: Loop) -> bool:
    """Tell whether the loop is proved stable on every plausible plant."""
    determined = model.knows_noise and not model.singular
    return determined and all(_small_gain(model, one) for one in _centres(model, loop))


def margin(model: Model, loop: Loop) -> float:
    """Return 1/(c‖M‖∞) for display: above 1 the data vouch. Only `vouches` decides anything."""
    if model.singular or not model.knows_noise:
        return 0.0
    return min(_searched_margin(model, one) for one in _centres(model, loop))


def _centres(model: Model, loop: Loop) -> Iterator[Loop]:
    yield loop
    if model.echo:
        A = loop.A.copy()
        A[: model.n, : model.n] -= _BIAS_ALLOWANCE * model.bias
        yield loop._replace(A=A)


def _small_gain(model: Model, loop: Loop) -> bool:
    """Prove ‖M‖∞ < 1/c by the bounded-real lemma, or return False.

    The proof is a pair of Cholesky factorisations, of X ≻ 0 and [F E]ᵀX[F E] ≺ diag(X − CᵀC, I),
    so an inaccurate X can only refuse a good gain. A Lyapunov equation gives an X that serves
    when the margin is wide, and a Riccati equation one that serves whenever any does.
    """
    F, (C, E) = loop.F, _channels(model, loop)
    size, H = len(F), C.T.dot(C)
    weight = H.copy()
    if size > model.n:  # later commands in flight do not show in C, but need some slack too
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


def _searched_margin(model: Model, loop: Loop) -> float:
    """Look for the peak of M around the slowest poles. An unstable F has no margin."""
    if not np.isfinite(F := loop.F).all():
        return 0.0
    poles = np.linalg.eigvals(F)
    if np.abs(poles).max() >= 1:
        return 0.0
    C, E = _channels(model, loop)

    def peak(angles: Array) -> tuple[float, int]:
        shifted = np.exp(1j * angles)[:, None, None] * identity(len(F)) - F
        gains = np.linalg.norm(C @ np.linalg.solve(shifted, E[None]), 2, axis=(1, 2))
        return float(gains.max()), int(gains.argmax())

    slowest = poles[np.argsort(-np.abs(poles))[:12]]
    angles = np.unique([0, *np.geomspace(0.003, np.pi, 12), *np.abs(np.angle(slowest))])
    coarse, at = peak(angles)
    fine, _ = peak(np.linspace(angles[max(at - 1, 0)], angles[min(at + 1, len(angles) - 1)], 12))
    return 1 / max(coarse, fine, 1e-300)


def _channels(model: Model, loop: Loop) -> tuple[Array, Array]:
    """Return C and E with cM(z) = C(zI − F)⁻¹E."""
    C = confidence(model) * model.Psi_root.T.dot(loop.regressor)
    return C, identity(len(loop.A))[:, : model.n].dot(model.S_root)
