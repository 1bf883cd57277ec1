"""Integral action for a law that was designed without it.

The bias b on the command moves the error e = x − setpoint by H(z)b, with H n×m. The integrator is

    b⁺ = b − ωH(1)†e,

where † is the left inverse weighted by Q. So it acts only on errors that a command can remove, and
each of them decays at the rate ω per period, well below the bandwidth of H.
"""

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.design.margins import aim, angles, bias_response, disk_margin
from pfdeepo_ros.core.design.sliding import integral_rate
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array, spectral_norms
from pfdeepo_ros.core.settings import Settings


def left_inverse(H: Array, s: Settings) -> Array:
    """Return H† (m×n) for H (n×m): u = H†e minimises (e − Hu)ᵀQ(e − Hu)."""
    unit, root = np.sqrt(s.r.diagonal()), np.linalg.cholesky(s.q).T
    return np.linalg.pinv(root @ H / unit, rcond=th.REACHABLE) @ root / unit[:, None]


def with_integral(model: Model, law: Law, s: Settings) -> Law:
    """Return the law with integral action, if the settings ask for it and the loop is stable."""
    if not s.has_integral or (Sigma := Loop.close(model, law).covariance()) is None:
        return law
    w, unit = angles(model), np.sqrt(s.r.diagonal())
    H = bias_response(model, law, w)
    inverse = left_inverse(H[0].real, s)
    departure = spectral_norms(unit[:, None] * (inverse @ (H - H[0])) / unit)
    # By the small-gain theorem, a rate below ω / departure at each frequency is stable.
    rate = th.INTEGRAL_SHARE * np.min(w / (departure + 1e-300), initial=1.0)
    noise = np.sqrt(np.abs(Sigma.diagonal()[: model.n]))
    # Joints that slide bear more, as far as the margin allows while they stick.
    faster = integral_rate(model, law, s)
    for bolder in (faster, (faster * rate) ** 0.5) if faster > rate else ():
        one = law.integrating(-bolder * inverse, th.DEADBAND * noise)
        stable = Loop.close(model, one).covariance() is not None
        if stable and disk_margin(model, one, s.r) >= max(aim(model, s), th.DISK_MARGIN):
            return one
    return law.integrating(-rate * inverse, th.DEADBAND * noise)


def load_error(model: Model, law: Law, s: Settings) -> float:
    """Return Σ eᵀQe after a step in the load on each input. It is infinite without an integral."""
    loop = Loop.close(model, law)
    if law.integral is None or (P := loop.value(s.q, 0 * s.r)) is None:
        return np.inf
    n, m = model.n, model.m
    stage = np.eye(m + n, m)
    start = np.vstack((np.zeros((n, m)), *[stage] * loop.stages, *[np.eye(m)] * (law.delay + 1)))
    return float(np.trace(start.T @ P @ start @ np.linalg.inv(s.r)))
