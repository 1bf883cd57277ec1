"""Tells a push from a new load, and both from a change of plant."""

from collections import deque

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.linalg import Array


class Cusum:
    """A cumulative sum of the misfits of the samples that a model fails to predict."""

    def __init__(self) -> None:
        self.leverage = 0.0
        """That of the last sample."""
        self.stirring = False
        """Whether the last few all moved more than the data did, if only by a sensor's step."""
        self._level, self._in_a_row = 0.0, 0
        self._heat = 0.0
        self._recent: deque[Array] = deque(maxlen=th.BLOCK)
        self._suspects: deque[tuple[Array, float]] = deque(maxlen=12)

    def is_outlier(self, model: Model, z: Array, allowance: float) -> bool:
        """Judge the next sample, which may have `allowance` times the usual misfit."""
        self.leverage, misfit = model.judge(z)
        bar = model.outlier_bar * (1 + self.leverage)
        strange, misfit = misfit / bar, misfit / allowance
        surprise = misfit / bar
        self._recent.append(z)
        self._heat += (min(misfit, model.outlier_bar) - self._heat) / th.FEW_SAMPLES
        if not surprise <= th.USUAL:
            if model.nearly_explains(z):
                strange = surprise = 0.0
            else:
                self._suspects.append((z, bar))
                surprise = surprise if surprise < 1 else 1.0
        self._level = max(0.0, self._level + surprise - th.USUAL)
        self._in_a_row = 0 if strange <= th.USUAL else self._in_a_row + 1
        self.stirring = self._in_a_row >= th.IN_A_ROW and not strange < 1
        return surprise == 1

    def alarmed(self, model: Model) -> bool:
        """Tell whether the misfits are too many for kicks."""
        return self._level > (th.ALARM_WITH_HISTORY if model.order else th.ALARM)

    def fits_poorly(self, model: Model) -> bool:
        """Tell whether the last few samples fit clearly worse than the data did."""
        return self._heat >= model.n + th.LOAD_STEP**2

    def calm(self) -> None:
        """Note that the misfits have been explained."""
        self._level = self._heat = 0.0
        self._recent.clear()

    def share_a_load(self, model: Model) -> bool:
        """Tell whether one constant would explain the recent misfits."""
        rows, bars = map(np.array, zip(*self._suspects, strict=True))
        residuals = model.whiten(rows)[1]
        rest = residuals - np.median(residuals, axis=0)
        return bool(np.quantile((rest**2).sum(axis=1) / bars, 0.75) < th.USUAL)

    def load_has_stepped(self, model: Model) -> bool:
        """Tell whether the last samples all miss by one constant, though each may pass alone.

        A model with history would otherwise learn to predict the step, and unlearn its inputs.
        """
        if not self.fits_poorly(model) or len(self._recent) < th.BLOCK:
            return False
        residuals = model.whiten(np.array(self._recent))[1]
        step = np.median(residuals, axis=0)
        rest = np.mean(np.sum((residuals - step) ** 2, axis=1))
        return bool(step @ step > max(th.LOAD_STEP**2, th.LOAD_STEP * rest))

    def input_gain(self, model: Model) -> float:
        """Return the factor by which the input gain has changed, if that explains the errors."""
        if self._heat < model.outlier_bar / 2 or len(self._recent) < th.FEW_SAMPLES:
            return 1.0
        rows = np.array(self._recent)
        return max(_input_gain(model, rows[-count:]) for count in (len(rows), th.FEW_SAMPLES))


def _input_gain(model: Model, rows: Array) -> float:
    # Take out the worst sample and a straight line, which stand for a tap and for a load.
    kept = np.argsort(np.sum(model.whiten(rows)[1] ** 2, axis=1))[:-1]
    rows, time = rows[kept], kept - kept.mean()
    rows = rows - rows.mean(axis=0) - np.outer(time, time @ rows / (time @ time))
    commands, entries = np.zeros_like(rows), 1 + model.commands.ravel()
    commands[:, entries] = rows[:, entries]
    misfit, effect = model.whiten(rows)[1].ravel(), -model.whiten(commands)[1].ravel()
    excess = effect @ misfit / (effect @ effect + model.outlier_bar / 4)
    rest = misfit - excess * effect
    return float(1 + excess) if rest @ rest < th.TOO_MANY * (misfit @ misfit) else 1.0


def unreached(data: Data, coarse: Array) -> int | None:
    """Return a state whose motion nothing explains, while that of another is explained well.

    It neither settles by itself nor follows an input, or a state that does.
    """
    model, n, T = Model(data), data.n, data.factor[1:]
    steps = T[:, -n:] - T[:, 1 + model.m : 1 + model.m + n]
    sizes = np.linalg.norm(steps, axis=0)
    if model.singular or not model.knows_noise or n < 2:
        return None
    Q, R = np.linalg.qr(steps / (sizes + 1e-300))
    _, explained, (*_, direction) = np.linalg.svd(Q[:-n])
    if not explained[-1] ** 2 < th.UNEXPLAINED < 1 - th.UNEXPLAINED < explained[0] ** 2:
        return None
    # Sensor noise hides the motion of a state that is reached, and shows in its residuals.
    hidden = coarse | (data.echo < -th.UNEXPLAINED)
    weights, shares = np.abs(np.linalg.lstsq(R, direction, rcond=None)[0]), (direction @ R) ** 2
    involved = np.maximum(weights / weights.max(), shares) > th.UNEXPLAINED
    return None if hidden[involved].any() else int(weights.argmax())
