"""Notice positions and commands that cannot be the robot's, and so have another unit."""

import math
from collections.abc import Sequence

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.robot import Joint

_SLACK = 0.25
"""A joint may pass its limits by this share of their range, since URDFs often understate it."""
_TOO_FAST = 10.0
"""A joint without limits is in another unit if it passes its top speed so many times."""
_FAR = 0.6
"""In rad: no drive needs a command this far from its position, which is twice the widest cap."""
_TOO_STRONG = 3.0
"""A command has another unit if it passes its limit so many times. A user may tighten that."""


def foreign_goal(name: str, position: str, q: Array, lead: Array) -> str:
    """Check the `lead` of a position command over q. Its trend leaves out the drive's lag."""
    if len(q) < 2 or not np.ptp(q):
        return ""
    slope, offset = np.polyfit(q, lead, 1)
    if np.abs(offset + slope * q).max() < _FAR:
        return ""
    mend = "Convert the inputs with --scale and --offset, and check their order"
    if abs(math.radians(1 + slope) - 1) < _SLACK:
        mend = "If the inputs are degrees, add them to --scale with the factor deg"
    found = f"{1 + slope:.3g} × {position} {'+-'[int(offset < 0)]} {abs(offset):.4g}"
    return f"position commands that the joints follow: {name} is about {found}. {mend}"


def foreign_effort(name: str, commands: Array, limit: float) -> str:
    """Check the size of any other command."""
    if not len(commands) or (size := np.quantile(np.abs(commands), 0.95)) <= _TOO_STRONG * limit:
        return ""
    return (
        f"commands within u_min and u_max: {name} reaches {size:.4g}, but is limited to "
        f"{limit:.3g}. Convert the inputs to the node's unit with --scale, or widen the limits"
    )


def foreign_positions(
    joints: Sequence[Joint],
    signals: Sequence[Sequence[str]],
    is_all: bool,
    ends: Array,
    speeds: Array,
) -> str:
    """Return the failed check and its mend, or "".

    `signals` names each joint's position, and then whatever else has that unit. `is_all` says that
    the log has no others. `ends` holds the lowest and the highest positions.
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
    if len(joints) > 1 and alike.all() and is_all:
        names = "*"
    mend = f"Convert counts or percent with --scale '{names}=FACTOR' and --offset"
    if not misfits(other)[alike].any():
        guess = "millimetres" if slides else "degrees"
        mend = f"If they are {guess}, give --scale '{names}={name}'. Otherwise give a factor"
    return f"positions in {unit}: {columns[j]} {found}, so these are not {unit}. {mend}"
