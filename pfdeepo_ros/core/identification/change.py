"""Telling a kick from a new load, and both from a plant that has changed."""

from collections import deque
from itertools import islice

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.linalg import Array


class Suspicion:
    """Keeps count of the samples that a model fails to predict."""

    def __init__(self) -> None:
        self.leverage = 0.0
        """That of the last sample."""
        self._level, self.in_a_row = 0.0, 0
        self._suspects: deque[tuple[Array, float]] = deque(maxlen=12)

    def is_outlier(self, model: Model, z: Array) -> bool:
        """Judge the next sample."""
        self.leverage, misfit = model.judge(z)
        bar = model.outlier_bar * (1 + self.leverage)
        surprise = misfit / bar
        if not surprise <= th.USUAL:
            if model.nearly_explains(z):
                surprise = 0.0
            else:
                self._suspects.append((z, bar))
                surprise = surprise if surprise < 1 else 1.0
        self._level = max(0.0, self._level + surprise - th.USUAL)
        self.in_a_row = self.in_a_row + 1 if surprise > th.USUAL else 0
        return surprise == 1

    def alarmed(self, model: Model) -> bool:
        """Tell whether the misfits are too many for kicks."""
        return self._level > (th.ALARM_WITH_HISTORY if model.order else th.ALARM)

    def calm(self) -> None:
        """Note that the misfits have been explained."""
        self._level = 0.0

    def share_a_load(self, model: Model) -> bool:
        """Tell whether one constant would explain the recent misfits."""
        rows, bars = map(np.array, zip(*self._suspects, strict=True))
        residuals = model.whiten(rows)[1]
        rest = residuals - np.median(residuals, axis=0)
        return bool(np.quantile((rest**2).sum(axis=1) / bars, 0.75) < th.USUAL)

    def strength(self, model: Model) -> Array | None:
        """Return how many times as hard each input acts, if that explains the latest misfits."""
        count = min(self.in_a_row, len(self._suspects))
        if count < th.STRENGTH_SAMPLES:
            return None
        rows = np.array([z for z, _ in islice(reversed(self._suspects), count)])
        rows = rows - rows.mean(axis=0)  # a load is no change of strength
        misfit, effects = model.whiten(rows)[1].ravel(), []
        for entries in 1 + model.commands.T:
            alone = np.zeros_like(rows)
            alone[:, entries] = rows[:, entries]
            effects.append(-model.whiten(alone)[1].ravel())
        H = np.column_stack(effects)
        if len(misfit) - model.n < model.m + 3 or not np.isfinite(H.T @ H + misfit @ misfit).all():
            return None
        # An input that has hardly acted is taken to be as before.
        gram = H.T @ H + model.outlier_bar * np.eye(model.m)
        excess = np.linalg.lstsq(gram, H.T @ misfit, rcond=None)[0]
        rest = misfit - H @ excess
        return 1 + excess if rest @ rest < (1 - th.STRENGTH_SHARE) * (misfit @ misfit) else None
