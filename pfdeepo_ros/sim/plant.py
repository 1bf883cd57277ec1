"""A linear plant with noise, kicks, a load, a change, and the flaws of ordinary hardware."""

import math
from collections import deque
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import parsing as p
from pfdeepo_ros.sim.drive import Drive, hold, lateness
from pfdeepo_ros.sim.linear import Linearisation, StateSpace, static
from pfdeepo_ros.sim.sensors import Sensors
from pfdeepo_ros.sim.settings import PlantSettings

__all__ = ["Plant", "PlantSettings"]


class Plant:
    """The true system. The same seed gives the same noise and kicks, whatever the commands."""

    def __init__(self, settings: PlantSettings) -> None:
        self.settings = s = settings
        self.steps = 0
        self.state: Array = s.initial_state.copy()
        """The true state, hidden ones last."""
        given = (s.a, s.b), (s.changed_a, s.changed_b)
        self._models = [hold(A, B, s.rate) if s.continuous else (A, B) for A, B in given]
        self._drive = Drive(s, given) if Drive.is_flawed(s) else None
        self._sensors = Sensors(s) if Sensors.are_flawed(s) else None
        self._order = s.order
        self.reseed(s.seed)
        self._in_flight = deque([np.zeros(s.n_inputs)] * lateness(s)[0])
        self.applied: Array = np.zeros(s.n_inputs)
        """The newest command that acted in the last step."""
        if 0 in s.kick_steps:
            self.kick()
        self.measurement: Array = self._measure()

    @classmethod
    def from_state_space(cls, system: Any, **settings: Any) -> "Plant":
        """Make a plant of a python-control or SciPy `StateSpace`. Its C and D play no part.

        A continuous system needs `rate`. For a discrete one, the rate is 1/dt.
        """
        n, m = np.shape(system.B)
        n -= settings.get("n_hidden", 0)
        if system.dt and system.dt is not True:
            if not math.isclose(settings.setdefault("rate", 1 / system.dt) * system.dt, 1):
                raise ValueError(f"rate must be 1/dt = {1 / system.dt:g}, or be left out")
        elif not system.dt and "rate" not in settings:
            raise ValueError("a continuous system needs rate, in Hz")
        return cls(PlantSettings(n, m, system.A, system.B, continuous=not system.dt, **settings))

    @property
    def model(self) -> tuple[Array, Array]:
        """The discrete A and B of the next step, without the flaws."""
        return self._models[self._changed()]

    @property
    def linearisation(self) -> Linearisation:
        """The plant of the next step with its linear flaws: lag, delay and filter."""
        return self._linearisations[self._changed()]

    def reseed(self, seed: int | None) -> None:
        """Draw the noise and the kicks from another seed, from here on."""
        # Separate streams, so that a controller with the same seed draws different noise.
        self._rng, self._kick_rng, self._force_rng = map(
            np.random.default_rng, np.random.SeedSequence(seed).spawn(3)
        )

    def step(self, u: ArrayLike) -> Array:
        """Send a command, advance one period, and return the measurement."""
        s, changed = self.settings, self._changed()
        self._in_flight.append(np.array(p.signal("u", u, s.n_inputs)))
        self.applied = self._in_flight.popleft()
        by_chance = self._rng.random() < s.kick_probability and self.steps >= s.kick_start
        self.steps = steps = self.steps + 1
        with np.errstate(all="ignore"):  # a plant may diverge; that is a result
            if self._drive is None:
                A, B = self._models[changed]
                moved = A.dot(self.state) + B.dot(self.applied)
            else:
                noise = self._force_rng.standard_normal(s.n_inputs)
                moved = self._drive.move(self.state, self.applied, noise, changed)
            self.state = moved + s.load + s.noise_std * self._rng.standard_normal(self._order)
            if by_chance or steps in s.kick_steps or (s.kick_every and not steps % s.kick_every):
                self.kick()
            self.measurement = self._measure()
        return self.measurement

    def kick(self) -> None:
        """Push every state at random."""
        self.state = self.state + self.settings.kick * self._kick_rng.uniform(-1, 1, self._order)

    def gap(self, K: Array, Q: Array, R: Array) -> float:
        """Return C(K)/C(K*) − 1 for u = Kx: infinite if K does not stabilise the plant.

        Where `delay` is the only flaw, K counts as acting on the predicted state, as it does in
        a controller that was told of the delay. `law_gap` makes no such allowance.
        """
        undelayed = self.settings.delay and not self._is_flawed()
        plant = Linearisation(*self.model) if undelayed else self.linearisation
        return plant.gap(static(K), Q, R, self._kicks())

    def law_gap(self, law: StateSpace, Q: Array, R: Array) -> float:
        """Return the gap of the law w⁺ = Aw + Be, u = Cw + De, given as (A, B, C, D).

        The gap is cost / optimal cost − 1, for the expected cost of a kick from rest. The optimal
        law knows the full state. The gap is infinite if the loop is unstable. Kicks have size 1 on
        each state of a plant without flaws, and are proportional to `kick` on one with flaws.
        """
        return self.linearisation.gap(law, Q, R, self._kicks())

    def _changed(self) -> bool:
        change = self.settings.change_step
        return change is not None and self.steps >= change

    def _is_flawed(self) -> bool:
        return self._drive is not None or self._sensors is not None

    def _measure(self) -> Array:
        s = self.settings
        noise = s.measurement_std * self._rng.standard_normal(s.n_states)
        if self._sensors is None:
            return self.state + noise
        return self._sensors.read(self.state, noise)

    def _kicks(self) -> Array:
        kick = self.settings.kick
        return kick / kick.max() if self._is_flawed() and kick.any() else np.ones(self._order)

    @cached_property
    def _linearisations(self) -> list[Linearisation]:
        motions = self._drive.linear() if self._drive else self._models
        sensors = self._sensors.state_space() if self._sensors else None
        delay = lateness(self.settings)[0]
        return [Linearisation(A, B, delay, sensors, self._order) for A, B in motions]
