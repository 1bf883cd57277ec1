"""The settings of the control law."""

import math
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pfdeepo_ros.core.linalg import Array, within
from pfdeepo_ros.core.settings import parsing as p
from pfdeepo_ros.core.settings.schema import REQUIRED, Schema, setting

MAX_STATES = 200
MAX_INPUTS = 100
MAX_HISTORY = 12

_Self = TypeVar("_Self", bound="Settings")

AUTO, CURRENT, STEADY = "auto", "current", "steady"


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
    # Each period of delay adds the commands in flight to the loop's state.
    return p.integer(value, most=min(50, (MAX_STATES - s.n_states) // s.n_inputs))


def _history(value: Any, s: "Settings") -> int | str:
    return AUTO if says(value, AUTO) else p.integer(value, most=s.longest_history)


def _pid_term(value: Any, s: "Settings") -> Array | None:
    if p.is_unset(value):
        return None
    if s.initial_gain.any():
        raise ValueError("takes the place of initial_gain; give one or the other")
    return p.matrix(value, s.n_inputs, s.n_states)


def _joints(value: Any, s: "Settings") -> tuple[str, ...]:
    names = p.texts(value)
    if s.urdf and not names:
        raise ValueError("is needed with urdf: name the joints in the order of the commands")
    if names and not len(set(names)) == len(names) == s.n_inputs:
        raise ValueError(f"must name {s.n_inputs} different joints, one per input, not {names}")
    if names and s.n_states < s.n_inputs:
        raise ValueError("needs each joint's position among the states")
    return names


def _reach(value: Any, s: "Settings") -> Array | None:
    if p.is_unset(value):
        return None
    reach = p.bound(value, s.n_states, math.inf)
    if not np.all(reach > 0):
        raise ValueError(f"must be above 0, or inf for no limit, not {reach.min():g}")
    return reach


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
        "pfdeepo, or deepo, which always adds probing noise.",
        lambda v, s: p.choice(v, "pfdeepo", "deepo"),
    )
    q: Array = setting(
        1.0,
        "The state weight Q: n×n, positive definite.",
        lambda v, s: p.weight(v, s.n_states),
        live=True,
    )
    r: Array = setting(
        1.0,
        "The input weight R: m×m, positive definite.",
        lambda v, s: p.weight(v, s.n_inputs),
        live=True,
    )
    initial_gain: Array = setting(
        0.0,
        "The first K in u = Kx: m×n. It must stabilise the plant.",
        lambda v, s: p.matrix(v, s.n_inputs, s.n_states),
    )
    gamma: Any = setting(
        0.1,
        "γ: while the error's norm is at most this, nothing is added or learned. "
        "auto measures the rest, and sets γ and the scales.",
        lambda v, s: AUTO if says(v, AUTO) else p.number(v, least=0),
        live=True,
    )
    delta: float = setting(
        0.1,
        "δ: once the gain changes by at most this per step, the command is dithered.",
        lambda v, s: p.number(v, least=0),
        live=True,
    )
    state_scale: Array = setting(
        1.0,
        "The size of each state. Both gates see x / state_scale.",
        lambda v, s: p.vector(v, s.n_states, above=0, least=1e-100),
        live=True,
    )
    step_rule: str = setting(
        "gauss_newton",
        "gauss_newton, or gradient for the paper's step.",
        lambda v, s: p.choice(v, "gauss_newton", "gradient"),
    )
    eta: float = setting(
        None,
        "The step size η: 0.2 for gauss_newton (at most 1), 1e-4 for gradient.",
        _eta,
        live=True,
    )
    v_min: float = setting(
        0.8,
        "The lowest dither factor, from 0 to 1.",
        lambda v, s: p.number(v, least=0, most=1),
        live=True,
    )
    v_max: float = setting(
        1.2,
        "The highest dither factor, 1 or more. The nearer bound sets both sides.",
        lambda v, s: p.number(v, least=1),
        live=True,
    )
    beta: float = setting(
        1.0,
        "β: the decay per step that the dithered loop must keep, up to 1.",
        lambda v, s: p.number(v, above=0, most=1),
        live=True,
    )
    excitation_std: Array = setting(
        0.0,
        "The noise on each input in the excite phase. At 0 the plant is never shaken. "
        "auto finds its size, and needs the limits and the fence.",
        lambda v, s: AUTO if says(v, AUTO) else p.vector(v, s.n_inputs, least=0),
        live=True,
    )
    excitation_steps: int = setting(
        None, "The samples that excite gathers at least: 10(n + m).", _excitation_steps
    )
    excitation_limit: int = setting(
        None,
        "The steps after which excite gives up: 100(n + m), or 10 excitation_steps if more. "
        "At that default, history and auto stretch it to 600 steps or 12 s.",
        _excitation_limit,
    )
    probe_std: Array = setting(
        0.1,
        "DeePO's probing noise on each input.",
        lambda v, s: p.vector(v, s.n_inputs, least=0),
        live=True,
    )
    safeguard: bool = setting(
        True,
        "Check and try each law, pick a history, reject outliers and notice a change of plant.",
        lambda v, s: p.flag(v),
    )
    forgetting: float = setting(
        1.0,
        "Below 1, old data fades by this factor for each sample learned.",
        lambda v, s: p.number(v, above=0, most=1),
        live=True,
    )
    learning: bool = setting(
        True,
        "False freezes the data and the gain, and adds no noise or dither.",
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
        "A state below this stops excite and learning, and brings back the first law.",
        lambda v, s: p.bound(v, s.n_states, -math.inf),
        live=True,
    )
    x_max: Array = setting(
        None,
        "The upper counterpart of x_min.",
        lambda v, s: _upper_bound(v, s.x_min, "x_min"),
        live=True,
    )
    setpoint: Array = setting(
        0.0,
        "The state to hold, within x_min and x_max: u = feedforward + K(x − setpoint). "
        "current takes the state at activation.",
        _setpoint,
        live=True,
    )
    feedforward: Array = setting(
        0.0,
        "The command that holds the setpoint, as far as it is known.",
        lambda v, s: p.vector(v, s.n_inputs),
        live=True,
    )
    trim: bool = setting(
        True,
        "Without integral action, cancel a constant load once the data prove it. "
        "Needs the safeguard.",
        lambda v, s: p.flag(v),
        live=True,
    )
    delay: int = setting(0, "The whole periods between a command and its effect.", _delay)
    seed: int | None = setting(
        None,
        "Makes the noise and the dither repeatable.",
        lambda v, s: None if p.is_unset(v) else p.integer(v),
    )
    rate: float = setting(
        50.0,
        "The control rate in Hz. With trigger state, the rate at which states are expected.",
        lambda v, s: p.number(v, least=1e-3, most=1e5),
    )
    history: Any = setting(
        AUTO,
        f"The stages of memory, at most {MAX_HISTORY}. auto lets the data choose, and takes none "
        "where x is the whole state. 0 is the paper's law.",
        _history,
    )
    initial_p: Array | None = setting(
        None,
        "The first law as a PID on e = setpoint − x, in place of initial_gain: its P, m×n.",
        _pid_term,
    )
    initial_i: Array | None = setting(None, "Its I, per second.", _pid_term)
    initial_d: Array | None = setting(None, "Its D, in seconds.", _pid_term)
    disk_margin: Any = setting(
        AUTO,
        "The least disk margin of a learned law, below 2. auto is 0.3 for a law with history, "
        "and 0 where x is the whole state.",
        lambda v, s: AUTO if says(v, AUTO) else p.number(v, least=0, most=1.99),
        live=True,
    )
    safe_command: Array = setting(
        0.0,
        "Sent, within the limits, after a runaway, on a timeout, on deactivation and at shutdown. "
        "steady is the command that has been holding the robot.",
        lambda v, s: STEADY if says(v, STEADY) else p.vector(v, s.n_inputs),
        live=True,
    )

    feedforward_gain: Array = setting(
        0.0,
        "N, m×n: N·setpoint is added to feedforward. A position command needs 1 on its position.",
        lambda v, s: p.matrix(v, s.n_inputs, s.n_states),
        live=True,
    )
    integral: Any = setting(
        AUTO,
        "Integral action in the learned law. auto has it where the first law has an I, or there "
        "is a urdf.",
        lambda v, s: AUTO if says(v, AUTO) else p.flag(v),
    )
    urdf: str = setting(
        None,
        "The robot's URDF, as a file or as text. It adds gravity, inertia and a payload to the "
        "load model.",
        lambda v, s: p.text(v),
    )
    joints: tuple[str, ...] = setting(
        None, "The joints in the order of the commands, for the load model.", _joints
    )
    excitation_reach: Array | None = setting(
        None, "How far the excitation may move each state from its setpoint.", _reach, live=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if says(self.excitation_std, AUTO):
            for name in ("u_min", "u_max"):
                if not np.isfinite(getattr(self, name)).all():
                    raise ValueError(f"excitation_std auto needs {name} on every input; set it")
            if not np.isfinite([self.x_min, self.x_max, self.reach]).any():
                raise ValueError(
                    "excitation_std auto needs a fence; set x_min and x_max, or excitation_reach"
                )

    def aimed_at(self: _Self, setpoint: Any) -> _Self:
        """Return `changed(setpoint=setpoint)`, fast enough for a stream."""
        try:
            checked = _setpoint(setpoint, self)
        except ValueError as error:
            raise ValueError(f"setpoint {error}") from None
        return self._with(setpoint=checked)

    def retimed(self: _Self, rate: float) -> _Self:
        """Return the settings of a loop that has turned out to run at another rate."""
        return self._with(rate=rate)

    def _with(self: _Self, **checked: Any) -> _Self:
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, **checked)
        return copy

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
    def longest_history(self) -> int:
        """The most stages with which the law keeps to the size limit."""
        n, m = self.n_states, self.n_inputs
        return min(MAX_HISTORY, (MAX_STATES - n - m * self.delay) // (n + m))
