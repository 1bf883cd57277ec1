"""The words for what the controller is doing."""

from enum import Enum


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
    """The safe command is in force."""


class Phase(_Words):
    """Where the controller stands. docs/method.md draws the ways between them."""

    REST = "rest"
    EXCITE = "excite"
    TRIAL = "trial"
    RUN = "run"
    FALLBACK = "fallback"
    STOP = "stop"


class Reason(_Words):
    """Why the gain moves, or does not."""

    LEARNING = "learning"
    GATHERING = "gathering data: the gain moves once they vouch for a new one"
    MEASURING = "measuring the rest"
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
    REDUNDANT = (
        "a state never changes, or only repeats the others; check that its sensor reports it and "
        "that its joint is free, or leave it out of the state"
    )
    UNSTABLE = (
        "estimate unstable: the data do not show that this gain, or another, stabilises the "
        "plant; check initial_gain and the inputs, or raise excitation_std"
    )
    FRAGILE = (
        "no better law is robust enough: each falls below disk_margin, or spends too much of the "
        "command on noise; lower disk_margin, or raise excitation_std for a truer model"
    )
    SOFTER = (
        "each law that passes would yield to a load more than the first law, so that stays; "
        "lower r or disk_margin for a stiffer one"
    )
    NO_BETTER = "the data show no law that beats the first, so that stays"
    UNREACHED = (
        "no input reaches a state, and it does not settle by itself; leave it out of the state"
    )
    REJECTED = "samples rejected: they do not fit the model (a kick, a glitch or a change)"
    CHANGED = (
        "the plant changed: the old data are dropped, and the gain stays until a new one passes"
    )
    DELAY = "delay mismatch: the data fit another delay far better; set delay to best_delay"
    OUT_OF_BOUNDS = (
        "the state left [x_min, x_max]: initial_gain is back, and learning waits to be resumed"
    )
    TAKEN_BACK = (
        "a law was taken back, and the last good one runs; a gentler one is tried once the robot "
        "is calm and learning is on"
    )
    STARTED_OUTSIDE = (
        "the state began outside [x_min, x_max], so it is held there and nothing is learned; "
        "give a setpoint inside, or widen the fence"
    )
    FAULT = "the learner failed: the law stays, and learning waits to be resumed"
    GAVE_UP = "every law tried was taken back: the last good one stays until learning is resumed"
    RUNAWAY = (
        "runaway: the first law did not bring the state back inside [x_min, x_max], so the safe "
        "command is sent until learning is resumed; check the first law's sign and the fence"
    )

    @property
    def needs_attention(self) -> bool:
        """Whether the user may have to act."""
        return self not in _CALM


_CALM = (
    *(Reason.LEARNING, Reason.GATHERING, Reason.MEASURING),
    *(Reason.AT_REST, Reason.FROZEN, Reason.NO_BETTER),
)
