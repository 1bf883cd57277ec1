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
        raise ValueError("needs a continuous-time plant; set continuous, with a and b to match")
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
        raise ValueError("needs velocities, with one state index for each input that has friction")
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
    a: Array = setting(
        REQUIRED, "The system matrix A: n×n.", lambda v, s: p.matrix(v, s.order, s.order)
    )
    b: Array = setting(
        REQUIRED, "The input matrix B: n×m.", lambda v, s: p.matrix(v, s.order, s.n_inputs)
    )
    continuous: bool = setting(
        False,
        "A and B are in continuous time, and are discretised with a zero-order hold.",
        lambda v, s: p.flag(v),
    )
    rate: float = setting(50.0, "Steps per second.", lambda v, s: p.number(v, least=1e-3, most=1e5))
    initial_state: Array = setting(0.0, "x at step 0.", lambda v, s: p.vector(v, s.order))
    noise_std: Array = setting(
        0.0,
        "The standard deviation of the process noise on each state, per step.",
        lambda v, s: p.vector(v, s.order, least=0),
        live=True,
    )
    measurement_std: Array = setting(
        0.0,
        "The standard deviation of the noise on each measurement.",
        lambda v, s: p.vector(v, s.n_states, least=0),
        live=True,
    )
    load: Array = setting(
        0.0, "A constant added to x each step.", lambda v, s: p.vector(v, s.order), live=True
    )
    kick: Array = setting(
        1.0,
        "The size of a kick: it adds a random value within ± this to each state.",
        lambda v, s: p.vector(v, s.order, least=0),
        live=True,
    )
    kick_probability: float = setting(
        0.0, "The chance of a kick per step.", lambda v, s: p.number(v, least=0, most=1), live=True
    )
    kick_start: int = setting(
        None,
        "The first step at which random kicks can occur. If unset: 10(n + m).",
        lambda v, s: 10 * (s.n_states + s.n_inputs) if p.is_unset(v) else p.integer(v),
    )
    kick_steps: tuple[int, ...] = setting(
        None, "The steps at which a kick always occurs.", _integers
    )
    delay: int = setting(
        0,
        "The number of whole periods by which a command takes effect late.",
        lambda v, s: p.integer(v, most=1000),
    )
    change_step: int | None = setting(
        None,
        "The step from which changed_a and changed_b apply.",
        lambda v, s: None if p.is_unset(v) else p.integer(v),
        live=True,
    )
    changed_a: Array = setting(
        None, "A from change_step on. If unset: a.", lambda v, s: _like(v, s.a)
    )
    changed_b: Array = setting(
        None, "B from change_step on. If unset: b.", lambda v, s: _like(v, s.b)
    )
    lockstep: bool = setting(
        False,
        "Take one step for each command received, in place of running at rate.",
        lambda v, s: p.flag(v),
    )
    wait_for_command: bool = setting(
        False,
        "Start at the first command, so that an unstable plant does not fall before then.",
        lambda v, s: p.flag(v),
    )
    seed: int | None = setting(
        None,
        "The random seed, to make the noise and the kicks repeatable.",
        lambda v, s: None if p.is_unset(v) else p.integer(v),
    )
    n_hidden: int = setting(
        0,
        "The number of unpublished states after the first n. They count in the size of a, b and "
        "every per-state list except measurement_std.",
        lambda v, s: p.integer(v, most=MAX_STATES),
    )
    kick_every: int = setting(
        0, "The steps between regular kicks; 0 for none.", lambda v, s: p.integer(v), live=True
    )
    force_std: Array = setting(
        0.0, "The standard deviation of the noise on each input's force, per step.", _per_input
    )
    motor_lag: Array = setting(
        0.0,
        "The time constant in seconds with which each force follows its command.",
        lambda v, s: _within_a_period(_per_input(v, s), s),
    )
    dead_time: float = setting(
        0.0,
        "A delay of the commands in seconds, added to delay. It need not be whole periods.",
        lambda v, s: _within_a_period(p.number(v, least=0, most=1000 / s.rate), s),
    )
    slew_rate: Array = setting(
        0.0, "The largest change of each force per second; 0 for no limit.", _per_input
    )
    deadband: Array = setting(
        0.0,
        "Commands smaller than this have no effect, and larger ones are reduced by it.",
        _per_input,
    )
    encoder_step: Array = setting(
        0.0,
        "Each state is rounded to a multiple of this; 0 for no rounding.",
        lambda v, s: p.vector(v, s.order, least=0),
    )
    positions: tuple[int, ...] = setting(
        None, "The indices, from 0, of the states that are positions.", _indices
    )
    velocities: tuple[int, ...] = setting(
        None, "The indices of their velocities, in the same order.", _indices
    )
    velocity_filter: float = setting(
        0.0,
        "Compute velocities from the measured positions, and low-pass filter them with this time "
        "constant in seconds.",
        lambda v, s: _differenced(p.number(v, least=0), s),
    )
    velocity_window: int = setting(
        0,
        "The number of periods over which positions are differenced. With 0 and no "
        "velocity_filter, velocities are measured directly.",
        _window,
    )
    friction: Array = setting(
        0.0,
        "Coulomb friction, in each input's unit. On input i it opposes entry i of velocities.",
        _friction,
    )
    slip_speed: Array = setting(
        0.01,
        "Friction follows tanh(velocity / slip_speed), flattened if needed to avoid chatter.",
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
