"""Checks of what the fit assumes: that the delay is right, and that the noise is white.

Where either fails, the model is biased, and more data make it surer but no better. Both belong to
the robot and not to the moment, so they are checked on the first data and then left alone.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.linalg import Array

_FURTHER = 4  # periods to either side of the stated delay that are tried
_PAIRS = 300  # of successive residuals: their correlation is then known to ±0.06


class Audit:
    """Examines windows of consecutive samples."""

    def __init__(self, stated_delay: int, window: int) -> None:
        self.best_delay = self._stated = stated_delay
        """The stated delay, unless another fits clearly better."""
        self.done = False
        self._delay_is_known = False
        self._window = window
        self._rows: list[Array] = []
        self._good: list[bool] = []
        self._pool: list[Array] | None = []

    def add(self, rows: Array, good: list[bool], data: Data) -> None:
        """Take in samples z in their order, and whether each is free of kicks.

        What is found of the noise is noted in `data`.
        """
        self._rows.append(rows)
        self._good += good
        if len(self._good) < self._window:
            return
        rows, kept = np.concatenate(self._rows), np.array(self._good)
        self._rows, self._good = [], []
        linked = (rows[1:, -2 * data.n : -data.n] == rows[:-1, -data.n :]).all(axis=1)
        if data.pairs < _PAIRS:
            _correlate(rows, np.flatnonzero(linked & kept[1:] & kept[:-1]), data)
        # Samples are good by the stated delay's model, so a thinned window would side with it.
        if not self._delay_is_known and kept.mean() >= 0.85:
            self._compare_delays(rows, linked, kept, Data.empty(data.n, data.m))
        self.done = self._delay_is_known and data.pairs >= _PAIRS

    def _compare_delays(self, rows: Array, linked: Array, good: Array, empty: Data) -> None:
        n, m, stated = empty.n, empty.m, self._stated
        delays = range(max(0, stated - _FURTHER), stated + _FURTHER + 1)
        k = _FURTHER + np.flatnonzero(sliding_window_view(linked, len(delays) - 1).all(axis=1))
        if not len(k := k[good[k]]):
            return
        paired = np.repeat(rows[k, None], len(delays), axis=1)  # sample, delay, z
        paired[..., 1 : 1 + m] = rows[k[:, None] + stated - np.array(delays), 1 : 1 + m]
        # Lost messages leave few unbroken runs in a window, so the first ones are pooled.
        if self._pool is not None:
            self._pool.append(paired)
            paired = np.concatenate(self._pool)
        if len(paired) < 3 * (n + m) + 4:
            return
        self._pool, misfit = None, {}
        for i, delay in enumerate(delays):
            model = Model(empty.plus(paired[:, i]))
            if model.singular and delay == stated:
                return
            misfit[delay] = np.log(np.abs(model.S_root.diagonal())).sum()
        best = min(misfit, key=misfit.__getitem__)
        ours = misfit.pop(stated)
        # Sensor noise alone lets an older command explain up to half of a variance per input.
        if abs(ours - min(misfit.values())) > math.log(2) * (m + 1) / 2:
            self.best_delay, self._delay_is_known = best, True


def _correlate(rows: Array, k: Array, data: Data) -> None:
    """Add the correlation of the residuals of rows k and k + 1 to the data's."""
    if len(k) >= 5:
        e = Model(data).residual(rows)
        first, second = e[k], e[k + 1]
        found = 2 * (first * second).sum(axis=0) / (first * first + second * second).sum(axis=0)
        found[~np.isfinite(found)] = 0.0  # no noise at all, or an overflow
        total = data.pairs + len(k)
        data.echo = (data.pairs * data.echo + len(k) * found) / total
        data.pairs = total
