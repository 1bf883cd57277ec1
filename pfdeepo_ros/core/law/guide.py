"""Following a setpoint that moves.

An ideal loop, the model under the law, is driven along the reference r:

    u_d = Kξ_d + Hr + bias + N(w − r)

Hr + bias would make it rest at r, and N anticipates the motion from the stages w of r. The real
loop then gets u = u_d + K(ξ − ξ_d), so that to the law and its watch all is as at rest.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.law.law import Law
from pfdeepo_ros.core.law.past import Past
from pfdeepo_ros.core.law.retimer import Retimer
from pfdeepo_ros.core.law.stages import Stages
from pfdeepo_ros.core.linalg import Array, norm

ROUGHNESS = np.array([1, -4, 6, -4, 1]) / math.sqrt(70)
"""The fourth difference. It passes white noise at its own size, and next to nothing of a curve."""

_NO_INPUT = np.zeros(0)


class Plan(NamedTuple):
    """The feedforward of one law on one model."""

    law: Law
    theta: Array
    """The model's [c B A]."""
    order: int
    H: Array
    bias: Array
    filters: Array
    """Several N, each m×12n, from the gentlest to the most exact."""
    noise_gains: Array
    """How many times as much of the reference's noise each passes as the feedback alone would."""
    unit: Array
    """The square root of R's diagonal, in which inputs are compared."""
    hold: Array
    """The command that holds r is hold·[1; r]."""


class Reference(Stages):
    """The setpoint's past, and how rough it is."""

    def __init__(self, r: Array, slope: Array, rate: float) -> None:
        """Start as if it had come to r along this slope, so that a start is no rough patch."""
        super().__init__(len(r), 0, len(th.POLES))
        self.rest(_NO_INPUT, r)
        self.rows[1:] -= np.cumsum(1 / (1 - np.array(th.POLES)))[:, None] * slope
        self.noise = self.signal = 0.0
        self._given, self._differences, self._trend = r, [0 * r, 0 * r], [0 * r, 0 * r]
        self._age = self._interval = 0.0
        self._retimer = Retimer(r, rate)

    def now(self, r: Array, periods: float) -> Array:
        """Return where the reference is by now, though it may come seldom and unevenly."""
        return self._retimer.smooth(self._bridge(r, periods), periods)

    def _bridge(self, r: Array, periods: float) -> Array:
        self._age += periods
        if r is not self._given:
            slope = (r - self._given) / self._age
            bend = (slope - self._differences[0]) / (self._age + self._interval)
            self._trend, self._differences = self._differences, [slope, bend]
            self._given, self._interval, self._age = r, self._age, 0.0
        if not 0 < self._age <= self._interval:
            return r
        (slope, bend), (old_slope, old_bend) = self._differences, self._trend
        # A step shows as a sudden bend, and must not be carried on.
        bend = np.clip(bend, 2 * np.minimum(old_bend, 0), 2 * np.maximum(old_bend, 0))
        slope = old_slope + 2 * self._interval * bend
        return r + self._age * (slope + (self._age + self._interval) * bend)

    def move(self, r: Array, fraction: float = 1.0) -> None:
        """Go on by a period, or by a fraction of one."""
        self.push(_NO_INPUT, r, fraction)

    def push_for(self, plan: Plan) -> Array:
        """Return Hr + bias + N(w − r), by the most exact N that the roughness of r allows."""
        r, rows = self.x, self.rows
        leads = plan.filters.dot((rows[1:] - r).ravel())
        rough = norm(plan.unit * plan.H.dot(ROUGHNESS.dot(rows[: len(ROUGHNESS)])))
        self.noise = max(rough, th.ROUGHNESS_FADING * self.noise)
        self.signal = max(
            norm(plan.unit * plan.H.dot(r - rows[-1])), th.SIGNAL_FADING * self.signal
        )
        allowed = th.NOISE_SHARE * self.signal / (self.noise + 1e-300)
        # Between two filters it blends them, as a switch would be a jolt.
        i = int(np.searchsorted(plan.noise_gains, allowed))
        lead = leads[max(i - 1, 0)]
        if 0 < i < len(leads):
            low, high = plan.noise_gains[i - 1 : i + 1]
            lead = lead + (allowed - low) / (high - low) * (leads[i] - lead)
        return plan.H.dot(r) + plan.bias + lead


class Guide:
    """The ideal loop. It starts from the real one's past, which leaves the command as it is."""

    def __init__(self, plan: Plan, past: Past) -> None:
        self.plan, self.past = plan, copy.deepcopy(past)
        self.u: Array = past.rows[1, : len(plan.H)].copy()
        self.effort = 0.0
        """The recent peak of what the motion takes, in the inputs' common unit."""

    def advance(self, fraction: float = 1.0) -> None:
        """Let the model go on by a period, or by a fraction of one."""
        plan, past = self.plan, self.past
        past.rows[0, : len(self.u)] = past.acting(self.u)
        x = plan.theta[:, 1:].dot(past.rows[: plan.order + 1].ravel()) + plan.theta[:, 0]
        past.push(self.u, x if fraction == 1 else past.x + fraction * (x - past.x), fraction)

    def steer(self, reference: Reference) -> Array:
        """Return u_d."""
        plan = self.plan
        self.u = plan.law.feedback.dot(self.past.state(plan.law.stages)) + reference.push_for(plan)
        slow = self.past.rows[-1, : len(self.u)]
        self.effort = max(norm(plan.unit * (self.u - slow)), th.SIGNAL_FADING * self.effort)
        return self.u
