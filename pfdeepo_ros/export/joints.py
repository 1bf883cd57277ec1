"""Which states belong to which joint, and which joint a command drives."""

from collections.abc import Iterator
from itertools import islice, permutations
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.signals import Signals
from pfdeepo_ros.link.fields import Field
from pfdeepo_ros.link.wiring import NodeSettings

_INTERFACES = {  # the lists of a JointState, and of a trajectory controller's state
    "position": "position",
    "positions": "position",
    "velocity": "velocity",
    "velocities": "velocity",
    "effort": "effort",
}
_MOST_PAIRINGS = 24
# A state counts as another's derivative if it correlates this well with that state's rate of
# change, which even a filtered velocity does, and their sizes agree within this factor.
_CORRELATION, _SCALE = 0.6, 2.0


class PidJoint(NamedTuple):
    """The states that one joint's PID reads."""

    name: str | None
    interface: str
    state: int
    derivative: int | None


def joints_of(s: NodeSettings, data: Data) -> list[PidJoint]:
    """Return `joints`, or else those in the field paths, or else states paired by correlation."""
    labels = [label(field) for field in s.state_paths]
    if s.joints:
        signals = Signals.of(s)
        rows = zip(s.joints, signals.positions.tolist(), signals.velocities.tolist(), strict=True)
        return [
            PidJoint(name, labels[i][1] or "position", i, None if rate < 0 else rate)
            for name, i, rate in rows
        ]
    index = {label: i for i, label in enumerate(labels)}
    if all(name and what for name, what in labels):
        found = {
            i: index[name, "velocity"]
            for (name, what), i in index.items()
            if what == "position" and (name, "velocity") in index
        }
    else:
        found = _derivatives(data, s.rate) if s.n_states > s.n_inputs else {}
    joints = [
        PidJoint(name, what or "position", i, found.get(i))
        for i, (name, what) in enumerate(labels)
        if i not in found.values()
    ]
    moving = {joint.name for joint in joints if joint.interface != "effort"}
    return [joint for joint in joints if joint.interface != "effort" or joint.name not in moving]


def pairings(s: NodeSettings, joints: list[PidJoint]) -> Iterator[tuple[PidJoint, ...]]:
    """Yield the joints that the commands may drive, in the commands' order."""
    named = {joint.name: joint for joint in joints}
    keys = [field.steps[-1][1] for field in s.command_paths]
    if s.joints:
        yield tuple(joints)
    elif all(isinstance(key, str) and key in named for key in keys):
        yield tuple(named[str(key)] for key in keys)
    elif len(joints) == s.n_inputs:
        # If the initial law feeds each command from one joint, it gives the joints' order.
        rows, order = Law.first(s).gain[:, [joint.state for joint in joints]].nonzero()
        tells = rows.tolist() == sorted(order.tolist()) == list(range(s.n_inputs))
        yield tuple(joints[k] for k in order) if tells else tuple(joints)
    else:
        yield from islice(permutations(joints, s.n_inputs), _MOST_PAIRINGS)


def label(field: Field) -> tuple[str | None, str | None]:
    """Return the joint's name and the state interface. Each is None if the path lacks it."""
    what, name = field.steps[-1]
    if what in _INTERFACES:
        return name if isinstance(name, str) else None, _INTERFACES[what]
    return None, "velocity" if field.kind == "rate" else None


def _derivatives(data: Data, rate: float) -> dict[int, int]:
    x, x_next = np.split(data.factor[1:, 1 + data.m :], 2, axis=1)
    change, mean = (x_next - x) * rate, (x_next + x) / 2
    products, sizes = change.T @ mean, np.linalg.norm(mean, axis=0) + 1e-100
    correlation = products / np.outer(np.linalg.norm(change, axis=0) + 1e-100, sizes)
    found: dict[int, int] = {}
    for i, j in enumerate(correlation.argmax(axis=1).tolist()):
        fits = 1 / _SCALE < products[i, j] / sizes[j] ** 2 < _SCALE
        if fits and correlation[i, j] > _CORRELATION and not {i, j} & {*found, *found.values()}:
            found[i] = j
    return found
