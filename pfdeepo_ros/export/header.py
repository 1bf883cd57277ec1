"""The law in force as C. The code is law.h.in, and this fills in its numbers."""

import math
import textwrap
from collections.abc import Callable
from pathlib import Path
from string import Template
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.design import trim
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.runtime.reference import ROUGHNESS
from pfdeepo_ros.core.settings import CURRENT, STEADY, says
from pfdeepo_ros.export.source import wired

_LARGEST = 2.0**30
"""Stands in for a missing limit. The header takes nothing from 2³¹ on for a number."""
_PLAIN = frozenset(map(chr, range(32, 127))) - set("*?\\")
"""Without these, no text can end a comment, open one, splice a line or form a trigraph."""


class _Entry(NamedTuple):
    """A scalar becomes a macro, and an array a table."""

    name: str
    value: Array
    meaning: str


def c_header(controller: Controller) -> str:
    """Return a header whose `pfdeepo_step` answers as the frozen controller's `act` does."""
    with np.errstate(all="ignore"):
        entries = [*_law(controller), *_review(controller), *_motion(controller)]
    template = Template(Path(__file__).with_name("law.h.in").read_text("ascii"))
    return template.substitute(
        summary="\n".join(f" * {line}".rstrip() for line in _summary(controller)),
        constants="\n".join(_macro(entry) for entry in entries if not np.ndim(entry.value)),
        tables="\n".join(_table(entry) for entry in entries if np.ndim(entry.value)),
    )


def describe(law: Law) -> str:
    """Say what kind of law it is."""
    if not law.learned:
        return "the first law, not a learned one"
    return f"a learned law with {law.stages} stages of memory" if law.stages else "a learned gain"


def _summary(controller: Controller) -> list[str]:
    s = wired(controller.settings)
    lines = [f"It is {describe(controller.law)}, and is right at {s.rate:g} Hz only.", ""]
    for letter, fields in (("x", s.state_paths), ("u", s.command_paths)):
        for i, field in enumerate(fields):
            text = "".join(c if c in _PLAIN else f"<U+{ord(c):04X}>" for c in field.text)
            lines.append(f"  {letter}[{i}]  {text}")
    return lines


def _law(controller: Controller) -> list[_Entry]:
    s, law, status = wired(controller.settings), controller.law, controller.status
    n, m, steady = s.n_states, s.n_inputs, says(s.safe_command, STEADY)
    K = law.feedback if law.integral is None else law.feedback[:, :-m]
    bounds = (
        _Entry(name, np.clip(getattr(s, name), -_LARGEST, _LARGEST), f"The setting {name}.")
        for name in ("u_min", "u_max", "x_min", "x_max")
    )
    current = says(s.setpoint, CURRENT)
    # Any position command would send the robot somewhere; any other can be the feedforward.
    waits = steady and current and bool(s.feedforward_gain.any())
    safe = np.clip(s.feedforward, s.u_min, s.u_max) if steady else controller.safe_command
    patience = min(math.floor((s.state_timeout or s.patience) * s.rate), int(_LARGEST))
    return [
        _Entry("N", n, "states"),
        _Entry("M", m, "commands"),
        _Entry("RATE", float(s.rate), "Hz"),
        _Entry("STAGES", law.stages, "of memory"),
        _Entry("DELAY", law.delay, "commands in flight"),
        _Entry("LEARNED", law.learned, "whether the law came from data"),
        _Entry("CURRENT", current, "without a setpoint, hold the first state"),
        _Entry("STEADY", steady, "the safe command is the one that holds the setpoint"),
        _Entry("PATIENCE", patience, "periods without a state before it is sent"),
        _Entry("WAITS", waits, "u is left alone until a state or a setpoint has come"),
        _Entry("LONGEST_GAP", th.LONGEST_GAP, "periods, after which the memory starts again"),
        _Entry("POLES", len(th.POLES), "the stages of a setpoint that moves"),
        _Entry("HALF_PERIOD", 0.5 / s.rate, "seconds"),
        _Entry("OFFSET_FADING", 1 - th.RETIMING, "of a mistimed setpoint, per period"),
        _Entry("MISFIT_FADING", th.SIGNAL_FADING, "of the evidence that an entry is a rate"),
        _Entry("RATE_FIT", th.RATE_FIT, "the misfit that a rate may leave"),
        _Entry("EVEN", th.EVEN, "by less than this, the first steps of a ramp differ"),
        _Entry("STREAM_CHANGES", th.STREAM_CHANGES, "fewer changes of the setpoint are steps"),
        _Entry("STREAM", th.STREAM.at(s.rate), "periods without one that end a motion"),
        _Entry("TRIMS", s.trim, "whether a load is cancelled"),
        _Entry("k", K, "K, on xi = [x; the stages of [u; x]; the commands in flight]."),
        _Entry("poles", np.array(th.POLES), "Those of the stages."),
        _Entry(
            "integral_gain",
            np.zeros((m, n)) if law.integral is None else law.integral,
            "What the error adds to a PID's integral in a period.",
        ),
        _Entry("bias", s.feedforward, "The setting feedforward."),
        _Entry("feedforward_gain", s.feedforward_gain, "The setting feedforward_gain."),
        *bounds,
        _Entry("safe", safe, "The safe command, or what stands in for steady without a setpoint."),
        _Entry("is_angle", np.array([f.wrapped for f in s.state_paths]), "The states that wrap."),
        _Entry("origin", controller.setpoint, "The first setpoint."),
        _Entry("first_trim", np.r_[status.trim_command, status.trim_state], "Its trim."),
    ]


def _review(controller: Controller) -> list[_Entry]:
    """`trim.review` on a model that no longer changes, where all is linear in the setpoint."""
    s, law, model = controller.settings, controller.law, controller.status.model
    trusted = controller.memory().vouched and law.learned and law.integral is None
    reviews = trusted and s.trim and s.safeguard and model.load_samples >= th.LOAD_SAMPLES
    entries = [_Entry("REVIEWS", reviews, "whether each new resting point gets its own trim")]
    if not reviews:
        return entries

    def asked(r: Array) -> Target:
        return Target(s.feedforward + s.feedforward_gain @ r, r)

    def trim_at(r: Array) -> Array:
        return np.concatenate(trim.equilibrium(model, law, asked(r), s)) - np.concatenate(asked(r))

    def sample(ux: Array) -> Array:
        return Target(*np.split(ux, [s.n_inputs])).sample(model.order)

    origin = controller.setpoint
    leverage, residual = model.whiten(_affine(sample, np.concatenate(asked(origin))).T)
    plausible = model.plausible
    keep = plausible * (model.load_samples < th.AMPLE_LOAD_SAMPLES)
    return [
        *entries,
        _Entry("PLAUSIBLE", plausible, "below this misfit, a point needs no trim"),
        _Entry("KEEP_NONE", model.outlier_bar, "below this one, it gets no first trim"),
        _Entry("KEEP_TRIM", float(keep), "and below this one, no other"),
        _Entry("residual", residual.T, "The model's error at a resting point, in noise units."),
        _Entry("leverage", np.linalg.qr(leverage, mode="r"), "How unsure it is of that point."),
        _Entry("equilibrium", _affine(trim_at, origin), "The trim that the model asks for."),
    ]


def _motion(controller: Controller) -> list[_Entry]:
    """The guide's u_d + K(ξ − ξ_d) is Kξ + Hr + bias + N(w − r), so it needs no ideal loop."""
    s, law, plan = controller.settings, controller.law, controller.plan()
    count = 0 if plan is None else len(plan.filters)
    entries = [_Entry("FILTERS", count, "of feedforward, for a setpoint that moves")]
    if plan is None:
        return entries

    def asked(r: Array) -> Array:
        return s.feedforward + s.feedforward_gain @ r

    def centre(r: Array) -> Array:
        rest = np.concatenate((r, *(asked(r), r) * law.stages, *(asked(r),) * law.delay))
        return law.feedback @ rest + plan.H @ r + plan.bias - asked(r)

    hold = _affine(lambda r: plan.hold @ np.r_[1, r] - asked(r), controller.setpoint)
    filters = plan.filters.reshape(count, s.n_inputs, -1, s.n_states).swapaxes(2, 3)
    return [
        *entries,
        _Entry("ROUGHNESS", len(ROUGHNESS), "the setpoints from which their noise is judged"),
        _Entry("NOISE_FADING", th.ROUGHNESS_FADING**2, "per period, squared"),
        _Entry("SIGNAL_FADING", th.SIGNAL_FADING**2, "likewise"),
        _Entry("NOISE_SHARE", th.NOISE_SHARE**2, "of the motion, squared"),
        _Entry("centre", _affine(centre, controller.setpoint), "The command at xi = 0, in motion."),
        _Entry("hold", hold, "The one that holds the setpoint. Both add to the feedforward."),
        _Entry("roughness", ROUGHNESS, "A difference that passes noise, and little of a curve."),
        _Entry("push", plan.unit[:, None] * plan.H, "What a setpoint asks, in a common unit."),
        _Entry("filters", filters, "On the setpoint's stages, from gentle to exact."),
        _Entry("gains", plan.noise_gains, "Theirs on its noise."),
    ]


def _affine(f: Callable[[Array], Array], origin: Array) -> Array:
    """Return the F with f(v) = F[1; v − origin]."""
    value = f(origin)
    return np.column_stack((value, *(f(origin + step) - value for step in np.eye(len(origin)))))


def _macro(entry: _Entry) -> str:
    return f"#define PFDEEPO_{entry.name} {_literal(entry.value)} /* {entry.meaning} */"


def _table(entry: _Entry) -> str:
    name, values, meaning = entry
    kind = "unsigned char" if values.dtype == bool else "float"
    shape = "".join(f"[{size}]" for size in values.shape)
    code = f"static const {kind} pfdeepo_{name}{shape} = {_braces(values)};"
    return f"/* {meaning} */\n{textwrap.fill(code, 100, subsequent_indent='    ')}"


def _braces(values: Array) -> str:
    return "{" + ", ".join(map(_braces, values)) + "}" if np.ndim(values) else _literal(values)


def _literal(value: Array) -> str:
    if not isinstance(value, float):
        return str(int(value))
    single = np.finfo(np.float32)
    if not abs(value) <= float(single.max):
        raise ValueError(f"the law holds {value:g}, beyond single precision; use smaller units")
    return f"{np.float32(value if abs(value) >= single.tiny else 0)!s}f"
