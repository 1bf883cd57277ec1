"""The part of a log that is kept in memory, to test models on after the log has been read."""

from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.identification.screening import explains
from pfdeepo_ros.core.identification.survey import Thread
from pfdeepo_ros.core.linalg import HUGE, Array
from pfdeepo_ros.data.logs.transitions import Batch

_STRETCH = 1500
_STRETCHES = 16


class Samples(NamedTuple):
    """Transitions in their order, one per row."""

    times: Array
    z: Array
    """[1; u; x; w₁; …; x⁺], with all stages."""
    complete: Array
    """Whether the row has a full history, with no gap in it."""
    kept: Array
    """Whether the fitted model accepts the row, which is otherwise an outlier."""
    run: Array
    """Consecutive rows with no gap between them share this number."""
    empty: Data

    @property
    def inputs(self) -> Array:
        """The u of each row."""
        return self.z[:, 1 : 1 + self.empty.m]

    @property
    def states(self) -> Array:
        """The x of each row."""
        return self.z[:, 1 + self.empty.m :][:, : self.empty.n]

    def older(self, rows: Array, shift: Array) -> Array:
        """Return the rows `shift` periods before these, stopping at any gap."""
        run = self.run[rows]
        first, after = np.searchsorted(self.run, run), np.searchsorted(self.run, run, "right")
        return np.clip(rows - shift, first, after - 1)

    def shifted(self, shift: int) -> Batch:
        """Return the transitions with each command acting `shift` periods later."""
        k = np.arange(len(self.z))
        k = k[self.older(k, shift) == k - shift]
        return Batch(
            self.times[k], self.states[k], self.inputs[k - shift], self.z[k, -self.empty.n :]
        )

    def usable(self, order: int) -> Array:
        """Return which rows have enough history for a model of this order."""
        return self.complete if order else np.ones_like(self.complete)

    def columns(self, order: int) -> Array:
        """Return z as a model of this order reads it."""
        return self.z[:, self.empty.columns(order)]

    def data(self, order: int, rows: Array) -> Data:
        """Return the data of some rows."""
        return self.empty.leading(order).plus(self.z[rows][:, self.empty.columns(order)])


class Excerpt:
    """Keeps all of a short log, and the most excited stretch from each part of a long log."""

    def __init__(self, n: int, m: int) -> None:
        self._stretches: list[Array] = []
        self._open = np.empty((0, 1 + n + m + n))
        self._stride, self._seen, self._n, self._m = 1, 0, n, m

    def add(self, batch: Batch) -> None:
        """Take in the next batch."""
        rows = np.column_stack(batch)
        rows = rows[np.abs(rows[:, 1:]).max(axis=1) <= HUGE]
        rows = np.vstack((self._open, rows))
        *whole, self._open = np.split(rows, range(_STRETCH, len(rows), _STRETCH))
        for stretch in whole:
            choices = [self._stretches.pop()] if self._seen % self._stride else []
            self._stretches.append(max([*choices, stretch], key=self._excitation).copy())
            self._seen += 1
            if self._seen == _STRETCHES * self._stride:
                pairs = zip(self._stretches[::2], self._stretches[1::2], strict=True)
                self._stretches = [max(pair, key=self._excitation) for pair in pairs]
                self._stride *= 2

    def samples(self, model: Model, stages: int) -> Samples:
        """Return the kept rows with their history, and mark the model's outliers."""
        n, m, rows = model.n, model.m, np.vstack((*self._stretches, self._open))
        X, U, X1 = np.split(rows[:, 1:], [n, n + m], axis=1)
        z, complete = Thread(n, m, stages).follow_all(X, U, X1)
        empty = Data.empty(n, m, stages)
        own = z[:, empty.columns(model.order)]
        kept = explains(model, own) | model.nearly_explains(own)
        run = np.r_[0, np.cumsum((X[1:] != X1[:-1]).any(axis=1))]
        return Samples(rows[:, 0], z, complete, kept, run, empty)

    def _excitation(self, stretch: Array) -> float:
        commands = stretch[:, 1 + self._n :][:, : self._m]
        return float(np.log(commands.std(axis=0) + 1e-100).sum())
