"""What the data say about the plant, and how sure they are."""

import math
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgesv, dtrtri

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.linalg import Array, identity, read_only, stack, triangular
from pfdeepo_ros.core.stages import dynamics, weighted_stages


class Model:
    """The least-squares fit x⁺ ≈ Ax + Bu + c, that is [B A] = X̄₁Φ⁻¹, and its uncertainty.

    With Ψ = (Σddᵀ)⁻¹ and S the covariance of the residuals, the error of [B A] is about
    S^½ Ξ Ψ^½, where Ξ has standard normal entries.

    With history, A and B act on ξ = [x; w₁; …]. Only the rows of x⁺ are estimated.
    """

    def __init__(self, data: Data) -> None:
        self.n, self.m, self.order = data.n, data.m, data.order
        """The numbers of states, of inputs and of stages."""
        T = data.ridged().factor if self.order else data.factor
        self.kicks: Array | None = None
        """What it failed to predict after the last kicks, if those were recorded."""
        self._unridged = data.factor
        self._responses: dict[bytes, Array] = {}
        self._k = k = len(T) - self.n  # the regressors [1; u; ξ]
        self.dof = data.count - data.loads - (k - 1)
        """The samples beyond those that any model could fit exactly."""
        self.knows_noise = self.dof >= self.n + 3
        """Whether there are enough residuals to estimate S."""
        self.singular = False
        """Whether Φ is, in which case A and B mean nothing."""
        self.plausible = 3.0 * self.n + 6
        """A value of χ² with n degrees of freedom that chance exceeds only rarely."""
        self.outlier_bar = 10.0 * self.n + 20
        """Far beyond any value of χ² with n degrees of freedom."""

        flat = T.ravel("K")
        if min(map(abs, T.diagonal().tolist())) <= th.RESOLUTION * math.sqrt(flat.dot(flat)):
            # That test is quick but mixes units, so look again column by column.
            floor = th.RESOLUTION * np.linalg.norm(T, axis=0) + 1e-100
            unresolved = np.abs(T.diagonal()) < floor
            self.singular = bool(unresolved[:k].any())
            if unresolved.any():
                # Such a row holds part of the later columns' noise, which stacking hands back.
                # The rest is rounding, which would swamp the next exact relation in the inverse.
                T = stack(T, floors := np.diag(floor)[unresolved])
                T[unresolved] = floors
        self._factor, self._echo, self._pairs = T, data.echo, data.pairs
        # Multiplying z by T⁻¹ whitens its regressors and its residual at once.
        self._whitener = dtrtri(T)[0]

    @cached_property
    def theta(self) -> Array:
        """[ĉ B̂ Â] for the rows of x⁺. Most samples are judged and stored without it."""
        return self._whitener[: self._k, : self._k].dot(self._factor[: self._k, self._k :]).T

    @property
    def BA(self) -> Array:
        """[B̂ Â]."""
        return self._lifted if self.order else self.theta[:, 1:]

    @cached_property
    def _lifted(self) -> Array:
        known = dynamics(self.order, self.m + self.n)
        return np.vstack((self.theta[:, 1:], known))

    @property
    def A(self) -> Array:
        """Â, n×n without history."""
        return self.BA[:, self.m :]

    @property
    def B(self) -> Array:
        """B̂, n×m without history."""
        return self.BA[:, : self.m]

    def response(self, z: Array) -> Array:
        """Return the transfer function from u to x, n×m for each z."""
        if (key := z.tobytes()) not in self._responses:  # a design asks again for each law
            BA = weighted_stages(self.theta[:, 1:], self.order, z)
            shifted = z[:, None, None] * identity(self.n) - BA[..., self.m :]
            self._responses[key] = read_only(np.linalg.solve(shifted, BA[..., : self.m]))
        return self._responses[key]

    @cached_property
    def commands(self) -> Array:
        """Where the commands stand in d, with one row per stage."""
        return np.arange(self._k - 1).reshape(self.order + 1, -1)[:, : self.m]

    @property
    def Psi_root(self) -> Array:
        """The matrix L with LLᵀ = Ψ."""
        return self._whitener[1 : self._k, 1 : self._k]

    @cached_property
    def S_root(self) -> Array:
        """The matrix E with EEᵀ = S. The ridge is no noise of the plant's, and is left out."""
        root = self._factor[self._k :, self._k :]
        if self.order:
            root = triangular(self.residual(self._unridged[1:]))
        return root.T / math.sqrt(max(self.dof, 1.0))

    def in_noise_units(self, effects: Array) -> Array:
        """Return S^-½ times each column."""
        return self._whitener[self._k :, self._k :].T.dot(effects) * math.sqrt(max(self.dof, 1.0))

    @property
    def state_root(self) -> Array:
        """The matrix X with XXᵀ the covariance of ξ over the data."""
        return self._unridged[1 : self._k, 1 + self.m : self._k].T / math.sqrt(self.dof + self._k)

    @cached_property
    def motion(self) -> Array:
        """The standard deviation of each state's change per step."""
        return np.linalg.norm(self._step(self._factor[1:]), axis=0) / math.sqrt(max(self.dof, 1))

    @property
    def echo(self) -> float:
        """The RMS correlation of successive residuals of the fit with no history, beyond chance.

        It is 0 for process noise, and ½ for sensor noise on a slow plant.
        """
        chance = (1 + 3 * math.sqrt(2 / self.n)) / max(self._pairs, 1)
        return math.sqrt(max(0.0, self._echo.dot(self._echo) / self.n - chance))

    @property
    def constant(self) -> Array:
        """Which entries of d = [u; x] never changed."""
        T = self._factor[:, 1 : 1 + self.m + self.n]
        return np.linalg.norm(T[1:], axis=0) <= 10 * th.RESOLUTION * np.abs(T[0]) + 1e-99

    @property
    def has_redundant_state(self) -> bool:
        """Whether Φ is singular though every input and some state has changed."""
        still = self.constant
        return self.singular and not (still[: self.m].any() or still[self.m :].all())

    @cached_property
    def responds(self) -> bool:
        """Whether the inputs have an effect that noise alone could not feign."""
        return self._shows(self.commands.ravel())

    @property
    def responding(self) -> Array:
        """The same for each input alone."""
        return np.array([self._shows(entries) for entries in self.commands.T])

    def evidence(self, entries: Array) -> float:
        """Return χ² against the claim that these entries of d have no effect."""
        k, L = self._k, self.Psi_root[entries]
        effect = self.theta[:, 1 + entries].T.dot(self._whitener[k:, k:])
        return float(np.vdot(effect, dgesv(L.dot(L.T), effect)[2]) * self.dof)

    def _shows(self, entries: Array) -> bool:
        return self.evidence(entries) > 2 * self.n * len(entries) + 30

    @cached_property
    def load_samples(self) -> float:
        """The number of samples behind c."""
        return float(self._factor[0, 0] ** 2)

    def residual(self, z: Array) -> Array:
        """Return e = x⁺ − (Ax + Bu + c) for one sample z, or for one per row."""
        return z[..., self._k :] - z[..., : self._k].dot(self.theta.T)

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
        error = np.linalg.norm(self.residual(z) / scale, axis=-1)
        return error < th.LINEARITY * np.linalg.norm(self._step(z) / scale, axis=-1)

    def _step(self, z: Array) -> Array:
        return z[..., -self.n :] - z[..., 1 + self.m : 1 + self.m + self.n]
