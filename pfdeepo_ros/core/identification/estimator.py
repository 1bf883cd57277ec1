"""Which samples enter the data, and when the data must go."""

from collections import deque
from dataclasses import replace

import numpy as np

from pfdeepo_ros.core.identification.audit import Audit
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.identification.screening import screen
from pfdeepo_ros.core.linalg import HUGE, Array, norm

# Surprise is a sample's misfit as a share of the outlier bar: about 0.07 for a good sample,
# and capped at 1. Suspicion sums what exceeds _USUAL, so twelve outliers in a row, or a longer
# stretch of poor fits, raise the alarm.
_USUAL = 0.25
_ALARM = 8.9
_BATCH = 4096


class Estimator:
    """Keeps the data and the model fitted to them. With the safeguard, it keeps them clean."""

    def __init__(self, data: Data, safeguard: bool, delay: int) -> None:
        self._safeguard = safeguard
        self._probation = 5 * (data.n + data.m) + 10
        self.audit = Audit(delay, self._probation)
        self._suspects: deque[tuple[Array, float]] = deque(maxlen=12)
        self.rejected = 0
        self.changes = 0
        self._start(data)

    def _start(self, data: Data) -> None:
        self.data = data
        self.model = Model(data)
        self._suspicion = 0.0
        self._suspects.clear()
        # The first samples meet no model that could judge them. They are kept aside, and
        # screened together once there are enough.
        self._trusted = replace(data)
        self._unjudged: list[Array] | None = None
        if self._safeguard and data.count < self._probation:
            self._unjudged = []

    def add_batch(self, rows: Array) -> None:
        """Take in samples that need not be consecutive."""
        usable = np.abs(rows).max(axis=1, initial=0) <= HUGE
        self.rejected += int((~usable).sum())
        rows = rows[usable]
        for batch in np.array_split(rows, max(1, len(rows) // _BATCH)):
            if self._safeguard and self._unjudged is None:
                self._add_screened(batch)
            else:
                self._add_unjudged(batch)
        self.model = Model(self.data)

    def observe(self, z: Array, forgetting: float, restart_load: bool) -> bool:
        """Take in the next sample of a running loop, and return False if it is an outlier."""
        if not norm(z) <= HUGE:
            self.rejected += 1
            return False
        judging = self._safeguard and self._unjudged is None and self.model.knows_noise
        surprise = self._surprise(z) if judging else 0.0
        self._suspicion = max(0.0, self._suspicion + surprise - _USUAL)
        if judging and not self.audit.done:
            self.audit.add(z[None], [surprise < 1], self.data)
        if self._suspicion > _ALARM:
            if not self._suspects_share_a_load():
                self.rejected += 1
                self.changes += 1
                old = self.data  # the sensors are still the same
                self._start(replace(Data.empty(old.n, old.m), echo=old.echo, pairs=old.pairs))
                return False
            self._suspicion, restart_load = 0.0, True
        elif surprise == 1:
            self.rejected += 1
            return False

        if forgetting < 1:
            self.data.fade(forgetting)
        if judging and restart_load:
            self.data.restart_load(z)
        else:
            self._add_unjudged(z[None])
        self.model = Model(self.data)
        return True

    def _surprise(self, z: Array) -> float:
        leverage, misfit = self.model.judge(z)
        bar = self.model.outlier_bar * (1 + leverage)
        surprise = misfit / bar
        if surprise <= _USUAL:
            return surprise
        if self.model.nearly_explains(z):
            return 0.0
        self._suspects.append((self.model.whiten(z)[1], bar))
        return surprise if surprise < 1 else 1.0

    def _suspects_share_a_load(self) -> bool:
        """Tell whether one constant would explain the recent misfits."""
        residuals, bars = map(np.array, zip(*self._suspects, strict=True))
        rest = residuals - np.median(residuals, axis=0)
        return bool(np.quantile((rest**2).sum(axis=1) / bars, 0.75) < _USUAL)

    def _add_unjudged(self, rows: Array) -> None:
        self.data.add(rows)
        if self._unjudged is not None:
            self._unjudged.extend(rows)
            if self._trusted.count + len(self._unjudged) >= self._probation:
                rows, self._unjudged = np.array(self._unjudged), None
                self.data = self._trusted
                self._add_screened(rows)

    def _add_screened(self, rows: Array) -> None:
        keep = screen(self.data, rows)
        self.rejected += int((~keep).sum())
        self.data.add(rows[keep])
        if not self.audit.done:
            self.audit.add(rows, keep.tolist(), self.data)
