"""One joint's stream of setpoints, as a motion with a velocity and an acceleration.

A tracking filter estimates the motion at each sample, and extrapolates it until the next. Its
bandwidth follows the stream's roughness, so a clean stream passes exactly. Each correction is
spread over the following periods, so that the acceleration is continuous. What no motion explains
is a jump, which is left to the governor.
"""

import math
from typing import NamedTuple

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.governor.limits import Limits


def clip(value: float, low: float, high: float) -> float:
    """Return the nearest value between the bounds."""
    return low if value < low else high if value > high else value  # quicker than min and max


class Timing(NamedTuple):
    """That of a sample, in seconds."""

    dt: float
    age: float
    """The time since the last state, and since the last sample."""
    gap: float
    """How long a sample is usually extrapolated."""
    settled: bool
    """Whether positions alone may be differentiated yet. Two steps are no motion."""


class Roughness:
    """The recent peak of a signal's third difference, scaled to the size of white noise."""

    __slots__ = ("_first", "_second", "_value", "peak")

    def __init__(self) -> None:
        self.peak = self._value = self._first = self._second = 0.0

    def add(self, value: float, weight: float, fading: float) -> float:
        """Take the next value, and return the peak."""
        first = value - self._value
        second = first - self._first
        size, faded = abs(second - self._second) * weight, fading * self.peak
        self._value, self._first, self._second = value, first, second
        self.peak = peak = size if size > faded else faded
        return peak


class Track:
    """`advance` once a period, and then `take` the sample if one has come."""

    def __init__(self, position: float) -> None:
        self._positions, self._velocities = Roughness(), Roughness()
        self._mismatch = self._disagreement = 0.0
        """How far the given velocity missed the last step, and the peak of that one's changes."""
        self._misfit = self._motion = 0.0
        """The fading sums of squares of those misses, and of the steps."""
        self._trusts = True
        self.stand(position)

    def stand(self, position: float, given: float = 0.0) -> None:
        """Rest at a position, which came with the velocity `given`."""
        self.sample, self._given = position, given
        self._lead = self._residual = self._velocity = self._acceleration = 0.0
        """The estimate. Its position counts from the sample: now, and when that was taken."""
        self._e0 = self._e1 = self._e2 = self._rate = 0.0
        """What is still withheld of the corrections, and its rate of fading: 0 for at once."""

    @property
    def motion(self) -> tuple[float, float, float]:
        """The position, the velocity and the acceleration."""
        position = self.sample + (self._lead + self._e0)
        return position, self._velocity + self._e1, self._acceleration + self._e2

    def advance(self, dt: float) -> None:
        """Extrapolate the estimate."""
        self._lead += (self._velocity + 0.5 * dt * self._acceleration) * dt
        self._velocity += dt * self._acceleration

    def fade(self, dt: float) -> None:
        """Let the withheld corrections through, by three equal poles and backward Euler."""
        w = self._rate
        if not w:
            self._e0 = self._e1 = self._e2 = 0.0
            return
        e1 = self._e1 + dt * self._e2
        e0 = self._e0 + dt * e1
        change = -dt * w * (w * (w * e0 + 3 * e1) + 3 * self._e2) / (1 + w * dt) ** 3
        self._e0, self._e1, self._e2 = e0 + change * dt * dt, e1 + change * dt, self._e2 + change

    def went_on(self, position: float) -> float:
        """Return how much nearer a sample is to the extrapolation than to the last one, squared."""
        return self._lead * (2 * (position - self.sample) - self._lead)

    def take(self, position: float, given: float, timing: Timing, limits: Limits) -> bool:
        """Take a sample, and tell whether it is a jump."""
        dt, age, gap, settled = timing
        lead, v, a, sudden = self._lead, self._velocity, self._acceleration, limits.sudden
        # A sample may also be a period early or late.
        speed = max(abs(v), abs(given) * self._trusts)
        plausible = th.JUMP * self._positions.peak + (speed + 0.5 * sudden * age) * age
        surprise = position - self.sample - lead
        innovation = clip(surprise, -plausible, plausible)
        step, jumped = lead + innovation, innovation != surprise
        doubted, noise = not self._trusts, self._weigh(step, given, age)
        if doubted and self._trusts:  # the filter would let go of its whole error at once
            self.stand(position, given)
            self._velocity = given
            return True
        fine = th.SMOOTHING**2 * limits.tolerance
        bandwidth = max(math.sqrt(fine / (noise + th.FINEST)), th.LEAST_BANDWIDTH)
        keep, rate = _decay(bandwidth * age), th.HASTE * bandwidth
        if self._trusts:
            rate = max(fine / (self._velocities.peak + th.FINEST), th.LEAST_RATE_BANDWIDTH)
            surprise = (given - v) / age
            jumped |= abs(surprise) > sudden
            self._lead, self._velocity = keep * (self._residual - self._mismatch), given
            surprise = clip(surprise, -sudden, sudden)
            self._acceleration += (1 - _decay(rate * age)) * surprise
            v = given - surprise * age  # the rest is a jump
        elif settled:  # the fading-memory filter of a parabola
            gain = (1 - keep) ** 2 * innovation / age
            self._lead = -(keep**3) * innovation
            self._velocity += 1.5 * (1 + keep) * gain
            self._acceleration += (1 - keep) * gain / age
        else:
            self.stand(position, given)
            return True
        self.sample, self._given, self._residual = position, given, self._lead
        # What is withheld already must not come through as a jump when the stream gets cleaner.
        most = max(self._rate, math.sqrt(sudden / (abs(self._e0) + th.FINEST)))
        if gap or keep >= 0.5:
            self._rate = min(rate, most, th.SPREAD / gap if gap else most)
        else:
            self._rate = most if most * dt < 1 else 0.0
        # `fade` comes next, so the correction is dated a period back.
        self._e0 -= innovation + self._lead + dt * (v - self._velocity)
        self._e1 += v - self._velocity - dt * (a - self._acceleration)
        self._e2 += a - self._acceleration
        return jumped

    def _weigh(self, step: float, given: float, age: float) -> float:
        """Decide whether the velocities help, and return the noise that is left in a position."""
        fading = _decay(age / th.ROUGHNESS_MEMORY)
        mismatch = step - 0.5 * (given + self._given) * age
        noise = self._positions.add(step / age, age * 70**-0.5, fading)
        self._velocities.add(given, 20**-0.5, fading)
        self._disagreement = max(abs(mismatch - self._mismatch) / 2, fading * self._disagreement)
        self._mismatch = mismatch
        self._misfit = fading * self._misfit + mismatch * mismatch
        self._motion = fading * self._motion + step * step
        self._trusts = (
            self._misfit <= th.AGREEMENT * self._motion
            and self._disagreement <= th.JUMP * noise + th.FINEST
        )
        return self._disagreement if self._trusts else noise


def _decay(x: float) -> float:
    """Return about exp(−x), as the C header works it out."""
    return 1 / (1 + x * (1 + 0.5 * x))
