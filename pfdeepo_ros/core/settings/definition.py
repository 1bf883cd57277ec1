"""The settings of the control law."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pfdeepo_ros.core.linalg import Array, within
from pfdeepo_ros.core.settings import parsing as p
from pfdeepo_ros.core.settings.schema import REQUIRED, Schema, setting

MAX_STATES = 200
MAX_INPUTS = 100
MAX_HISTORY = 12

_Self = TypeVar("_Self", bound="Settings")

AUTO, CURRENT, STEADY = "auto", "current", "steady"


class Label(NamedTuple):
    """What a state's name tells of it."""

    joint: str | None = None
    kind: str | None = None
    """position, rate or other."""


def says(value: object, word: str) -> bool:
    """Tell whether a setting holds this word in place of numbers."""
    return isinstance(value, str) and value == word


def _eta(value: Any, s: "Settings") -> float:
    if s.step_rule == "gradient":
        return 1e-4 if p.is_unset(value) else p.number(value, above=0)
    return 0.2 if p.is_unset(value) else p.number(value, above=0, most=1)


def _excitation_steps(value: Any, s: "Settings") -> int:
    return 10 * (s.n_states + s.n_inputs) if p.is_unset(value) else p.integer(value)


def _excitation_limit(value: Any, s: "Settings") -> int:
    if p.is_unset(value):
        return s.default_excitation_limit
    return p.integer(value, least=s.excitation_steps)


def _upper_bound(value: Any, lower: Array, lower_name: str) -> Array:
    upper = p.bound(value, len(lower), math.inf)
    if np.any(upper <= lower):
        raise ValueError(f"must be above {lower_name}: {upper.tolist()} against {lower.tolist()}")
    return upper


def _setpoint(value: Any, s: "Settings") -> Array:
    if isinstance(value, str) and value.strip().lower() == CURRENT:
        if value != CURRENT:
            raise ValueError(f"must be numbers or a word, not '{value}'; did you mean '{CURRENT}'?")
        return CURRENT
    setpoint = p.stream_vector(value, s.n_states)
    if not within(s.x_min.tolist(), setpoint.tolist(), s.x_max.tolist()):
        raise ValueError(f"must lie between x_min and x_max, which {setpoint.tolist()} does not")
    return setpoint


def _delay(value: Any, s: "Settings") -> int:
    # Each period of delay adds one pending command to the loop's state.
    return p.integer(value, most=min(50, (MAX_STATES - s.n_states) // s.n_inputs))


def _history(value: Any, s: "Settings") -> int | str:
    return AUTO if says(value, AUTO) else p.integer(value, most=s.longest_history)


def _pid_term(value: Any, s: "Settings") -> Array | None:
    if p.is_unset(value):
        return None
    if s.initial_gain.any():
        raise ValueError("cannot be combined with initial_gain; give one or the other")
    return p.matrix(value, s.n_inputs, s.n_states)


def _joints(value: Any, s: "Settings") -> tuple[str, ...]:
    names = p.texts(value)
    if s.urdf and not names:
        raise ValueError("is needed with urdf: name the joints in the order of the commands")
    if names and not len(set(names)) == len(names) == s.n_inputs:
        raise ValueError(f"must name {s.n_inputs} different joints, one per input, not {names}")
    if names and s.n_states < s.n_inputs:
        raise ValueError("needs a state for each joint's position, but n_states is too small")
    return names


def _limit(value: Any, size: int) -> Array | None:
    if p.is_unset(value):
        return None
    limit = p.bound(value, size, math.inf)
    if not np.all(limit > 0):
        raise ValueError(f"must be above 0, or inf for no limit, not {limit.min():g}")
    return limit


def _limit_or_auto(value: Any, s: "Settings") -> Any:
    return AUTO if says(value, AUTO) else _limit(value, s.n_inputs)


def _pace(value: Any, s: "Settings") -> Any:
    return AUTO if says(value, AUTO) else p.vector(value, s.n_inputs, above=0)


def _setpoint_min(value: Any, s: "Settings") -> Array | None:
    return None if p.is_unset(value) else p.bound(value, s.n_states, -math.inf)


def _setpoint_max(value: Any, s: "Settings") -> Array | None:
    if p.is_unset(value):
        return None
    if s.setpoint_min is None:
        return _upper_bound(value, s.x_min, "x_min")
    return _upper_bound(value, s.setpoint_min, "setpoint_min")


@dataclass(frozen=True, eq=False)
class Settings(Schema):
    """What `Controller` needs to know. A bad value raises ValueError.

    A matrix is a scalar, a diagonal, a flat row-major list, a nested list or a string that
    holds one. Once checked, matrices and vectors are read-only arrays of full size.

    >>> Settings(n_states=2, n_inputs=1, q=[10, 1]).q.tolist()
    [[10.0, 0.0], [0.0, 1.0]]
    """

    n_states: int = setting(
        REQUIRED,
        f"The number of states n, at most {MAX_STATES}.",
        lambda v, s: p.integer(v, least=1, most=MAX_STATES),
    )
    n_inputs: int = setting(
        REQUIRED,
        f"The number of inputs m, at most {MAX_INPUTS}.",
        lambda v, s: p.integer(v, least=1, most=MAX_INPUTS),
    )
    algorithm: str = setting(
        "pfdeepo",
        "pfdeepo, or its predecessor deepo, which adds probing noise even at rest.",
        lambda v, s: p.choice(v, "pfdeepo", "deepo"),
    )
    q: Array = setting(
        1.0,
        "The LQR weight Q on the state error: n×n, positive definite.",
        lambda v, s: p.weight(v, s.n_states),
        live=True,
    )
    r: Array = setting(
        1.0,
        "The LQR weight R on the command: m×m, positive definite. Lower gives a stiffer law.",
        lambda v, s: p.weight(v, s.n_inputs),
        live=True,
    )
    initial_gain: Array = setting(
        0.0,
        "The initial law as a gain K in u = Kx: m×n. It must stabilise the plant.",
        lambda v, s: p.matrix(v, s.n_inputs, s.n_states),
    )
    gamma: Any = setting(
        0.1,
        "γ: the error norm up to which the robot counts as at rest, so that the gain is neither "
        "dithered nor learned. auto sets γ and state_scale from the noise at rest.",
        lambda v, s: AUTO if says(v, AUTO) else p.number(v, least=0),
        live=True,
    )
    delta: float = setting(
        0.1,
        "δ: the dither starts once the gain changes by at most this per step.",
        lambda v, s: p.number(v, least=0),
        live=True,
    )
    state_scale: Array = setting(
        1.0,
        "The typical size of each state. γ and δ measure x in these units.",
        lambda v, s: p.vector(v, s.n_states, above=0, least=1e-100),
        live=True,
    )
    step_rule: str = setting(
        "gauss_newton",
        "How the gain is updated: gauss_newton, or gradient as in the paper.",
        lambda v, s: p.choice(v, "gauss_newton", "gradient"),
    )
    eta: float = setting(
        None,
        "The step size η. If unset: 0.2 for gauss_newton (at most 1), 1e-4 for gradient.",
        _eta,
        live=True,
    )
    v_min: float = setting(
        0.8,
        "The lowest factor by which the dither scales the feedback, from 0 to 1.",
        lambda v, s: p.number(v, least=0, most=1),
        live=True,
    )
    v_max: float = setting(
        1.2,
        "The highest dither factor, 1 or more. The bound nearer to 1 applies on both sides.",
        lambda v, s: p.number(v, least=1),
        live=True,
    )
    beta: float = setting(
        1.0,
        "β, up to 1: the dither is limited so that the error decays by this factor per step.",
        lambda v, s: p.number(v, above=0, most=1),
        live=True,
    )
    excitation_std: Array = setting(
        0.0,
        "The standard deviation of the excitation (test noise) on each input. 0 turns it off. "
        "auto finds a level, and needs u_min, u_max, and state limits or excitation_reach.",
        lambda v, s: AUTO if says(v, AUTO) else p.vector(v, s.n_inputs, least=0),
        live=True,
    )
    excitation_steps: int = setting(
        None,
        "The fewest samples that an excitation gathers. If unset: 10(n + m).",
        _excitation_steps,
    )
    excitation_limit: int = setting(
        None,
        "The most steps that one excitation lasts. If unset: 100(n + m) or 10 × excitation_steps, "
        "whichever is more, and with history or excitation_std auto at least 600 steps and 12 s.",
        _excitation_limit,
    )
    probe_std: Array = setting(
        0.1,
        "The standard deviation of the probing noise on each input, for algorithm deepo.",
        lambda v, s: p.vector(v, s.n_inputs, least=0),
        live=True,
    )
    safeguard: bool = setting(
        True,
        "Validate and monitor each new law, choose a history, reject outliers and detect a change "
        "of plant.",
        lambda v, s: p.flag(v),
    )
    forgetting: float = setting(
        1.0,
        "Old data are weighted down by this factor for each sample learned. 1 keeps them all.",
        lambda v, s: p.number(v, above=0, most=1),
        live=True,
    )
    learning: bool = setting(
        True,
        "False freezes the data and the law, and turns off the excitation and the dither.",
        lambda v, s: p.flag(v),
        live=True,
    )
    u_min: Array = setting(
        None,
        "The lowest command on each input.",
        lambda v, s: p.bound(v, s.n_inputs, -math.inf),
        live=True,
    )
    u_max: Array = setting(
        None,
        "The highest command on each input.",
        lambda v, s: _upper_bound(v, s.u_min, "u_min"),
        live=True,
    )
    x_min: Array = setting(
        None,
        "The lower state limits. A state beyond a limit brings back the initial law and stops "
        "learning.",
        lambda v, s: p.bound(v, s.n_states, -math.inf),
        live=True,
    )
    x_max: Array = setting(
        None,
        "The upper state limits. With x_min, they are called the fence.",
        lambda v, s: _upper_bound(v, s.x_min, "x_min"),
        live=True,
    )
    setpoint: Array = setting(
        0.0,
        "The state to hold, within x_min and x_max. current uses the state at activation.",
        _setpoint,
        live=True,
    )
    feedforward: Array = setting(
        0.0,
        "A constant added to the command: u = feedforward + K(x − setpoint).",
        lambda v, s: p.vector(v, s.n_inputs),
        live=True,
    )
    trim: bool = setting(
        True,
        "Estimate and cancel a constant load in a law without integral action. Needs safeguard.",
        lambda v, s: p.flag(v),
        live=True,
    )
    delay: int = setting(
        0, "The number of whole periods by which a command takes effect late.", _delay
    )
    seed: int | None = setting(
        None,
        "The random seed, to make the excitation and the dither repeatable.",
        lambda v, s: None if p.is_unset(v) else p.integer(v),
    )
    rate: float = setting(
        50.0,
        "The control rate in Hz. With trigger state, the rate at which states are expected.",
        lambda v, s: p.number(v, least=1e-3, most=1e5),
    )
    history: Any = setting(
        AUTO,
        f"How many stages of past samples the law reads, at most {MAX_HISTORY}. auto chooses from "
        "the data. 0 gives a static gain.",
        _history,
    )
    initial_p: Array | None = setting(
        None,
        "The P gains of the initial law as a PID on e = setpoint − x: m×n. Use the PID or "
        "initial_gain, not both.",
        _pid_term,
    )
    initial_i: Array | None = setting(
        None, "The I gains of the initial PID: m×n, on the integral of e over seconds.", _pid_term
    )
    initial_d: Array | None = setting(
        None, "The D gains of the initial PID: m×n, on the change of e per second.", _pid_term
    )
    disk_margin: Any = setting(
        AUTO,
        "The smallest disk margin (a combined gain and phase margin) that a learned law may have, "
        "below 2. auto is 0.3 if the model has history, and otherwise 0.",
        lambda v, s: AUTO if says(v, AUTO) else p.number(v, least=0, most=1.99),
        live=True,
    )
    safe_command: Array = setting(
        0.0,
        "The command after a runaway, on a state timeout, on deactivation and at shutdown, "
        "clipped to the limits. steady is the command that has been holding the robot.",
        lambda v, s: STEADY if says(v, STEADY) else p.vector(v, s.n_inputs),
        live=True,
    )

    feedforward_gain: Array = setting(
        0.0,
        "N, m×n: N·setpoint is added to the command. For a position command, put 1 at that "
        "position's state.",
        lambda v, s: p.matrix(v, s.n_inputs, s.n_states),
        live=True,
    )
    integral: Any = setting(
        AUTO,
        "Whether learned laws get integral action. auto turns it on if initial_i or urdf is set.",
        lambda v, s: AUTO if says(v, AUTO) else p.flag(v),
    )
    urdf: str = setting(
        None,
        "The robot's URDF, as a path or as XML. It adds gravity, inertia and a payload to the "
        "load model (the learned feedforward).",
        lambda v, s: p.text(v),
    )
    joints: tuple[str, ...] = setting(
        None, "The joint names, in the order of the commands. Turns on the load model.", _joints
    )
    excitation_reach: Array | None = setting(
        None,
        "How far the excitation may move each state from its setpoint.",
        lambda v, s: _limit(v, s.n_states),
        live=True,
    )
    u_slew: Array | None = setting(
        None,
        "The most that each command may change per second, the excitation included.",
        lambda v, s: _limit(v, s.n_inputs),
        live=True,
        kw_only=True,
    )
    contact_limit: Any = setting(
        AUTO,
        "With joints: how far each command may depart from what the load model expects, before "
        "the robot counts as blocked. none is for a robot that must press.",
        _limit_or_auto,
        live=True,
        kw_only=True,
    )
    payload: float = setting(
        0.0,
        "The heaviest payload in kg, for which contact_limit auto leaves room. Needs urdf.",
        lambda v, s: p.number(v, least=0),
        live=True,
        kw_only=True,
    )
    approach_velocity: Any = setting(
        AUTO,
        "With joints: how fast each closes a gap to its setpoint. auto is 0.5 per second, or less "
        "for a slow or short joint.",
        _pace,
        live=True,
        kw_only=True,
    )
    approach_acceleration: Any = setting(
        AUTO,
        "The acceleration of that approach. auto reaches approach_velocity in 0.25 s. A joint may "
        "brake three times as hard, and ten times on a position command.",
        _pace,
        live=True,
        kw_only=True,
    )
    setpoint_min: Array | None = setting(
        None,
        "With joints: the robot's own lower limits, up to which a streamed setpoint is followed. "
        "If unset: x_min, or the URDF's limits where the fence is their middle 90%.",
        _setpoint_min,
        live=True,
        kw_only=True,
    )
    setpoint_max: Array | None = setting(
        None, "The same for the upper limits.", _setpoint_max, live=True, kw_only=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if says(self.excitation_std, AUTO):
            for name in ("u_min", "u_max"):
                if not np.isfinite(getattr(self, name)).all():
                    raise ValueError(f"excitation_std auto needs {name} on every input; set it")
            if not np.isfinite([self.x_min, self.x_max, self.reach]).any():
                raise ValueError(
                    "excitation_std auto needs state limits; "
                    "set x_min and x_max, or excitation_reach"
                )

    def aimed_at(self: _Self, setpoint: Any) -> _Self:
        """Return `changed(setpoint=setpoint)`, fast enough to call in every period."""
        try:
            checked = _setpoint(setpoint, self)
        except ValueError as error:
            raise ValueError(f"setpoint {error}") from None
        return self._with(setpoint=checked)

    def streamed(self: _Self, setpoint: Array) -> _Self:
        """The same for a setpoint that has been checked."""
        return self._with(setpoint=setpoint)

    def retimed(self: _Self, rate: float) -> _Self:
        """Return the settings of a loop that has turned out to run at another rate."""
        return self._with(rate=rate)

    def _with(self: _Self, **checked: Any) -> _Self:
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, **checked)
        return copy

    @property
    def labels(self) -> tuple[Label, ...]:
        """What is known of each state by name: nothing, unless a node gives its field paths."""
        return (Label(),) * self.n_states

    @property
    def reach(self) -> Array:
        """`excitation_reach`, with infinity for none."""
        reach = self.excitation_reach
        return np.full(self.n_states, math.inf) if reach is None else reach

    @property
    def has_integral(self) -> bool:
        """Whether learned laws get integral action."""
        if not says(self.integral, AUTO):
            return bool(self.integral)
        sums = self.initial_i is not None and self.initial_i.any()
        return self.safeguard and bool(sums or self.urdf)

    @property
    def default_excitation_limit(self) -> int:
        """What `excitation_limit` is if left unset."""
        return 10 * max(self.excitation_steps, _excitation_steps(None, self))

    @property
    def longest_law(self) -> int:
        """The most stages that a law may read. A limb's model may have more."""
        return self.longest_history

    @property
    def longest_history(self) -> int:
        """The most stages of history that keep ξ within `MAX_STATES`."""
        n, m = self.n_states, self.n_inputs
        return min(MAX_HISTORY, (MAX_STATES - n - m * self.delay) // (n + m))
