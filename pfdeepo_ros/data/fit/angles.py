"""Notice positions that cannot be those of a robot's URDF."""

import math
from collections.abc import Sequence

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.robot import Joint

_SLACK = 0.25
"""A joint may pass its limits by this share of their range, since URDFs often understate it."""
_TOO_FAST = 10.0
"""A joint without limits is in another unit if it passes its top speed so many times."""


def foreign_positions(
    joints: Sequence[Joint], signals: Sequence[Sequence[str]], ends: Array, speeds: Array
) -> str:
    """Return the failed check and its mend, or "".

    `signals` names each joint's position, and then whatever else has that unit. `ends` holds the
    lowest and the highest positions.
    """
    columns = [names[0] for names in signals]
    low, high = np.array([joint.limits["position"] for joint in joints]).T
    top = np.array([joint.limits["velocity"].high for joint in joints])
    slack = _SLACK * (high - low)

    def misfits(unit: float) -> Array:
        too_fast = np.isinf(slack) & (unit * speeds > _TOO_FAST * top)
        return (unit * ends[0] < low - slack) | (unit * ends[1] > high + slack) | too_fast

    if not (wrong := misfits(1.0)).any():
        return ""
    j = int(wrong.argmax())
    slides = joints[j].kind == "prismatic"
    unit, other, name = ("metres", 1e-3, "mm") if slides else ("radians", math.radians(1), "deg")
    found = (
        f"spans {ends[0, j]:.4g} to {ends[1, j]:.4g}, but {joints[j].name} is limited to "
        f"{low[j]:.3g} to {high[j]:.3g}"
        if np.isfinite(slack[j])
        else f"moves by {speeds[j]:.4g} per second, but {joints[j].name} is limited to {top[j]:.3g}"
    )
    alike = np.array([(joint.kind == "prismatic") == slides for joint in joints])
    is_small = np.abs(ends[:, alike]).max() < (2.0 if slides else 2 * math.tau)
    if is_small and np.isfinite(slack[j]) and (ends[1] - ends[0] < high - low + slack).all():
        return (
            f"positions within the URDF's limits: {columns[j]} {found}. Check the order of "
            f"--joints. If its zero is not the URDF's, give --offset '{columns[j]}=VALUE'"
        )
    names = ",".join(name for k in np.flatnonzero(alike).tolist() for name in signals[k])
    mend = f"Convert counts or percent with --scale '{names}=FACTOR' and --offset"
    if not misfits(other)[alike].any():
        guess = "millimetres" if slides else "degrees"
        mend = f"If they are {guess}, give --scale '{names}={name}'. Otherwise give a factor"
    return f"positions in {unit}: {columns[j]} {found}, so these are not {unit}. {mend}"
