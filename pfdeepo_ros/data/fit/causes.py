"""Why a log is refused, and what to record instead.

Each check returns "" if it passes, and otherwise "name of the check: explanation". That text is
`lacking` in the JSON, so the names and the advice `give --delay N` must keep their spelling.
"""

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
"""A larger share of outliers gives a warning or a refusal."""
BETTER, _WORSE = 0.8, 1.1
"""The ratios of prediction errors at which another delay counts as better, and as worse."""
_TOO_MANY = 0.25
"""Outlier rejection assumes that three quarters of the samples are good."""
_EPISODE = 8
"""So many outliers in a row, plus the history's length, are more than a kick or a glitch."""
_NOISY = 0.2
"""A larger correlation of successive residuals indicates sensor noise or a hidden state."""
_FOLLOWS = 0.7
"""A larger correlation of a state with an input is reported."""

EARLY_STATE = (
    "the state starts to move before the command that causes the motion. Either the state was "
    "smoothed after the run or the command is logged late. The law is stable in both cases"
)

_SMALL_MOTION = "Record small motions about one operating point, with noise on each input"
_ADVICE = {
    Kind.DELAY: "The commands may be too weak or too regular to tell the delay. Record with "
    "broadband noise or steps of random length on each input",
    Kind.REJECTED: f"Those samples show how the plant really behaves. {_SMALL_MOTION}",
    Kind.HALF: "The plant changed during the recording. Fit only the part that matches it now",
    Kind.SMALL: f"Large commands seem to run into a limit of speed or force. {_SMALL_MOTION}",
    Kind.ORDER: "The log does not determine the plant's order. Record for longer, with both slow "
    "and fast noise on each input",
}


def wrapping(log: Log) -> str:
    """Check that no signal wraps around."""
    return bool(log.wraps) * f"signals that do not wrap: {'. Also, '.join(log.wraps.values())}"


def no_model(model: Model, samples: Samples, log: Log) -> str:
    """Check that the data determine a model."""
    if not model.knows_noise:
        return f"too few samples: record at least {10 * model.theta.shape[1] - 10} transitions"
    names = np.array(log.inputs + log.states)
    if model.singular and model.constant.any():
        constant = f"{', '.join(names[model.constant])} never changes"
        if model.constant[: model.m].any():
            return f"too little excitation: {constant}. Add noise to each input"
        return f"a state that moves: {constant}. Check its sensor and the drive, or leave it out"
    if group := [log.states[i] for i in dependent_states(samples)]:
        return (
            f"independent states: {group[-1]} follows from {' and '.join(group[:-1])}, so it adds "
            f"no information. Leave {group[-1]} out of the states"
        )
    return model.singular * (
        "too little excitation: an input or a state follows the others exactly, as it does under "
        "pure feedback u = Kx. Add noise to each input"
    )


def no_response(model: Model, samples: Samples, log: Log) -> str:
    """Check that the commands have an effect in the model."""
    if model.responds:
        return ""
    if Model(samples.data(0, samples.usable(0))).responds and not samples.kept.all():
        return (
            "one model for rest and motion: the commands have an effect, but mostly in samples "
            f"that were rejected as outliers. {_SMALL_MOTION} throughout"
        )
    X, U = samples.states, samples.inputs
    own = remainder(U, X)
    if all(own.var(axis=0) < 0.01 * U.var(axis=0)) and np.diff(own, axis=0).var() > own.var():
        return (
            "too little excitation: the commands are nearly all feedback, so their effect cannot "
            "be separated from the plant's own dynamics. Add more noise to each input"
        )
    correlations = np.corrcoef(U.T, X.T)[: model.m, model.m :]
    j, i = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
    if abs(correlations[j, i]) > _FOLLOWS:
        return (
            f"an effect that a model can isolate: {log.states[i]} and {log.inputs[j]} correlate at "
            f"{correlations[j, i]:.2f}, but past states alone predict the next state just as well, "
            "at any delay. The cause is not known. Try a recording with steps of random length"
        )
    return (
        "a measurable effect of any input: none was found at any delay. The cause is not known. "
        "Check for a wrong column, a drive that is off, or excitation that is too weak"
    )


def other_delay(best: int, stated: int) -> str:
    """Name the delay that fits the data best."""
    late = f", as if each command is logged {-best} row{'s' * (best < -1)} after it acts"
    return f"the data fit {best} far better than {stated} periods of delay{late * (best < 0)}"


def tried_delay(best: int, stated: int, lacking: str, ratio: float) -> str:
    """Report on a fit with another delay, whose prediction error was `ratio` times as large."""
    if not ratio < (BETTER if lacking and best >= 0 else _WORSE):
        return ""
    found, doubtful = other_delay(best, stated), best < 0 and (stated - best == 1 or lacking)
    found += " (strong feedback can look the same)" * bool(doubtful)
    if lacking:
        return f"{found}. With that delay, another check fails: {lacking}"
    return f"{found}; {'if your logger can be late, ' * bool(doubtful)}give --delay {best}"


def unconfirmed_delay(best: int, stated: int) -> str:
    """Refuse a log in which one-step and multi-step prediction favour different delays."""
    return (
        f"a delay that holds: a delay of {best} predicts one step ahead far better than {stated}, "
        "but is no better in a longer simulation. The cause is not known"
    )


def rejections(share: float, samples: Samples, model: Model) -> str:
    """Check that the model does not depend on leaving much of the log out."""
    if share <= MANY:
        return ""
    edges = np.flatnonzero(np.diff(np.r_[True, samples.kept, True]))
    lengths = edges[1::2] - edges[::2]
    # Only short runs that the final model still rejects count as glitches.
    lone = lengths[lengths < _EPISODE + model.order].sum() / len(samples.kept)
    lasting = share - lone > MANY
    if not lasting and share <= _TOO_MANY:
        return ""
    return (
        f"one model for the whole log: {share:.0%} of the transitions were rejected, "
        + ("and not as lone glitches" if lasting else "which is too many for glitches")
        + f". Friction, saturation or a change in the plant can cause that. {_SMALL_MOTION}"
    )


def poor_prediction(prediction: Prediction | None, log: Log, solved: bool) -> str:
    """Check that the model predicts unseen data. Without a law, noise may excuse any error."""
    if prediction is None:
        return (
            "a part to test the model on: the log is too short, or has too many gaps. "
            "Record for longer, with noise on each input throughout"
        )
    failed = prediction.failed if prediction.failed.any() else prediction.useless & solved
    if not failed.any():
        return ""
    i = int(np.where(failed, prediction.error, 0).argmax())
    found = (
        f"a model that predicts: over {prediction.steps} steps of unseen data, the error in "
        f"{log.states[i]} is {prediction.error[i]:.0%} of its motion"
    )
    if not prediction.failed[i]:
        return (
            f"{found}. The commands explain too little of that motion, beside noise, friction or "
            "a speed limit. Record with stronger and more frequent changes of each input"
        )
    return (
        f"{found}, and noise explains only {prediction.expected[i]:.0%}. The plant is not linear "
        f"over this range, or has an input that is not in the log. {_SMALL_MOTION}"
    )


def disagreement(rivals: list[Rival], law: Law | None, s: Settings) -> str:
    """Check the law on the other models that fit the log about as well."""
    for rival in rivals:
        if law is not None and (harm := rival.harm(law, s)):
            return (
                f"agreement between models: a model with {rival.name} fits the log about as well, "
                f"and on that model the law is {harm}. {_ADVICE[rival.kind]}"
            )
    return ""


def ringing(law: Law | None) -> str:
    """Check that the law itself has no unstable pole at a high frequency."""
    if law is None or not law.stages:
        return ""
    poles = np.linalg.eigvals(law.state_space()[0])
    return bool(any((np.abs(poles) > 1) & (poles.real < 0))) * (
        "a law that is stable by itself: the law would oscillate at over a quarter of the sample "
        "rate unless the model is accurate there. Record with broadband noise on each input"
    )


def no_law(reason: Reason, model: Model, margin: float | None) -> str:
    """Say why no law passed, though the model did. `margin` is that of the optimal law, if any."""
    if margin is None:
        return (
            "estimate unstable: no gain stabilises the fitted model. Check that the inputs can "
            "move every state that does not settle by itself"
        )
    if reason is Reason.FRAGILE or margin > 1:
        return (
            "a robust law: every candidate falls below disk_margin, or amplifies sensor noise too "
            "much. Record more of the state, or lower disk_margin with --set"
        )
    if not model.order and model.echo > _NOISY:
        return (
            "too little excitation: the motion is too small compared with the sensor noise. "
            "Add more noise to each input, and cut out the parts at rest"
        )
    times = f"about {math.ceil(margin**-2)} times as long" if margin > 1e-3 else "for far longer"
    return (
        "a model that is certain enough: within the model's error, the law could be unstable. The "
        "cause is not known, and may be friction or a large motion. If it is too little "
        f"excitation, add more noise to each input, or record {times}"
    )


def bias(model: Model) -> str:
    """Warn of correlated residuals in a model without history."""
    negligible = all(np.linalg.norm(model.S_root, axis=1) < th.NEGLIGIBLE * model.motion)
    if model.order or negligible or model.echo <= _NOISY:
        return ""
    return (
        f"successive residuals are correlated ({model.echo:.2f}), so sensor noise or a missing "
        "state biases the model. A log with larger motion and less rest reduces the bias"
    )
