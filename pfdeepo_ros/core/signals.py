"""Which state is which joint's position or velocity, and what each command is."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import Label, Settings


class Signals(NamedTuple):
    """The one map between states and joints. Each array has an entry for each command."""

    positions: Array
    """The index of the state that it controls: a position or, in a velocity loop, a velocity."""
    velocities: Array
    """The index of that state's measured rate, or −1."""
    servo: Array
    """Whether the command is in the unit of that state, for a loop in the drive to follow."""
    governed: bool
    """Whether these are the positions of named joints, which get the reference governor."""

    @classmethod
    @lru_cache(maxsize=4)
    def of(cls, s: Settings) -> "Signals":
        """Go by the fields' names, then by the initial law, and last by the states' order."""
        labels = s.labels
        positions = _positions(s, labels)
        servo = s.feedforward_gain[np.arange(len(positions)), positions] != 0
        governed = bool(s.joints) and not any(labels[i].kind == "rate" for i in positions)
        return cls(positions, _velocities(labels, positions), servo, governed)

    def of_joints(self, n: int) -> Array:
        """Tell which of the n states are a position or a velocity of a governed joint."""
        return np.isin(np.arange(n), (self.positions, self.velocities)) & self.governed


def learns_load(s: Settings) -> bool:
    """Tell whether these settings get a load model."""
    possible = s.safeguard and s.n_states >= s.n_inputs
    return possible and bool(s.joints or (s.has_integral and s.n_states <= 2 * s.n_inputs))


def _positions(s: Settings, labels: tuple[Label, ...]) -> Array:
    count = min(s.n_inputs, s.n_states)
    named = [i for i, label in enumerate(labels) if label.kind == "position"]
    by_joint = {labels[i].joint: i for i in reversed(named)}
    if s.joints and by_joint.keys() >= set(s.joints):
        return np.array([by_joint[joint] for joint in s.joints])
    unlike_rates = [i for i, label in enumerate(labels) if label.kind != "rate"]
    candidates = np.array(
        next(group for group in (named, unlike_rates, range(s.n_states)) if len(group) >= count)
    )
    for gain in (s.initial_i, s.feedforward_gain, s.initial_p, s.initial_gain):
        if gain is not None and (acts := gain[:, candidates] != 0).any(axis=1).all():
            found = candidates[acts.argmax(axis=1)]
            if len(set(found)) == s.n_inputs:
                return found
    return candidates[:count]


def _velocities(labels: tuple[Label, ...], positions: Array) -> Array:
    others = np.setdiff1d(np.arange(len(labels)), positions)
    rates = {labels[i].joint: i for i in others[::-1] if labels[i].kind == "rate"}
    found = [rates.get(joint, -1) if (joint := labels[i].joint) else -1 for i in positions]
    if max(found) >= 0:
        return np.array(found)
    others = np.array([i for i in others if labels[i].kind in ("rate", None)], int)
    return others if len(others) == len(positions) else np.array(found)
