"""What the node's log says about a `Status`: the phase, a proven law, and a changed setting."""

import math
from collections.abc import Collection

import numpy as np

from pfdeepo_ros.core.design import certificate, search
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.settings import AUTO, says
from pfdeepo_ros.core.status import Phase, Status


def phase_line(status: Status) -> str:
    """Name the phase, with its cause if it is a bad one."""
    if status.phase in (Phase.FALLBACK, Phase.STOP):
        return f"phase: {status.phase}; {status.reason.message}"
    if not status.settings.learning:
        law = "learned" if status.law.learned else "initial"
        return f"learning is frozen, and the {law} law is in use; call ~/resume to learn"
    return f"phase: {status.phase}{_history(status)}"


def status_line(status: Status) -> str:
    """Name the joints that do not follow their setpoints, and why, or say that all is well."""
    faults = ("blocked", status.blocked), ("limited", status.limited)
    return "; ".join(f"{word}: {', '.join(names)}" for word, names in faults if names) or "ok"


def law_line(status: Status) -> str:
    """Give a learned law's cost beside the initial law's, and its gain. This takes some periods."""
    title = "proven law" if status.settings.safeguard else "learned law, with safeguard off"
    rows = (", ".join(f"{entry:.3g}" for entry in row) for row in status.gain)
    with np.errstate(all="ignore"):
        costs = _costs(status)
    return f"{title}: {costs}; gain [[{'], ['.join(rows)}]]{_history(status)}"


def change_line(status: Status, changed: Collection[str]) -> str:
    """Say what a new γ or δ does, given the status after the change. Other names give nothing."""
    s, answers = status.settings, []
    for name, effect in (("gamma", _effect_of_gamma), ("delta", _effect_of_delta)):
        if name in changed:
            value = getattr(s, name)
            shown = value if isinstance(value, str) else f"{value:g}"
            answers.append(f"{name} is {shown}: {_idle(status) or effect(status)}")
    return "; ".join(answers)


def _history(status: Status) -> str:
    return f", with a history of {status.history}" if status.history else ""


def _costs(status: Status) -> str:
    model, s = status.model, status.settings
    if model.singular or not model.knows_noise:
        return "too few data to estimate its cost"
    first = Law.first(s).integrating(None)
    new, old = (search.cost(model, law, s) for law in (status.law, first))
    if not math.isfinite(new):
        return "it is unstable on the present model"
    cost = f"estimated cost {new:.3g} per step"
    if not math.isfinite(old):
        return f"{cost}, where the initial law is unstable on the model"
    if not certificate.validates(model, Loop.close(model, first)):
        # Near instability, a small error of the model changes a cost many times over.
        return f"{cost}, against {old:.3g} for the initial law, which may be unstable"
    return f"{cost}, {new / old:.2f} times the initial law's {old:.3g}"


def _idle(status: Status) -> str:
    """Return why neither setting matters now, if so."""
    if status.settings.algorithm == "deepo":
        return "algorithm deepo adds its probing noise regardless"
    return "" if status.settings.learning else "it takes effect when learning is resumed"


def _effect_of_gamma(status: Status) -> str:
    if not status.gamma:
        return "any error counts as motion, so the dither and the learning never pause"
    if says(status.settings.gamma, AUTO):
        at_rest = "the error is within the noise measured at rest"
    else:
        at_rest = f"the error norm (now {status.error_norm:.2g}) is at most that"
    return f"while {at_rest}, the robot counts as at rest: no dither is added, and the gain is kept"


def _effect_of_delta(status: Status) -> str:
    converged = "the gain counts as converged once a step changes it by at most that"
    if not status.dither:
        return f"{converged}, but the law in use has no dither to start"
    factor = f"a random factor within 1 ± {status.dither:.2g}"
    return f"{converged}; away from rest, the feedback is then scaled by {factor}"
