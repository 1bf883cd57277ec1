"""The verdict on a log. It offers no trial on the plant, so its law must earn more."""

import math
from dataclasses import dataclass, field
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
from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.fit import causes, rivals, start
from pfdeepo_ros.data.fit.excerpt import Excerpt, Samples
from pfdeepo_ros.data.fit.history import History
from pfdeepo_ros.data.fit.prediction import Prediction, predict
from pfdeepo_ros.data.logs.transitions import Log

_GENTLE = 1.5
"""A law that costs this many times the optimum's is worth a warning."""
_PD_WORTH = 0.5
"""A PD replaces a static first law if it costs less than this share."""


class Grounds(NamedTuple):
    """What a verdict rests on."""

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
    """That of the law. It presumes a credible model, and is 0 without one."""
    lacking: str = ""
    residual_std: Array | None = None
    unexplained: Array | None = None
    """The residual's size as a share of each state's change per step."""
    state_scale: Array | None = None
    gamma: float | None = None
    warnings: list[str] = field(default_factory=list)
    gain_is: str = "none"
    """`law`, `static` for the stand-in of a law with history, `unvouched` or `none`."""
    history: int = 0
    """The model's stages of memory."""
    horizon: int | None = None
    prediction_error: Array | None = None
    """Over `horizon` steps of unseen data, as a share of each state's motion."""
    setpoint: Array | None = None
    feedforward: Array | None = None
    """With `setpoint`, the log's operating point."""
    first: Law | None = None
    """A static or a PD law that the data vouch for too."""
    grounds: Grounds | None = None


def fit(controller: Controller, log: Log, history: History | None = None) -> Fit:
    """Feed a log to a controller, and put its law in use if the data vouch for it.

    Otherwise the first law stays. Data that are merely too few stay too; misleading ones do not.
    """
    count, excerpt = 0, Excerpt(len(log.states), len(log.inputs))
    for batch in log:
        if len(batch.times):
            count += len(batch.times)
            controller.add_data(batch.states, batch.inputs, batch.next_states)
            excerpt.add(batch)
            if history is not None:
                history.add(batch)
    if not count:
        faults = ", ".join(f"{n} {cause}" for cause, n in log.left_out.items() if n)
        raise LogError(
            f"{log.path} has no two consecutive, complete samples ({faults or 'it is too short'}); "
            + "".join(f"{note}; " for note in log.notes)
            + "check the columns, or give --time none to trust their order"
        )

    solved, status = controller.solve(), controller.status
    result = Fit(count, status.rejected, history=status.model.order)
    with np.errstate(all="ignore"):
        result.lacking = causes.no_model(status.model, log)
        if not result.lacking and _judge(result, controller, solved, excerpt, log):
            controller.reset()
    return result


def _judge(result: Fit, controller: Controller, solved: bool, excerpt: Excerpt, log: Log) -> bool:
    """Fill in the verdict, and tell whether the data would mislead a controller."""
    status, s = controller.status, controller.settings
    model, share = status.model, result.outliers / result.transitions
    K = lqr.optimal_gain(model.A, model.B, search.state_weight(model, s.q), s.r)
    optimal = None if K is None else search.law_of(model, K, s.delay)
    law = controller.law if solved else optimal
    samples = excerpt.samples(model, s.longest_history)
    prediction = predict(samples, model, law)
    others = rivals.find(samples, model, s, status.best_delay)
    result.grounds = grounds = Grounds(model, law, samples, prediction, others)
    _measure(result, grounds)

    doubt = _doubt(grounds, solved, share, log, s)
    stuck = status.reason is Reason.DELAY
    delay = next((r.delay for r in others if r.evident), status.best_delay if stuck else log.delay)
    # A history takes in a delay that is longer than stated. Where it cannot, that is the cause.
    if delay != log.delay and (doubt or not solved or not model.order):
        doubt = f"the right delay: {causes.other_delay(delay, log.delay)}"
    elif delay != log.delay:
        result.warnings.append(
            f"the history takes in a delay: {causes.other_delay(delay, log.delay)}"
        )

    result.vouched = solved and not doubt
    if result.vouched:
        _prepare(result, grounds, controller.law, optimal, s)
    else:
        margin = None if law is None else result.margin
        result.lacking = (
            doubt or causes.no_response(model) or causes.no_law(status.reason, model, margin)
        )
        if share >= 0.001 and not doubt:
            result.lacking += f" ({share:.1%} of the transitions were rejected)"
        result.margin *= not doubt and result.margin <= 1
        if law is not None and not model.order:
            result.gain, result.gain_is = law.gain, "unvouched"
    if share > causes.MANY and "were rejected" not in result.lacking:
        result.warnings.append(f"{share:.0%} of the transitions were rejected; check the sensors")
    result.warnings += filter(None, [causes.bias(model)])
    return bool(doubt)


def _doubt(grounds: Grounds, solved: bool, share: float, log: Log, s: Settings) -> str:
    """Say why the model is not to be believed, if it is not."""
    model, law, samples, prediction, others = grounds
    if (rejected := causes.rejections(share, samples, model)) or not model.responds:
        return rejected
    # That a law fails on a longer history says nothing new if it fails on this one.
    telling = [rival for rival in others if solved or rival.kind is not rivals.Kind.ORDER]
    if (dissent := causes.dissent(telling, law, s)) or not (solved or prediction):
        return dissent
    return causes.poor_prediction(prediction, log)


def _measure(result: Fit, grounds: Grounds) -> None:
    model, law, _, prediction, _ = grounds
    result.residual_std = np.linalg.norm(model.S_root, axis=1)
    result.unexplained = result.residual_std / (model.motion + 1e-100)
    if prediction is not None:
        result.horizon, result.prediction_error = prediction.steps, prediction.error
    if law is not None:
        result.margin = certificate.margin(model, Loop.close(model, law))
        result.state_scale, result.gamma = start.gate(model, law)


def _prepare(result: Fit, grounds: Grounds, law: Law, optimal: Law | None, s: Settings) -> None:
    """Add what goes with a law that is vouched for."""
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
    result.feedforward, result.setpoint = start.resting_point(grounds.samples, model, law, s)
    if optimal is not None and (ratio := cost(law) / cost(optimal)) > _GENTLE:
        result.warnings.append(
            f"the law is gentler than q and r ask for, at {ratio:.1f} times the optimum's cost: "
            "a bolder one lacks the margins or the data"
        )
