"""What another law would have cost, had it met the very disturbances that the running one met.

Both loops get the same innovations, so these cancel in their difference d:

    d⁺ = Ad + B(u_other − u)

A tap is then the same to both, and can neither hide a bad law nor condemn a good one.
"""

import math
from collections import deque

import numpy as np
from scipy.linalg import block_diag

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.outlook import Outlook, Rival
from pfdeepo_ros.core.linalg import HUGE, Array
from pfdeepo_ros.core.settings import Settings


class Replay:
    """Keeps the fading sums of both costs."""

    def __init__(self, rival: Rival, outlook: Outlook, s: Settings) -> None:
        loop, self._P = rival
        self._AB, self._K = np.hstack((loop.A, loop.B)), loop.K
        self._own_P, self._n = outlook.P, s.n_states
        # Takes [x; v] to a vector whose squared length is the cost of a step.
        self._root = block_diag(np.linalg.cholesky(s.q), np.linalg.cholesky(s.r))
        self._integral = loop.A[len(outlook.P) :, : len(outlook.P)]
        self._difference = np.zeros(len(loop.A))
        self._stretch = th.TRIAL.at(s.rate) // 2
        self._fading = 1 - 1 / (th.EVIDENCE * self._stretch)
        # At the level of the noise, encoder steps and stiction decide, which no replay has.
        self._noise = th.NOISE_CREDIT * np.vdot(loop.E, self._P.dot(loop.E))
        self._ours = self._theirs = 0.0
        self._stretches: deque[float] = deque([0.0], maxlen=th.EVIDENCE)
        self._count, self._twin = 0, self._difference

    def step(self, xi: Array, v: Array, noise: Array, limits: tuple[Array, Array] | None) -> None:
        """Take ξ, the command, its dither or probe, and the limits, all counted from the target."""
        d, n = self._difference, self._n
        self._twin = twin = d + (np.concatenate((xi, 0 * v)) if len(self._integral) else xi)
        theirs = self._K.dot(twin) + noise
        if limits is not None:
            theirs = np.minimum(np.maximum(theirs, limits[0]), limits[1])
        both = np.concatenate((xi[:n], v, twin[:n], theirs)).reshape(2, -1)
        own, other = both.dot(self._root).tolist()
        cost, their_cost = min(math.hypot(*own), HUGE) ** 2, min(math.hypot(*other), HUGE) ** 2
        self._count += 1
        if not self._count % self._stretch:
            self._stretches.append(0.0)
        self._stretches[-1] += cost
        self._ours = self._fading * self._ours + cost
        self._theirs = self._fading * self._theirs + their_cost
        self._difference = d = self._AB.dot(np.concatenate((d, theirs - v)))
        if len(self._integral):
            d[len(xi) :] += self._integral.dot(xi)
        if not self._theirs < HUGE**0.5:  # the limits have felled the other law
            self._difference, self._theirs = 0 * self._twin, 10 * self._ours

    def is_worse(self, xi: Array) -> bool:
        """Tell whether our cost is clearly above theirs, each with what it has yet to pay.

        Any one tap may happen to suit the other law, so it takes more the fewer there were.
        """
        floor = self._noise * min(self._count + self._stretch, th.EVIDENCE * self._stretch)
        ours = self._ours + xi.dot(self._own_P.dot(xi))
        theirs = self._theirs + self._twin.dot(self._P.dot(self._twin))
        events = (sum(self._stretches) / (math.hypot(*self._stretches) + 1e-300)) ** 2
        return bool(ours + floor > (th.WORSE + th.LUCK / max(events, 1)) * (theirs + floor))
