"""Which states belong to which joint, and which joint a command drives."""

from collections.abc import Iterator
from itertools import islice, permutations
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.link.wiring import NodeSettings

_MOST_PAIRINGS = 24
_CORRELATION = 0.6  # of a state with another's change: a derivative has more, despite its filter
_SCALE = 2.0  # and its size is within this factor


class Joint(NamedTuple):
    """What one PID sees."""

    name: str | None
    interface: str
    state: int
    derivative: int | None


def joints_of(s: NodeSettings, data: Data) -> list[Joint]:
    """Return the joints as the field paths name them, or else as the data pair the states."""
    steps = [field.steps[-1] for field in s.state_paths]
    if all(what in ("position", "velocity") and isinstance(name, str) for what, name in steps):
        index = {step: i for i, step in enumerate(steps)}
        return [
            Joint(str(name), what, i, index.get(("velocity", name)) if what == "position" else None)
            for i, (what, name) in enumerate(steps)
            if what == "position" or ("position", name) not in index
        ]
    found = _derivatives(data, s.rate) if s.n_states > s.n_inputs else {}
    states = (i for i in range(s.n_states) if i not in found.values())
    return [Joint(None, "position", i, found.get(i)) for i in states]


def pairings(s: NodeSettings, joints: list[Joint]) -> Iterator[tuple[Joint, ...]]:
    """Yield the joints that the commands may drive, in the commands' order."""
    named = {joint.name: joint for joint in joints}
    keys = [field.steps[-1][1] for field in s.command_paths]
    if all(isinstance(key, str) and key in named for key in keys):
        yield tuple(named[str(key)] for key in keys)
    elif len(joints) == s.n_inputs:
        yield tuple(joints)
    else:
        yield from islice(permutations(joints, s.n_inputs), _MOST_PAIRINGS)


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
