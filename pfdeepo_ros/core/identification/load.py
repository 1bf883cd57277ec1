"""Fitting the load model, by least squares on the robot's ordinary moves.

The command and the measured motion pass the same low-pass filter, so the fit needs no shaking and
does not depend on the law. A joint counts only while it slides one way: stuck, it may carry any
torque up to its friction.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtbtrs

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.core.runtime.load import TERMS, LoadModel, terms
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.signals import Signals

_K = len(TERMS)
_POSITION, _VELOCITY, _ACCELERATION = map(TERMS.index, ("spring", "damping", "rotor"))
_COMMAND, _VELOCITY_ERROR = _K, _K + 1
# The URDF's whole torque is expected to matter. Its corrections must earn their weight.
_RIDGE = th.LOAD_RIDGE * np.array([0, 10, 1, 1, 1, 0.01, 1, 1])


@dataclass(frozen=True, eq=False)
class LoadData:
    """For each joint, Σzzᵀ of z = [the TERMS; the command; the measured velocity's error]."""

    gram: Array
    unseen: Array
    """The squared error on samples before they entered the fit, and that of a constant: 2×m."""

    @classmethod
    def empty(cls, m: int) -> "LoadData":
        """Start with no samples."""
        return cls(np.zeros((m, _K + 2, _K + 2)), np.zeros((2, m)))

    @property
    def explained(self) -> Array:
        """The share of each command's variance that the fit has predicted on unseen samples."""
        return (self.unseen[1] - self.unseen[0]) / (self.unseen[1] + 1e-300)

    def weights(self) -> Array:
        """Return the fit, with one row for each of TERMS."""
        G = self.gram[:, :_K, :_K]
        sizes = G.diagonal(axis1=1, axis2=2)
        # A torque that a joint never feels, such as gravity on a vertical axis, is rounding.
        sizes = sizes + th.RIDGE * sizes.max(axis=0) + 1e-100
        ridged = G + ((_RIDGE + th.RESOLUTION) * sizes)[:, None] * np.eye(_K)
        return np.linalg.solve(ridged, self.gram[:, :_K, _COMMAND, None])[..., 0].T

    def plus(self, z: Array, rate: float) -> "LoadData":
        """Return the data with more samples, as sample × entry × joint. Rows of 0 do not count."""
        count, counted = self.gram[:, 0, 0], z[:, 0].sum(axis=0)
        mean = self.gram[:, 0, _COMMAND] / (count + 1e-100)
        predictions = np.array(((z[:, :_K] * self.weights()).sum(axis=1), z[:, 0] * mean))
        errors = ((z[:, _COMMAND] - predictions) ** 2).sum(axis=1) * (count > _K)
        ages = counted / _samples(th.LOAD_DATA, rate)
        gram = np.exp(-ages / th.LOAD_MEMORY)[:, None, None] * self.gram
        return LoadData(
            gram + np.einsum("sij,skj->jik", z, z), np.exp(-ages) * self.unseen + errors
        )

    def model(self, positions: Array, s: Settings) -> LoadModel | None:
        """Return the load model, in which a joint without a validated fit has only a constant."""
        G = self.gram
        count = G[:, 0, 0] + 1e-100
        valid = (count >= _samples(th.LOAD_DATA, s.rate)) & (self.explained > 0)
        if not valid.any():
            return None
        mean, square = G[:, 0].T / count, G.diagonal(axis1=1, axis2=2).T / count
        weights = np.where(valid, self.weights(), np.eye(_K, 1) * mean[_COMMAND])
        reach = th.CERTAIN * np.sqrt(np.abs(square[_POSITION] - mean[_POSITION] ** 2))
        lag = -G[:, _ACCELERATION, _VELOCITY_ERROR] / (G[:, _ACCELERATION, _ACCELERATION] + 1e-100)
        misfit = square[_VELOCITY_ERROR] - lag**2 * square[_ACCELERATION]
        is_rate = valid & (misfit < th.RATE_FIT * square[_VELOCITY])
        return LoadModel(
            positions,
            weights,
            mean[_POSITION] + np.outer([-1, 1], reach),
            th.SLIP * np.sqrt(square[_VELOCITY]) + 1e-100,
            np.where(is_rate, Signals.of(s).velocities, -1),
            lag,
        )


class LoadEstimator:
    """Gathers the samples of a motion in blocks, and fits each block."""

    def __init__(self, s: Settings, positions: Array, data: LoadData | None = None) -> None:
        self.data = data or LoadData.empty(s.n_inputs)
        self._settings, self._positions = s, positions
        self._velocities = Signals.of(s).velocities
        self._body = RigidBody.of(s.urdf, s.joints)
        self._smoothing = th.LOAD_FILTER.at(s.rate)
        self._settling = 6 * self._smoothing
        self._rows: list[Array] = []
        self._next: list[float] = []
        self._time = 0.0

    def model(self) -> LoadModel | None:
        """Return the load model, once the data have validated one."""
        return self.data.model(self._positions, self._settings)

    def add(self, z: Array, periods: float) -> bool:
        """Take a transition [1; u; x; x⁺], and tell whether the data have changed."""
        n = self._settings.n_states
        u, x, x_next = z[1 : -2 * n], z[-2 * n : -n], z[-n:]
        changed = (x.tolist() != self._next or periods > th.LONGEST_GAP) and self.flush()
        if periods > th.LONGEST_GAP:
            return changed
        # An uneven interval is resampled, as the filter below smooths over what that loses.
        self._time += periods
        while self._time >= 1:
            self._time -= 1
            share = (periods - 1 - self._time) / periods
            self._rows.append(np.concatenate((u, x + share * (x_next - x))) if share else z[1:-n])
        self._next = x_next.tolist()
        if len(self._rows) >= 3 * self._settling:
            overlap = self._rows[-self._settling - 2 :]
            changed, self._rows = self.flush(), overlap
        return changed

    def flush(self) -> bool:
        """Fit the samples that wait, and tell whether there were enough."""
        rows, self._rows = self._rows, []
        if len(rows) < self._settling + 3:
            return False
        data = self.data.plus(self.regressors(np.array(rows)), self._settings.rate)
        self.data = data if np.isfinite(data.gram).all() else self.data
        return True

    def regressors(self, rows: Array) -> Array:
        """Return the z of `LoadData` for consecutive rows [u; x], once the filter has settled."""
        s, body, m = self._settings, self._body, self._settings.n_inputs
        U, X = np.split(self._low_pass(rows), [m], axis=1)
        Q = X[:, self._positions]
        V = np.gradient(Q, axis=0) * s.rate
        direction = self._low_pass(np.sign(V))
        U = U - s.feedforward - X @ s.feedforward_gain.T
        slip = X[:, self._velocities] - V
        z = []
        for k in range(self._settling, len(rows) - 1, self._smoothing // 2):
            a = (Q[k + 1] - 2 * Q[k] + Q[k - 1]) * s.rate**2
            rigid = body and body.torques(Q[k], V[k], a)
            sample = np.vstack((terms(Q[k], V[k], a, np.sign(V[k]), rigid), U[k], slip[k]))
            slides = direction[k] * np.sign(V[k]) > th.SLIDING
            z.append(sample * (slides & (np.abs(V[k]) > th.CREEP * np.abs(V).max())))
        return np.array(z)

    def _low_pass(self, rows: Array) -> Array:
        """Filter each column by two equal poles, from rest at its first value."""
        a = math.exp(-1 / self._smoothing)
        bands = np.outer([1, -2 * a, a * a], np.ones(len(rows)))
        return rows[0] + dtbtrs(bands, (1 - a) ** 2 * (rows - rows[0]), uplo="L")[0]


def _samples(span: th.Duration, rate: float) -> float:
    """The fit takes two samples per time constant of its filter."""
    return span.at(rate) / (th.LOAD_FILTER.at(rate) // 2)
