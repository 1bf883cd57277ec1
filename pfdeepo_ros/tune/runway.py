"""The tours of wheels: out and back along an arc, at a cruise and at a crawl."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import CURRENT, says
from pfdeepo_ros.core.signals import Signals
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.tune.tour import (
    PEAK_SPEED,
    SHORTEST_MOVE,
    SPEED_SHARE,
    TEST_PAUSE,
    TRAINING_PAUSE,
    Tour,
    Workspace,
    per_joint,
    state_name,
)

_CRAWL, _STALLED = 0.1, 0.7  # of the cruising speed
_TRAINING_SPEEDS = 1.0, 0.15, 0.7, 0.4  # of the cruising speed
_TRAINING_SAMPLES = 500  # at least: a base may run at 10 Hz
_SLOW = 0.1  # rad/s or m/s: the cruising speed without a span or an excitation_reach


class Runway(Workspace):
    """A workspace for wheels, whose states are speeds. The span is still a distance.

    A tour's poses are speeds too. Each leg goes out and back at speeds in one proportion, so a base
    retraces its arc and ends where it began.
    """

    LEG = SHORTEST_MOVE + TEST_PAUSE
    """The seconds for which a speed counts towards the distance."""
    unit, rolls = "rad/s or m/s", True

    @staticmethod
    def of(s: NodeSettings, span: Sequence[float], max_error: Sequence[float] = ()) -> "Runway":
        """Without a span, the wheels go as fast as the excitation may drive them."""
        states, rates, *_ = Signals.of(s)
        names = [_name(s, k, state) for k, state in enumerate(states)]
        spans, errors = per_joint(names, span, max_error)
        if not any(span):
            spans = np.nan_to_num(s.reach[states], posinf=_SLOW) * Runway.LEG
        fastest = np.min([s.x_max[states], -s.x_min[states], s.u_max, -s.u_min], axis=0)
        return Runway(s, names, states, rates, spans, SPEED_SHARE * fastest, True, errors)

    @staticmethod
    def suits(s: NodeSettings) -> bool:
        """Tell whether this loop sends speeds to something that stands and can go both ways."""
        controlled = Signals.of(s).positions
        speeds = all(s.labels[i].kind == "rate" for i in controlled)
        stands = says(s.setpoint, CURRENT) or not s.setpoint.any()
        sends = np.array_equal(s.feedforward_gain, np.eye(s.n_states)[controlled])
        return speeds and stands and sends and bool(np.all((s.u_min < 0) & (s.u_max > 0)))

    @property
    def guarded(self) -> bool:
        """Wheels follow closely."""
        return True

    @property
    def must_move(self) -> bool:
        """Friction may swallow a crawl."""
        return False

    @cached_property
    def max_error(self) -> Array:
        """How far a setpoint may run ahead of a speed that stays."""
        moving = np.where(self.span > 0, _STALLED * self.speeds, np.inf)
        return moving if self.given_error is None else self.given_error

    @property
    def farthest(self) -> Array:
        """The distance at which it is stopped. The excitation alone may drive it a leg's way."""
        return self.span + self.LEG * self.reach

    @property
    def speeds(self) -> Array:
        """The cruising speeds. A reversal must not need more than the acceleration allowed."""
        gentle = SPEED_SHARE * self._slew * self.move / (2 * PEAK_SPEED)
        return np.min([self.span / self.LEG, self.speed_limit, gentle], axis=0)

    @property
    def move(self) -> float:
        """The seconds for a change of speed."""
        return SHORTEST_MOVE

    def test(self, home: Array) -> Tour:
        """Return the tour that is scored: a leg at the cruising speed, and one at a crawl."""
        return self._legs([1.0, _CRAWL], TEST_PAUSE)

    def crawls(self, times: Array) -> Array:
        """Tell which times of the test lie in its slow leg."""
        return times >= 3 * self.LEG

    def training(self, home: Array, rng: np.random.Generator) -> Tour:
        """Return the tour for the load model."""
        once = 3 * len(_TRAINING_SPEEDS) * (self.move + TRAINING_PAUSE) * self.settings.rate
        shares = _TRAINING_SPEEDS * math.ceil(_TRAINING_SAMPLES / once)
        return self._legs(list(rng.permutation(shares)), TRAINING_PAUSE)

    def straight(self, start: Array, end: Array) -> Tour:
        """Return one change of speed, as quick as is gentle."""
        seconds = max(0.5, float(np.max(PEAK_SPEED * np.abs(end - start) / self._slew)))
        return Tour(np.array([start, end]), seconds, TEST_PAUSE)

    @property
    def _bound(self) -> Array:
        return np.full(len(self.names), np.inf)

    @property
    def _slew(self) -> Array:
        return np.inf if self.settings.u_slew is None else self.settings.u_slew

    def _legs(self, shares: list[float], pause: float) -> Tour:
        poses = [0 * self.speeds]
        for k, share in enumerate(shares):  # to the left and to the right, by turns
            out = share * self.speeds * (-1) ** (k * np.arange(len(self.names)))
            poses += [out, -out, 0 * out]
        return Tour(np.array(poses), self.move, pause)


def _name(s: NodeSettings, k: int, state: int) -> str:
    """Name a speed by its wheel, or by its place in a twist."""
    steps = s.command_paths[k].steps
    if isinstance(wheel := s.labels[state].joint, str):
        return wheel
    return ".".join(name for name, _ in steps[-2:]) if len(steps) > 1 else state_name(s, state)
