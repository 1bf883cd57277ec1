"""Fit a log and validate the law. With no trial on the plant, it must pass extra checks."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.design import certificate, lqr, search
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.reason import Reason
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.data.fit import causes, rivals, signals, start
from pfdeepo_ros.data.fit.excerpt import Excerpt, Samples
from pfdeepo_ros.data.fit.history import History
from pfdeepo_ros.data.fit.prediction import Prediction, predict
from pfdeepo_ros.data.logs.transitions import Batch, Log

_COSTLY = 1.5
"""A law that costs this many times the optimum's is worth a warning."""
_PD_WORTH = 0.5
"""A PD replaces a static initial law if it costs less than this share."""
_SOMEWHAT = 2 * math.log(1.5)
"""A misfit that differs by less comes from residuals within a factor of 1.5."""


class Grounds(NamedTuple):
    """The model, the data and the test results behind a verdict."""

    model: Model
    law: Law | None
    """The law that was judged."""
    samples: Samples
    prediction: Prediction | None
    rivals: list[rivals.Rival]


@dataclass
class Fit:
    """The outcome of `fit`. What the data do not determine is None."""

    transitions: int
    outliers: int
    """The transitions that were kept out of the fit as kicks or glitches."""
    vouched: bool = False
    gain: Array | None = None
    """K in u = Kx, m×n."""
    margin: float = 0.0
    """The law's validation margin. It is 0 if the model itself failed a check."""
    lacking: str = ""
    residual_std: Array | None = None
    unexplained: Array | None = None
    """The residual's size as a share of each state's change per step."""
    state_scale: Array | None = None
    gamma: float | None = None
    warnings: list[str] = field(default_factory=list)
    gain_is: str = "none"
    """`law`, `static` for the best gain beside a law with history, `unvouched` or `none`."""
    history: int = 0
    """How many past samples the model reads."""
    horizon: int | None = None
    prediction_error: Array | None = None
    """Over `horizon` steps of unseen data, as a share of each state's motion."""
    setpoint: Array | None = None
    feedforward: Array | None = None
    """With `setpoint`, the log's operating point, if it shows one."""
    load_explained: Array | None = None
    """The share of each command that a load model explains on unseen data."""
    first: Law | None = None
    """A validated static or PD law, to serve as the initial law."""
    grounds: Grounds | None = None

    @property
    def refusal(self) -> str:
        """`lacking` as a sentence for people."""
        check, _, explanation = self.lacking.partition(": ")
        return f"Failed check ({check}): {explanation}"


def fit(controller: Controller, log: Log, history: History | None = None) -> Fit:
    """Feed a log to a controller, and switch to the fitted law if it is validated.

    Otherwise the initial law stays. Data that are merely too few are kept; misleading data are not.
    """
    return _fit(controller, log, history, is_trial=False)


def _fit(controller: Controller, log: Log, history: History | None, is_trial: bool) -> Fit:
    count, excerpt = 0, Excerpt(len(log.states), len(log.inputs))
    for batch in log:
        if (padded := signals.padding(batch)).any():
            log.left_out["frozen"] += int(padded.sum())
            batch = Batch(*(part[~padded] for part in batch))
        if len(batch.times):
            count += len(batch.times)
            controller.add_data(batch.states, batch.inputs, batch.next_states)
            excerpt.add(batch)
            if history is not None:
                history.add(batch)
    if not count and log.left_out["frozen"]:
        return Fit(0, 0, lacking="too little excitation: no state and no input ever changes")
    log.require_transitions(count)

    solved, status = controller.solve(), controller.status
    result = Fit(count, status.rejected, history=status.model.order)
    with np.errstate(all="ignore"):
        samples = excerpt.samples(status.model, controller.settings.longest_history)
        result.lacking = causes.no_model(status.model, samples, log)
        if result.lacking:
            misleading = solved
        else:
            misleading = _judge(result, controller, solved, samples, log, is_trial)
        # A state that wraps now and then only gives outliers, but a command misleads the model.
        if log.wraps and (result.lacking or log.wraps.keys() & log.inputs):
            result = Fit(count, status.rejected, lacking=causes.wrapping(log))
            misleading = True
        result.warnings += log.wraps.values() if result.vouched else []
        if misleading:
            controller.reset()
    return result


def _judge(
    result: Fit, controller: Controller, solved: bool, samples: Samples, log: Log, is_trial: bool
) -> bool:
    """Fill in the verdict, and tell whether the data would mislead a controller."""
    status, s = controller.status, controller.settings
    model, share = status.model, result.outliers / result.transitions
    K = lqr.optimal_gain(model.A, model.B, search.state_weight(model, s.q), s.r)
    optimal = None if K is None else search.law_of(model, K, s.delay)
    law = controller.law if solved else optimal
    prediction = predict(samples, model, law)
    hint = status.best_delay + log.delay - s.delay
    others, delay = rivals.find(samples, model, s, log.delay, hint)
    result.grounds = grounds = Grounds(model, law, samples, prediction, others)
    _measure(result, grounds)

    failure = _failed_check(grounds, solved, share, log, s)
    stuck = status.reason is Reason.DELAY
    if (delay := hint if stuck and delay == log.delay else delay) != log.delay:
        # A history can compensate only for a delay that is longer than stated.
        passes = solved and not failure
        compensated = bool(passes and model.order and delay > log.delay)
        if is_trial:
            failure = (not compensated) * f"the right delay: {causes.other_delay(delay, log.delay)}"
        else:
            delay, trial, ratio = _try_delay(grounds, log, s, delay)
            found = causes.tried_delay(delay, log.delay, trial.lacking, ratio)
            if compensated and trial.vouched and found:
                result.warnings.append(f"the law's history compensates for a delay: {found}")
            elif delay < 0 and passes and _tolerates_shift(grounds, trial, delay - log.delay, s):
                result.warnings.append(causes.EARLY_STATE)
            elif found and not compensated:
                failure = f"the right delay: {found}"
            elif (stuck or solved) and not (failure or compensated):
                failure = causes.unconfirmed_delay(delay, log.delay)

    result.vouched = solved and not failure
    if result.vouched:
        _prepare(result, grounds, controller.law, optimal, s)
    else:
        margin = None if law is None else result.margin
        result.lacking = (
            failure
            or causes.no_response(model, samples, log)
            or causes.no_law(status.reason, model, margin)
        )
        if share >= 0.001 and not failure:
            result.lacking += f". Also, {share:.1%} of the transitions were rejected as outliers"
        result.margin *= not failure and result.margin <= 1
        if law is not None and not model.order:
            result.gain, result.gain_is = law.gain, "unvouched"
    if share > causes.MANY and "were rejected" not in result.lacking:
        result.warnings.append(
            f"{share:.0%} of the transitions were rejected as outliers; check the sensors"
        )
    result.warnings += filter(None, [causes.bias(model)])
    return bool(failure)


def _try_delay(grounds: Grounds, log: Log, s: Settings, delay: int) -> tuple[int, Fit, float]:
    """Fit with another delay. Return that delay, its fit, and the ratio of prediction errors."""
    ours = grounds.prediction

    def attempt(delay: int) -> tuple[int, Fit, float]:
        batches = iter([batch := grounds.samples.shifted(delay - log.delay)])
        if not len(batch.times):
            return delay, Fit(0, 0), math.inf
        again = Log(log.path, log.states, log.inputs, delay, log.is_bag, batches)
        trial = _fit(Controller(replace(s, delay=max(delay, 0))), again, None, is_trial=True)
        if ours is None or trial.grounds is None:
            return delay, trial, 1.0 if trial.vouched else math.inf
        theirs = predict(trial.grounds.samples, trial.grounds.model, None, ours.steps)
        return delay, trial, theirs.error.mean() / ours.error.mean() if theirs else math.inf

    first = attempt(delay)
    # A command moves a position over two periods, and the second may fit better than the first.
    if -signals.LONGEST_DELAY < delay < 0 and (second := attempt(delay - 1))[1].vouched:
        return second if second[2] < causes.BETTER * first[2] or not first[1].vouched else first
    return first


def _tolerates_shift(grounds: Grounds, trial: Fit, shift: int, s: Settings) -> bool:
    """Tell whether shifted commands fit only a little better, and the law works on their model."""
    rows = np.arange(len(grounds.samples.z))
    ours, theirs = signals.shift_misfits(grounds.samples, rows, np.array([0, shift]))
    if trial.grounds is None or grounds.law is None or ours - theirs > _SOMEWHAT:
        return False
    return not rivals.Rival(rivals.Kind.DELAY, "", trial.grounds.model, 0).harm(grounds.law, s)


def _failed_check(grounds: Grounds, solved: bool, share: float, log: Log, s: Settings) -> str:
    """Return the first check that the model or the law fails, or "" if there is none."""
    model, law, samples, prediction, others = grounds
    if (rejected := causes.rejections(share, samples, model)) or not model.responds:
        return rejected
    # If the law already fails on this model, another history is not the cause to report.
    relevant = [rival for rival in others if solved or rival.kind is not rivals.Kind.ORDER]
    if (disagreement := causes.disagreement(relevant, law, s)) or not (solved or prediction):
        return disagreement
    poor = causes.poor_prediction(prediction, log, solved)
    return poor or causes.ringing(law if solved else None)


def _measure(result: Fit, grounds: Grounds) -> None:
    model, law, _, prediction, _ = grounds
    result.residual_std = np.linalg.norm(model.S_root, axis=1)
    result.unexplained = result.residual_std / (model.motion + 1e-100)
    if prediction is not None:
        result.horizon, result.prediction_error = prediction.steps, prediction.error
    if law is not None:
        result.margin = certificate.margin(model, Loop.close(model, law))
        result.state_scale, result.gamma = start.rest_threshold(model, law)


def _prepare(result: Fit, grounds: Grounds, law: Law, optimal: Law | None, s: Settings) -> None:
    """Add the gain, the initial law and the operating point that go with a validated law."""
    model = grounds.model

    def holds(law: Law) -> bool:
        return all(math.isfinite(rival.cost(law, s)) for rival in grounds.rivals)

    def cost(law: Law | None) -> float:
        if law is None:
            return math.inf
        return search.disturbed(model, Loop.close(model, law)).cost(s.q, s.r)

    result.first = static = start.static_law(model, s, law.gain, holds)
    if not law.stages:
        result.gain, result.gain_is = law.gain, "law"
    elif static is not None:
        result.gain, result.gain_is = static.gain, "static"
    # No PD can cost less than the optimum does.
    if law.stages and cost(optimal) < _PD_WORTH * cost(static):
        pd = start.pd_law(model, s, holds)
        result.first = pd if cost(pd) < _PD_WORTH * cost(static) else static
    point = start.operating_point(grounds.samples, model, law, s)
    if start.is_in_range(point, grounds.samples):
        result.feedforward, result.setpoint = point
    if optimal is not None and (ratio := cost(law) / cost(optimal)) > _COSTLY:
        result.warnings.append(
            f"the law is less aggressive than q and r ask for, and costs {ratio:.1f} times the "
            "optimum. A more aggressive law had too little margin, or could not be validated"
        )
