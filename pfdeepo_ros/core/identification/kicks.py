"""The last few kicks, kept out of the fit but not out of the cost.

A law that reads a hidden force from exact sensors takes a tap for an enormous one. The model's
noise cannot show that, but what the model failed to predict after real taps does.
"""

import statistics
from collections import deque

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.identification.screening import explains
from pfdeepo_ros.core.linalg import Array


class Kicks:
    """Records the samples that follow each kick."""

    def __init__(self) -> None:
        self._periods, self._since = 0, 2 * th.WAKE
        self._latest: deque[Array] = deque(maxlen=th.DELAYS)
        self._rows: list[Array] = []
        self._episodes: deque[tuple[int, Array]] = deque(maxlen=th.KICKS)

    def is_wake(self, model: Model, columns: Array) -> bool:
        """Note that the last sample is an outlier, and tell whether a kick came before it.

        The kick itself is not judged if it ends a rest, as it starts from inside the gate.
        """
        if self._since <= th.WAKE:
            return True
        self._since, self._rows = 0, list(self._latest)
        return not explains(model, np.array(self._rows)[:-1, columns]).all()

    def follow(self, z: Array | None) -> None:
        """Take the next sample with all its stages, or None for a gap."""
        self._periods += 1
        self._since += 1
        if z is not None:
            self._latest.append(z)
        if self._rows and z is not None:
            self._rows.append(z)
            if len(self._rows) == 2 * th.WAKE:
                self._episodes.append((self._periods, np.array(self._rows)))
                self._rows = []

    def innovations(self, model: Model, columns: Array) -> Array | None:
        """Return the residuals as step × state × kick, scaled to their mean cost per period."""
        if not self._episodes:
            return None
        times, episodes = zip(*self._episodes, strict=True)
        rows = np.concatenate(episodes).take(columns, 1)
        residuals = model.residual(rows).reshape(len(episodes), -1, model.n)
        sizes = np.linalg.norm(residuals / (model.motion + 1e-100), axis=(1, 2)) + 1e-300
        usual = statistics.median(sizes.tolist())
        kept = np.minimum(1, th.CERTAIN * usual / sizes)  # one glitch must not decide
        span = self._periods - (times[0] if len(times) == th.KICKS else 0)
        return residuals.transpose(1, 2, 0) * kept / np.sqrt(span)
