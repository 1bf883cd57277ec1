"""A linear plant with noise, kicks, a load, a delay and a change."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from pfdeepo_ros.core.design import lqr
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import MAX_INPUTS, MAX_STATES
from pfdeepo_ros.core.settings import parsing as p
from pfdeepo_ros.core.settings.schema import REQUIRED, Schema, setting


def _steps(value: Any, s: "PlantSettings") -> tuple[int, ...]:
    return () if p.is_unset(value) else tuple(map(p.integer, p.numbers(value).ravel().tolist()))


def _like(value: Any, original: Array) -> Array:
    return original if p.is_unset(value) else p.matrix(value, *original.shape)


@dataclass(frozen=True, eq=False)
class PlantSettings(Schema):
    """x⁺ = Ax + Bu + load + noise, or ẋ = Ax + Bu with u held over each period."""

    n_states: int = setting(
        REQUIRED, "The number of states n.", lambda v, s: p.integer(v, least=1, most=MAX_STATES)
    )
    n_inputs: int = setting(
        REQUIRED, "The number of inputs m.", lambda v, s: p.integer(v, least=1, most=MAX_INPUTS)
    )
    a: Array = setting(REQUIRED, "A: n×n.", lambda v, s: p.matrix(v, s.n_states, s.n_states))
    b: Array = setting(REQUIRED, "B: n×m.", lambda v, s: p.matrix(v, s.n_states, s.n_inputs))
    continuous: bool = setting(
        False, "A and B are in continuous time, and are held exactly.", lambda v, s: p.flag(v)
    )
    rate: float = setting(50.0, "Steps per second.", lambda v, s: p.number(v, least=1e-3, most=1e5))
    initial_state: Array = setting(0.0, "x at step 0.", lambda v, s: p.vector(v, s.n_states))
    noise_std: Array = setting(
        0.0,
        "The process noise on each state, per step.",
        lambda v, s: p.vector(v, s.n_states, least=0),
        live=True,
    )
    measurement_std: Array = setting(
        0.0,
        "The noise on each measurement.",
        lambda v, s: p.vector(v, s.n_states, least=0),
        live=True,
    )
    load: Array = setting(
        0.0, "A constant added to x each step.", lambda v, s: p.vector(v, s.n_states), live=True
    )
    kick: Array = setting(
        1.0,
        "A kick adds a value uniform in ± this to each state.",
        lambda v, s: p.vector(v, s.n_states, least=0),
        live=True,
    )
    kick_probability: float = setting(
        0.0, "The chance of a kick per step.", lambda v, s: p.number(v, least=0, most=1), live=True
    )
    kick_start: int = setting(
        None,
        "The step from which random kicks come: 10(n + m).",
        lambda v, s: 10 * (s.n_states + s.n_inputs) if p.is_unset(v) else p.integer(v),
    )
    kick_steps: tuple[int, ...] = setting(None, "Steps whose state is kicked for sure.", _steps)
    delay: int = setting(
        0, "The whole periods by which commands act late.", lambda v, s: p.integer(v, most=1000)
    )
    change_step: int | None = setting(
        None,
        "The step from which changed_a and changed_b apply.",
        lambda v, s: None if p.is_unset(v) else p.integer(v),
        live=True,
    )
    changed_a: Array = setting(None, "A after the change; a if unset.", lambda v, s: _like(v, s.a))
    changed_b: Array = setting(None, "B after the change; b if unset.", lambda v, s: _like(v, s.b))
    lockstep: bool = setting(
        False, "Take one step per command, and keep no clock.", lambda v, s: p.flag(v)
    )
    wait_for_command: bool = setting(
        False,
        "Start the clock at the first command, so that an unstable plant does not fall before.",
        lambda v, s: p.flag(v),
    )
    seed: int | None = setting(
        None,
        "Makes the noise and the kicks repeatable.",
        lambda v, s: None if p.is_unset(v) else p.integer(v),
    )


class Plant:
    """The true system. The same seed gives the same noise and kicks, whatever the commands."""

    def __init__(self, settings: PlantSettings) -> None:
        self.settings = s = settings
        self.steps = 0
        self.state: Array = s.initial_state.copy()
        self._models = self._hold(s.a, s.b), self._hold(s.changed_a, s.changed_b)
        # Streams of its own: a controller with the same seed must not echo the noise.
        self._rng, self._kick_rng = map(
            np.random.default_rng, np.random.SeedSequence(s.seed).spawn(2)
        )
        self._in_flight = deque([np.zeros(s.n_inputs)] * s.delay)
        self.applied: Array = np.zeros(s.n_inputs)
        """The command that acted in the last step."""
        if 0 in s.kick_steps:
            self.kick()
        self.measurement: Array = self.state + s.measurement_std * self._normal()

    @classmethod
    def from_state_space(cls, system: Any, **settings: Any) -> "Plant":
        """Make a plant of a python-control or SciPy `StateSpace`. Its C and D play no part.

        A continuous system needs `rate`; a discrete one brings its own.
        """
        n, m = np.shape(system.B)
        if system.dt and system.dt is not True:
            if not math.isclose(settings.setdefault("rate", 1 / system.dt) * system.dt, 1):
                raise ValueError(f"rate must be 1/dt = {1 / system.dt:g}, or be left out")
        elif not system.dt and "rate" not in settings:
            raise ValueError("a continuous system needs rate, in Hz")
        return cls(PlantSettings(n, m, system.A, system.B, continuous=not system.dt, **settings))

    @property
    def model(self) -> tuple[Array, Array]:
        """The discrete A and B that the next step will use."""
        change = self.settings.change_step
        return self._models[change is not None and self.steps >= change]

    def step(self, u: ArrayLike) -> Array:
        """Send a command, advance one period, and return the measurement."""
        s, (A, B) = self.settings, self.model
        self._in_flight.append(p.signal("u", u, s.n_inputs).copy())
        self.applied = self._in_flight.popleft()
        by_chance = self._rng.random() < s.kick_probability and self.steps >= s.kick_start
        self.steps += 1
        with np.errstate(all="ignore"):  # a plant may diverge; that is a result
            self.state = (
                A.dot(self.state) + B.dot(self.applied) + s.load + s.noise_std * self._normal()
            )
            if by_chance or self.steps in s.kick_steps:
                self.kick()
            self.measurement = self.state + s.measurement_std * self._normal()
        return self.measurement

    def kick(self) -> None:
        """Push every state at random."""
        self.state = self.state + self.settings.kick * self._kick_rng.uniform(
            -1, 1, len(self.state)
        )

    def gap(self, K: Array, Q: Array, R: Array) -> float:
        """Return C(K)/C(K*) − 1: infinite if K does not stabilise the plant."""
        A, B = self.model
        best = lqr.optimal_gain(A, B, Q, R)
        return (
            math.inf if best is None else lqr.cost(A, B, Q, R, K) / lqr.cost(A, B, Q, R, best) - 1
        )

    def _normal(self) -> Array:
        return self._rng.standard_normal(self.settings.n_states)

    def _hold(self, A: Array, B: Array) -> tuple[Array, Array]:
        if not self.settings.continuous:
            return A, B
        n, m = B.shape
        with np.errstate(all="ignore"):
            held = expm(np.block([[A, B], [np.zeros((m, n + m))]]) / self.settings.rate)
        if not np.isfinite(held).all():
            raise ValueError("a is too fast to hold for one period; raise rate")
        return held[:n, :n], held[:n, n:]
