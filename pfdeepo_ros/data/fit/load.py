"""A load model from a recording of ordinary work."""

import numpy as np

from pfdeepo_ros.core.identification.load import LoadData, LoadEstimator
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.data.logs.transitions import Log

_SEEN = 0.75
"""The share of each joint's motion to which the model is fitted for its test on the rest."""


class _Collector(LoadEstimator):
    """Keeps all samples. The node's estimator forgets, and would use only a log's last minute."""

    def __init__(self, s: Settings, positions: Array) -> None:
        super().__init__(s, positions)
        self.blocks: list[Array] = []

    def regressors(self, rows: Array) -> Array:
        if np.isfinite(z := super().regressors(rows)).all():
            self.blocks.append(z)
        return z


def fit_load(log: Log, s: Settings, positions: Array) -> tuple[int, LoadData]:
    """Return the number of transitions, and their data. `explained` is that of the last quarter."""
    collector, count = _Collector(s, positions), 0
    for batch in log:
        count += len(batch.times)
        _, X, U, X1 = batch
        for z in np.hstack((np.ones((len(X), 1)), U, X, X1)):
            collector.add(z, 1.0)
    collector.flush()
    empty = LoadData.empty(s.n_inputs)
    if not collector.blocks:
        return count, empty
    z = np.concatenate(collector.blocks)
    seen = (np.cumsum(z[:, 0], axis=0) <= _SEEN * z[:, 0].sum(axis=0))[:, None]
    tested = empty.plus(z * seen, s.rate).plus(z * ~seen, s.rate)
    return count, LoadData(empty.plus(z, s.rate).gram, tested.unseen, tested.rivals)
