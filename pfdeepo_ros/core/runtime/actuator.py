"""The limits on a command: its range, its rate, and its distance from the feedforward."""

import numpy as np

from pfdeepo_ros.core.governor.limits import command_caps
from pfdeepo_ros.core.linalg import Array, within
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.signals import Signals


class Actuator:
    """Every command passes through `limit` or `ramp`."""

    def __init__(self, s: Settings) -> None:
        self.excess: Array | None = None
        """What the range or the cap cut off the last command, if anything."""
        self.last: Array | None = None
        """The command in force, if that is known."""
        self._spare = np.zeros(s.n_inputs)
        self.configure(s)

    def configure(self, s: Settings) -> None:
        """Take new settings."""
        self._settings, self.low, self.high = s, s.u_min.tolist(), s.u_max.tolist()
        self._limited = bool(np.isfinite([s.u_min, s.u_max]).any())
        self._step = None if s.u_slew is None else s.u_slew / s.rate
        caps = command_caps(s) if Signals.of(s).governed else np.inf
        self._caps = caps + self._spare if np.isfinite(caps).any() else None

    def take_over(self, command: Array, bias: Array) -> None:
        """Carry on from a command. Its bias may be holding a load, so the cap makes room for it."""
        self.last, self._spare = command, np.abs(bias)
        self.configure(self._settings)

    def limit(self, wanted: Array, feedforward: Array) -> Array:
        """Return the nearest command that is allowed."""
        u, s = wanted, self._settings
        if (caps := self._caps) is not None and (np.abs(wanted - feedforward) > caps).any():
            u = np.minimum(np.maximum(u, feedforward - caps), feedforward + caps)
        if self._limited and not within(self.low, u.tolist(), self.high):
            u = np.minimum(np.maximum(u, s.u_min), s.u_max)
        self.excess = None if u is wanted else wanted - u
        self.last = u if self._step is None else self.ramp(u)
        return self.last

    def ramp(self, u: Array) -> Array:
        """Return the command on the way to u that `u_slew` allows."""
        if (step := self._step) is not None and (last := self.last) is not None:
            u = np.minimum(np.maximum(u, last - step), last + step)
        self.last = u
        return u
