"""Which delay between command and effect the data prefer."""

import numpy as np

from pfdeepo_ros.core.data import Data
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.model import Model
from pfdeepo_ros.core.screening import screen

EXTRA_LAGS = 3
"""How far beyond the stated delay to look."""


def best_delay(states: Array, commands: Array, next_states: Array) -> int | None:
    """Return the delay that fits clearly better than any other, or None if none stands out.

    `commands[k, d]` is the command sent d periods before `states[k]` was answered.
    """
    count, lags, m = commands.shape
    empty = Data.empty(states.shape[1], m)
    errors = []
    with np.errstate(all="ignore"):
        for lag in range(lags):
            rows = np.hstack((np.ones((count, 1)), commands[:, lag], states, next_states))
            model = Model(empty.plus(rows[screen(empty, rows)]))
            if not model.knows_noise:
                return None
            # The floor keeps rounding from deciding between exact fits.
            errors.append(np.median(np.abs(model.residual(rows)), axis=0) + 1e-6 * model.motion)
        for lag, error in enumerate(errors):
            # Sensor noise alone lets an older command explain up to half of a variance.
            ratios = error / np.delete(errors, lag, axis=0)
            if (ratios.min(axis=1) < 0.5).all() and ratios.max() < 1.5:
                return lag
    return None
