"""Whether the robot does worse than it would without what was learned, on the very same motion."""

import math
from collections import deque

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.outlook import Outlook
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import HUGE, Array, within
from pfdeepo_ros.core.runtime.runtime import Runtime
from pfdeepo_ros.core.settings import Settings

_DIVERGED = HUGE**0.5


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
    can neither hide a bad law nor fail a good one. A law with integral action is there to
    track, and is judged by its error alone. Any other also pays for its command.
    """

    def __init__(self, outlook: Outlook, runtime: Runtime, s: Settings) -> None:
        assert outlook.first is not None
        first, loop, n, m = Law.first(s), outlook.first, s.n_states, s.n_inputs
        A, B, C, D = first.state_space()
        # A period is one product with [d; w; x − setpoint; u; the holding command; v; noisy].
        sizes = len(loop.A), len(A), n, m, m, m, m
        d, w, ours, u, rest, v, noisy = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
        theirs = ours + d[:n]
        sent = C @ w + D @ theirs + noisy - v + rest
        Q, R = (
            np.linalg.cholesky(s.q).T,
            np.linalg.cholesky(s.r).T[: m * (not runtime.law.integrates)],
        )
        states = loop.A @ d + loop.B @ (sent - u), A @ w + B @ theirs
        costs = Q @ ours, R @ (u - rest), Q @ theirs, R @ (sent - rest)
        self._period = np.vstack((*states, sent, *costs))
        self._state, self._m, self._terms = np.zeros(len(d) + len(w)), m, n + len(R)
        # Their own integral carries on from the present load. Without one, they get ours.
        self._load = runtime.steady - runtime.feedforward.asked.u if first.integrates else None
        self._score = Score(th.TRIAL.at(s.rate) // 2, outlook.first_cost / 2)

    def is_worse(self, runtime: Runtime, v: Array, noisy: Array, u: Array) -> bool:
        """Take the law's own command, the same with its noise, and the u that was sent."""
        rest = runtime.target.u if self._load is None else runtime.feedforward.asked.u + self._load
        error, size, m = runtime.error, len(self._state), self._m
        if runtime.feedforward.target.x is not runtime.feedforward.asked.x:
            error = error + runtime.feedforward.target.x - runtime.feedforward.asked.x
        known = np.concatenate((self._state, error, u, rest, v, noisy))
        found = self._period.dot(known)
        values = found[size:].tolist()
        if not within(runtime.actuator.low, wanted := values[:m], runtime.actuator.high):
            known[-m:] += (
                np.minimum(np.maximum(wanted, runtime.actuator.low), runtime.actuator.high) - wanted
            )
            found = self._period.dot(known)
            values = found[size:].tolist()
        ours, theirs = math.hypot(*values[m : -self._terms]), math.hypot(*values[-self._terms :])
        cost, their_cost = min(ours * ours, HUGE), theirs * theirs
        if not their_cost < _DIVERGED:  # under the limits, their law has diverged
            self._state = np.zeros(size)
            return self._score.add(0.0, HUGE**0.1 * cost)
        self._state = found[:size]
        return self._score.add(cost, their_cost)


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
        left = np.array(
            (needed - runtime.feedforward.target.u, needed - runtime.feedforward.asked.u)
        )
        mean = left if self._mean is None else self._mean
        self._mean, change = mean + (left - mean) / self._length, left - mean
        return self._score.add(*(change.dot(self._R) * change).sum(axis=1).tolist())
