"""The control loop as plain logic: messages and times go in, commands come out."""

import math
from collections import deque
from concurrent.futures import Executor
from typing import Any

import numpy as np

from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import CURRENT, STEADY, says
from pfdeepo_ros.core.status import Mode, Phase
from pfdeepo_ros.link.assembler import Assembler, Sample, wrap
from pfdeepo_ros.link.clock import WallClock
from pfdeepo_ros.link.fields import FieldError, stamp_of
from pfdeepo_ros.link.reference import ReferenceReader
from pfdeepo_ros.link.timing import Cadence, Chain, Tick
from pfdeepo_ros.link.wiring import NodeSettings

_FOREVER = 1e9  # periods: a gap this long clears the law's history
_HOLD_AFTER = 3  # missing states, after which `steady` replaces the last command
_SHORT_GAP = 1.0  # seconds past the timeout for which `current` keeps its setpoint
_LEAST_LATENCY = 1e-5  # seconds; a coarse simulated clock can measure 0


class ControlLoop:
    """Decides when to send a new, a repeated or the safe command, and what to learn from.

    A free-running timer would meet the states at any phase: it would act on old ones, and race
    the plant's own tick. So the clock only picks which state is due, and that state is answered
    on arrival. The timer fills in when states are slow or missing.

    `now` is steady or simulated time, and `lead` is by how much the stamps' clock is ahead of it.
    """

    def __init__(self, settings: NodeSettings, executor: Executor | None = None) -> None:
        s = settings
        self.controller = Controller(s, executor)
        self.reference = ReferenceReader(s)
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
        """Why the states timed out, while the safe command is sent for that."""
        self.silence = ""
        """Why no valid state arrives, before the timeout or with the timeout off."""
        self.stranded = ""
        """Why nothing is sent until `resume`: no command could hold the robot where it started."""
        self.last_invalid = ""
        """What was wrong with the last invalid message."""
        self.last_refusal = ""
        """What was wrong with the last reference that was refused."""
        self.simulated = False
        """Whether times come from a simulator's clock."""
        self.engaged = True
        """False while another controller has the robot: states are read, and nothing is sent."""
        self.latencies: deque[float] = deque(maxlen=2000)
        """The seconds from a state to its command's arrival, in recent periods of learning."""
        self.invalid = self.refused = self.ticks = 0
        self._rate, self._period, self._wall = s.rate, 1 / s.rate, WallClock()
        self._trigger = s.trigger
        self._angles = np.flatnonzero([field.wrapped for field in s.state_paths])
        self._home = s.setpoint
        """The setpoint that the user set as a parameter, and not through a topic."""
        self._met = self.controller.setpoint
        """The state that `setpoint: current` last took."""
        self._last: Tick | None = None
        self._early: dict[str, Any] = {}
        """The references that wait for `current` to be taken."""
        self.start(0.0)

    @property
    def settings(self) -> NodeSettings:
        """The settings in force, with the rate that was asked for."""
        settings = self.controller.settings
        assert isinstance(settings, NodeSettings)
        return settings if settings.rate == self._rate else settings.retimed(self._rate)

    @property
    def has_states(self) -> bool:
        """Whether a valid state has arrived recently."""
        return self._now - self._seen <= self.settings.patience

    @property
    def details(self) -> dict[str, object]:
        """More keys for the diagnostics."""
        return {}

    @property
    def last_tick(self) -> Array:
        """[time, state, setpoint, command] of the last answer. In lockstep, periods are counted."""
        assert self._answered is not None
        sample, u = self._answered
        lockstep = self._trigger == "lockstep"
        time = self.ticks * self._period if lockstep else sample.measured
        return np.concatenate(([time], sample.x, self.controller.setpoint, u))

    def start(self, now: float, command: Array | None = None) -> None:
        """Begin afresh, at activation or after the clock jumped back.

        `command` is what holds the robot now, and the law starts from it.
        """
        self.assembler.restart()
        self.reference.restart(now)
        self.cadence.last = None
        self._now = self._heard = self._due = now
        self._seen, self.fault, self.stranded = -math.inf, "", ""
        self._answered: tuple[Sample, Array] | None = None
        self._early.clear()
        s = self.settings
        # With a fixed setpoint, the user's feedforward is a better start than the held command.
        aimed = not says(self._home, CURRENT) and (s.feedforward.any() or s.feedforward_gain.any())
        self._pause(None if aimed else command)
        self._rest_if_silent(now)

    def stand_by(self) -> None:
        """Send nothing until `engaged` is set again."""
        self.engaged, self.mode, self.fault, self.stranded = False, None, "", ""

    def retime(self, period: float) -> None:
        """Start over on the initial law, discretised for the true period of the states."""
        self.chain.period = period
        self.controller.start_over(1 / period)

    def update(self, **changes: Any) -> None:
        """Change live settings, all or none."""
        self.controller.update(**changes)
        self.assembler.max_age = self.settings.timeout
        if "setpoint" in changes:
            self._home = self.settings.setpoint
            self._taking = says(self._home, CURRENT)
            self.reference.forget()
            self._early.clear()

    def resume(self) -> None:
        """Learn again, and take over from the safe command if a runaway brought it."""
        if self.controller.phase is Phase.STOP or self.stranded:
            self._pause()
        self.stranded = ""
        self.controller.resume()

    def on_reference(self, topic: str, message: Any, now: float) -> bool:
        """Follow a reference, and tell whether it was valid. If not, the last valid one stays."""
        try:
            setpoint = self.reference.read(topic, message, self.controller.setpoint, self.settings)
            if self._taking:  # the other states' setpoints are not known yet
                self._early[topic] = message
            elif setpoint.tolist() != self.controller.setpoint.tolist():
                self.controller.follow(setpoint)
                self.reference.kinds.expect_motion(now)
        except ValueError as error:
            self.refused, self.last_refusal = self.refused + 1, str(error)
            return False
        self.reference.note(topic, now)
        return True

    def on_message(self, topic: str, message: Any, now: float, lead: float = 0.0) -> Array | None:
        """Return the command to send now, if any. After sending it, call `learn`."""
        self._watch_clock(now)
        self._wall.note(lead, now)
        try:
            sample = self.assembler.feed(topic, message, now)
        except FieldError as error:
            self.invalid, self.last_invalid = self.invalid + 1, str(error)
            if self._trigger != "timer":
                self.chain.doubt()
            return None
        if sample is None:
            return None
        if self.fault and now - self._heard > self.settings.timeout + _SHORT_GAP:
            self._retake(sample.x)
        self._heard, self._seen, self.silence = now, now, ""
        if not self.engaged or (self._trigger == "timer" and not self._is_due(sample)):
            return None
        if self._taking and self._answered is None:
            self.stranded = self.stranded or self._beyond_reach(self._to_hold(sample.x))
            if self.stranded:
                return None
        last, periods = self._last, None
        if len(self._angles) and not self._taking:
            sample = sample._replace(x=wrap(sample.x, self.controller.target.x, self._angles))
        if self._trigger != "timer":
            self.cadence.note(sample.measured)
        if last is not None:
            elapsed = sample.measured - last.measured
            periods = self.chain.periods(elapsed, sample.stamped, self.cadence.interval)
            if self.fault or (len(self._angles) and self._crossed_seam(last.x, sample.x)):
                # Not `activate`, which would move `setpoint: current` to the far side.
                self.chain.cut()
                periods = _FOREVER
        u = self.controller.act(self._to_hold(sample.x) if self._taking else sample.x, periods)
        self._answered = sample, u
        return u

    def time_command(self, now: float) -> None:
        """Record the latency of the command just sent, taking its transport as the state's."""
        assert self._answered is not None
        sample, teaches = self._answered[0], self.controller.mode not in (Mode.HOLD, Mode.SAFE)
        if teaches and self._trigger != "lockstep":
            way = max(sample.arrived - sample.measured, 0.0)
            self.latencies.append(max(now - sample.arrived + 2 * way, _LEAST_LATENCY))

    def learn(self, heard: bool = True) -> None:
        """Finish the tick of `on_message`. `heard` is False if nobody listens to the command."""
        assert self._answered is not None
        sample, u = self._answered
        self.mode, self.fault = self.controller.mode, ""
        self.ticks += 1
        self._count_command(sample.arrived)
        # A simulated clock is too coarse to time a command against a stamp.
        sent = sample.measured if sample.stamped and self.simulated else sample.arrived
        self._last = Tick(sample.x, u, sample.measured, sent, sample.stamped)
        self._tend_reference(sample)

        period = self.chain.period
        transition = self.chain.link(self._last, self.cadence.interval)
        if not heard:
            self.chain.cut()
            self.controller.unheard()
        if self.chain.period != period:
            self.retime(self.chain.period)
        if transition is not None:
            self.controller.learn(*transition)

    def on_timer(self, now: float) -> Array | None:
        """Return what to send when no state came: the last command, `steady`, or the safe one."""
        self._watch_clock(now)
        s = self.settings
        self._rest_if_silent(now)
        gap = now - self._heard
        # In lockstep any command starts the plant, so there is none before its first state.
        if self.engaged and gap > s.timeout and (s.trigger != "lockstep" or self.ticks):
            return self.stop(f"no valid state for {s.state_timeout:g} s: {self.assembler.cause()}")
        if gap > s.patience:
            self.silence = f"no valid state: {self.assembler.cause()}"
        if not self.engaged or self._last is None or s.trigger == "lockstep":
            return None
        overdue = gap > (_HOLD_AFTER + 0.5) * max(self.chain.period, self.cadence.interval)
        holds = overdue and s.state_timeout and says(s.safe_command, STEADY)
        if not holds and (s.trigger != "timer" or now < self._due + self._period / 2):
            return None
        self._count_command(now)
        if holds:
            self.controller.coast(u := self.controller.safe_step())
        else:
            u = np.clip(self._last.u, s.u_min, s.u_max)
        if not np.array_equal(u, self._last.u):
            self.chain.doubt()
        return u

    def stop(self, fault: str = "") -> Array | None:
        """Return the safe command, and note that it is in force.

        With `steady` and `setpoint: current`, there is none before the first state.
        """
        unknown = says(self.settings.safe_command, STEADY) and says(self._home, CURRENT)
        u = None
        if not (unknown and self._answered is None):  # only after a fault do further ones follow
            u = self.controller.safe_step() if fault else self.controller.safe_command
        self.mode = self.mode if u is None else Mode.SAFE
        self.fault, self.silence = fault, ""
        if not fault:
            self._pause()
        elif self._last is not None and u is not None:  # a gap is no new start
            self._last = self._last._replace(u=u)
        if u is not None:
            self.controller.coast(u)
        return u

    def _retake(self, x: Array) -> None:
        """After a long gap, let `current` hold the robot where it is now."""
        moved = self._to_hold(x).tolist() != self.controller.setpoint.tolist()
        if moved and says(self._home, CURRENT) and self._last is not None:
            self._pause()

    def _to_hold(self, x: Array) -> Array:
        """Return the state that `current` stands for: the robot where it is, but not moving."""
        kinds = self.reference.kinds
        if self.fault and self._answered and self.settings.reference_timeout:
            return kinds.at_rest(x, self._met)
        return kinds.still(x)

    def _beyond_reach(self, x: Array) -> str:
        """Report a start outside the fence at which a position command would be clipped."""
        s = self.settings
        u, scheduled = s.feedforward + s.feedforward_gain.dot(x), s.feedforward_gain.any(axis=1)
        if not np.any(scheduled & ((u < s.u_min) | (u > s.u_max))) or not (places := s.breaches(x)):
            return ""
        return (
            f"{places}, and holding it there takes a command beyond u_min or u_max, so nothing is "
            "sent; move the robot inside with your own controller, and then call ~/resume"
        )

    def _pause(self, command: Array | None = None) -> None:
        """Let the law begin anew with the next state."""
        self._last = None
        self._taking = says(self._home, CURRENT)
        """Whether the next state becomes the setpoint."""
        if self._taking and not says(self.settings.setpoint, CURRENT):
            self.controller.update(setpoint=CURRENT)
        self.chain.cut()
        self.controller.activate(command)

    def _tend_reference(self, sample: Sample) -> None:
        now = sample.arrived
        self._rest_if_silent(now)
        if self._taking:
            self._taking, self._met = False, self.controller.setpoint
            while self._early:
                self.on_reference(*self._early.popitem(), now)
        if self.settings.reference_timeout:
            self.reference.kinds.see(sample.x, sample.measured, now)

    def _rest_if_silent(self, now: float) -> None:
        s = self.settings
        if s.reference_timeout and (slots := self.reference.expired(now, s.reference_timeout)):
            self._early.clear()
            if not self._taking:
                setpoint = self.controller.setpoint.copy()
                home = self._met if says(self._home, CURRENT) else self._home
                setpoint[slots] = self.reference.kinds.at_rest(setpoint, home)[slots]
                self.controller.follow(setpoint)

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

    def _crossed_seam(self, before: Array, after: Array) -> bool:
        return bool(np.abs(after - before)[self._angles].max() > math.pi)
