"""The words for what the controller is doing."""

from enum import Enum


class Words(str, Enum):
    """Programs read the value, so its spelling is fixed. People read `message`.

    A member is its value alone or, where that is not plain, a pair: (value, message).
    """

    message: str

    def __new__(cls, value: str, message: str = "") -> "Words":
        """Make a member."""
        member = str.__new__(cls, value)
        member._value_, member.message = value, message or value
        return member

    def __str__(self) -> str:
        return str(self.value)


class Mode(Words):
    """How the last command was formed."""

    HOLD = "hold"
    ADAPT = "adapt"
    DITHER = "dither"
    PROBE = "probe"
    EXCITE = "excite"
    SAFE = "safe"
    """The safe command is in force."""


class Phase(Words):
    """The step of tuning that the controller is in. docs/method.md has the diagram."""

    REST = "rest"
    EXCITE = "excite"
    TRIAL = "trial"
    RUN = "run"
    FALLBACK = "fallback"
    STOP = "stop"


class Reason(Words):
    """Why the control law is being updated, or is not. docs/diagnostics.md explains each."""

    LEARNING = "learning"
    GATHERING = (
        "gathering data: the gain moves once they vouch for a new one",
        "gathering data: the excitation runs until a new control law is validated",
    )
    MEASURING = "measuring the rest", "measuring the noise at rest"
    AT_REST = (
        "at rest: there is nothing to learn inside gamma",
        "at rest: the error is within gamma, so learning is paused",
    )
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
        "raise excitation_std or give a log",
        "too little excitation: the model is too uncertain to validate a new control law; "
        "raise excitation_std or give a log",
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
        "plant; check initial_gain and the inputs, or raise excitation_std",
        "estimate unstable: the control law is unstable on the learned model, and no stable one "
        "was validated; check the initial law and the inputs, or raise excitation_std",
    )
    FRAGILE = (
        "no better law is robust enough: each falls below disk_margin, or spends too much of the "
        "command on noise; lower disk_margin, or raise excitation_std for a truer model",
        "no better law is robust enough: each candidate has less margin than disk_margin, or "
        "amplifies noise too much; lower disk_margin, or raise excitation_std for a better model",
    )
    SOFTER = (
        "each law that passes would yield to a load more than the first law, so that stays; "
        "lower r or disk_margin for a stiffer one",
        "no new law is stiff enough: a change of load would cause a larger error than under the "
        "initial law; lower r or disk_margin",
    )
    NO_BETTER = (
        "the data show no law that beats the first, so that stays",
        "no better law was found, so the initial law stays in use",
    )
    UNREACHED = (
        "no input reaches a state, and it does not settle by itself; leave it out of the state",
        "no command affects a state, and it does not settle by itself; leave it out of the state",
    )
    REJECTED = (
        "samples rejected: they do not fit the model (a kick, a glitch or a change)",
        "samples rejected as outliers: a push, a sensor glitch or a change of the plant",
    )
    CHANGED = (
        "the plant changed: the old data are dropped, and the gain stays until a new one passes",
        "the plant changed: the old data were dropped, and a new model is being learned",
    )
    DELAY = "delay mismatch: the data fit another delay far better; set delay to best_delay"
    OUT_OF_BOUNDS = (
        "the state left [x_min, x_max]: initial_gain is back, and learning waits to be resumed",
        "the state left [x_min, x_max]: the initial law is in use, and learning is stopped until "
        "you resume it",
    )
    TAKEN_BACK = (
        "a law was taken back, and the last good one runs; a gentler one is tried once the robot "
        "is calm and learning is on",
        "a control law was rolled back, and the last good law is in use; a less aggressive law "
        "is tried once the robot has settled and learning is on",
    )
    STARTED_OUTSIDE = (
        "the state began outside [x_min, x_max], so it is held there and nothing is learned; "
        "give a setpoint inside, or widen the fence",
        "the state began outside [x_min, x_max]: the robot is held there, and nothing is learned; "
        "move it inside with a setpoint, or widen x_min and x_max",
    )
    BLOCKED = (
        "blocked: a joint is held back, so the robot has stopped pushing; it goes on once it is "
        "free, or if nothing is in the way, raise payload or contact_limit"
    )
    FAULT = (
        "the learner failed: the law stays, and learning waits to be resumed",
        "the learner failed: the control law stays in use, and learning is stopped until you "
        "resume it",
    )
    GAVE_UP = (
        "every law tried was taken back: the last good one stays until learning is resumed",
        "every new law was rolled back: the last good law is in use, and no other is tried until "
        "you resume learning",
    )
    RUNAWAY = (
        "runaway: the first law did not bring the state back inside [x_min, x_max], so the safe "
        "command is sent until learning is resumed; check the first law's sign and the fence",
        "runaway: the initial law did not bring the state back inside [x_min, x_max], so "
        "safe_command is sent until you resume learning; check the sign of the initial law, and "
        "x_min and x_max",
    )

    @property
    def needs_attention(self) -> bool:
        """Whether the user may have to act."""
        return self not in _CALM


_CALM = (
    *(Reason.LEARNING, Reason.GATHERING, Reason.MEASURING),
    *(Reason.AT_REST, Reason.FROZEN, Reason.NO_BETTER),
)
