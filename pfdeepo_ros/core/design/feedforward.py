"""The feedforward p for a moving setpoint r, whose future is unknown.

Under u = Kξ + p the state is x = T(z)p, with T n×m. The feedforward is p = N(z)Hr. H (m×n) is a
left inverse of T(1), so a constant r is held. N (m×m) is a filter with N(1) = I that makes x follow
a moving r. An exact inverse of T would not be causal and, on a cart-pole, not stable. So N is
fitted by least squares within the loop's bandwidth, with a penalty on the noise that it passes.
"""

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.integral import left_inverse
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array, identity
from pfdeepo_ros.core.runtime.reference import Plan
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.stages import responses

_ANGLES = np.geomspace(1e-4, np.pi, 60)
_ALL_ANGLES = (np.arange(256) + 0.5) * np.pi / 256
_ROUNDS = 12
_PRICES = 10.0 ** np.arange(1, -11, -0.5)


def plan(model: Model, law: Law, s: Settings) -> Plan | None:
    """Return the feedforward, or None if the model finds the loop unstable."""
    law = law.integrating(None)
    loop, (n, m) = Loop.close(model, law), (model.n, model.m)
    if model.singular or loop.value(s.q, s.r) is None:
        return None
    pushed = np.linalg.solve(identity(len(loop.A)) - loop.F, loop.B)
    H, (on_u, on_x) = left_inverse(pushed[:n], s), law.at_rest
    hold = (loop.K @ pushed + identity(m)) @ H
    # The runtime measures ξ from the setpoint and its holding command, so subtract their effect.
    static = H - (identity(m) - on_u) @ hold + on_x

    # From here on, each input is scaled by the square root of its weight in R.
    unit, z = np.sqrt(s.r.diagonal()), np.exp(1j * _ANGLES)
    moved = np.array([np.linalg.solve(at * identity(len(loop.A)) - loop.F, loop.B) for at in z])
    push = unit[:, None] * H
    filters, gains = _fit(moved / unit, loop.K, pushed[:n] / unit, push, s)
    filters = (filters.reshape(len(gains), m, -1, m) @ push).reshape(len(gains), m, -1)
    return Plan(hold - s.feedforward_gain, static, push, filters / unit[:, None], gains)


def _fit(moved: Array, K: Array, T1: Array, H: Array, s: Settings) -> tuple[Array, Array]:
    """Return the coefficients of several N on wₖ − w₀, and their gains on white noise."""
    (n, m), count = T1.shape, len(th.POLES)
    unit, root = np.sqrt(s.r.diagonal()), np.linalg.cholesky(s.q).T
    T, followed = moved[:, :n], root @ T1 @ H
    # A small weight on the other states and on the command keeps them bounded.
    commands = unit[:, None] * (K @ moved) + identity(m)
    trace = np.sqrt(th.TRACKING_EFFORT) * np.concatenate((root @ (T - T1), commands), axis=1)
    outputs = np.concatenate((followed @ T, trace), axis=1)
    wanted = np.vstack((followed @ T1, np.zeros((n + m, m))))
    size = np.linalg.norm(wanted) + 1e-300

    lagging = np.linalg.norm(followed @ (T - T1), axis=(1, 2)) > size
    bandwidth = _ANGLES[lagging.argmax()] if lagging.any() else 1.0
    band = min(
        th.BEYOND_BAND * bandwidth, max(bandwidth, 2 * np.pi * th.FASTEST_REFERENCE / s.rate)
    )
    weights = 1 / (1 + (_ANGLES / bandwidth) ** th.ROLL_OFF) * m / size**2
    basis = responses(count, np.exp(1j * _ANGLES))[:, 1:] - 1
    adjoint = outputs.conj().transpose(0, 2, 1)
    white = responses(count, np.exp(1j * _ALL_ANGLES))[:, 1:] - 1
    noise = np.kron((white.conj().T @ white).real / len(white), identity(m))
    direct = np.kron(white.real.mean(axis=0)[:, None], identity(m))
    pairs = np.einsum("fj,fk->jkf", basis.conj(), basis)

    # A better fit at low frequencies costs accuracy at high ones. Reweight where it is too poor.
    for _ in range(_ROUNDS):
        gram = np.tensordot(weights * pairs, adjoint @ outputs, 1).real.transpose(0, 2, 1, 3)
        gram = gram.reshape(count * m, -1)
        pull = np.tensordot(weights * basis.conj().T, adjoint @ (wanted - outputs), 1)
        pull = pull.real.reshape(-1, m)
        N = np.linalg.solve(gram + _PRICES[-1] * noise, pull).reshape(count, m, m)
        errors = outputs @ (identity(m) + np.tensordot(basis, N, 1)) - wanted
        excess = np.linalg.norm(errors[:, :n], axis=(1, 2)) / (th.WORST_TRACKING * size)
        if not (beyond := (excess > 1) & (band > _ANGLES)).any():
            break
        weights = np.where(beyond, weights * 4 * np.minimum(excess, 10) ** 2, weights)

    bank: list[tuple[Array, float]] = [(np.zeros((m, count * m)), 1.0)]
    for price in _PRICES:
        N = np.linalg.solve(gram + price * noise, pull - price * direct)
        gain = np.sqrt(1 + (2 * np.vdot(direct, N) + np.vdot(N, noise @ N)) / m)
        entry = N.reshape(count, m, m).transpose(1, 0, 2).reshape(m, -1), float(gain)
        if gain <= th.QUIETER:
            bank = [entry]
        elif th.FILTER_STEP * bank[-1][1] <= gain <= th.LOUDEST:
            bank.append(entry)
    filters, gains = map(np.array, zip(*bank, strict=True))
    return filters, gains
