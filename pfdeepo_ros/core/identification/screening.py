"""Finding the kicks and glitches in a batch of samples, when no model exists to judge them."""

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.identification import quantisation
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.linalg import Array

_CORE_SHARE = 0.75
_CORE_ROUNDS = 3
_ROUNDS = 8


def screen(trusted: Data, rows: Array) -> Array:
    """Return a mask of the rows that agree with each other and with the trusted data.

    Outliers hide behind one another in a fit to everything. So the fit starts from the least
    unusual three quarters, and then admits each row that a fit without it would predict.
    """
    n, m = trusted.n, trusted.m
    keep = np.ones(len(rows), dtype=bool)
    jumped = quantisation.jumps(rows[:, -n:] - rows[:, 1 + m : 1 + m + n])
    if not jumped.any():
        return keep
    by_state = jumped.T[jumped.any(axis=0)]
    coarseness = quantisation.allowances(jumped, jumped.sum(axis=0), len(rows))

    for _ in range(_CORE_ROUNDS):
        model = Model(trusted.plus(rows[keep]))
        leverage, misfit = _judge(model, rows)
        distance = np.nan_to_num(leverage + misfit / max(model.dof, 1.0), nan=np.inf)
        # That share of each state's jumps stays, or a coarse sensor would seem to have no noise.
        bars = np.array([np.sort(distance[one])[int(_CORE_SHARE * one.sum())] for one in by_state])
        keep = distance <= np.where(by_state, bars[:, None], bars.min()).max(axis=0)

    for _ in range(_ROUNDS):
        model = Model(trusted.plus(rows[keep]))
        if not model.knows_noise:
            return np.ones_like(keep)
        leverage, misfit = _judge(model, rows)
        # A row inside the fit has pulled the model towards itself and has inflated S.
        allowance = np.where(keep, 1 - leverage - misfit / model.dof, 1 + leverage)
        agrees = misfit <= model.outlier_bar * coarseness * np.maximum(allowance, 1e-9)
        agrees[~agrees] = model.nearly_explains(rows[~agrees])
        if np.array_equal(agrees, keep):
            break
        keep = agrees
    return keep


def explains(model: Model, rows: Array) -> Array:
    """Tell for each row whether the model predicts it."""
    leverage, misfit = _judge(model, rows)
    return misfit <= model.outlier_bar * (1 + leverage)


def screen_history(trusted: Data, order: int, rows: Array) -> Array:
    """Return the mask for consecutive rows with all stages, as a model of this order sees them.

    A model that has met only sensor noise doubts what follows a kick. If the state alone explains
    those rows, they stay: they teach it that such a jump is real.
    """
    keep = screen(trusted.leading(order), rows[:, trusted.columns(order)])
    if order and not keep.all():
        plain = rows[:, trusted.columns(0)]
        explained, kick = explains(Model(trusted.leading(0).plus(plain[keep])), plain), -th.WAKE - 1
        for k in np.flatnonzero(~keep).tolist():
            if k - kick > th.WAKE:
                kick = k
            else:
                keep[k] = explained[k]
    return keep


def _judge(model: Model, rows: Array) -> tuple[Array, Array]:
    d, e = model.whiten(rows)
    return np.einsum("ij,ij->i", d, d), np.einsum("ij,ij->i", e, e)
