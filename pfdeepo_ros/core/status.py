"""What the controller is doing, in numbers and in words."""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from pfdeepo_ros.core.design import certificate
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.linalg import Array


class _Words(str, Enum):
    def __str__(self) -> str:
        return str(self.value)


class Mode(_Words):
    """How the last command was formed."""

    HOLD = "hold"
    ADAPT = "adapt"
    DITHER = "dither"
    PROBE = "probe"
    EXCITE = "excite"
    SAFE = "safe"
    """The node's safe command; a `Controller` alone never reports it."""


class Reason(_Words):
    """Why the gain moves, or does not."""

    LEARNING = "learning"
    GATHERING = "gathering data: the gain moves once they vouch for a new one"
    AT_REST = "at rest: there is nothing to learn inside gamma"
    FROZEN = "learning is frozen"
    NO_DATA = (
        "too little excitation: there are too few samples; "
        "set excitation_std, give a log, or bring forgetting closer to 1"
    )
    SINGULAR = (
        "too little excitation: a state or input is constant or follows the others exactly; "
        "set excitation_std, or leave that signal out"
    )
    UNCERTAIN = (
        "too little excitation: the data do not vouch for a new gain; "
        "raise excitation_std or give a log"
    )
    NO_RESPONSE = (
        "too little excitation: the commands have no measurable effect; "
        "check that the robot is free to move, or raise excitation_std"
    )
    UNSTABLE = (
        "estimate unstable: the data do not show that this gain, or another, stabilises the "
        "plant; check initial_gain and the inputs, or raise excitation_std"
    )
    REJECTED = "samples rejected: they do not fit the model (a kick, a glitch or a change)"
    CHANGED = (
        "the plant changed: the old data are dropped, and the gain stays until a new one passes"
    )
    DELAY = "delay mismatch: the data fit another delay far better; set delay to best_delay"
    OUT_OF_BOUNDS = (
        "the state left [x_min, x_max]: initial_gain is back, and learning waits to be resumed"
    )

    @property
    def needs_attention(self) -> bool:
        """Whether the user may have to act."""
        return self not in (Reason.LEARNING, Reason.GATHERING, Reason.AT_REST, Reason.FROZEN)


@dataclass(frozen=True, eq=False)
class Status:
    """A snapshot of a controller. It does not change, so another thread may read it."""

    mode: Mode
    reason: Reason
    gain: Array
    feedback: Array
    """The matrix applied: `gain`, or with a delay its predictor on [x; commands in flight]."""
    samples: int
    rejected: int
    changes: int
    best_delay: int
    """The stated delay, unless the data fit another far better."""
    dither: float
    """v is drawn from 1 ± this."""
    trim_command: Array
    """What is added to `feedforward` to cancel a load."""
    trim_state: Array
    """How far from the setpoint the nearest possible resting point lies."""
    model: Model

    @cached_property
    def margin(self) -> float:
        """How many times the model's uncertainty the gain would survive: above 1 is vouched for."""
        with np.errstate(all="ignore"):
            return certificate.margin(self.model, Loop.close(self.model, self.feedback))
