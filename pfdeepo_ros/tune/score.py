"""A tour as it was driven, its figures, and whether one is better than another."""

import math
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.memory import Memory

_BETTER = 0.9
"""The share of the RMS error below which a result counts as better."""
_WORSE = 1.25
_NEGLIGIBLE = 0.25  # of the RMS error before: a joint below this may grow


class Recording(NamedTuple):
    """One row for each of the node's periods."""

    times: Array
    references: Array
    errors: Array
    """The measured values less the references."""
    commands: Array
    """Without the share that `feedforward_gain` takes from the reference."""
    parked: Array

    @property
    def measured(self) -> Array:
        """The motion itself."""
        return self.references + self.errors

    @property
    def rms(self) -> Array:
        """The RMS error of each column."""
        return _rms(self.errors)

    @property
    def figures(self) -> Array:
        """The RMS, the peak and the parked error, as three rows."""
        return np.array([self.rms, np.abs(self.errors).max(axis=0), _rms(self.errors[self.parked])])

    @property
    def noise(self) -> Array:
        """Each command's white noise, from its second difference, which hides a smooth motion."""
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
    worse = new > np.maximum(_WORSE * old, _NEGLIGIBLE * _rms(old))
    if worse.any():
        return f"the RMS error of {', '.join(np.array(names)[worse])} has grown"
    return ""


def unproven(memory: Memory) -> str:
    """Say why what the node has saved is no result, or nothing if it is one."""
    if memory.out_of_bounds:
        return "the robot left its fence"
    if not memory.learned and memory.load is None:
        return "neither a law nor a load model was learned"
    return "" if memory.proven else "what was learned has not passed its trial"


def _rms(values: Array) -> Array:
    return np.sqrt(np.mean(np.square(values), axis=0))
