"""The settings of a simulated plant."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import MAX_INPUTS, MAX_STATES
from pfdeepo_ros.core.settings import parsing as p
from pfdeepo_ros.core.settings.schema import REQUIRED, Schema, setting


def _integers(value: Any, s: "PlantSettings") -> tuple[int, ...]:
    return () if p.is_unset(value) else tuple(map(p.integer, p.numbers(value).ravel().tolist()))


def _like(value: Any, original: Array) -> Array:
    return original if p.is_unset(value) else p.matrix(value, *original.shape)


def _per_input(value: Any, s: "PlantSettings") -> Array:
    return p.vector(value, s.n_inputs, least=0)


def _within_a_period(value: Any, s: "PlantSettings") -> Any:
    if np.any(value) and not s.continuous:
        raise ValueError("acts between the steps; give a and b in continuous time, with continuous")
    return value


def _indices(value: Any, s: "PlantSettings") -> tuple[int, ...]:
    indices = _integers(value, s)
    if len(set(indices)) < len(indices) or max(indices, default=0) >= s.order:
        raise ValueError(f"must name different states from 0 to {s.order - 1}, not {list(indices)}")
    return indices


def _window(value: Any, s: "PlantSettings") -> int:
    window = p.integer(value, most=100)
    return _differenced(window, s) or int(s.velocity_filter > 0)


def _differenced(value: Any, s: "PlantSettings") -> Any:
    if value and not 0 < len(s.positions) == len(s.velocities):
        raise ValueError("needs positions and velocities, two lists of equal length")
    return value


def _friction(value: Any, s: "PlantSettings") -> Array:
    friction = _per_input(value, s)
    if friction[len(s.velocities) :].any():
        raise ValueError("needs velocities, to name the state that it opposes on each input")
    return friction


@dataclass(frozen=True, eq=False)
class PlantSettings(Schema):
    """x⁺ = Ax + Bu + load + noise, or ẋ = Ax + Bu with u held over each period."""

    n_states: int = setting(
        REQUIRED,
        "The number of states n that are published.",
        lambda v, s: p.integer(v, least=1, most=MAX_STATES),
    )
    n_inputs: int = setting(
        REQUIRED, "The number of inputs m.", lambda v, s: p.integer(v, least=1, most=MAX_INPUTS)
    )
    a: Array = setting(REQUIRED, "A: n×n.", lambda v, s: p.matrix(v, s.order, s.order))
    b: Array = setting(REQUIRED, "B: n×m.", lambda v, s: p.matrix(v, s.order, s.n_inputs))
    continuous: bool = setting(
        False, "A and B are in continuous time, and are held exactly.", lambda v, s: p.flag(v)
    )
    rate: float = setting(50.0, "Steps per second.", lambda v, s: p.number(v, least=1e-3, most=1e5))
    initial_state: Array = setting(0.0, "x at step 0.", lambda v, s: p.vector(v, s.order))
    noise_std: Array = setting(
        0.0,
        "The process noise on each state, per step.",
        lambda v, s: p.vector(v, s.order, least=0),
        live=True,
    )
    measurement_std: Array = setting(
        0.0,
        "The noise on each measurement.",
        lambda v, s: p.vector(v, s.n_states, least=0),
        live=True,
    )
    load: Array = setting(
        0.0, "A constant added to x each step.", lambda v, s: p.vector(v, s.order), live=True
    )
    kick: Array = setting(
        1.0,
        "A kick adds a value uniform in ± this to each state.",
        lambda v, s: p.vector(v, s.order, least=0),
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
    kick_steps: tuple[int, ...] = setting(None, "Steps whose state is kicked for sure.", _integers)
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
    n_hidden: int = setting(
        0,
        "Further states, after the first n, that are not published. They enlarge a, b and every "
        "list of states but measurement_std.",
        lambda v, s: p.integer(v, most=MAX_STATES),
    )
    kick_every: int = setting(
        0, "The steps between regular kicks; 0 for none.", lambda v, s: p.integer(v), live=True
    )
    force_std: Array = setting(0.0, "The noise on each input's force, per step.", _per_input)
    motor_lag: Array = setting(
        0.0,
        "The time constant in seconds with which each force follows its command.",
        lambda v, s: _within_a_period(_per_input(v, s), s),
    )
    dead_time: float = setting(
        0.0,
        "The seconds by which commands act late, on top of delay. It need not be whole periods.",
        lambda v, s: _within_a_period(p.number(v, least=0, most=1000 / s.rate), s),
    )
    slew_rate: Array = setting(
        0.0, "The most that each force changes per second; 0 for no limit.", _per_input
    )
    deadband: Array = setting(0.0, "Each command loses this much of its size.", _per_input)
    encoder_step: Array = setting(
        0.0,
        "Each state is read as a multiple of this; 0 reads it exactly.",
        lambda v, s: p.vector(v, s.order, least=0),
    )
    positions: tuple[int, ...] = setting(None, "The states that are positions, from 0.", _indices)
    velocities: tuple[int, ...] = setting(
        None, "The states that are their velocities, in the same order.", _indices
    )
    velocity_filter: float = setting(
        0.0,
        "Velocities are differences of the positions read, low-passed with this time constant "
        "in seconds.",
        lambda v, s: _differenced(p.number(v, least=0), s),
    )
    velocity_window: int = setting(
        0,
        "The periods that those differences span. At 0 and with no filter, velocities are read "
        "directly.",
        _window,
    )
    friction: Array = setting(
        0.0,
        "Coulomb friction in each input's unit. On input i it opposes the i-th of velocities.",
        _friction,
    )
    slip_speed: Array = setting(
        0.01,
        "Friction grows as tanh(velocity / this), but never so steeply that it would chatter.",
        lambda v, s: p.vector(v, s.n_inputs, above=0),
    )

    def __post_init__(self) -> None:
        # The size of a depends on n_hidden, which comes later so that arguments keep their places.
        try:
            hidden = self.fields()["n_hidden"].metadata["parse"](self.n_hidden, self)
        except ValueError as error:
            raise ValueError(f"n_hidden {error}") from None
        object.__setattr__(self, "n_hidden", hidden)
        super().__post_init__()

    @property
    def order(self) -> int:
        """The number of states, published or not."""
        return self.n_states + self.n_hidden
