"""A controller and a plant in a closed loop, as fast as they can go."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.linalg import HUGE, Array, norm
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.trace import Series, Trace, progress_of
from pfdeepo_ros.sim.linear import StateSpace, predictor
from pfdeepo_ros.sim.plant import Plant


class Policy(Protocol):
    """What `simulate` needs of a controller, so that others can be compared with ours.

    One that also has a `law` is judged by `law.state_space()` in place of `feedback`.
    """

    def act(self, x: Array) -> Array: ...
    def learn(self, x: Array, u: Array, x_next: Array) -> None: ...
    @property
    def settings(self) -> Settings: ...
    @property
    def gain(self) -> Array: ...
    @property
    def feedback(self) -> Array: ...
    @property
    def mode(self) -> str: ...
    @property
    def sigma_min(self) -> float: ...


@dataclass(frozen=True)
class Run:
    """The outcome of `simulate`."""

    trace: Trace
    final_gap: float
    """The last law's cost / the optimal cost − 1, on the true plant: see `Plant.law_gap`."""
    destabilised: bool
    """Whether a law in use ever failed to stabilise the true plant, or the state diverged."""
    cost: float
    """The sum of eᵀQe + uᵀRu about the setpoint and the feedforward."""


def simulate(controller: Policy, plant: Plant, steps: int, *, sigma_min: bool = True) -> Run:
    """Close the loop for `steps` periods. Recording σ_min takes time, and can be left out."""
    s = controller.settings
    if (s.n_states, s.n_inputs) != (plant.settings.n_states, plant.settings.n_inputs):
        raise ValueError("the controller and the plant must agree on n_states and n_inputs")
    if steps < 1:
        raise ValueError(f"steps must be at least 1, not {steps}")
    judge, first = _Judge(s, plant), plant.steps
    states, commands, setpoints, modes, sigmas = [], [], [], [], []
    # Like the node, pair each state with the command sent `delay` periods earlier.
    sent = [s.feedforward] * s.delay
    for _ in range(steps):
        judge.look(controller)
        x = plant.measurement
        if not norm(x) <= HUGE:
            judge.destabilised = True
            break
        states.append(plant.state[: s.n_states])
        commands.append(u := controller.act(x))
        setpoints.append(controller.setpoint if isinstance(controller, Controller) else s.setpoint)
        modes.append(str(controller.mode))
        sigmas.append(controller.sigma_min if sigma_min else math.nan)
        sent.append(u)
        if np.isfinite(x_next := plant.step(u)).all():
            controller.learn(x, sent.pop(0), x_next)
    judge.look(controller)
    judge.note_progress(controller)

    times = (first + np.arange(len(states))) / plant.settings.rate
    X, U = np.reshape(states, (-1, s.n_states)), np.reshape(commands, (-1, s.n_inputs))
    R = np.reshape(setpoints, X.shape)
    trace = Trace(
        Series(times, X),
        Series(times, U),
        Series(times, np.array(modes)),
        Series.of(judge.gains),
        Series(times, np.array(sigmas)) if sigma_min else None,
        Series.of(judge.gaps),
        s.as_dict(),
        setpoints=Series(times, R) if len(R) else None,
        progress=Series.of(judge.progress) if judge.progress else None,
    )
    with np.errstate(all="ignore"):
        E, V = X - R, U - s.feedforward
        cost = float(np.sum(E @ s.q * E) + np.sum(V @ s.r * V)) if len(X) == steps else math.inf
    return Run(trace, judge.gaps[-1][1], judge.destabilised, cost)


def law_of(controller: Policy) -> StateSpace:
    """Return the law in force, from the error to the command."""
    if hasattr(controller, "law"):
        A, B, C, D = controller.law.state_space()
        return A, B, C, D
    return predictor(controller.feedback, controller.settings.n_states)


class _Judge:
    """Evaluates each new law on the true plant."""

    def __init__(self, settings: Settings, plant: Plant) -> None:
        self.gains: list[tuple[float, Array]] = []
        self.gaps: list[tuple[float, float]] = []
        self.progress: list[tuple[float, dict[str, Any]]] = []
        self.destabilised = False
        self._settings, self._plant = settings, plant
        self._law = None
        self._model: object = None
        self._phase: object = None

    def note_progress(self, controller: Policy) -> None:
        if isinstance(controller, Controller):
            self._phase, progress = controller.phase, progress_of(controller.status)
            if not self.progress or progress != self.progress[-1][1]:
                self.progress.append((self._plant.steps / self._plant.settings.rate, progress))

    def look(self, controller: Policy) -> None:
        s, plant = self._settings, self._plant
        law = controller.law if hasattr(controller, "law") else controller.feedback
        if law is not self._law or getattr(controller, "phase", None) is not self._phase:
            self.note_progress(controller)
        if law is self._law and plant.model is self._model:
            return
        self._law, self._model = law, plant.model
        gap, time = plant.law_gap(law_of(controller), s.q, s.r), plant.steps / plant.settings.rate
        self.gains.append((time, controller.gain))
        self.gaps.append((time, gap))
        self.destabilised |= gap == math.inf
