"""The classical margins of a loop, broken at the plant's input.

The plant is x = G(z)u (n×m) and the law u = +C(z)x (m×n), so the sensitivity is S = (I − CG)⁻¹.
With the disk margin α = 1/‖S − I/2‖∞, the loop stays stable if all inputs are scaled at once, each
by any complex (1 + δ/2)/(1 − δ/2) with |δ| < α.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array, identity, read_only, spectral_norms
from pfdeepo_ros.core.settings import AUTO, Settings, says
from pfdeepo_ros.core.stages import weighted_stages

_FREQUENCIES = 500
_WORK = 3e7  # bounds the frequencies times the cube of the size
_LOWEST = 1e-4  # radians per period


class Margins(NamedTuple):
    """Each margin except `disk` is that of the worst input, with the other loops closed."""

    disk: float = 0.0
    gain: float = 1.0
    """The factor by which an input may grow stronger."""
    lower_gain: float = 1.0
    """The factor down to which it may grow weaker."""
    phase: float = 0.0
    """In degrees."""
    delay: float = 0.0
    """In periods."""


def floor(model: Model, s: Settings) -> float:
    """Return the least disk margin."""
    return th.DISK_MARGIN * bool(model.order) if says(s.disk_margin, AUTO) else s.disk_margin


def aim(model: Model, s: Settings) -> float:
    """Return the disk margin that a design aims at."""
    return floor(model, s) * (th.ARM_RESERVE if s.joints else 1)


def angles(model: Model) -> Array:
    """Return a logarithmic grid of frequencies in radians per period, coarser for a large plant."""
    return _grid(int(min(max(_WORK / (model.n + model.m) ** 3, 24), _FREQUENCIES)))


@lru_cache(maxsize=4)
def _grid(count: int) -> Array:
    return read_only(np.geomspace(_LOWEST, np.pi, count))


def law_response(law: Law, z: Array) -> Array:
    """Return C, m×n for each z."""
    return np.linalg.solve(*_fraction(law, z))


def bias_response(model: Model, law: Law, w: Array) -> Array:
    """Return the closed loop from the bias to x, n×m for each frequency, without an integral."""
    z = np.exp(1j * w)
    G, (denominator, numerator) = _plant(model, law, z), _fraction(law.integrating(None), z)
    return G @ np.linalg.inv(denominator - numerator @ G) @ (identity(model.m) - law.at_rest[0])


def sensitivity(model: Model, law: Law, w: Array) -> Array:
    """Return S, m×m for each frequency."""
    z = np.exp(1j * w)
    denominator, numerator = _fraction(law, z)
    return np.linalg.solve(denominator - numerator @ _plant(model, law, z), denominator)


def disk_margin(model: Model, law: Law, R: Array) -> float:
    """Return α for a stable loop, with each input scaled by the root of its weight in R."""
    w = angles(model)
    peaks = _peaks(sensitivity(model, law, w), R)
    at = int(peaks.argmax())
    finer = np.linspace(w[max(at - 1, 0)], w[min(at + 1, len(w) - 1)], 9)
    return float(1 / max(peaks[at], _peaks(sensitivity(model, law, finer), R).max()))


def command_rates(model: Model, law: Law, loads: Array) -> Array:
    """Return the most that each command changes per period, under a sine of one of these loads."""
    w = angles(model)
    answers = np.abs(sensitivity(model, law, w) - identity(model.m)) * loads
    return (2 * np.sin(w / 2)[:, None] * answers.max(axis=2)).max(axis=0)


def margins(model: Model, law: Law, R: Array) -> Margins:
    """Return all margins of a stable loop."""
    w = angles(model)
    L = 1 / sensitivity(model, law, w).diagonal(axis1=1, axis2=2) - 1
    # The first and the last frequency stand for 0 and π, where L is real.
    ends = L[[0, -1]][np.abs(L[[0, -1]].imag) < 0.01 * np.abs(L[[0, -1]])]
    real = np.r_[_crossings(L.imag, L, w)[0].real, ends.real]
    factors = -1 / real[real < 0]
    unit, at = _crossings(np.abs(L) - 1, L, w)
    lag = np.angle(-unit) % math.tau
    return Margins(
        disk_margin(model, law, R),
        float(factors[factors > 1].min(initial=math.inf)),
        float(factors[factors < 1].max(initial=0.0)),
        math.degrees(np.minimum(lag, math.tau - lag).min(initial=math.pi)),
        float((lag / at).min(initial=math.inf)),
    )


def _plant(model: Model, law: Law, z: Array) -> Array:
    G = model.response(z)
    return G * z[:, None, None] ** -law.delay if law.delay else G


def _fraction(law: Law, z: Array) -> tuple[Array, Array]:
    """Return D and N of D(z)u = N(z)x."""
    (m, n), K, delay = law.gain.shape, law.feedback, law.delay
    end = n + law.stages * (m + n)
    seen = weighted_stages(np.hstack((np.zeros((m, m)), K[:, :end])), law.stages, z)
    own, numerator = seen[..., :m], seen[..., m:]
    if delay:
        flying = K[:, end : end + m * delay].reshape(m, delay, m)
        own = own * z[:, None, None] ** -delay
        own = own + np.tensordot(z[:, None] ** np.arange(-delay, 0), flying, (1, 1))
    if law.integral is not None:
        numerator = numerator + K[:, -m:] @ law.integral / (z[:, None, None] - 1)
    return identity(m) - own, numerator


def _peaks(S: Array, R: Array) -> Array:
    scale = np.sqrt(R.diagonal())
    return spectral_norms(S * (scale[:, None] / scale) - identity(len(R)) / 2)


def _crossings(f: Array, L: Array, w: Array) -> tuple[Array, Array]:
    """Return L and the frequency wherever f changes its sign."""
    k, i = np.nonzero(f[:-1] * f[1:] < 0)
    share = f[k, i] / (f[k, i] - f[k + 1, i])
    return L[k, i] + share * (L[k + 1, i] - L[k, i]), w[k] + share * (w[k + 1] - w[k])
