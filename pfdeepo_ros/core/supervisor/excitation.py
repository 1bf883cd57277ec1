"""The excitation: its size, and how much of it is left."""

import math

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.outlook import Answer
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import HUGE, Array
from pfdeepo_ros.core.settings import AUTO, Settings, says


def watched_states(s: Settings) -> Array:
    """Return which states limit each input's noise: under a reach, those its initial law reads."""
    reads = (Law.first(s).gain != 0) | (s.feedforward_gain != 0)
    return reads | ~reads.any(axis=0) | ~reads.any(axis=1)[:, None] | np.isinf(s.reach).all()


class Excitation:
    """White noise of the user's size or, under `auto`, noise that finds its own."""

    level: Array
    """The standard deviation on each input."""

    def __init__(self, s: Settings) -> None:
        self.total = 0
        """The commands that count against the budget."""
        self.has_history = False
        """Whether the model has one, which takes longer to fit."""
        self._unanswered = 0
        self.configure(s)
        self.begin()

    def configure(self, s: Settings) -> None:
        """Take new settings."""
        was_auto = getattr(self, "auto", False)
        self._settings, self.auto = s, says(s.excitation_std, AUTO)
        self._confined = bool(np.isfinite(s.reach).any())
        self._own = watched_states(s)
        self._doubling = th.DOUBLING.at(s.rate)
        self._pace = 2 ** (1 / self._doubling)
        self._half_range = (s.u_max - s.u_min) / 2
        if not (self.auto and was_auto):
            self._start_level()

    def begin(self, share: float = 1.0) -> None:
        """Start an excitation that may last this share of the limit."""
        self.count, self._share = 0, share
        self._steady: int | None = None
        self._centre: Array | None = None
        self._answer: Answer | None = None
        self._slow, self._mean, self._power, self._last = np.zeros((4, self._settings.n_inputs))
        self._moved, self._drift, self._spread = np.zeros((3, self._settings.n_states))
        self._start_level()

    def carry_on(self) -> None:
        """Restart from about the same level, and refund the budget: it may have been a tap."""
        self.refund(self.count)
        level = np.minimum(self.level, th.BLIND_LEVEL * self._half_range)
        self.begin()
        self.level = level if self.auto else self.level

    @property
    def limit(self) -> int:
        """The commands after which one excitation gives up. Only the default limit stretches."""
        s = self._settings
        if (self.has_history or self.auto) and s.excitation_limit == s.default_excitation_limit:
            return max(s.excitation_limit, th.EXCITE_LIMIT.at(s.rate))
        return s.excitation_limit

    @property
    def spent(self) -> bool:
        """Whether this excitation, or the budget of all, is used up."""
        limit = self.limit
        return (
            self.count >= self._share * limit
            or self.total >= th.ATTEMPTS * limit
            or not self.level.any()
        )

    @property
    def ripe(self) -> int:
        """The commands sent since the size was found."""
        return (self._steady or 0) if self.auto else self.count

    def refund(self, count: int) -> None:
        """Do not count commands that had no effect."""
        count = min(count, self.count)
        self.count, self.total = self.count - count, max(0, self.total - count)

    def pause(self) -> int:
        """Return the periods to wait, as nothing responds. Ever longer pauses spare a brake."""
        self._unanswered += self.count
        self.refund(self.count)
        pause = math.ceil(th.BURST * self._unanswered)
        self._unanswered += pause
        return pause

    def renew_budget(self) -> None:
        """Forget the excitations so far."""
        self.total = self._unanswered = 0

    def hear(self, answer: Answer) -> None:
        """Take what the model says of the noise's effect."""
        self._answer = answer

    def draw(self, error: Array, target: Array, rng: np.random.Generator) -> Array:
        """Return the noise for the next command."""
        self.count += 1
        self.total += 1
        noise, slew = self._fresh(error, target, rng), self._settings.u_slew
        if slew is not None:
            step = th.SLEW_SHARE * slew / self._settings.rate
            noise = self._last = np.clip(noise, self._last - step, self._last + step)
        return noise

    def _fresh(self, error: Array, target: Array, rng: np.random.Generator) -> Array:
        s = self._settings
        if not (self.auto or self._confined):
            return self.level * rng.standard_normal(s.n_inputs)
        if self._centre is None:
            self._centre = error  # a load may hold the robot off its setpoint
        centre, moved = target + self._centre, error - self._centre
        if self._confined:  # it takes the noise's own time constant to stop
            moved, self._moved = moved + (moved - self._moved) / (1 - th.COLOUR), moved
        room = s.reach
        if self.auto:
            room = np.minimum(room, np.where(moved > 0, s.x_max - centre, centre - s.x_min))
        near = (self._own * (np.abs(moved) / np.maximum(room, 1e-100))).max(axis=1)
        hush = np.clip((th.HUSH - near) / (th.HUSH - th.NEAR_FENCE), 0.0, 1.0)
        if not self.auto:
            return hush * self.level * rng.standard_normal(s.n_inputs)
        room = np.maximum(np.min((s.reach, s.x_max - centre, centre - s.x_min), axis=0), 1e-100)
        self._adapt(
            self._as_measured(self._moved / room)
            if self._confined
            else self._as_modelled(near, room)
        )

        # Half of the noise is slow, since white noise alone hardly moves a slow plant.
        white, fresh = rng.standard_normal((2, s.n_inputs))
        self._slow = th.COLOUR * self._slow + math.sqrt(1 - th.COLOUR**2) * fresh
        noise = (white + self._slow) / math.sqrt(2)
        if self._confined:  # the slowest part would use up the reach before friction is overcome
            self._mean = self._mean + (1 - th.COLOUR) * (noise - self._mean)
            noise = noise - self._mean
        return hush * self.level * noise

    def _start_level(self) -> None:
        s = self._settings
        self.level = th.FIRST_LEVEL * self._half_range if self.auto else s.excitation_std
        if self.auto and self._confined:  # a position command is in the unit of the reach
            N = np.abs(s.feedforward_gain)
            reach = np.where(N, N * np.minimum(s.reach, HUGE), np.inf).min(axis=1)
            self.level = np.minimum(self.level, th.BLIND_LEVEL * reach)

    def _as_measured(self, share: Array) -> Array:
        """Return the level at which each input would fill its share of the reach, as measured."""
        self._drift = self._drift + (share - self._drift) / self._doubling
        self._spread = self._spread + ((share - self._drift) ** 2 - self._spread) / self._doubling
        peaks = th.CERTAIN * np.sqrt((self._own * self._spread).max(axis=1)) + 1e-9
        self._power = self._power + (self.level**2 - self._power) / self._doubling
        most = np.sqrt(self._power) * th.ROOM / peaks / self._half_range
        # Inputs move each other's states too, so one that must be gentle holds the others back.
        return np.minimum(most, most.min() / th.TOP_LEVEL) * self._half_range

    def _as_modelled(self, near: Array, room: Array) -> Array:
        """Return the level at which the model expects the state to keep clear of the fence."""
        answer = self._answer
        if answer is None or answer.spread is None or not answer.responding.any():
            blind = np.maximum(th.BLIND_LEVEL * self._half_range, self.level)
            return np.where(near > th.ROOM, self.level / self._pace, blind)
        # The present reach of a robot that drifts says little about where it is heading.
        heading = th.CERTAIN * np.linalg.norm(answer.spread * self.level, axis=1) / room
        most = self.level * th.ROOM / max(heading.max(), 1e-9)
        return np.where(near > th.NEAR_FENCE, np.minimum(most, self.level), most)

    def _adapt(self, most: Array) -> None:
        """Move the level towards the least of its ceilings, by no more than its pace."""
        pace, answer = self._pace, self._answer
        # Under a reach it may grow until it has overcome friction, though nothing responds yet.
        ceiling = (th.TOP_LEVEL if self._confined else th.BLIND_LEVEL) * self._half_range
        if answer is not None:
            ample = np.sqrt(th.AMPLE_EFFECT / (answer.effect + 1e-300))
            top = np.minimum(th.TOP_LEVEL * self._half_range, ample)
            ceiling = np.where(answer.responding, top, ceiling)
        ceiling = np.minimum(ceiling, most)
        growing = np.any(ceiling > self.level * pace)
        lowest = th.FIRST_LEVEL**2 * self._half_range
        self.level = np.maximum(np.clip(ceiling, self.level / pace**4, self.level * pace), lowest)
        if self._steady is not None:
            self._steady += 1
        elif not growing and answer is not None and answer.responding.any():
            self._steady = 1
