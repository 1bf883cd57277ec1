"""A static gain, a PID and a law with history, as one type."""

from dataclasses import dataclass, replace

import numpy as np

from pfdeepo_ros.core.law import stages as chain
from pfdeepo_ros.core.linalg import Array, identity, read_only
from pfdeepo_ros.core.settings import Settings


@dataclass(frozen=True, eq=False)
class Law:
    """u = Kξ, for ξ = [x; w₁; …; the commands in flight, oldest first; a PID's integral].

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

    def padded(self, stages: int) -> Array:
        """Return K for a ξ with at least as many stages."""
        if stages == self.stages:
            return self.feedback
        m, n = self.gain.shape
        head, tail = np.split(self.feedback, [n + self.stages * (m + n)], axis=1)
        return np.hstack((head, np.zeros((m, (stages - self.stages) * (m + n))), tail))

    def dynamics(self, stages: int) -> tuple[Array, Array, Array]:
        """Return what is known without a model of ξ⁺ = Aξ + Bu, where the rows of x⁺ are 0.

        The third matrix maps ξ to the regressor [u; x; w₁; …] that acts on the plant under u = Kξ.
        """
        (m, n), K = self.gain.shape, self.padded(stages)
        size, remembered = K.shape[1], n + stages * (m + n)
        picks = np.eye(size + m)  # from [ξ; u]
        commands = np.vstack((picks[remembered : remembered + m * self.delay], picks[size:]))
        regressor = np.vstack((commands[:m], picks[:remembered]))
        rows = [np.zeros((n, size + m)), chain.dynamics(stages, m + n) @ regressor]
        rows.append(commands[m:])
        if self.integral is not None:
            rows.append(picks[size - m : size] + self.integral @ picks[:n])
        AB = np.vstack(rows)
        return AB[:, :size], AB[:, size:], regressor

    def state_space(self) -> tuple[Array, Array, Array, Array]:
        """Return A, B, C and D of w⁺ = Aw + Be and u = Cw + De, for e = x − setpoint."""
        n, K = self.gain.shape[1], self.feedback
        A, B, _ = self.dynamics(self.stages)
        F = A + B @ K
        return F[n:, n:], F[n:, :n], K[:, n:], K[:, :n]

    def weakened(self, factor: Array) -> "Law":
        """Return the law that acts the same once the inputs are `factor` times as strong."""
        n = self.gain.shape[1]
        columns = [np.ones(n), *(factor, np.ones(n)) * self.stages, *(factor,) * self.delay]
        columns += [factor] * (self.integral is not None)
        rows = factor[:, None]
        return replace(
            self,
            gain=self.gain / rows,
            feedback=self.feedback * np.concatenate(columns) / rows,
            integral=None if self.integral is None else self.integral / rows,
        )
