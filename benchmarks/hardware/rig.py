"""A rig, and one run of the controller on it as a black box."""

import copy
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.trace import Series, Trace
from pfdeepo_ros.sim import Plant, PlantSettings
from pfdeepo_ros.sim.experiment import law_of

FLAWS = {
    "lag": ("motor_lag",),
    "filter": ("velocity_filter", "velocity_window"),
    "delay": ("dead_time",),
    "encoder": ("encoder_step",),
    "friction": ("friction",),
    "slew": ("slew_rate",),
    "deadband": ("deadband",),
}
FIVE = tuple(FLAWS)[:5]
CALM = ("hold", "adapt", "dither")
_SCORING_SEED = 2025


@dataclass(frozen=True)
class Rig:
    """A plant that is tapped at regular times, and what its controller is told."""

    name: str
    plant: PlantSettings
    told: Mapping[str, Any]
    """Settings for the controller, besides the sizes, the rate and those below."""
    first_gain: Array
    limit: Array
    fence: Array
    best_gain: Array = None
    """The best u = Kx that `rigs.py search` finds with the five flaws."""
    learning_taps: int = 20
    scoring_taps: int = 10
    positions_only: bool = False
    scores_sensors: bool = False
    """Whether the cost is that of what is measured, and not of the true state."""
    changes: Mapping[str, Any] = field(default_factory=dict)

    def with_flaws(self, flaws: Collection[str]) -> "Rig":
        """Return the rig with none but these of its flaws."""
        mended = {name: 0 for flaw in FLAWS if flaw not in flaws for name in FLAWS[flaw]}
        return replace(self, plant=replace(self.plant, **mended))

    def settings(self, seed: int = 0) -> Settings:
        """Return the controller's settings. With positions only, the first gain becomes a PD."""
        s, K, told = self.plant, np.array(self.first_gain), dict(self.told)
        n = len(s.positions) if self.positions_only and self.has_positions else s.n_states
        if n < s.n_states:
            told |= {"initial_p": -K[:, :n], "initial_d": -K[:, n:]}
        else:
            told["initial_gain"] = K
        told |= {name: told[name][:n] for name in ("q", "state_scale") if name in told}
        limit, fence = np.array(self.limit), np.array(self.fence[:n])
        told |= {"u_min": -limit, "u_max": limit, "x_min": -fence, "x_max": fence}
        return Settings(n, s.n_inputs, **{"rate": s.rate, "seed": seed, **told, **self.changes})

    @property
    def has_positions(self) -> bool:
        """Whether the state is [positions; velocities]."""
        return 2 * len(self.plant.positions) == self.plant.n_states and not self.plant.positions[0]

    def weights(self) -> tuple[Array, Array]:
        """Return the controller's Q and R. A state that it does not see has no weight."""
        s = self.settings()
        return np.pad(s.q, (0, self.plant.n_states - s.n_states)), s.r

    def score(self, act: Callable[[Array], Array], plant: Plant) -> float:
        """Return the true cost per step under taps that are the same for all, or ∞ after a fall."""
        every, limit, n = self.plant.kick_every, np.array(self.limit), self.plant.n_states
        x, u = [], []
        for k in range(1 - every, self.scoring_taps * every):
            if k == 0:  # it has settled, and this step ends with a tap
                plant.reseed(_SCORING_SEED)
            u.append(np.minimum(np.maximum(act(plant.measurement), -limit), limit))
            plant.step(u[-1])
            x.append(plant.measurement if self.scores_sensors else plant.state[:n])
            if self.has_fallen(plant):
                return math.inf
        (Q, R), X, U = self.weights(), np.array(x[every - 1 :]), np.array(u[every - 1 :])
        return float(np.sum(X @ Q * X) + np.sum(U @ R * U)) / len(X)

    def score_gain(self, K: Array) -> float:
        """Score u = Kx from rest, on the plant as it is at the end of a run."""
        plant = Plant(replace(self.plant, seed=0))
        plant.steps = self.learning_taps * self.plant.kick_every
        return self.score(np.array(K).dot, plant)

    def has_fallen(self, plant: Plant) -> bool:
        """Tell whether the true state is beyond the fence."""
        return any(abs(x) > most for x, most in zip(plant.state.tolist(), self.fence, strict=False))


class Result(NamedTuple):
    """One run."""

    cost: float
    """Infinite after a fall."""
    first_cost: float
    """The first gain's, from the same state and under the same noise and taps."""
    shaken: float
    unstable: float
    """The seconds under a law that is unstable on the linearised rig, if that was watched."""
    learned: bool
    """Whether it ended on another law than the first."""
    trace: Trace | None

    @property
    def over_first(self) -> float:
        """The cost over the first gain's."""
        return math.inf if self.cost == math.inf else self.cost / self.first_cost


def run(rig: Rig, seed: int = 0, *, watch: bool = False, record: bool = False) -> Result:
    """Let the controller learn under taps, freeze it, and score it."""
    controller, plant = Controller(s := rig.settings(seed)), Plant(replace(rig.plant, seed=seed))
    n, first_law, rows = s.n_states, law_of(controller), []
    unstable = 0

    def gap(law: tuple[Array, ...]) -> float:
        A, B, C, D = law
        unseen = (0, 0), (0, rig.plant.n_states - n)
        return plant.law_gap((A, np.pad(B, unseen), C, np.pad(D, unseen)), *weights)

    def act(y: Array) -> Array:
        u = controller.act(y[:n])
        rows.append(
            (plant.steps / s.rate, y[:n], u, str(controller.mode), record and controller.gain)
        )
        return u

    weights = rig.weights()
    for _ in range(rig.learning_taps * rig.plant.kick_every):
        u = act(y := plant.measurement)
        controller.learn(y[:n], u, plant.step(u)[:n])
        unstable += watch and gap(law_of(controller)) == math.inf
        if fell := rig.has_fallen(plant):
            break
    learned = not math.isclose(gap(law_of(controller)), gap(first_law), rel_tol=1e-6)
    if fell:
        cost, first_cost = math.inf, rig.score_gain(rig.first_gain)
    else:
        controller.update(learning=False)
        first_cost = rig.score(np.array(rig.first_gain).dot, copy.deepcopy(plant))
        cost = rig.score(act, plant)
    shaken = sum(mode not in CALM for _, _, _, mode, _ in rows)
    trace = None
    if record:
        times, *columns = map(np.array, zip(*rows, strict=True))
        trace = Trace(*(Series(times, column) for column in columns), settings=s.as_dict())
    return Result(cost, first_cost, shaken / s.rate, unstable / s.rate, learned, trace)
