"""What the history of the samples reveals: hidden states, a delay, and sensor noise."""

import math

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.linalg import Array, triangular


def scores(deep: Data, plain: Model) -> tuple[Array, bool]:
    """Return, for 0, 1, … stages, the evidence beyond BIC's price that they predict better than 0.

    Orders for which the samples are too few are left out. The flag says whether any order does
    better than chance would, though it may not be worth its price yet.
    `plain` is the fit with no history.
    """
    n, width = deep.n, deep.m + deep.n
    if plain.singular or np.all(
        np.linalg.norm(plain.S_root, axis=1) < th.NEGLIGIBLE * plain.motion
    ):
        return np.zeros(1), plain.singular
    spare = deep.count - deep.loads
    sizes = [
        k for k in range(width, len(deep.retired) + 1, width) if spare - k >= max(n + 5, k / 2)
    ]
    found, first, hint = [0.0], 0.0, False
    if len(sizes) < 2:
        return np.array(found), hint
    T = deep.leading(len(sizes) - 1).ridged().factor
    floor = np.diag(th.PRECISION * np.linalg.norm(T[1:, -n:], axis=0) + 1e-100)
    for order, k in enumerate(sizes):
        root, dof = triangular(np.concatenate((T[1 + k :, -n:], floor))), spare - k
        log_det = 2 * np.log(np.abs(root.diagonal())).sum()
        if not order:
            first = log_det
            continue
        extra, gained = order * width, first - log_det
        chi2 = (dof + (extra - n - 1) / 2) * gained  # Bartlett's form, which holds for few samples
        worth = gained / n - math.log(1 + extra / dof) > th.ORDER_WORTH
        hint |= chi2 > n * extra + th.CERTAIN * math.sqrt(2 * n * extra)
        price = n * extra * math.log(deep.count) + th.ORDER_HURDLE
        found.append(chi2 - price if worth else -math.inf)
    return np.array(found), bool(hint)


def echo(deep: Data, plain: Model) -> Array:
    """Return the correlation of each state's successive residuals under the fit with no history."""
    n, width, T = deep.n, deep.m + deep.n, deep.factor[1:]
    theta = plain.theta[:, 1:]
    now, before = T[:, 1 : 1 + width], T[:, 1 + width : 1 + 2 * width]
    second, first = T[:, -n:] - now @ theta.T, now[:, deep.m :] - before @ theta.T
    return 2 * (first * second).sum(axis=0) / ((first**2 + second**2).sum(axis=0) + 1e-300)


def best_shift(deep: Data, rows: Array, kept: Array, earliest: int) -> int | None:
    """Return how many periods older the command is that really acts, or None if none stands out.

    `rows` are samples in their order. Commands up to `earliest` periods newer are tried too.
    """
    n, m = deep.n, deep.m
    follows = np.r_[(rows[1:, 1 + m : 1 + m + n] == rows[:-1, -n:]).all(axis=1), False]
    k = np.flatnonzero(kept)
    for ahead in range(earliest):
        k = k[follows[k + ahead]]
    if len(k) < 3 * (n + m) + 4:
        return None
    z, misfit = rows[k][:, deep.columns(0)], {}
    for shift in range(-earliest, min(th.DELAYS, deep.order) + 1):
        start = 1 + max(shift, 0) * (m + n)
        z[:, 1 : 1 + m] = rows[k - min(shift, 0), start : start + m]
        model = Model(Data.empty(n, m).plus(z))
        if model.singular and not shift:
            return None
        misfit[shift] = np.log(np.abs(model.S_root.diagonal())).sum()
    best = min(misfit, key=misfit.__getitem__)
    ours = misfit.pop(0)
    # Sensor noise alone lets an older command explain up to half of a variance per input.
    clear = abs(ours - min(misfit.values(), default=math.inf)) > math.log(2) * (m + 1) / 2
    return best if clear else None
