"""The excitation: its size, and how much of it is left."""

import math

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.outlook import Answer
from pfdeepo_ros.core.linalg import HUGE, Array
from pfdeepo_ros.core.monitor.fence import reach
from pfdeepo_ros.core.settings import AUTO, Settings, says


class Excitation:
    """White noise of the user's size or, under `auto`, noise that finds its own."""

    level: Array
    """The standard deviation on each input."""

    def __init__(self, s: Settings) -> None:
        self.total = 0
        """The commands that count against the budget."""
        self._has_history = False
        self.configure(s)
        self.begin()

    def configure(self, s: Settings) -> None:
        """Take new settings."""
        was_auto = getattr(self, "auto", False)
        self._settings, self.auto = s, says(s.excitation_std, AUTO)
        self._confined = bool(np.isfinite(s.reach).any())
        self._half_range = (s.u_max - s.u_min) / 2
        if not (self.auto and was_auto):
            self._start_level()

    def begin(self, share: float = 1.0) -> None:
        """Start an excitation that may last this share of the limit."""
        self.count, self._share = 0, share
        self._steady: int | None = None
        self._centre: Array | None = None
        self._answer: Answer | None = None
        self._slow = np.zeros(self._settings.n_inputs)
        self._start_level()

    def carry_on(self) -> None:
        """Start again for free, and no more gently than needed: it may have been a mere tap."""
        self.refund(self.count)
        level = np.minimum(self.level, th.BLIND_LEVEL * self._half_range)
        self.begin()
        self.level = level if self.auto else self.level

    @property
    def limit(self) -> int:
        """The commands after which one excitation gives up. Only the default limit stretches."""
        s = self._settings
        if (self._has_history or self.auto) and s.excitation_limit == s.default_excitation_limit:
            return max(s.excitation_limit, th.EXCITE_LIMIT.at(s.rate))
        return s.excitation_limit

    @property
    def spent(self) -> bool:
        """Whether this excitation, or the budget of all, is used up."""
        limit = self.limit
        return (
            self.count >= self._share * limit
            or self.total >= th.BUDGET * limit
            or not self.level.any()
        )

    @property
    def ripe(self) -> int:
        """The commands sent since the size was found."""
        return (self._steady or 0) if self.auto else self.count

    def refund(self, count: int) -> None:
        """Take back commands that had no effect."""
        count = min(count, self.count)
        self.count, self.total = self.count - count, max(0, self.total - count)

    def hear(self, answer: Answer | None, has_history: bool) -> None:
        """Take what the model says of the noise's effect."""
        self._answer, self._has_history = answer or self._answer, has_history

    def draw(self, error: Array, target: Array, rng: np.random.Generator) -> Array:
        """Return the noise for the next command."""
        self.count += 1
        self.total += 1
        s = self._settings
        if not (self.auto or self._confined):
            return self.level * rng.standard_normal(s.n_inputs)
        if self._centre is None:
            self._centre = error  # a load may hold the robot off its setpoint
        centre, moved = target + self._centre, error - self._centre
        above, below = (s.x_max - centre, centre - s.x_min) if self.auto else (np.inf, np.inf)
        above, below = (np.minimum(way, s.reach) for way in (above, below))
        near = reach(moved, 0 * moved, -below, above)
        hush = min(max((th.HUSH - near) / (th.HUSH - th.NEAR_FENCE), 0.0), 1.0)
        if not self.auto:
            return hush * self.level * rng.standard_normal(s.n_inputs)
        self._adapt(near, np.minimum(above, below))
        white, fresh = rng.standard_normal((2, s.n_inputs))
        self._slow = th.COLOUR * self._slow + math.sqrt(1 - th.COLOUR**2) * fresh
        return hush * self.level * (white + self._slow) / math.sqrt(2)

    def _start_level(self) -> None:
        s = self._settings
        self.level = th.FIRST_LEVEL * self._half_range if self.auto else s.excitation_std
        if self.auto and self._confined:  # a position command is in the unit of the reach
            reach = np.where(
                s.feedforward_gain,
                np.abs(s.feedforward_gain) * np.minimum(s.reach, HUGE),
                np.inf,
            )
            self.level = np.minimum(self.level, th.BLIND_LEVEL * reach.min(axis=1))

    def _adapt(self, near: float, room: Array) -> None:
        """Move the level towards the least of its ceilings, by no more than its pace."""
        pace, answer = 2 ** (1 / th.DOUBLING.at(self._settings.rate)), self._answer
        ceiling = th.BLIND_LEVEL * self._half_range
        foreseen = answer is not None and answer.spread is not None and answer.responding.any()
        if answer is not None:
            ample = np.sqrt(th.AMPLE_EFFECT / (answer.effect + 1e-300))
            top = th.TOP_LEVEL * self._half_range if foreseen else np.maximum(ceiling, self.level)
            ceiling = np.where(answer.responding, np.minimum(top, ample), ceiling)
        if answer is not None and foreseen:
            # The present reach of a robot that drifts says little about where it is heading.
            parts = th.PEAK * answer.spread * self.level / room[:, None]
            # Each input answers for a state's reach by its share in it.
            shares = parts / (parts.max(axis=1, keepdims=True) + 1e-300)
            heading = (np.linalg.norm(parts, axis=1, keepdims=True) * shares).max(axis=0)
            ceiling = np.minimum(ceiling, self.level * th.ROOM / np.maximum(heading, 1e-9))
        if near > (th.NEAR_FENCE if foreseen else th.ROOM):
            ceiling = np.minimum(ceiling, self.level / (1 if foreseen else pace))
        growing = np.any(ceiling > self.level * pace)
        lowest = th.FIRST_LEVEL**2 * self._half_range
        self.level = np.maximum(np.clip(ceiling, self.level / pace**4, self.level * pace), lowest)
        if self._steady is not None:
            self._steady += 1
        elif not growing and answer is not None and answer.responding.any():
            self._steady = 1
