"""Whether the robot does worse than it would without what was learned, on the very same motion."""

import math
from collections import deque

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.outlook import Outlook
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import HUGE, Array
from pfdeepo_ros.core.runtime.runtime import Runtime
from pfdeepo_ros.core.settings import Settings


class Score:
    """Two fading sums of costs. Any one event may suit either side, so few take a wider lead."""

    def __init__(self, stretch: int, noise: float = 0.0) -> None:
        """Costs come `stretch` to an event. `noise` is added to both, so small sums tie."""
        self._stretch, self._noise = stretch, noise
        self._fading = 1 - 1 / (th.EVIDENCE * stretch)
        self._ours = self._theirs = 0.0
        self._events: deque[float] = deque([0.0], maxlen=th.EVIDENCE)
        self._count = self._behind = 0

    def add(self, ours: float, theirs: float) -> bool:
        """Take both costs, and tell whether ours has been clearly the higher for half an event."""
        self._count += 1
        if not self._count % self._stretch:
            self._events.append(0.0)
        self._events[-1] += ours
        self._ours = self._fading * self._ours + ours
        self._theirs = self._fading * self._theirs + theirs
        if self._ours <= self._theirs:
            self._behind = 0
            return False
        floor = self._noise * min(self._count + self._stretch, th.EVIDENCE * self._stretch)
        events = max((sum(self._events) / (math.hypot(*self._events) + 1e-300)) ** 2, 1)
        behind = self._ours + floor > (th.WORSE + th.LUCK / events**1.5) * (self._theirs + floor)
        self._behind = self._behind + 1 if behind else 0
        return 2 * self._behind >= self._stretch


class Replay:
    """The user's law under the disturbances and the setpoints that the robot really met.

    Its error is the measured one plus d, for d⁺ = Ad + B(u_theirs − u). A tap cancels in d, so it
    can neither hide a bad law nor condemn a good one. A law with integral action is there to
    track, and is judged by its error alone. Any other also pays for its command.
    """

    def __init__(self, outlook: Outlook, runtime: Runtime, s: Settings) -> None:
        assert outlook.first is not None
        first, loop, n = Law.first(s), outlook.first, s.n_states
        A, B, self._C, self._D = first.state_space()
        self._plant, self._law = np.hstack((loop.A, loop.B)), np.hstack((A, B))
        self._d, self._w, self._n = np.zeros(len(loop.A)), np.zeros(len(A)), n
        # Their own integral carries on from the present load. Without one, they get ours.
        self._load = runtime.steady - runtime.asked.u if first.integrates else None
        self._Q, self._R = s.q, None if runtime.law.integrates else s.r
        self._score = Score(th.TRIAL.at(s.rate) // 2, outlook.first_cost / 2)

    def is_worse(self, runtime: Runtime, u: Array, noise: Array) -> bool:
        """Take the command that was sent, and its share that was dither or excitation."""
        rest = runtime.target.u if self._load is None else runtime.asked.u + self._load
        ours = runtime.error + runtime.feedforward.x - runtime.asked.x
        theirs, (low, high) = ours + self._d[: self._n], runtime.limits
        wanted = self._C.dot(self._w) + self._D.dot(theirs) + noise + rest
        sent = np.minimum(np.maximum(wanted, low), high)
        cost, their_cost = self._cost(ours, u - rest), self._cost(theirs, sent - rest)
        if not their_cost < HUGE**0.5:  # the limits have felled their law
            self._d, self._w = np.zeros_like(self._d), np.zeros_like(self._w)
            return self._score.add(0.0, HUGE**0.1 * cost)
        self._d = self._plant.dot(np.concatenate((self._d, sent - u)))
        self._w = self._law.dot(np.concatenate((self._w, theirs)))
        return self._score.add(cost, their_cost)

    def _cost(self, e: Array, v: Array) -> float:
        cost = e.dot(self._Q.dot(e))
        return min(float(cost if self._R is None else cost + v.dot(self._R.dot(v))), HUGE)


class LoadCheck:
    """A load model must leave the feedback less to do than it would have without one.

    The error is the feedback's command through the inverse of the law, so this needs no model.
    """

    def __init__(self, s: Settings, glance: int) -> None:
        self._R, self._N = s.r, s.feedforward_gain
        self._length = max(th.TRIAL.at(s.rate) // (2 * glance), 1)
        self._score = Score(self._length)
        self._mean: Array | None = None

    def is_worse(self, runtime: Runtime, u: Array) -> bool:
        """Take the command of a period in which the setpoint moves."""
        # A position command makes up for an error by the error itself.
        needed = u - self._N.dot(runtime.error)
        left = np.array((needed - runtime.feedforward.u, needed - runtime.asked.u))
        mean = left if self._mean is None else self._mean
        self._mean, change = mean + (left - mean) / self._length, left - mean
        return self._score.add(*(change.dot(self._R) * change).sum(axis=1).tolist())
