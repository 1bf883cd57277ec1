"""Without `joints`: a setpoint that moves, as a smooth signal with a past and derivatives."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.linalg import Array, norm
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.stages import Stages, steps

ROUGHNESS = np.array([1, -4, 6, -4, 1]) / math.sqrt(70)
"""The fourth difference. It passes white noise at its own size, and next to nothing of a curve."""

_DIFFERENCES = np.array(
    [[1, 0, 0, 0, 0], [1, 0, 0, 0, -1], [1.5, -2, 0.5, 0, 0], [1, -2, 1, 0, 0], ROUGHNESS]
)
"""A rate's value and its change over four periods, then a position's first two derivatives."""
_NO_INPUT = np.zeros(0)


class Plan(NamedTuple):
    """The reference feedforward of one law on one linear model: see `design.feedforward`."""

    hold: Array
    """The change of the holding command per change of the setpoint, beyond `feedforward_gain`."""
    static: Array
    """What must be added to that, where the robot cannot rest at the setpoint."""
    push: Array
    """What a setpoint asks of the inputs, in the unit that R gives them."""
    filters: Array
    """Several m×12n matrices on the setpoint's stages, from the gentlest to the most exact."""
    noise_gains: Array
    """How many times as much of the setpoint's noise each passes as the feedback alone would."""


class Reference(Stages):
    """It fills in between setpoints that come seldom, and takes the jitter out of their timing.

    A setpoint that comes a period late is off by its speed times a period, while its rate hardly
    suffers. So where one entry proves to be the rate of another, that one is rebuilt from its
    rate, and only drawn slowly towards what was given.
    """

    def __init__(self, r: Array, slope: Array, rate: float, speeds: Sequence[int] = ()) -> None:
        """Start as if it had come to r along this slope, so that a start is no rough patch."""
        super().__init__(n := len(r), 0, len(th.POLES))
        self.rest(_NO_INPUT, r)
        self.rows[1:] -= np.cumsum(1 / (1 - np.array(th.POLES)))[:, None] * slope
        self.interval = 0.0
        """The periods between the last two setpoints."""
        self._age, self._given, self._last = 0.0, r, r
        self._differences = self._trend = 0 * r, 0 * r
        # Each entry tries every entry as its rate, and a rate of 0 last.
        self._rates = np.tile([*range(n), -1], (n, 1))
        self._rates[list(speeds)] = -1  # or a base's speed may pass for the rate of its turn
        self._entries = np.indices(self._rates.shape)[0]
        self._trapezoid = (self._rates >= 0) * (0.5 / rate)
        self._offsets, self._misfits = np.zeros((2, *self._rates.shape))
        self._firsts = np.arange(n) * self._rates.shape[1]
        self._rate_of, self._has_rate = self._rates[:, 0], np.zeros(n, bool)
        self._noise = self._signal = 0.0
        self._roughness = np.zeros(n)
        self._derive = np.array([1, rate / 4, rate, rate**2, 1])[:, None] * _DIFFERENCES
        self._noise_gains = th.CERTAIN * np.linalg.norm(self._derive, axis=1, keepdims=True)

    def advance(self, setpoint: Array, periods: float) -> None:
        """Go on to where the setpoint is by now."""
        r = self._retime(self._bridge(setpoint, periods), periods)
        for fraction, point in [(1.0, r)] if periods == 1 else steps(self.x.copy(), r, periods):
            self.advance_to(point, fraction)

    def derivatives(self) -> Array:
        """Return the velocity and the acceleration of each entry, as two rows, once a period.

        They come from its rate, or else from its differences, as far as these stand out of noise.
        """
        found = self._derive.dot(self.rows[: len(ROUGHNESS)])
        self._roughness = np.maximum(np.abs(found[-1]), th.NOISE_FADING * self._roughness)
        noise = self._noise_gains * self._roughness
        found *= np.maximum(1.0 - noise * noise / (found * found + 1e-100), 0.0)
        return np.where(self._has_rate, found[:2].take(self._rate_of, 1), found[2:4])

    def lead(self, plan: Plan) -> Array:
        """Return the command of the most exact filter that the noise allows, once a period."""
        r, rows = self.x, self.rows
        leads = plan.filters.dot((rows[1:] - r).ravel())
        rough = norm(plan.push.dot(ROUGHNESS.dot(rows[: len(ROUGHNESS)])))
        self._noise = max(rough, th.NOISE_FADING * self._noise)
        self._signal = max(norm(plan.push.dot(r - rows[-1])), th.SIGNAL_FADING * self._signal)
        allowed = th.NEGLIGIBLE * self._signal / (self._noise + 1e-300)
        # Between two filters it blends them, as a switch would be a jolt.
        i = int(np.searchsorted(plan.noise_gains, allowed))
        if not 0 < i < len(leads):
            return leads[max(i - 1, 0)]
        low, high = plan.noise_gains[i - 1 : i + 1]
        return leads[i - 1] + (allowed - low) / (high - low) * (leads[i] - leads[i - 1])

    def _bridge(self, r: Array, periods: float) -> Array:
        self._age += periods
        if r is not self._given:
            slope = (r - self._given) / self._age
            bend = (slope - self._differences[0]) / (self._age + self.interval)
            self._trend, self._differences = self._differences, (slope, bend)
            self._given, self.interval, self._age = r, self._age, 0.0
        if not 0 < self._age <= self.interval:
            return r
        (slope, bend), (old_slope, old_bend) = self._differences, self._trend
        # A step shows as a sudden bend, and must not be carried on.
        bend = np.clip(bend, 2 * np.minimum(old_bend, 0), 2 * np.maximum(old_bend, 0))
        slope = old_slope + 2 * self.interval * bend
        return r + self._age * (slope + (self._age + self.interval) * bend)

    def _retime(self, r: Array, periods: float) -> Array:
        moved, summed = (r - self._last).take(self._entries), (r + self._last).take(self._rates)
        expected = summed * (self._trapezoid if periods == 1 else periods * self._trapezoid)
        self._offsets = offsets = th.NOISE_FADING * (self._offsets + moved - expected)
        self._misfits = misfits = th.PAIR_FADING * self._misfits + offsets * offsets
        self._last = r
        best = self._firsts + misfits.argmin(axis=1)
        self._rate_of = self._rates.take(best)
        self._has_rate = misfits.take(best) < th.RATE_FIT * misfits[:, -1]
        self._has_rate[self._rate_of[self._has_rate]] = False  # a rate is taken as it comes
        return r - offsets.take(best) * self._has_rate


class Stream:
    """Tells a setpoint that steps from one that moves, which changes again and again."""

    def __init__(self, s: Settings) -> None:
        self.reference: Reference | None = None
        """The setpoint's motion, while it lasts."""
        self.steps: list[Array] = []
        """The first changes since the setpoint last stood still."""
        self._rate, self._silence = s.rate, th.STREAM.at(s.rate)
        self._speeds = [i for i, label in enumerate(s.labels) if label.kind == "rate"]
        self._standing = 0

    def change(self, old: Array, new: Array) -> None:
        """Note a change. Several within a period count as one."""
        if self.reference is None and (self._standing or not self.steps):
            self.steps.append(new - old)
            if len(self.steps) == th.STREAM_CHANGES:
                slope = self._even_step() / self._standing
                self.reference = Reference(old, slope, self._rate, self._speeds)
        self._standing = 0

    def tick(self) -> bool:
        """Note a period, and tell whether a motion has just ended."""
        if not self.steps:
            return False
        self._standing += 1
        if self._standing <= self._silence:
            return False
        moved, self.reference, self.steps = self.reference is not None, None, []
        return moved

    def _even_step(self) -> Array:
        """Return the last step of each entry whose first steps all agree, as noise would not."""
        first, *others = self.steps
        last = others[-1]
        even = np.all(np.abs(np.array(others) - last) < th.EVEN * np.abs(last), axis=0)
        # The motion may have begun anywhere within the first.
        return last * (even & (np.abs(first - last / 2) < (0.5 + th.EVEN) * np.abs(last)))
