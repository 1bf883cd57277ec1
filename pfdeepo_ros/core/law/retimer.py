"""Takes the jitter out of a reference that brings its own rates.

A setpoint that comes a period early or late is off by its speed times a period, and a feedforward
would difference that twice. Its rate hardly suffers. So where one entry proves to be the rate of
another, that one is rebuilt from its rate, and only drawn slowly towards what was given.
"""

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.linalg import Array


class Retimer:
    """Tries every entry as the rate of every other. The last column tries a rate of 0."""

    def __init__(self, r: Array, rate: float) -> None:
        n = len(r)
        self._last, self._half_period = r, 0.5 / rate
        self._rates, self._entries = np.zeros(n + 1), np.arange(n)
        self._offsets, self._misfits = np.zeros((2, n, n + 1))

    def smooth(self, r: Array, periods: float) -> Array:
        """Return the reference without its jitter, or as it is if no rate fits."""
        self._rates[:-1] = (r + self._last) * (self._half_period * periods)
        self._offsets = (1 - th.RETIMING) * (
            self._offsets + (r - self._last)[:, None] - self._rates
        )
        self._misfits = th.SIGNAL_FADING * self._misfits + self._offsets**2
        self._last, best = r, (self._entries, self._misfits.argmin(axis=1))
        return r - self._offsets[best] * (self._misfits[best] < th.RATE_FIT * self._misfits[:, -1])
