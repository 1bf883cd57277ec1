"""Fitting the load model, by least squares on the robot's ordinary moves.

The command and the measured motion pass the same low-pass filter, so the fit needs no shaking and
does not depend on the law. A joint counts only while it slides one way: stuck, it may carry any
torque up to its friction.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.coupling import COUPLING, SIDES, coupling_terms
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.core.runtime.load import GEARS, TERMS, LoadModel, gear_terms, terms
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.signals import Signals

COLUMNS = (*TERMS, "command", "velocity error", "lead", "onset", *COUPLING * SIDES, *GEARS)
"""A sample's entries. `physical` alone reads lead, which is u̇, and onset: the part of sign(q̇)
that has not yet passed the filter. Older checkpoints have fewer."""
_K = len(TERMS)
_POSITION, _VELOCITY, _ACCELERATION = map(TERMS.index, ("spring", "damping", "rotor"))
COMMAND, _VELOCITY_ERROR, _COUPLED = _K, _K + 1, _K + 4
_FRICTION, _GEARS = TERMS.index("friction"), len(COLUMNS) - len(GEARS)

_SIDES = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
NEIGHBOURS = np.tile(np.isin(COLUMNS, TERMS + GEARS), (len(_SIDES), 1))
NEIGHBOURS[:, _COUPLED:_GEARS] = _SIDES.repeat(len(COUPLING), axis=1)
"""The COLUMNS of four rival models: with no neighbour, the one before, the one after, and both."""
_WORTH, _MATTERS = 2.0, 0.02
"""Each neighbour must cut the unseen error so many times, and by this share of a constant's."""
_RIVALRY = 10
"""Rivals are compared over so many `LOAD_DATA`, so that no single move decides."""
# Friction, damping and the URDF's whole torque are expected. Corrections must earn their weight.
_RIDGE = th.LOAD_RIDGE * np.r_[0, 10, 0.1, 1, 0.1, 0.01, 1, 1, np.ones(len(COLUMNS) - _K)]
_YOUNG = np.where(np.isin(COLUMNS, GEARS), 500, 5 * np.isin(COLUMNS, ("damping", "friction")))
"""More ridge, over the samples squared: one move, of some 75, says nothing of friction's shape."""


@dataclass(frozen=True, eq=False)
class LoadData:
    """For each joint, Σzzᵀ of its samples z, whose entries are the COLUMNS."""

    gram: Array
    unseen: Array
    """The squared error on samples before they entered the fit, and that of a constant: 2×m."""
    rivals: Array
    """Like `unseen` with a longer memory, for each of NEIGHBOURS and then for a constant."""

    @classmethod
    def empty(cls, m: int) -> "LoadData":
        """Start with no samples."""
        size = len(COLUMNS)
        return cls(np.zeros((m, size, size)), np.zeros((2, m)), np.zeros((len(NEIGHBOURS) + 1, m)))

    @property
    def explained(self) -> Array:
        """The share of each command's variance that the fit has predicted on unseen samples."""
        return (self.unseen[1] - self.unseen[0]) / (self.unseen[1] + 1e-300)

    def has_moved(self, rate: float, fits: float = 1) -> Array:
        """Tell which joints have enough samples for a fit, or for so many."""
        return self.gram[:, 0, 0] >= fits * _samples(th.LOAD_DATA, rate)

    def neighbours(self, rate: float) -> Array:
        """Return, for each joint, the one of NEIGHBOURS that unseen samples have confirmed."""
        count = _SIDES.sum(axis=1)[:, None]
        charged = self.rivals[:-1] * _WORTH**count + _MATTERS * count * self.rivals[-1]
        return charged.argmin(axis=0) * self.has_moved(rate, 2)

    def weights(self) -> Array:
        """Return the fit of each of NEIGHBOURS, as rival × COLUMNS × joint."""
        weights = np.zeros((len(NEIGHBOURS), len(COLUMNS), len(self.gram)))
        for k, used in enumerate(map(np.flatnonzero, NEIGHBOURS)):
            rows = self.gram[:, used]
            G = rows[:, :, used]
            sizes = G.diagonal(axis1=1, axis2=2)
            # A torque that a joint never feels, such as gravity on a vertical axis, is rounding.
            sizes = sizes + th.RIDGE * sizes.max(axis=0) + 1e-100
            young = _YOUNG[used] / (G[:, :1, 0] + 1) ** 2
            ridged = G + ((_RIDGE[used] + young + th.RESOLUTION) * sizes)[:, None] * np.eye(
                len(used)
            )
            weights[k, used] = np.linalg.solve(ridged, rows[:, :, COMMAND, None])[..., 0].T
        return weights

    def chosen(self, rate: float) -> Array:
        """Return each joint's weights, with the neighbours that are confirmed."""
        return self.weights()[self.neighbours(rate), :, np.arange(len(self.gram))].T

    def misfits(self, rate: float, *grams: Array) -> list[Array]:
        """Return each joint's mean squared error on its own samples, and then on others."""
        miss = np.eye(len(COLUMNS))[:, [COMMAND]] - self.chosen(rate)
        return [
            np.einsum("ij,jik,kj->j", miss, G, miss) / (G[:, 0, 0] + 1e-100)
            for G in (self.gram, *grams)
        ]

    def errors(self, z: Array) -> Array:
        """Return the squared errors on new samples, in the form of `rivals`."""
        count = self.gram[:, 0, 0]
        constant = z[:, 0] * self.gram[:, 0, COMMAND] / (count + 1e-100)
        predictions = np.array([*np.einsum("sij,rij->rsj", z, self.weights()), constant])
        return ((z[:, COMMAND] - predictions) ** 2).sum(axis=1) * (count > _K)

    def plus(self, z: Array, rate: float) -> "LoadData":
        """Return the data with more samples, as sample × entry × joint. Rows of 0 do not count."""
        errors, added = self.errors(z), _gram(z)
        in_use = errors[self.neighbours(rate), np.arange(len(added))]
        ages = z[:, 0].sum(axis=0) / _samples(th.LOAD_DATA, rate)
        kept = np.exp(-ages / th.LOAD_MEMORY)[:, None, None]
        return LoadData(
            kept * self.gram + added,
            np.exp(-ages) * self.unseen + (in_use, errors[-1]),
            np.exp(-ages / _RIVALRY) * self.rivals + errors * self.has_moved(rate),
        )

    def model(self, positions: Array, s: Settings, least: float = 0.0) -> LoadModel | None:
        """Return the load model. A joint that explains no more than `least` has only a constant."""
        G = self.gram
        count = G[:, 0, 0] + 1e-100
        valid = self.has_moved(s.rate) & (self.explained > least)
        if not valid.any():
            return None
        mean, square = G[:, 0].T / count, G.diagonal(axis1=1, axis2=2).T / count
        weights = np.where(valid, self.chosen(s.rate), np.eye(len(COLUMNS), 1) * mean[COMMAND])
        typical = (weights * G[:, _FRICTION].T)[_GEARS + 1 :].sum(axis=0) / count
        weights[_FRICTION] += typical
        coupling, gears = np.split(weights[_COUPLED:], [_GEARS - _COUPLED])
        reach = th.CERTAIN * np.sqrt(np.abs(square[_POSITION] - mean[_POSITION] ** 2))
        lag = -G[:, _ACCELERATION, _VELOCITY_ERROR] / (G[:, _ACCELERATION, _ACCELERATION] + 1e-100)
        misfit = square[_VELOCITY_ERROR] - lag**2 * square[_ACCELERATION]
        is_rate = valid & (misfit < th.RATE_FIT * square[_VELOCITY])
        return LoadModel(
            positions,
            weights[:_K],
            mean[_POSITION] + np.outer([-1, 1], reach),
            th.SLIP * np.sqrt(square[_VELOCITY]) + 1e-100,
            np.where(is_rate, Signals.of(s).velocities, -1),
            lag,
            coupling if coupling.any() else None,
            valid * count / _samples(th.LOAD_DATA, s.rate),
            np.vstack((gears, typical)) if gears.any() else None,
        )


class _Fits(NamedTuple):
    """The data behind the model and, after a surprise, the two that may take their place.

    Samples from before and after a change of payload or friction spoil every weight of a fit to
    both. So after a surprise the model stays as it is, and `runtime.drift` makes up for the change,
    until the new samples can stand alone. They then do, unless the old ones agree with them.
    """

    used: LoadData
    pending: tuple[LoadData, LoadData] | None = None
    """All samples, and those since the surprise."""

    def plus(self, z: Array, s: Settings) -> "_Fits":
        used, rate = self.used, s.rate
        both, new = self.pending or (used, LoadData.empty(s.n_inputs))
        both, (usual, now) = both.plus(z, rate), used.misfits(rate, new.gram + _gram(z))
        surprised = used.has_moved(rate, th.LOAD_MATURE) & (now > th.CERTAIN**2 * usual)
        if not (s.joints and surprised.any()):
            return _Fits(both)
        new = new.plus(z, rate)
        if not new.has_moved(rate, 2 * th.LOAD_MATURE).any():
            return _Fits(used, (both, new))
        parts = both.misfits(rate)[0] > _WORTH * new.misfits(rate)[0]
        parts &= new.has_moved(rate, th.EXPERIENCE)
        return _Fits(replace(both, gram=np.where(parts[:, None, None], new.gram, both.gram)))


class LoadEstimator:
    """Gathers the samples of a motion in blocks, and fits each block."""

    def __init__(
        self,
        s: Settings,
        positions: Array,
        data: LoadData | None = None,
        body: RigidBody | None = None,
    ) -> None:
        """A `body` that was read earlier is copied, since the file may be gone by now."""
        self._fits = self._before = _Fits(data or LoadData.empty(s.n_inputs))
        self._settings, self._positions = s, positions
        self._velocities = Signals.of(s).velocities
        self._rubs = np.array([s.labels[i].kind != "rate" for i in positions])
        """In a speed loop q̇ is an acceleration, whose sign would only fit errors of the rest."""
        self._body = copy.copy(body) or RigidBody.of(s.urdf, s.joints)
        self._smoothing = th.LOAD_FILTER.at(s.rate)
        self._settling = 6 * self._smoothing
        self._rows: list[Array] = []
        self._start = self._settling
        """The rows before this one only settle the filter."""
        self._next: list[float] = []
        self._command, self._time = np.zeros(s.n_inputs), 0.0

    @property
    def data(self) -> LoadData:
        """Those behind the model."""
        return self._fits.used

    def model(self) -> LoadModel | None:
        """Return the load model, once the data have validated one."""
        return self.data.model(self._positions, self._settings)

    def add(self, z: Array, periods: float) -> bool:
        """Take a transition [1; u; x; x⁺], and tell whether the data have changed."""
        n = self._settings.n_states
        u, x, x_next = z[1 : -2 * n], z[-2 * n : -n], z[-n:]
        follows = x.tolist() == self._next
        changed = (not follows or periods > th.LONGEST_GAP) and self.flush()
        before, self._command = self._command if follows else u, u
        if periods > th.LONGEST_GAP:
            return changed
        # An uneven interval is resampled, as the filter below smooths over what that loses.
        self._time += periods
        while self._time >= 1:
            self._time -= 1
            if at := periods - 1 - self._time:  # below 0, the row begins under the last command
                mean = u + min(at, 0) * (u - before)
                self._rows.append(np.concatenate((mean, x + at / periods * (x_next - x))))
            else:
                self._rows.append(z[1:-n])
        self._next = x_next.tolist()
        if len(self._rows) >= self._start + 2 * self._settling:
            # The filter starts from rest. In mid-motion, q̈ takes twice as long to forget that.
            overlap = self._rows[-2 * self._settling - 2 :]
            changed, self._rows, self._start = self.flush(), overlap, 2 * self._settling
        return changed

    def flush(self) -> bool:
        """Fit the samples that wait, and tell whether there were enough."""
        if enough := len(self._rows) >= self._start + 3:
            self.take(np.array(self._rows))
        self._rows, self._start = [], self._settling
        return enough

    def retract(self) -> None:
        """Forget the last moments of motion, which have ended in a contact."""
        self._fits, self._rows, self._start = self._before, [], self._settling

    def take(self, rows: Array) -> None:
        """Add consecutive rows [u; x] to the data."""
        if np.isfinite(_gram(z := self.regressors(rows))).all():
            self._before, self._fits = self._fits, self._fits.plus(z, self._settings)

    def regressors(self, rows: Array) -> Array:
        """Return the COLUMNS of consecutive rows [u; x], once the filter has settled."""
        s, body, m = self._settings, self._body, self._settings.n_inputs
        U, X = np.split(self._low_pass(rows), [m], axis=1)
        Q = X[:, self._positions]
        V = np.gradient(Q, axis=0) * s.rate
        direction = self._low_pass(np.sign(V))
        U = U - s.feedforward - X @ s.feedforward_gain.T
        slip = X[:, self._velocities] - V
        lead, onset = np.gradient(U, axis=0) * s.rate, direction - np.sign(V)
        creep, z = th.CREEP * np.abs(V[self._start - self._settling :]).max(), []
        for k in range(self._start, len(rows) - 1, self._smoothing // 2):
            a = (Q[k + 1] - 2 * Q[k] + Q[k - 1]) * s.rate**2
            rigid = body and body.torques(Q[k], V[k], a)
            own = terms(Q[k], V[k], a, np.sign(V[k]) * self._rubs, rigid)
            shared = coupling_terms(V[k], a, np.sign)
            gears = own[_FRICTION] * gear_terms(own) * bool(s.joints)
            sample = np.vstack((own, U[k], slip[k], lead[k], onset[k], shared, gears))
            slides = direction[k] * np.sign(V[k]) > th.SLIDING
            # The filter lags, and a friction that has already turned would pass for a curved one.
            slides &= V[k] * (V[k] + 2 * self._smoothing / s.rate * a) > 0
            z.append(sample * ((slides | ~self._rubs) & (np.abs(V[k]) > creep)))
        return np.array(z)

    def _low_pass(self, rows: Array) -> Array:
        """Filter each column by two equal poles, from rest at its first value."""
        a = math.exp(-1 / self._smoothing)
        bands = np.outer([1, -2 * a, a * a], np.ones(len(rows)))
        return rows[0] + dtbtrs(bands, (1 - a) ** 2 * (rows - rows[0]), uplo="L")[0]


def _gram(z: Array) -> Array:
    return z.T @ z.transpose(2, 0, 1)


def _samples(span: th.Duration, rate: float) -> float:
    """The fit takes two samples per time constant of its filter."""
    return span.at(rate) / (th.LOAD_FILTER.at(rate) // 2)
