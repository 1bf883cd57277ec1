"""The control loop as plain logic: messages and times go in, commands come out."""

import math
from typing import Any

import numpy as np

from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.status import Mode
from pfdeepo_ros.link.assembler import Assembler, Sample, wrap
from pfdeepo_ros.link.clock import WallClock
from pfdeepo_ros.link.fields import FieldError, stamp_of
from pfdeepo_ros.link.timing import Cadence, Chain, Tick
from pfdeepo_ros.link.wiring import NodeSettings


class Supervisor:
    """Decides when to answer, when to repeat, when to be safe, and what to learn from.

    A free-running timer would meet the states at any phase: it would act on old ones, and race
    the plant's own tick. So the clock only picks which state is due, and that state is answered
    on arrival. The timer fills in when states are slow or missing.

    `now` is steady or simulated time, and `lead` is by how much the stamps' clock is ahead of it.
    """

    def __init__(self, settings: NodeSettings) -> None:
        self.settings = s = settings
        self.controller = Controller(s)
        self.assembler = Assembler(
            s.state_paths,
            1 / s.rate,
            max_age=s.timeout,
            whole=not s.state_fields,
            max_lag=s.patience,
            time_of=self._time_of,
        )
        self.chain = Chain(1 / s.rate, s.delay, s.trigger)
        self.cadence = Cadence(1 / s.rate)
        self.mode: Mode | None = None
        """How the last command was formed; None before the first."""
        self.fault = ""
        """Why the safe command is sent, if for want of a state."""
        self.silence = ""
        """Why no valid state comes, while the timeout has yet to act or is off."""
        self.last_invalid = ""
        """What was wrong with the last invalid message."""
        self.simulated = False
        """Whether times come from a simulator's clock."""
        self.invalid = self.ticks = 0
        self._period, self._wall = 1 / s.rate, WallClock()
        self._angles = np.flatnonzero([field.wrapped for field in s.state_paths])
        self.start(0.0)

    def start(self, now: float) -> None:
        """Begin afresh, at activation or after the clock jumped back."""
        self.assembler.restart()
        self.chain.cut()
        self.cadence.last = None
        self._now = self._heard = self._due = now
        self._last: Tick | None = None
        self._answered: tuple[Sample, Array] | None = None

    def update(self, **changes: Any) -> None:
        """Change live settings, all or none."""
        self.controller.update(**changes)
        assert isinstance(self.controller.settings, NodeSettings)
        self.settings = self.controller.settings
        self.assembler.max_age = self.settings.timeout

    def on_message(self, topic: str, message: Any, now: float, lead: float = 0.0) -> Array | None:
        """Return the command to send now, if any. After sending it, call `learn`."""
        self._watch_clock(now)
        self._wall.note(lead, now)
        try:
            sample = self.assembler.feed(topic, message, now)
        except FieldError as error:
            self.invalid, self.last_invalid = self.invalid + 1, str(error)
            if self.settings.trigger != "timer":
                self.chain.cut()
            return None
        if sample is None:
            return None
        self._heard, self.silence = now, ""
        if self.settings.trigger == "timer" and not self._is_due(sample):
            return None
        if len(self._angles):
            sample = sample._replace(x=wrap(sample.x, self.settings.setpoint, self._angles))
        if self.settings.delay:
            self._coast(sample.measured)
        u = self.controller.act(sample.x)
        self._answered = sample, u
        return u

    def learn(self, heard: bool = True) -> None:
        """Finish the tick of `on_message`. `heard` is False if nobody listens to the command."""
        assert self._answered is not None
        sample, u = self._answered
        s, last = self.settings, self._last
        self.mode, self.fault = self.controller.mode, ""
        self.ticks += 1
        if s.trigger != "timer":
            self.cadence.note(sample.measured)
        self._count_command(sample.arrived)
        # A simulated clock is too coarse to time a command against a stamp.
        sent = sample.measured if sample.stamped and self.simulated else sample.arrived
        self._last = Tick(sample.x, u, sample.measured, sent, sample.stamped)
        if last is not None and len(self._angles) and self._crossed_seam(last.x, sample.x):
            self.chain.cut()

        period = self.chain.period
        transition = self.chain.link(self._last, self.cadence.interval)
        if not heard:
            self.chain.cut()
            self.controller.unheard()
        if self.chain.period != period:
            self.controller.start_over()
        if transition is not None:
            self.controller.learn(*transition)

    def on_timer(self, now: float) -> Array | None:
        """Return the safe command on a timeout, or the last one again if no state is in time."""
        self._watch_clock(now)
        s = self.settings
        # In lockstep any command starts the plant, so there is none before its first state.
        if now - self._heard > s.timeout and (s.trigger != "lockstep" or self.ticks):
            return self.stop(f"no valid state for {s.state_timeout:g} s: {self.assembler.cause()}")
        if now - self._heard > s.patience:
            self.silence = f"no valid state: {self.assembler.cause()}"
        if s.trigger != "timer" or self._last is None or now < self._due + self._period / 2:
            return None
        self._count_command(now)
        u = np.clip(self._last.u, s.u_min, s.u_max)
        if not np.array_equal(u, self._last.u):
            self.chain.cut()
        return u

    def stop(self, fault: str = "") -> Array:
        """Return the safe command, and note that it is in force."""
        s = self.settings
        u = np.clip(s.safe_command, s.u_min, s.u_max)
        self.mode, self.fault, self._last = Mode.SAFE, fault, None
        self.silence = ""
        self.chain.cut()
        for _ in range(s.delay):
            self.controller.coast(u)
        return u

    def _time_of(self, message: Any, now: float) -> float | None:
        stamp = stamp_of(message) if self.settings.use_stamps else None
        return None if stamp is None else self._wall.steady(stamp, now)

    def _watch_clock(self, now: float) -> None:
        # A simulated clock reads 0 until its first message, which is no silence of the robot's.
        if now < self._now or not self._now:
            self.start(now)
        self._now = now

    def _is_due(self, sample: Sample) -> bool:
        last = self._last
        elapsed = math.inf if last is None else sample.measured - last.measured
        early = last is not None and 0 <= elapsed < self._period / 2
        if early and last and not sample.stamped and sample.x.tolist() == last.x.tolist():
            self.chain.left_out["repeated"] += 1
            return False
        self.cadence.note(sample.measured)
        interval = self.cadence.interval
        return interval > 0.75 * self._period or not 0 <= elapsed < self._period - interval / 2

    def _count_command(self, now: float) -> None:
        """Keep the average rate of commands, fresh and repeated, at `rate`."""
        self._due = min(max(self._due, now - 1.5 * self._period), now) + self._period

    def _coast(self, measured: float) -> None:
        """Tell the predictor of the periods for which the last command was held."""
        if self._last is not None and self.settings.trigger != "lockstep":
            missed = round((measured - self._last.measured) / self.chain.period) - 1
            for _ in range(min(missed, self.settings.delay)):
                self.controller.coast(self._last.u)

    def _crossed_seam(self, before: Array, after: Array) -> bool:
        return bool(np.abs(after - before)[self._angles].max() > math.pi)
