"""Lyapunov and Riccati equations, solved by doubling.

At these sizes the time goes into Python and argument checks, not arithmetic. Hence `a.dot(b)`
for `a @ b`, and LAPACK without SciPy's wrappers, wherever the control tick passes.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgeqrf, dgesv, dpotrf, dtpqrt

# np.typing.NDArray would do, but NumPy's stubs type most of its arithmetic as Any.
Array = Any

HUGE = 1e100
"""The largest magnitude we compute with: the product of any three such numbers is finite."""

_DOUBLINGS = 32  # a horizon of 2³² steps: a loop that has not decayed by then is not stable
_VANISHED = 1e-16
_WORK_PER_CALL = 4_000_000  # rows times columns squared: about half a millisecond


@lru_cache(maxsize=16)
def identity(n: int) -> Array:
    """Return a shared, read-only identity matrix."""
    return read_only(np.eye(n))


def read_only(array: Array) -> Array:
    """Lock an array, so that it can be handed out without a copy."""
    array.setflags(write=False)
    return array


def norm(vector: Array) -> float:
    """Return the Euclidean length, with no overflow on the way."""
    return math.hypot(*vector.tolist())


def within(low: list[float], values: list[float], high: list[float]) -> bool:
    """Tell whether each value lies between its bounds. A NaN does not."""
    for i, value in enumerate(values):  # noqa: SIM110  (a generator takes twice as long)
        if not low[i] <= value <= high[i]:
            return False
    return True


def block_diag(*blocks: Array) -> Array:
    """Return the block-diagonal matrix of these matrices."""
    rows, columns = zip(*(block.shape for block in blocks), strict=True)
    M, i, j = np.zeros((sum(rows), sum(columns))), 0, 0
    for block in blocks:
        M[i : (i := i + len(block)), j : (j := j + block.shape[1])] = block
    return M


def triangular(rows: Array) -> Array:
    """Return the R of a QR factorisation, for no fewer rows than columns."""
    size = rows.shape[1]
    return dgeqrf(rows)[0][:size] * _upper(size)


@lru_cache(maxsize=16)
def _upper(n: int) -> Array:
    return np.triu(np.ones((n, n)))


def spectral_norms(M: Array) -> Array:
    """Return the largest singular value of each square matrix in a stack."""
    if M.shape[1] == 1:
        return np.abs(M[:, 0, 0])
    return np.sqrt(np.linalg.eigvalsh(M @ M.conj().transpose(0, 2, 1))[:, -1])


def is_positive_definite(M: Array) -> bool:
    """Tell by a Cholesky factorisation, which the scaling of rows and columns cannot fool."""
    factor, failed = dpotrf(M)
    return not failed and math.isfinite(factor[-1, -1])


def stack(factor: Array, rows: Array, upper: bool = False) -> Array:
    """Return the triangular factor of `factor` above `rows`, which may be `upper` triangular."""
    block = min(len(factor), 4 if len(factor) < 40 else 16)  # LAPACK's; affects speed alone
    if upper:
        return dtpqrt(len(rows), block, factor, rows)[0]
    # LAPACK holds the GIL, so a long call on the learner's thread would delay a command.
    most = max(_WORK_PER_CALL // len(factor) ** 2, 2 * block)
    for start in range(0, len(rows), most):
        factor = dtpqrt(0, block, factor, rows[start : start + most])[0]
    return factor


def lyapunov(F: Array, W: Array) -> Array | None:
    """Solve P = W + FᵀPF, or return None if F is not stable."""
    P = W
    for _ in range(_DOUBLINGS):
        P = P + F.T.dot(P).dot(F)
        F = F.dot(F)
        flat = F.ravel()
        size = float(flat.dot(flat))
        if size < _VANISHED:
            return P
        if not size < HUGE:
            break
    return None


def riccati(A: Array, G: Array, H: Array) -> Array | None:
    """Solve X = H + AᵀX(I + GX)⁻¹A for its stabilising solution, or return None.

    G = BR⁻¹Bᵀ gives the LQR equation, and G = −EEᵀ that of the bounded-real lemma.
    """
    n = len(A)
    X, trace = H, 0.0
    for _ in range(_DOUBLINGS):
        _, _, solved, singular = dgesv(identity(n) + G.dot(X), np.concatenate((A, G), axis=1))
        X = X + A.T.dot(X).dot(solved[:, :n])
        advanced = A.dot(solved)
        A, G = advanced[:, :n], G + advanced[:, n:].dot(A.T)
        previous, trace = trace, sum(X.diagonal().tolist())
        # X is the cost of an ever longer horizon: it falls only after a finite escape.
        if singular or not previous * 0.999 <= trace < math.inf:
            break
        if np.vdot(A, A) < _VANISHED:
            return (X + X.T) / 2
    return None
