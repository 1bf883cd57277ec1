"""The recording of a tour, its error figures, and the comparison of two recordings."""

import math
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.design.outlook import outlook
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.status import Phase, Status

_BETTER = 0.9
"""The share of the RMS error below which a result counts as better."""
WORSE = 1.25
"""The factor by which one part of the error may grow."""
_NEGLIGIBLE = 0.25  # of the RMS error before: a joint's error below this may grow freely


class Recording(NamedTuple):
    """One row for each of the node's periods."""

    times: Array
    references: Array
    errors: Array
    """The measured values minus the references."""
    commands: Array
    """Without the share that `feedforward_gain` takes from the reference."""
    parked: Array
    """Marks the rows from which the steady-state error is computed."""
    weights: Array | None = None
    """How much each row counts, if not all alike."""

    def part(self, rows: Array) -> "Recording":
        """Return the marked rows."""
        return Recording(*(column if column is None else column[rows] for column in self))

    @property
    def measured(self) -> Array:
        """The measured values."""
        return self.references + self.errors

    @property
    def rms(self) -> Array:
        """The RMS error of each column."""
        return _rms(self.errors, self.weights)

    @property
    def figures(self) -> Array:
        """The RMS, the peak and the steady-state error, as three rows. The last may be NaN."""
        counted = self if self.weights is None else self.part(self.weights > 0)
        rest = counted.part(counted.parked)
        at_rest = rest.rms if len(rest.times) else np.nan * self.rms
        return np.array([self.rms, np.abs(counted.errors).max(axis=0), at_rest])

    @property
    def noise(self) -> Array:
        """Each command's white noise, from its second difference, which removes smooth motion."""
        return _rms(np.diff(self.commands, 2, axis=0)) / math.sqrt(6)


def ratio(before: Recording, after: Recording, weights: Array) -> float:
    """Return the RMS error after over that before. `weights` make the columns comparable."""
    old, new = (float(_rms(weights * tour.rms)) for tour in (before, after))
    return new / old if old else math.inf if new else 1.0


def objection(before: Recording, after: Recording, weights: Array, names: list[str]) -> str:
    """Say why `after` is not better, or nothing if it is."""
    if not (share := ratio(before, after, weights)) < _BETTER:
        return f"the RMS error is {share:.2g} times what it was, and must be below {_BETTER}"
    old, new = weights * before.rms, weights * after.rms
    worse = new > np.maximum(WORSE * old, _NEGLIGIBLE * _rms(old))
    if worse.any():
        return f"the RMS error of {', '.join(np.array(names)[worse])} has grown"
    return ""


def unproven(status: Status) -> str:
    """Return why a controller that has loaded the result must not be used, or nothing."""
    if status.phase is Phase.FALLBACK:
        return "the state left [x_min, x_max]"
    if not status.law.learned and status.load is None:
        return "neither a law nor a load model was learned"
    if not status.proven:
        return "the result has not passed its trial on the robot"
    law, s = status.law, status.settings
    if law.learned and not (status.margins.disk > 0 and outlook(status.model, law, s)):
        return (
            "the law is not stable on the present model, so nothing could monitor it; "
            "the robot may have changed during the run"
        )
    return ""


def _rms(values: Array, weights: Array | None = None) -> Array:
    return np.sqrt(np.average(np.square(values), axis=0, weights=weights))
