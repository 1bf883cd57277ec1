"""Notices a delay other than the stated one, which would bias the model beyond its margin."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pfdeepo_ros.core.data import Data
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.model import Model

_FURTHER = 4  # periods beyond the stated delay that are tried


class DelayWatch:
    """Fits windows of consecutive samples with their commands shifted, until one shift wins."""

    def __init__(self, n: int, m: int, stated: int, window: int) -> None:
        self.best = self._stated = stated
        """The stated delay, unless another fits clearly better."""
        self.decided = False
        """Whether a window was clear, after which there is nothing to watch."""
        self._empty, self._window = Data.empty(n, m), window
        # Sensor noise alone lets an older command explain up to half of a variance per input.
        self._clearly = math.log(2) * (m + 1) / 2
        self._rows: list[Array] = []
        self._good: list[bool] = []

    def add(self, rows: Array, good: list[bool]) -> None:
        """Take in samples z in their order, and whether each is free of kicks."""
        if self.decided:
            return
        self._rows.extend(rows)
        self._good.extend(good)
        if len(self._rows) >= self._window:
            self._decide(np.array(self._rows), np.array(self._good))
            self._rows, self._good = [], []

    def _decide(self, rows: Array, good: Array) -> None:
        n, m, stated = self._empty.n, self._empty.m, self._stated
        delays = range(max(0, stated - _FURTHER), stated + _FURTHER + 1)
        linked = (rows[1:, -2 * n : -n] == rows[:-1, -n:]).all(axis=1)
        k = _FURTHER + np.flatnonzero(sliding_window_view(linked, len(delays) - 1).all(axis=1))
        k = k[good[k]]
        # Samples are good by the stated delay's model, so a thinned window would side with it.
        if len(k) < 3 * (n + m) + 4 or good.mean() < 0.85:
            return
        misfit = {}
        for delay in delays:
            shifted = rows[k]
            shifted[:, 1 : 1 + m] = rows[k + stated - delay, 1 : 1 + m]
            model = Model(self._empty.plus(shifted))
            if model.singular and delay == stated:
                return
            misfit[delay] = np.log(np.abs(model.S_root.diagonal())).sum()
        best = min(misfit, key=misfit.__getitem__)
        ours = misfit.pop(stated)
        if abs(ours - min(misfit.values())) > self._clearly:
            self.best, self.decided = best, True
