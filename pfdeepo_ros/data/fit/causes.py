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
from pfdeepo_ros.data.fit.signals import dependent_states, remainder
from pfdeepo_ros.data.logs.transitions import Log

MANY = 0.05
"""Of the transitions: more rejections than this are a finding."""
BETTER, _WORSE = 0.8, 1.1
"""Factors on the error over unseen data by which another delay has made a difference."""
_TOO_MANY = 0.25
"""The screening itself presumes that three quarters are good."""
_EPISODE = 8
"""Rejections in a row, beyond the history, that no kick or glitch accounts for."""
_NOISY = 0.2
"""The correlation of successive residuals that tells of sensor noise or of a hidden state."""
_FOLLOWS = 0.7
"""The correlation of a state with an input that is worth telling."""

EARLY_STATE = (
    "the state moves before its command, as it does if it was smoothed after the run or the "
    "command is logged late; the law holds either way"
)

_SMALL_MOTION = "record small motions about one operating point, with noise on each input"
_MENDS = {
    Kind.DELAY: "the commands may be too weak or too regular to tell the delay; record with "
    "broadband noise or steps of random length on each input",
    Kind.REJECTED: f"they are part of the plant's behaviour, not glitches; {_SMALL_MOTION}",
    Kind.HALF: "the plant changed on the way; fit the part in which it was as it is now",
    Kind.ORDER: "the log does not settle the plant's order; record for longer, with both slow "
    "and fast noise on each input",
}


def no_model(model: Model, samples: Samples, log: Log) -> str:
    """Say why the data determine no model, if they do not."""
    if not model.knows_noise:
        return f"too few samples: record at least {10 * model.theta.shape[1] - 10} transitions"
    names = np.array(log.inputs + log.states)
    if model.singular and model.constant.any():
        constant = f"{', '.join(names[model.constant])} never changes"
        if model.constant[: model.m].any():
            return f"too little excitation: {constant}; add noise to each input"
        return f"a state that moves: {constant}; check its sensor and the drive, or leave it out"
    if group := [log.states[i] for i in dependent_states(samples)]:
        return (
            f"independent states: {group[-1]} follows from {' and '.join(group[:-1])}, and so "
            "adds nothing; leave it out"
        )
    return model.singular * (
        "too little excitation: an input or a state follows the others exactly, as under a "
        "fixed u = Kx; add noise to each input"
    )


def no_response(model: Model, samples: Samples, log: Log) -> str:
    """Say what the data show, if the model finds no effect of the commands."""
    if model.responds:
        return ""
    if Model(samples.data(0, samples.usable(0))).responds and not samples.kept.all():
        return (
            "one model for rest and motion: the commands act, but mostly in samples that were "
            f"rejected as unlike the others; {_SMALL_MOTION} throughout"
        )
    X, U = samples.states, samples.inputs
    own = remainder(U, X)
    if all(own.var(axis=0) < 0.01 * U.var(axis=0)) and np.diff(own, axis=0).var() > own.var():
        return (
            "too little excitation: the commands are nearly all feedback, whose effect cannot be "
            "told from the state's; shake each input harder"
        )
    correlations = np.corrcoef(U.T, X.T)[: model.m, model.m :]
    j, i = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
    if abs(correlations[j, i]) > _FOLLOWS:
        return (
            f"an effect that a model can isolate: {log.states[i]} and {log.inputs[j]} correlate at "
            f"{correlations[j, i]:.2f}, but at no delay does the command tell more of the next "
            "state than the past states do. The cause is not known; steps of random length would "
            "test it"
        )
    return (
        "a measurable effect of any input, at any delay. The cause is not known: a wrong column, "
        "a drive that is off and too little excitation all look like this"
    )


def other_delay(best: int, stated: int) -> str:
    """Name the delay that the data show."""
    late = f", as if each command is logged {-best} row{'s' * (best < -1)} after it acts"
    return f"the data fit {best} far better than {stated}{late * (best < 0)}"


def tried_delay(best: int, stated: int, lacking: str, ratio: float) -> str:
    """Say what a fit with another delay has shown, unless its error is `ratio` times too large."""
    found, doubtful = other_delay(best, stated), best < 0 and (stated - best == 1 or lacking)
    found += ", though strong feedback looks the same" * bool(doubtful)
    if not ratio < (BETTER if lacking and best >= 0 else _WORSE):
        return ""
    if lacking:
        return f"{found}. Tried with that, they still lack {lacking}"
    return f"{found}; {'if it is logged late, ' * bool(doubtful)}give --delay {best}"


def unconfirmed_delay(best: int, stated: int) -> str:
    """Object to a log whose single steps and longer stretches disagree on the delay."""
    return (
        f"a delay that holds: single steps fit {best} far better than {stated}, but tried on "
        "unseen data it does no better. The cause is not known"
    )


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


def ringing(law: Law | None) -> str:
    """Object to a law that only the model's fastest response keeps from ringing up."""
    if law is None or not law.stages:
        return ""
    poles = np.linalg.eigvals(law.state_space()[0])
    return bool(any((np.abs(poles) > 1) & (poles.real < 0))) * (
        "a law that is stable by itself: it would ring at over a quarter of the rate unless the "
        "model is right even there, which takes a log with broadband noise on each input"
    )


def no_law(reason: Reason, model: Model, margin: float | None) -> str:
    """Say why no law passed on a credible model. `margin` is the optimal law's, if there is one."""
    if margin is None:
        return (
            "estimate unstable: no gain stabilises the fitted model; check that the inputs reach "
            "every state that drifts"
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
    return (
        "a model that is certain enough. The cause is not known: friction or a large motion can "
        f"do it. If it is too little excitation, record {times} as much, or add more noise"
    )


def bias(model: Model) -> str:
    """Warn of noise that no history takes in."""
    negligible = all(np.linalg.norm(model.S_root, axis=1) < th.NEGLIGIBLE * model.motion)
    if model.order or negligible or model.echo <= _NOISY:
        return ""
    return (
        f"successive residuals are correlated (by {model.echo:.2f}): sensor noise or a "
        "missing state biases the fit; prefer a log with large motion and little rest"
    )
