"""What each joint may do, as numbers: the settings, with every `auto` worked out."""

import math
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import HUGE, Array
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.core.settings import AUTO, Settings, says
from pfdeepo_ros.core.signals import Signals


class Limits(NamedTuple):
    """Those of one joint, in rad (or m) and seconds."""

    low: float
    high: float
    speed: float
    tolerance: float
    """An error of this size matters. The governor's other distances are multiples of it."""
    approach: float
    acceleration: float
    """The velocity and the acceleration with which it closes a gap."""
    braking: float
    """The acceleration with which it stops, or takes up the setpoint's velocity."""
    sudden: float
    """A setpoint whose acceleration changes by more than this has jumped."""


def limits_of(s: Settings, body: RigidBody | None) -> list[Limits]:
    """Return each joint's limits."""
    signals, (low, high) = Signals.of(s), setpoint_range(s, body)
    q, v = signals.positions, signals.velocities
    fastest = np.minimum(high, -low)
    share = np.where(fastest > np.minimum(s.x_max, -s.x_min), th.SPEED_SHARE, th.FENCE_SHARE)
    speed = np.where((v >= 0) & (fastest[v] > 0), (share * fastest)[v], np.inf)
    tolerance = tolerances(s)
    approach, acceleration = s.approach_velocity, s.approach_acceleration
    if says(approach, AUTO):
        approach = np.minimum(th.APPROACH * tolerance, th.APPROACH_SHARE * speed)
    if says(acceleration, AUTO):
        acceleration = approach / th.APPROACH_RISE
    braking = np.where(signals.servo, th.SERVO_BRAKING, th.BRAKING) * acceleration
    sudden = np.maximum(braking, np.nan_to_num(speed, posinf=0.0) / th.SPRINT)
    columns = low[q], high[q], speed, tolerance, approach, acceleration, braking, sudden
    return [Limits(*row) for row in np.column_stack(columns).tolist()]


def tolerances(s: Settings) -> Array:
    """Return each joint's `Limits.tolerance`."""
    travel = (s.x_max - s.x_min)[Signals.of(s).positions]
    return np.minimum(th.TOLERANCE, th.TOLERANCE_SHARE * travel)


def setpoint_range(s: Settings, body: RigidBody | None) -> tuple[Array, Array]:
    """Return the lowest and the highest setpoint of each state that is followed."""
    signals, low, high = Signals.of(s), s.x_min.copy(), s.x_max.copy()
    if body is not None:
        for states, (lower, upper) in zip(signals[:2], body.limits[:2], strict=True):
            for i, ends in zip(states, zip(lower, upper, strict=True), strict=True):
                if i >= 0 and _is_middle(low[i], high[i], *ends):
                    low[i], high[i] = ends
    low = low if s.setpoint_min is None else s.setpoint_min.copy()
    high = high if s.setpoint_max is None else s.setpoint_max.copy()
    for j in np.flatnonzero(signals.servo):  # no command could hold the joint beyond these
        i = signals.positions[j]
        ends = (np.array([s.u_min[j], s.u_max[j]]) - s.feedforward[j]) / s.feedforward_gain[j, i]
        low[i], high[i] = max(low[i], ends.min()), min(high[i], ends.max())
    return low, high


def _is_middle(low: float, high: float, lower: float, upper: float) -> bool:
    """Tell whether a fence is the one that `pfdeepo init` derives from these limits."""
    if not math.isfinite(margin := (1 - th.FENCE_SHARE) / 2 * (upper - lower)):
        return False
    return abs(low - lower - margin) + abs(upper - high - margin) < th.NEGLIGIBLE * margin


def command_caps(s: Settings) -> Array:
    """Return how far each position command may be from its feedforward. Others have no cap."""
    signals, tolerance = Signals.of(s), tolerances(s)
    unit = np.abs(s.feedforward_gain[np.arange(s.n_inputs), signals.positions]) * tolerance
    # R tells a stiff servo from a soft PID, whose reference has to lead much further.
    caps = np.clip(th.CAP / np.sqrt(s.r.diagonal()), *np.outer(th.CAP_TOLERANCES, unit))
    return np.where(signals.servo & (s.contact_limit is not None), caps, np.inf)


def contact_floors(s: Settings) -> tuple[Array, Array]:
    """Return the departure that counts as a contact, with a load model and without one."""
    signals, half = Signals.of(s), np.minimum((s.u_max - s.u_min) / 2, HUGE)
    stiffness = np.abs(Law.first(s).gain[np.arange(s.n_inputs), signals.positions])
    theirs = np.where(stiffness > 0, th.CONTACT_TOLERANCES * tolerances(s) * stiffness, np.inf)
    caps = np.minimum(command_caps(s), HUGE)
    modelled = np.where(signals.servo, caps * th.SERVO_CONTACT_SHARE, half * th.CONTACT_SHARE)
    blind = np.where(signals.servo, caps * th.BLIND_SERVO_SHARE, half * th.BLIND_CONTACT_SHARE)
    return np.where(signals.servo, modelled, np.minimum(modelled, theirs)), blind
