"""A static gain, a PID and a law with history, as one type."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import stages as chain
from pfdeepo_ros.core.linalg import Array, identity, read_only
from pfdeepo_ros.core.settings import Settings


class Target(NamedTuple):
    """A command and a state: u = target.u + K(x − target.x)."""

    u: Array
    x: Array

    def sample(self, order: int = 0) -> Array:
        """Return the z of a plant that rests here."""
        return np.concatenate(([1.0], *(self.u, self.x) * (order + 1), self.x))


@dataclass(frozen=True, eq=False)
class Law:
    """u = Kξ, for ξ = [x; w₁; …; the commands in flight, oldest first; an integral].

    All of ξ is counted from the target. The stages w are fed with x and the command that acts.
    """

    gain: Array
    """The m×n gain for a reader that has only x."""
    feedback: Array
    """K."""
    stages: int = 0
    delay: int = 0
    integral: Array | None = None
    """What x adds to the integral each period, m×n, if there is one."""
    dither: float = 0.0
    """The command may be scaled by 1 ± this."""
    learned: bool = False
    deadband: Array = 0.0
    """The integral takes no notice of an error this small, so that it does not hunt at rest."""

    def __post_init__(self) -> None:
        for name in ("gain", "feedback"):
            # Row-major, as users get it: another layout would round K @ x differently.
            object.__setattr__(self, name, read_only(np.ascontiguousarray(getattr(self, name))))

    @classmethod
    def static(cls, gain: Array, delay: int = 0, learned: bool = False) -> "Law":
        """Return u = gain·x, which takes no notice of commands in flight."""
        blind = np.zeros((len(gain), len(gain) * delay))
        return cls(gain, np.concatenate((gain, blind), axis=1), 0, delay, learned=learned)

    @classmethod
    def pid(cls, P: Array, I: Array, D: Array, rate: float, delay: int = 0) -> "Law":
        """Return u = Pe + I∫e + Dė for e = −x, with a backward difference and a backward sum."""
        m, differs, sums = len(P), bool(D.any()), bool(I.any())
        blocks = [-P - I / rate - D * rate]
        blocks += [np.zeros((m, m)), D * rate] * differs
        blocks += [np.zeros((m, m * delay))] + [identity(m)] * sums
        return cls(0 - P, np.hstack(blocks), int(differs), delay, -I / rate if sums else None)

    @classmethod
    def first(cls, s: Settings) -> "Law":
        """Return the law that the user gave."""
        terms = s.initial_p, s.initial_i, s.initial_d
        if all(term is None for term in terms):
            return cls.static(s.initial_gain, s.delay)
        P, I, D = (0 * s.initial_gain if term is None else term for term in terms)
        return cls.pid(P, I, D, s.rate, s.delay)

    @property
    def integrates(self) -> bool:
        """Whether it has integral action."""
        return self.integral is not None

    @property
    def has_own_memory(self) -> bool:
        """Whether it has an integral, or is the user's and has a D."""
        return self.integrates or (self.stages > 0 and not self.learned)

    @cached_property
    def needs_past(self) -> bool:
        """Whether it reads more than the present state."""
        return bool(self.stages or self.delay or self.integrates)

    @cached_property
    def proportional(self) -> Array:
        """K without the columns of the integral."""
        return self.feedback[:, : -len(self.gain)].copy() if self.integrates else self.feedback

    @property
    def at_rest(self) -> tuple[Array, Array]:
        """What K makes of a constant command, m×m, and of a constant state, m×n."""
        (m, n), K = self.gain.shape, self.proportional
        end = n + self.stages * (m + n)
        stages = K[:, n:end].reshape(m, self.stages, m + n).sum(axis=1)
        flying = K[:, end:].reshape(m, self.delay, m).sum(axis=1)
        return stages[:, :m] + flying, K[:, :n] + stages[:, m:]

    def integrating(self, integral: Array | None, deadband: Array = 0.0) -> "Law":
        """Return it with another integral or with none. At rest, the integral is the command."""
        if integral is None and not self.integrates:
            return self
        # The commands that the law remembers are counted from the integral.
        tail = [] if integral is None else [identity(len(self.gain)) - self.at_rest[0]]
        feedback = np.hstack((self.proportional, *tail))
        return replace(self, feedback=feedback, integral=integral, deadband=deadband)

    def dithered(self, width: float) -> "Law":
        """Return it with another dither."""
        return self if width == self.dither else replace(self, dither=width)

    def weakened(self, factor: float) -> "Law":
        """Return the law that acts the same once the inputs are `factor` times as strong."""
        m, n = self.gain.shape
        on_x = np.r_[np.ones(n), np.tile(np.repeat([0, 1], [m, n]), self.stages)]
        on_x = np.pad(on_x, (0, self.feedback.shape[1] - len(on_x)))
        integral = None if self.integral is None else self.integral / factor
        feedback = self.feedback / factor**on_x
        return replace(self, gain=self.gain / factor, feedback=feedback, integral=integral)

    def padded(self, stages: int) -> Array:
        """Return K for a ξ with at least as many stages."""
        if stages == self.stages:
            return self.feedback
        m, n = self.gain.shape
        K, end = self.feedback, n + self.stages * (m + n)
        gap = np.zeros((m, (stages - self.stages) * (m + n)))
        return np.concatenate((K[:, :end], gap, K[:, end:]), axis=1)

    def dynamics(self, stages: int) -> tuple[Array, Array, Array]:
        """Return what is known without a model of ξ⁺ = Aξ + Bu, where the rows of x⁺ are 0.

        The third matrix maps ξ to the regressor [u; x; w₁; …] that acts on the plant under u = Kξ.
        """
        (m, n), sums = self.gain.shape, self.integrates
        AB, regressor = _skeleton(n, m, stages, self.delay, sums)
        AB = AB.copy()
        if sums:
            AB[-m:, :n] = self.integral
        return AB[:, :-m], AB[:, -m:], regressor

    def state_space(self) -> tuple[Array, Array, Array, Array]:
        """Return A, B, C and D of w⁺ = Aw + Be and u = Cw + De, for e = x − setpoint."""
        n, K = self.gain.shape[1], self.feedback
        A, B, _ = self.dynamics(self.stages)
        F = A + B @ K
        return F[n:, n:], F[n:, :n], K[:, n:], K[:, :n]


@lru_cache(maxsize=16)
def _skeleton(n: int, m: int, stages: int, delay: int, sums: bool) -> tuple[Array, Array]:
    """Return the [A B] and the regressor of `Law.dynamics`, less the integral's gain."""
    remembered = n + stages * (m + n)
    size = remembered + m * (delay + sums)
    picks = np.eye(size + m)  # from [ξ; u]
    commands = np.vstack((picks[remembered : remembered + m * delay], picks[size:]))
    regressor = np.vstack((commands[:m], picks[:remembered]))
    rows = np.zeros((n, size + m)), chain.dynamics(stages, m + n) @ regressor, commands[m:]
    return read_only(np.vstack((*rows, picks[size - m * sums : size]))), read_only(regressor)
