"""From a model to a law that passes every check. Each function is pure."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design import dither, lqr, structured
from pfdeepo_ros.core.design.certificate import validates
from pfdeepo_ros.core.design.integral import load_error, with_integral
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.design.margins import aim, command_rates, disk_margin, floor
from pfdeepo_ros.core.design.sliding import damped
from pfdeepo_ros.core.governor.limits import command_caps
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array, block_diag
from pfdeepo_ros.core.reason import Reason
from pfdeepo_ros.core.settings import AUTO, Settings, says


class Design(NamedTuple):
    """The outcome of a search: a law, or why there is none."""

    reason: Reason
    law: Law | None = None
    multiplier: float = 1.0
    """The law is optimal for this many times R."""


def state_weight(model: Model, Q: Array) -> Array:
    """Return Q for the model's ξ: it weighs x alone."""
    return block_diag(Q, np.zeros((len(model.A) - len(Q),) * 2)) if model.order else Q


def law_of(model: Model, K: Array, delay: int) -> Law:
    """Return the law that applies K to the model's state as predicted `delay` periods ahead."""
    ahead, blocks = K, []
    for _ in range(delay):
        blocks.append(ahead @ model.B)
        ahead = ahead @ model.A
    feedback = np.concatenate((ahead, *reversed(blocks)), axis=1) if delay else K
    return Law(K[:, : model.n], feedback, model.order, delay, learned=True)


def cost(model: Model, law: Law, s: Settings) -> float:
    """Return the mean cost of a step. An integral is left out, as the noise holds no load."""
    return Loop.close(model, law.integrating(None)).cost(s.q, s.r)


def objection(model: Model, law: Law, s: Settings, least: float | None = None) -> Reason | None:
    """Return why the law must not be used, if there is a reason. `least` replaces the floor."""
    if is_fragile(model, law, s, floor(model, s) if least is None else least):
        return Reason.FRAGILE
    return None if validates(model, Loop.close(model, law)) else Reason.UNCERTAIN


def is_fragile(model: Model, law: Law, s: Settings, least: float) -> bool:
    """Tell whether the law has too little margin or too much noise, even on an exact model."""
    if least and not disk_margin(model, law, s.r) >= least:
        return True
    if s.u_slew is not None and _outruns(model, law, s, s.u_slew / s.rate):
        return True
    if not model.order or not np.isfinite(span := s.u_max - s.u_min).any():
        return False
    loop = Loop.close(model, law)
    Sigma = loop.covariance()
    if Sigma is None or any(np.diag(loop.K @ Sigma @ loop.K.T) > (th.CHATTER * span) ** 2):
        return True
    if not s.joints:
        return False
    span = np.minimum(span, 2 * command_caps(s))  # a servo's whole torque takes a short way
    first = Loop.close(model, Law.first(s).integrating(None))
    return _buzz(loop, Sigma, span) > max(
        th.BUZZ, th.NOISIER * _buzz(first, first.covariance(), span)
    )


def _outruns(model: Model, law: Law, s: Settings, step: Array) -> bool:
    """Tell whether noise or a load would take the law beyond `u_slew`, where it loses its phase."""
    loop = Loop.close(model, law)
    if (Sigma := loop.covariance()) is None:
        return True
    noise = np.sqrt(np.abs(2 * np.diag(loop.K @ (Sigma - loop.F @ Sigma) @ loop.K.T)))
    loads = th.SLEW_LOAD * np.nan_to_num(
        np.fmin((s.u_max - s.u_min) / 2, command_caps(s)), posinf=0
    )
    theirs = command_rates(model, Law.first(s), loads)
    fast = command_rates(model, law, loads) > np.maximum(step, theirs)
    return bool(np.any(fast | (th.CERTAIN * noise > step)))


def _buzz(loop: Loop, Sigma: Array | None, span: Array) -> float:
    """Return the RMS change of the commands per period, as a share of their range."""
    if Sigma is None:
        return 0.0
    K = loop.K / span[:, None]
    return math.sqrt(abs(2 * np.vdot(K, K @ (Sigma - loop.F @ Sigma))) / len(K))


def is_softer(model: Model, law: Law, s: Settings) -> bool:
    """Tell whether a change of load would leave a larger error than under the user's PID."""
    return law.integrates and load_error(model, law, s) > load_error(model, Law.first(s), s)


def boldest(
    model: Model,
    s: Settings,
    multiplier: float = 1.0,
    beat: float = math.inf,
    patient: bool = False,
    has_law: bool = False,
) -> Design:
    """Return the optimal law for `multiplier` times R, or for the least multiple that passes.

    The law must cost less than `beat`. `patient` says that more data are coming, so the search
    will not accept a much higher cost only because the model is uncertain. Without history, only
    too small a disk margin raises R. `has_law` says that a good law is in force: an arm then
    keeps its reserve of margin, even if a law with less would be cheaper.
    """
    Q, reason, failed = state_weight(model, s.q), Reason.UNSTABLE, 0.0
    fragile: list[Design] = []

    def attempt(multiplier: float) -> Design:
        if (K := lqr.optimal_gain(model.A, model.B, Q, multiplier * s.r)) is None:
            return Design(Reason.UNSTABLE)
        law = damped(model, law_of(model, K, s.delay), s)
        if beat < math.inf and not cost(model, law, s) < beat:
            return Design(Reason.LEARNING)
        law = with_integral(model, law, s)
        if is_softer(model, law, s):  # and so is each for a larger R
            return Design(Reason.SOFTER)
        return Design(objection(model, law, s, aim(model, s)) or Reason.LEARNING, law, multiplier)

    while multiplier <= th.MOST_MULTIPLIER:
        design = attempt(multiplier)
        if design.law is None:
            reason = reason if failed else design.reason
            break
        if design.reason is Reason.LEARNING:
            between = attempt(math.sqrt(failed * multiplier)) if failed else design
            return between if between.law and between.reason is Reason.LEARNING else design
        if design.reason is Reason.FRAGILE:
            fragile.append(design)
        elif not model.order:
            return Design(design.reason)
        elif patient:
            beat = min(beat, th.WORSE * cost(model, design.law, s))
        reason, failed, multiplier = design.reason, multiplier, multiplier * th.BACK_OFF
    if reason is not Reason.FRAGILE or (has_law and s.joints):
        return Design(reason)
    return _sturdiest(model, s, fragile) or Design(reason)


def _sturdiest(model: Model, s: Settings, fragile: list[Design]) -> Design | None:
    """If no law has the margin aimed at, accept the least: under auto, the initial law's."""
    least, first = floor(model, s), Law.first(s)
    if fragile and says(s.disk_margin, AUTO) and cost(model, first, s) < math.inf:
        least = min(least, disk_margin(model, first, s.r))
    for design in fragile if least < aim(model, s) else ():
        if design.law and not objection(model, design.law, s, least):
            return design._replace(reason=Reason.LEARNING)
    return None


def suffices(plain: Model, model: Model, s: Settings) -> bool:
    """Tell whether the gain of a model without history does as well on the model that has one."""
    laws = []
    for one in (plain, model):
        K = None if one.singular else lqr.optimal_gain(one.A, one.B, state_weight(one, s.q), s.r)
        if K is None:
            return False
        laws.append(law_of(one, K, s.delay))
    loops = [Loop.close(model, law)._replace(kicks=None) for law in laws]
    ours, best = (disturbed(model, loop).cost(s.q, s.r) for loop in loops)
    noisy, quiet = (loop.cost(s.q, s.r) for loop in loops)
    close = ours < (1 + th.WORTHWHILE) * best and noisy < th.NOISIER * quiet
    return close and not objection(model, laws[0], s)


def keeps_margin(rival: Model, model: Model, law: Law, s: Settings) -> bool:
    """Tell whether a law has the default disk margin on a rival model, or half of its own."""
    if Loop.close(rival, law).value(s.q, s.r) is None:
        return False
    margin = disk_margin(rival, law, s.r)
    return margin >= th.DISK_MARGIN or margin >= disk_margin(model, law, s.r) / 2


def retreats(model: Model, law: Law, s: Settings) -> bool:
    """Tell whether the optimal gain of a model without history drops most of the law's feedback."""
    K = lqr.optimal_gain(model.A, model.B, s.q, s.r) if law.gain.any() else None
    return K is not None and share_of(K, law.gain, s) < th.RETREAT


def share_of(K: Array, gain: Array, s: Settings) -> float:
    """Return how much of `gain` K has in it, in the units of Q and R: all, if that is 0."""
    weighted = s.r @ gain @ np.linalg.inv(s.q)
    return float(np.vdot(K, weighted) / np.vdot(gain, weighted)) if gain.any() else 1.0


def disturbed(model: Model, loop: Loop) -> Loop:
    """Return the loop as started from states like those of the data, rather than by its noise.

    A law of restricted form is best for one kind of disturbance only, and the best against sensor
    noise alone would be to do next to nothing.
    """
    return loop._replace(E=np.eye(len(loop.A), len(model.A)) @ model.state_root)


def static_gain(model: Model, s: Settings, starts: list[Array], multiplier: float) -> Array | None:
    """Return the best u = Kx that passes the same checks, from the first start that is stable."""
    loop = disturbed(model, Loop.close(model, Law.static(starts[0], s.delay)))
    C = np.eye(model.n, len(loop.A))
    for start in starts:
        K, weight = start, multiplier
        while weight <= th.MOST_MULTIPLIER:
            if (K := structured.descend(loop, C, K, s.q, weight * s.r)) is None:
                break
            if not objection(model, Law.static(K, s.delay), s):
                return K
            if weight > multiplier * th.BACK_OFF**6:
                return None
            weight *= th.BACK_OFF**2
    return None


def widest_dither(s: Settings) -> float:
    """Return the most that the settings allow."""
    return min(1 - s.v_min, s.v_max - 1) if s.algorithm == "pfdeepo" else 0.0


def dithered(model: Model, law: Law, s: Settings, most: float = math.inf) -> Law:
    """Return the law with the widest dither about 1 that the model allows."""
    width = min(widest_dither(s), most)
    if width and (law.learned or not law.integrates):
        loop = Loop.close(model, law.integrating(None))
        weights, within = loop.definite_weights(s.q, s.r), (1 - width, 1 + width)
        low, high = dither.interval(loop.A, loop.B, *weights, loop.K, s.beta, within)
        width = min(1 - low, high - 1)
    else:
        width = 0.0
    return law.dithered(width)


def more_dithered(model: Model, law: Law, s: Settings) -> Law:
    """Dither a law that cannot move, since only that can bring the data it lacks.

    B is poorly known here, so the data must validate both ends as well.
    """
    widest = widest_dither(s)
    width = min(max(2 * law.dither, widest / 16), widest)
    ends = (replace(law, feedback=v * law.feedback) for v in (1 - width, 1 + width))
    if width > law.dither and all(validates(model, Loop.close(model, end)) for end in ends):
        return dithered(model, law, s, width)
    return law
