"""Checks the robot's motion under what was learned, whether learning is on or frozen."""

import math

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.outlook import Outlook
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array, norm
from pfdeepo_ros.core.monitor.comparison import LoadCheck, Replay
from pfdeepo_ros.core.monitor.fence import Fence
from pfdeepo_ros.core.monitor.oscillation import Blocks, Rails, Swings
from pfdeepo_ros.core.reason import Words
from pfdeepo_ros.core.runtime.runtime import Runtime


class Verdict(Words):
    """Why a law or a load model is rolled back."""

    OSCILLATION = "it oscillated", "the control law oscillated"
    SATURATION = "its command stayed at a limit", "the command stayed saturated"
    DIVERGENCE = "the state ran for the fence", "the state was diverging"
    WORSE = "it cost more than the first law would have", "the initial law would have done better"
    WORSE_LOAD = "its load model tracked worse than none", "the load model made the tracking worse"
    INPUT_GAIN = (
        "the commands began to act several times as hard",
        "the gain of the plant rose sharply",
    )
    MISFIT = "the plant did not behave as its model", "the plant did not match the learned model"


class Monitor:
    """Looks at each period. Without an outlook, it checks only the load model."""

    def __init__(self, runtime: Runtime, fence: Fence) -> None:
        s, self._runtime, self._fence = runtime.settings, runtime, fence
        self.level = 0.0
        """How much the error has lately moved per period, as a cost."""
        self._tolerated = self._faint = 0.0
        """The levels up to which swings are an outside vibration's, and below which it has gone."""
        self._calm = 0
        self._outlook: Outlook | None = None
        self._error = runtime.error
        self._glance, self._count = th.GLANCE.at(s.rate), 0
        self._slowest = th.TRIAL.at(s.rate) / 2
        """Slower swings are those of the work, such as of a load that is picked up and put down."""
        self._first = Law.first(s).gain
        self._replay: Replay | None = None
        self._load_check: LoadCheck | None = None

    def expect(self, outlook: Outlook | None, afresh: bool) -> None:
        """Watch the law in force. Unless it begins `afresh`, the swings so far still count."""
        afresh = afresh or self._outlook is None
        s, self._outlook, self._replay = self._runtime.settings, outlook, None
        if outlook is None:
            return
        if outlook.first is not None:
            self._replay = Replay(outlook, self._runtime, s)
        self._unit = np.sqrt(s.r.diagonal())
        self._gain = np.ascontiguousarray(self._runtime.law.gain.T * self._unit)
        noise = np.minimum(th.SWING_SIGMAS * outlook.command_std, (s.u_max - s.u_min) / 2)
        self._floor = norm(self._unit * noise)
        # However noisy the model predicts the robot to be, a move to the fence is not noise.
        crowding = np.max(2 * outlook.state_std / (th.ROOM * (s.x_max - s.x_min)))
        self._quiet = outlook.to_go / max(1 / th.ABOVE_NOISE, crowding**2)
        self._rises = self._saturated = 0
        self._to_go = self._base = self._saturated_at = math.inf
        if afresh:
            self._swings, self._motion, self._rails = Swings(), Swings(), Rails(2 * self._glance)
            self._blocks = Blocks(th.SETTLING.at(s.rate))

    def tolerate(self, level: float) -> None:
        """Ignore the present vibration while it lasts. Under this law, it had that `level`."""
        self._tolerated, self._faint = th.TOLERATED * max(level, self.level), th.LASTING * level

    def look(
        self, v: Array, noisy: Array, u: Array, shaking: Array | None, closed: bool
    ) -> Verdict | None:
        """Take the law's own command, the same with its noise, and the u that was sent.

        Only a loop that is known to be `closed` can be compared with the user's law.
        """
        runtime = self._runtime
        self._count += 1
        before, self._error = self._error, runtime.error
        if glancing := not self._count % self._glance:
            self._measure(runtime.error - before)
            if self._has_worse_load(u, closed):
                return Verdict.WORSE_LOAD
        if self._outlook is None:
            return None
        if self._oscillates(v, runtime.actuator.excess, shaking) and self.level >= self._tolerated:
            return Verdict.OSCILLATION
        if runtime.blocked:
            return None
        if closed and self._replay is not None and self._replay.is_worse(runtime, v, noisy, u):
            return Verdict.WORSE
        self._saturated = 0 if runtime.actuator.excess is None else self._saturated + 1
        return self._diverges(self._outlook, v) if glancing else None

    def _measure(self, change: Array) -> None:
        cost = change.dot(self._runtime.settings.q.dot(change))
        self.level += (cost - self.level) / th.FEW_SAMPLES
        self._calm = self._calm + self._glance if self.level < self._faint else 0
        if self._calm > self._slowest:  # the vibration has ended, and says nothing of what follows
            self._tolerated = self._faint = 0.0
            self.expect(self._outlook, afresh=False)

    def _has_worse_load(self, u: Array, closed: bool) -> bool:
        runtime = self._runtime
        if runtime.feedforward.load is None:
            self._load_check = None
        elif closed and runtime.feedforward.moving and not runtime.blocked:
            self._load_check = self._load_check or LoadCheck(runtime.settings, self._glance)
            if self._load_check.is_worse(runtime, u):
                self._load_check = None
                return True
        return False

    def _oscillates(self, v: Array, excess: Array | None, shaking: Array | None) -> bool:
        runtime, unit, floor, longest = self._runtime, self._unit, self._floor, self._slowest
        if shaking is not None:
            floor += th.SWING_SIGMAS * norm(unit * shaking)
        if runtime.feedforward.moving and not runtime.blocked:
            # The command may swing with the setpoint, and with each of its steps.
            now, step = runtime.feedforward.swing(self._gain)
            self._motion.add(now, 0.0)
            longest = min(longest, self._motion.length / 2)
            floor += step
        side = 0.0 if excess is None else np.sign(excess[np.abs(unit * excess).argmax()])
        flips = self._rails.add(side) and self._rails.length < longest
        swings = self._swings.add((unit * v).tolist(), floor) and self._swings.length < longest
        return (
            (runtime.contact is not None and self._blocks.add(runtime.blocked)) or swings or flips
        )

    def _diverges(self, outlook: Outlook, v: Array) -> Verdict | None:
        """Look for a cost to go that keeps rising, or that a full command does not bring down."""
        s, runtime = self._runtime.settings, self._runtime
        xi = runtime.state(outlook.stages)
        to_go = float(xi.dot(outlook.P.dot(xi)))
        self._rises = self._rises + 1 if to_go > self._to_go > self._quiet else 0
        self._to_go = to_go
        if self._rises == th.IN_A_ROW or runtime.feedforward.changing:
            self._base = to_go  # a new setpoint raises it too
        if self._saturated <= self._glance or to_go < (1 - th.WORTHWHILE) * self._saturated_at:
            self._saturated, self._saturated_at = min(self._saturated, self._glance), to_go
        rising, stuck = self._rises >= th.IN_A_ROW, self._saturated >= self._slowest
        if rising and to_go > th.EXPLOSION * self._base:
            return Verdict.DIVERGENCE
        if not (rising or stuck):
            return None
        # Where the user's law would push no harder, a load is to blame and a rollback is no help.
        theirs, centre = self._first.dot(runtime.error), runtime.target.x
        if (v - theirs).dot(s.r.dot(theirs)) > 0:
            return None
        if stuck and v.dot(s.r.dot(theirs)) <= 0:
            return Verdict.SATURATION
        near = self._fence.reach(centre + runtime.error, centre) > th.NEAR_FENCE
        return Verdict.DIVERGENCE if rising and near else None
