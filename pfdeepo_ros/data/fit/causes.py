"""Why a log is refused, and what to record instead."""

import math

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.reason import Reason
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.data.fit.excerpt import Samples
from pfdeepo_ros.data.fit.prediction import Prediction
from pfdeepo_ros.data.fit.rivals import Kind, Rival
from pfdeepo_ros.data.logs.transitions import Log

MANY = 0.05
"""Of the transitions: more rejections than this are a finding."""
_TOO_MANY = 0.25
"""The screening itself presumes that three quarters are good."""
_EPISODE = 8
"""Rejections in a row, beyond the history, that no kick or glitch accounts for."""
_NOISY = 0.2
"""The correlation of successive residuals that tells of sensor noise or of a hidden state."""

_SMALL_MOTION = "record small motions about one operating point, with noise on each input"
_MENDS = {
    Kind.DELAY: "the commands are too regular to tell the delay; record with broadband noise or "
    "steps of random length on each input",
    Kind.REJECTED: f"they are part of the plant's behaviour, not glitches; {_SMALL_MOTION}",
    Kind.HALF: "the plant changed on the way; fit the part in which it was as it is now",
    Kind.ORDER: "the log does not settle the plant's order; record for longer, with both slow "
    "and fast noise on each input",
}


def no_model(model: Model, log: Log) -> str:
    """Say why the data determine no model, if they do not."""
    if not model.knows_noise:
        return f"too few samples: record at least {10 * model.theta.shape[1] - 10} transitions"
    if not model.singular:
        return ""
    names = zip(log.inputs + log.states, model.constant, strict=True)
    if constant := [name for name, still in names if still]:
        return (
            f"too little excitation: {', '.join(constant)} never changes; add noise to each "
            "input, and leave out a state that cannot move"
        )
    return (
        "too little excitation: an input or a state follows the others exactly, as under a "
        "fixed u = Kx; add noise to each input"
    )


def no_response(model: Model) -> str:
    """Say so if the commands do nothing."""
    if model.responds:
        return ""
    return "too little excitation: no input has a measurable effect; shake each input harder"


def other_delay(best: int, stated: int) -> str:
    """Name the delay that the data show."""
    return f"the data fit {best} far better than {stated}; give --delay {best}"


def rejections(share: float, samples: Samples, model: Model) -> str:
    """Object to a model that holds only because much of the log was left out."""
    if share <= MANY:
        return ""
    edges = np.flatnonzero(np.diff(np.r_[True, samples.kept, True]))
    lengths = edges[1::2] - edges[::2]
    # Only what the final model still takes for a lone glitch is excused.
    lone = lengths[lengths < _EPISODE + model.order].sum() / len(samples.kept)
    lasting = share - lone > MANY
    if not lasting and share <= _TOO_MANY:
        return ""
    return (
        f"one model for the whole log: {share:.0%} of the transitions were rejected, "
        + ("and not as lone glitches" if lasting else "which is too many for glitches")
        + f"; friction, a limit or a change of plant does that, so {_SMALL_MOTION}"
    )


def poor_prediction(prediction: Prediction | None, log: Log) -> str:
    """Object to a model that fails on what it has not seen."""
    if prediction is None:
        return (
            "a part to test the model on: the log is too short, or broken by too many gaps; "
            "record for longer, with noise on each input throughout"
        )
    if not prediction.failed.any():
        return ""
    worst = int(np.where(prediction.failed, prediction.error, 0).argmax())
    return (
        f"a model that predicts: over {prediction.steps} steps of unseen data it misses "
        f"{log.states[worst]} by {prediction.error[worst]:.0%} of its motion, where noise accounts "
        f"for {prediction.expected[worst]:.0%}; the plant is not linear over this range, or "
        f"something unrecorded drives it, so {_SMALL_MOTION}"
    )


def dissent(rivals: list[Rival], law: Law | None, s: Settings) -> str:
    """Object to a law that would harm a plant which the log cannot rule out."""
    for rival in rivals:
        if law is not None and (harm := rival.harm(law, s)):
            return (
                f"agreement between models: one with {rival.name} fits about as well, and on it "
                f"the loop is {harm}; {_MENDS[rival.kind]}"
            )
    return ""


def no_law(reason: Reason, model: Model, margin: float | None) -> str:
    """Say why no law passed on a credible model. `margin` is the optimal law's, if there is one."""
    if margin is None:
        return (
            "estimate unstable: no gain stabilises the fitted model; check that the inputs reach "
            "every state that drifts, and shake each harder"
        )
    if reason is Reason.FRAGILE or margin > 1:
        return (
            "a robust law: each that the data bear out falls below disk_margin, or spends too much "
            "of the command on noise; record more of the state, or lower disk_margin with --set"
        )
    if not model.order and model.echo > _NOISY:
        return (
            "too little excitation: the motion is too small beside the sensor noise; "
            "shake each input harder, and cut out the rests"
        )
    times = f"about {math.ceil(margin**-2)} times" if margin > 1e-3 else "far more than"
    return f"too little excitation: record {times} as much, or shake each input harder with noise"


def bias(model: Model) -> str:
    """Warn of noise that no history takes in."""
    negligible = all(np.linalg.norm(model.S_root, axis=1) < th.NEGLIGIBLE * model.motion)
    if model.order or negligible or model.echo <= _NOISY:
        return ""
    return (
        f"successive residuals are correlated (by {model.echo:.2f}): sensor noise or a "
        "missing state biases the fit; prefer a log with large motion and little rest"
    )
