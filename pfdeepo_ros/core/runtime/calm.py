"""A machine that rests within its sensors' noise, which a stiff law would only pass on to it."""

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.signals import Signals


class Calm:
    """Lets the user's PID hold it, for as long as the mean error is below one reading's noise.

    White noise hardly ever takes that mean so far. A disturbance does, and the learned law then
    answers it. A reading that stands still has no noise to pass on, and the PID might hunt there
    against friction. So might it on named joints, which are left out.
    """

    def __init__(self, s: Settings) -> None:
        first, signals = Law.first(s), Signals.of(s)
        self._first = first if first.integrates and not signals.governed else None
        self._states, self._wait = signals.positions, th.REST.at(s.rate)
        self._last, self._mean, self._steps = np.zeros((3, len(self._states)))
        self._periods = 0
        self.offset = np.zeros(s.n_inputs)
        """What the PID adds to the bias, which is that of another law and as noisy as that."""

    def law(self, law: Law) -> Law:
        """Return the law that acts, while this one is in force."""
        return self._first if self._first and self._periods >= self._wait else law

    def note(self, law: Law, error: Array, moving: bool) -> None:
        """Take the error of a period."""
        if self._first is None or moving or not (law.learned and law.integrates):
            self._periods = 0
            return
        last, self._last = self._last, error[self._states]
        self._mean += (self._last - self._mean) / th.FEW_SAMPLES
        self._steps += (abs(self._last - last) - self._steps) / th.FEW_SAMPLES
        noise = (law.deadband + 0 * error)[self._states]
        within = (abs(self._mean) < noise) & (self._steps > th.CALM_NOISE * noise)
        self._periods = self._periods + 1 if within.all() else 0

    def prepare(self, own: Array, error: Array, step: Array) -> None:
        """Take the learned law's feedback and its integral's step, to carry on from their mean."""
        if self._first and 0 < self._periods < self._wait:
            lacking = own - self._first.gain.dot(error)
            self.offset = self.offset + (lacking - self.offset) / self._periods - step
