"""Tells a setpoint that steps from one that moves."""

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.law import Runner, Target, Trim
from pfdeepo_ros.core.law.guide import Reference
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import Settings


class Aim:
    """A setpoint moves once it has changed a few times in short order, until it stands again."""

    def __init__(self, s: Settings, runner: Runner) -> None:
        self.lately = 0
        """The periods for which misfits are still put down to a new pose."""
        self._runner, self._before = runner, runner.trim
        self._changes = self._standing = 0
        self._fresh = False
        self._steps: list[Array] = []
        self.configure(s)

    def configure(self, s: Settings) -> None:
        """Take new settings."""
        self._settings, self._silence = s, th.STREAM.at(s.rate)
        self._scheduled = bool(s.feedforward_gain.any())

    def at(self, setpoint: Array) -> bool:
        """Ask for a setpoint, and tell whether it is a step, whose trim wants a review."""
        runner, s = self._runner, self._settings
        old = runner.trim.asked
        u = s.feedforward + s.feedforward_gain.dot(setpoint) if self._scheduled else s.feedforward
        if setpoint.tolist() == old.x.tolist():
            if u.tolist() != old.u.tolist():
                runner.trim = runner.trim.moved_to(Target(u, setpoint))
            return False
        if not self._changes:
            self._before = runner.trim
        if runner.reference is None and not self._fresh:
            self._steps = [*self._steps[1 - th.STREAM_CHANGES :], setpoint - old.x]
        self._changes += not self._fresh
        interval = max(self._standing, 1)
        self._fresh, self._standing = True, 0
        if runner.reference is None and self._changes >= th.STREAM_CHANGES:
            runner.reference = Reference(old.x, self._even_step() / interval, s.rate)
            runner.trim = self._before  # the first changes were taken for resting points
        runner.trim = runner.trim.moved_to(Target(u, setpoint))
        return runner.reference is None

    def tick(self) -> bool:
        """Note a period, and tell whether the setpoint has just come to stand."""
        self.lately -= self.lately > 0
        if not self._changes:
            return False
        self._fresh, runner = False, self._runner
        self._standing += 1
        if self._standing <= self._silence:
            return False
        self._changes, moved = 0, runner.reference is not None
        if runner.guide is not None and self._settings.trim:
            asked, target = runner.trim
            runner.trim = Trim(asked, Target(np.clip(runner.steady, *runner.limits), target.x))
        runner.reference = runner.guide = None
        return moved

    def _even_step(self) -> Array:
        """Return the last step of each entry whose first steps all agree, as noise would not."""
        first, *others = self._steps
        last = others[-1]
        even = np.all(np.abs(np.array(others) - last) < th.EVEN * np.abs(last), axis=0)
        # The motion may have begun anywhere within the first.
        return last * (even & (np.abs(first - last / 2) < (0.5 + th.EVEN) * np.abs(last)))
