"""What the data say about the plant, and how sure they are."""

import math
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgesv, dtrtri

from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.linalg import Array

_RESOLUTION = 1e-11  # of a signal's size: anything smaller is rounding, not information
_LINEARITY = 0.03  # no real plant is linear to better than a few per cent of its motion


class Model:
    """The least-squares fit x⁺ ≈ Ax + Bu + c, that is [B A] = X̄₁Φ⁻¹, and its uncertainty.

    With Ψ = (Σddᵀ)⁻¹ and S the covariance of the residuals, the error of [B A] is about
    S^½ Ξ Ψ^½, where Ξ has standard normal entries.
    """

    def __init__(self, data: Data) -> None:
        n, m, T = data.n, data.m, data.factor
        self.n, self.m = n, m
        self._k = k = 1 + m + n  # the regressors [1; u; x]
        self.dof = data.count - data.loads - m - n
        """The samples beyond those that any model could fit exactly."""
        self.knows_noise = self.dof >= n + 3
        """Whether there are enough residuals to estimate S."""
        self.singular = False
        """Whether Φ is, in which case A and B mean nothing."""
        self.outlier_bar = 10.0 * n + 20
        """Far beyond any value of χ² with n degrees of freedom."""

        flat = T.ravel("K")
        if min(map(abs, T.diagonal().tolist())) <= _RESOLUTION * math.sqrt(flat.dot(flat)):
            # That test is quick but mixes units, so look again column by column.
            floor = _RESOLUTION * np.linalg.norm(T, axis=0) + 1e-100
            unresolved = np.abs(T.diagonal()) < floor
            self.singular = bool(unresolved[:k].any())
            T = T.copy(order="F")
            T[unresolved, unresolved] = floor[unresolved]
        self._factor, self._echo, self._pairs = T, data.echo, data.pairs
        # Multiplying z by T⁻¹ whitens its regressors and its residual at once.
        self._whitener = dtrtri(T)[0]

    @cached_property
    def _theta(self) -> Array:
        """[ĉ B̂ Â]. Most samples are judged and stored without it."""
        return self._whitener[: self._k, : self._k].dot(self._factor[: self._k, self._k :]).T

    @property
    def BA(self) -> Array:
        """[B̂ Â]."""
        return self._theta[:, 1:]

    @property
    def A(self) -> Array:
        """Â, n×n."""
        return self._theta[:, 1 + self.m :]

    @property
    def B(self) -> Array:
        """B̂, n×m."""
        return self._theta[:, 1 : 1 + self.m]

    @property
    def Psi_root(self) -> Array:
        """The matrix L with LLᵀ = Ψ."""
        return self._whitener[1 : self._k, 1 : self._k]

    @property
    def S_root(self) -> Array:
        """The matrix E with EEᵀ = S."""
        return self._factor[self._k :, self._k :].T / math.sqrt(max(self.dof, 1.0))

    @property
    def motion(self) -> Array:
        """The standard deviation of each state's change per step."""
        n, T = self.n, self._factor
        return np.linalg.norm(T[1:, -n:] - T[1:, -2 * n : -n], axis=0) / math.sqrt(max(self.dof, 1))

    @property
    def echo(self) -> float:
        """The RMS correlation of successive residuals, beyond what chance would give.

        It is 0 for process noise, and ½ for sensor noise on a slow plant.
        """
        chance = (1 + 3 * math.sqrt(2 / self.n)) / max(self._pairs, 1)
        return math.sqrt(max(0.0, self._echo.dot(self._echo) / self.n - chance))

    @property
    def bias(self) -> Array:
        """How far sensor noise has pulled A: Γ·cov(x)⁻¹, with Γ = mean(e⁺eᵀ) taken as ±echo·S.

        All states are treated alike, since one that is drowned in noise shows no echo of its own.
        """
        T, E = self._factor[1 : self._k, 1 + self.m : self._k], self.S_root
        Gamma = math.copysign(self.echo, self._echo.sum()) * E.dot(E.T)
        return dgesv(T.T.dot(T) / (self.dof + self._k), Gamma)[2].T

    @property
    def constant(self) -> Array:
        """Which entries of d = [u; x] never changed."""
        T = self._factor[:, 1 : self._k]
        return np.linalg.norm(T[1:], axis=0) <= 10 * _RESOLUTION * np.abs(T[0]) + 1e-99

    @property
    def responds(self) -> bool:
        """Whether the inputs have an effect that noise alone could not feign."""
        k, L = self._k, self.Psi_root[: self.m]
        effect = self.B.T.dot(self._whitener[k:, k:])
        chi2 = np.vdot(effect, dgesv(L.dot(L.T), effect)[2]) * self.dof
        return bool(chi2 > 2 * self.n * self.m + 30)

    @property
    def load_samples(self) -> float:
        """The number of samples behind c."""
        return float(self._factor[0, 0] ** 2)

    def residual(self, z: Array) -> Array:
        """Return e = x⁺ − (Ax + Bu + c) for one sample z, or for one per row."""
        return z[..., self._k :] - z[..., : self._k].dot(self._theta.T)

    def whiten(self, z: Array) -> tuple[Array, Array]:
        """Return Ψ^½d and S^-½e. The square of the first is the sample's leverage."""
        white = z.dot(self._whitener)
        return white[..., : self._k], white[..., self._k :] * math.sqrt(max(self.dof, 1.0))

    def judge(self, z: Array) -> tuple[float, float]:
        """Return dᵀΨd and eᵀS⁻¹e for one sample: the squares of `whiten`, but quicker."""
        white = z.dot(self._whitener).tolist()
        d, e = math.hypot(*white[: self._k]), math.hypot(*white[self._k :])
        return d * d, e * e * self.dof

    def nearly_explains(self, z: Array) -> Array:
        """Tell whether a residual is small beside the motion, even if large beside the noise."""
        scale = self.motion + 1e-100
        step = z[..., -self.n :] - z[..., -2 * self.n : -self.n]
        error = np.linalg.norm(self.residual(z) / scale, axis=-1)
        return error < _LINEARITY * np.linalg.norm(step / scale, axis=-1)
