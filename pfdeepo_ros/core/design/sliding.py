"""What a law does once the joints slide, where the model owes its damping to dry friction.

A joint that is shaken at rest turns round all the time, so that its friction passes for viscous
damping, often ten times the true one. In a move that damping is gone. The optimal law, which
counts on it, then rings, and an integral that was paced for it is needlessly slow. So both are
set for a free inertia J under the law's stiffness P.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.margins import law_response
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array, identity
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.signals import Signals

_ANGLES = np.r_[0.01, np.geomspace(0.1, 1, 8)]
"""In radians per period: one below any loop's bandwidth, and those at which inertia shows."""


class _Joints(NamedTuple):
    """Each joint as J·q̈ + (d + D)·q̇ + P·q = 0, while the others stand."""

    J: Array
    d: Array
    D: Array
    P: Array
    sign: Array
    """−1 where a command acts against its joint's direction."""

    @classmethod
    def of(cls, model: Model, law: Law, s: Settings) -> "_Joints | None":
        """Return None unless these are named joints under efforts."""
        signals = Signals.of(s)
        if not (signals.governed and s.safeguard) or signals.servo.any():
            return None
        z, w = np.exp(1j * _ANGLES), _ANGLES * s.rate
        G = model.response(z)
        stiffness = np.linalg.pinv(G[:, signals.positions])
        ours = -(law_response(law, z[:1])[0] @ G[0] @ stiffness[0]).diagonal()
        theirs, sign = stiffness.diagonal(axis1=1, axis2=2), np.sign(ours.real)
        J = (np.abs(theirs[1:]) / w[1:, None] ** 2).min(axis=0)
        return cls(J, sign * theirs[0].imag / w[0], sign * ours.imag / w[0], abs(ours.real), sign)


def damped(model: Model, law: Law, s: Settings) -> Law:
    """Raise D to 2ζ√(PJ), by no more than the d that may be lost. The law has no integral."""
    if (joints := _Joints.of(model, law, s)) is None:
        return law
    (J, d, D, P, sign), signals, (m, n) = joints, Signals.of(s), law.gain.shape
    extra = sign * np.maximum(np.minimum(2 * th.SLIDING_DAMPING * np.sqrt(P * J) - D, d), 0)
    speeds = np.zeros(law.feedback.shape)
    for j, (q, v) in enumerate(zip(signals.positions, signals.velocities, strict=True)):
        if v >= 0:
            speeds[j, v] = 1.0
        elif law.stages:
            speeds[j, [q, n + m + q]] = s.rate, -s.rate
    # A law that reads its own commands would otherwise pass on only a part of it.
    K = law.feedback - (identity(m) - law.at_rest[0]) @ (extra[:, None] * speeds)
    return replace(law, gain=K[:, :n], feedback=K)


def integral_rate(model: Model, law: Law, s: Settings) -> float:
    """Return the rate per period that the slowest joint bears in a move, or 0 if none applies."""
    if (joints := _Joints.of(model, law, s)) is None:
        return 0.0
    J, _, D, P, _ = joints
    # The loop is stable below D/J, and it overshoots beyond P/D.
    rates = np.minimum(D / (J + 1e-300), P / (np.abs(D) + 1e-300))
    return th.SLIDING_INTEGRAL * float(rates.min()) / s.rate
