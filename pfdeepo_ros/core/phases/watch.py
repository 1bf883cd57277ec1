"""Watches a learned law at work, for what no check of the data can see."""

import math
from enum import Enum

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.outlook import Outlook, Rival
from pfdeepo_ros.core.law import Law, Runner
from pfdeepo_ros.core.linalg import Array, norm
from pfdeepo_ros.core.phases.fence import reach
from pfdeepo_ros.core.phases.replay import Replay
from pfdeepo_ros.core.phases.swings import Rails, Swings
from pfdeepo_ros.core.settings import Settings


class Symptom(str, Enum):
    """Why a law is taken back."""

    OSCILLATION = "it oscillated"
    SATURATION = "its command stayed at a limit"
    FLIGHT = "the state ran for the fence"
    COST = "it cost more than the law before"
    MISFIT = "the plant did not behave as its model"


class Watch:
    """Looks at each period of one law."""

    def __init__(self, outlook: Outlook, s: Settings) -> None:
        self.outlook = outlook
        self.level = 0.0
        """The recent cost of a step."""
        self.settings, self._swings = s, Swings()
        self._first = Law.first(s).gain
        self._unit = np.sqrt(s.r.diagonal())
        noise = np.minimum(th.SWING_SIGMAS * outlook.command_std, (s.u_max - s.u_min) / 2)
        self._alike = bool(np.all(self._unit == 1))
        self._floor = norm(self._unit * noise)
        # However restless the model expects the robot to be, a run for the fence is no noise.
        crowding = np.max(2 * outlook.state_std / (th.ROOM * (s.x_max - s.x_min)))
        self._quiet = outlook.to_go / max(1 / th.ABOVE_NOISE, crowding**2)
        self._glance, self._patience = th.GLANCE.at(s.rate), th.SATURATED.at(s.rate)
        self._rails = Rails(2 * self._glance)
        self._lasting = th.WORSE_FOR.at(s.rate)
        self._limited = bool(np.isfinite([s.u_min, s.u_max]).any())
        self._count = self._rises = self._worse = self._saturated = 0
        self._to_go = self._base = self._saturated_at = math.inf
        self._replay: Replay | None = None

    def compare_with(self, rival: Rival | None) -> None:
        """Begin to replay the disturbances through another law, or stop."""
        self._replay, self._worse = rival and Replay(rival, self.outlook, self.settings), 0

    def look(
        self, runner: Runner, v: Array, noisy: Array, u: Array, shaking: Array | None
    ) -> Symptom | None:
        """Take the law's own command, the same with its noise, and the u that was sent."""
        floor = self._floor
        if shaking is not None:
            floor += th.SWING_SIGMAS * norm(self._unit * shaking)
        if runner.guide is not None:
            floor += th.MISMATCH * runner.guide.effort
        elif runner.reference is not None:  # with no ideal loop, the feedback does the following
            motion = np.abs(runner.law.gain).dot(np.ptp(runner.reference.rows, axis=0))
            floor += th.MISMATCH * norm(self._unit * motion)
        if self._swings.add((v if self._alike else self._unit * v).tolist(), floor):
            return Symptom.OSCILLATION
        if self._limited and runner.reference is None:
            excess = (noisy + runner.centre - u) * self._unit if runner.clipped else None
            if self._rails.add(0.0 if excess is None else np.sign(excess[np.abs(excess).argmax()])):
                return Symptom.OSCILLATION
        self._saturated = self._saturated + 1 if runner.clipped else 0
        self._count += 1
        glancing = not self._count % self._glance
        if not (glancing or self._replay):
            return None
        xi, rest = runner.state(self.outlook.stages), runner.centre
        sent = u - rest
        if self._replay:
            low, high = runner.limits
            limits = (low - rest, high - rest) if self._limited else None
            self._replay.step(xi, sent, noisy - v, limits)
        return self._take_a_glance(runner, xi, sent) if glancing else None

    def _take_a_glance(self, runner: Runner, xi: Array, v: Array) -> Symptom | None:
        s, error = self.settings, runner.error
        cost = float(error.dot(s.q.dot(error)) + v.dot(s.r.dot(v)))
        self.level += (cost - self.level) / th.LEVEL_GLANCES
        to_go = float(xi.dot(self.outlook.P.dot(xi)))
        self._rises = self._rises + 1 if to_go > self._to_go > self._quiet else 0
        self._to_go = to_go
        if self._rises == th.RISES:
            self._base = to_go
        if self._rises >= th.RISES and (
            to_go > th.EXPLOSION * self._base or self._flees(runner, v)
        ):
            return Symptom.FLIGHT
        if self._saturated <= self._glance or to_go < th.RELIEF * self._saturated_at:
            self._saturated, self._saturated_at = min(self._saturated, self._glance), to_go
        elif self._saturated >= self._patience:
            return Symptom.SATURATION
        if self._replay:
            self._worse = self._worse + self._glance if self._replay.is_worse(xi) else 0
            if self._worse >= self._lasting:
                return Symptom.COST
        return None

    def _flees(self, runner: Runner, v: Array) -> bool:
        """Tell whether the state is near the fence, and the first law would push back harder.

        If it would not, a load is to blame, and taking the law back would only let go of the robot.
        """
        s, centre = self.settings, runner.trim.target.x
        theirs = self._first.dot(runner.error)
        weaker = (v - theirs).dot(s.r.dot(theirs)) <= 0
        return bool(weaker) and reach(centre + runner.error, centre, s) > th.NEAR_FENCE
