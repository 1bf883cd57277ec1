"""The node's rate, and whether the user's PID would still be stable at it."""

import math
from collections.abc import Sequence

from pfdeepo_ros.data.robot.axis import Axis

_DEAD_TIME = 1.5  # periods: one for the way through ROS, and half of one for holding the command
_SPENT_LEAD = 0.7  # dead time over d/p. No inertia then leaves a PD over 7° of phase margin.
_SPENT_PHASE = 1.2  # rad, by the dead time at a velocity loop's crossover p. π/2 is unstable.
_MUCH_SLOWER = 10


def share_of(measured: float, highest: float) -> float:
    """Round a measured rate, and divide it by a whole number until it is at most `highest`."""
    rounded = (float(f"{measured:.{digits}g}") for digits in (1, 2, 3))
    rate = next(rate for rate in rounded if math.isclose(rate, measured, rel_tol=0.02))
    return rate / math.ceil(rate / highest)


def require_stable(
    axes: Sequence[Axis], interface: str, rate: float, update_rate: float, copied: bool
) -> None:
    """Refuse gains that suit the manager's rate and not ours. They may be `copied` from the robot.

    A URDF lacks the rotors' inertia, so this goes by the gains alone, and misses a d that is too
    high. Gains that nobody chose for a much slower loop are therefore refused in any case.
    """
    if interface == "position" or not rate < update_rate:
        return
    for axis in axes:
        least = _least_rate(axis, interface)
        least = least if least <= update_rate else 0.0  # then something else damps the joint
        if rate < (least := max(least, copied * update_rate / _MUCH_SLOWER)):
            raise ValueError(
                f"the PID of '{axis.name}' runs at {update_rate:g} Hz now, and may be unstable at "
                f"the node's {rate:g} Hz; it needs at least {math.ceil(least)} Hz. "
                "Give a faster topic with --state, a higher --rate, or gentler --p and --d"
            )


def _least_rate(axis: Axis, interface: str) -> float:
    p, d = axis.wishes.p, axis.wishes.d
    if interface == "velocity":
        return _DEAD_TIME * p / _SPENT_PHASE
    return _DEAD_TIME * p / d / _SPENT_LEAD if d > 0 else math.inf
