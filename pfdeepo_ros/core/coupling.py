"""Motors that two joints share, as in a coupled wrist or a differential.

Such a motor turns with the sum or the difference of the joints' speeds, so that its damping,
inertia and friction load both. A joint's neighbours are those before and after it in `joints`.
"""

from collections.abc import Callable

import numpy as np

from pfdeepo_ros.core.linalg import Array

COUPLING = "shared damping", "shared rotor", "friction of the sum", "friction of the difference"
"""The neighbour's q̇ and q̈, then sign(q̇ + its q̇) and sign(q̇ − its q̇)."""
SIDES = 2


def coupling_terms(v: Array, a: Array, direction: Callable[[Array], Array]) -> Array:
    """Return COUPLING for the joint before and then the joint after, with a column per joint."""
    m = len(v)
    others = np.zeros((SIDES, 3, m))
    others[0, :, 1:] = v[:-1], a[:-1], np.ones(m - 1)
    others[1, :, :-1] = v[1:], a[1:], np.ones(m - 1)
    speed, acceleration, exists = others.transpose(1, 0, 2)
    rows = speed, acceleration, exists * direction(v + speed), exists * direction(v - speed)
    return np.stack(rows, axis=1).reshape(-1, m)
