"""What the laws remember. They all share it, so a new one needs no warming up."""

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.law import Target
from pfdeepo_ros.core.linalg import HUGE, Array
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.stages import Past, steps


class History:
    """The stages, and the commands that have been in force since the last state."""

    def __init__(self, s: Settings) -> None:
        self.past = Past(s.n_states, s.n_inputs, max(1, s.longest_history), s.delay)
        self.sent: list[Array] = []
        self.stale = True
        """Whether the stages have missed a period, and must start again."""
        self._rest: tuple[Target | None, Array] = None, None
        """The last target for which ξ at rest was worked out, and that ξ."""

    def coast(self, u: Array) -> None:
        """Note a period in which u was in force and no state came."""
        self.sent = [*self.sent[-th.LONGEST_GAP :], np.clip(u, -HUGE, HUGE)]

    def push(self, x: Array, sent: list[Array], periods: float, moved: Array | None) -> None:
        """Bring the stages up to x under the commands sent, along a reference that has `moved`."""
        past = self.past
        if periods == 1:
            if sent:
                past.push(sent[0], x)
            if moved is not None:
                past.carry(moved)
            return
        # Carried all at once, the motion of a gap would look like a jump of the error.
        for k, (fraction, state) in enumerate(steps(past.x.copy(), x, periods)):
            past.push(sent[min(k, len(sent) - 1)], state, fraction)
            if moved is not None:
                past.carry(moved * (fraction / periods))

    def state(self, stages: int, target: Target) -> Array:
        """Return ξ with this many stages, counted from the target."""
        known, rest = self._rest
        xi = self.past.state(stages)
        if known is not target or len(rest) != len(xi):
            u, x = target
            rest = np.concatenate((x, *(u, x) * stages, *(u,) * len(self.past.in_flight)))
            self._rest = target, rest
        return xi - rest
