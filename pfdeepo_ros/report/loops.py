"""The panels of laws on a fitted model: their step responses and their margins."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.design.margins import angles, margins, sensitivity
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.trace import Trace
from pfdeepo_ros.report.axes import STYLES, describe, frequencies, legend, literal
from pfdeepo_ros.report.panels import Panel

_TIME_CONSTANTS = 5
_SHORTEST, _LONGEST = 30, 20_000


def loop_panels(
    trace: Trace, model: Model, laws: Mapping[str, Law], s: Settings, rate: float | None
) -> list[Panel]:
    """Return panels that set laws side by side. One whose name begins with "old" is grey."""
    if not laws:
        return []
    loops = {name: Loop.close(model, law) for name, law in laws.items()}
    radii = {name: np.abs(np.linalg.eigvals(loop.F)).max() for name, loop in loops.items()}
    slowest = max((radius for radius in radii.values() if radius < 1), default=0.5)
    count = int(np.clip(-_TIME_CONSTANTS / math.log(slowest + 1e-100), _SHORTEST, _LONGEST))
    bright = (f"C{k}" for k in range(len(laws)))
    colours = {name: "0.45" if name.startswith("old") else next(bright) for name in laws}
    state, rest = _step(model)

    def step(ax: Axes, command: bool) -> None:
        for name, loop in loops.items():
            if radii[name] < 1:
                errors = [-_at_rest(rest, loop, laws[name])]
                for _ in range(count):
                    errors.append(loop.F @ errors[-1])
                xi = np.array(errors)
                y = xi @ loop.K.T + rest[: model.m] if command else 1 + xi[:, state]
                width = 2.6 if name == "new" else 1.2  # a law that is as good must not hide it
                lines = ax.plot(np.arange(count + 1) / (rate or 1), y, c=colours[name], lw=width)
                lines[0].set_label(name)
                for k, line in enumerate(lines):
                    line.set_linestyle(STYLES[k % len(STYLES)])
        if command and 1 < model.m <= len(STYLES):
            for name, style in zip(trace.input_names, STYLES, strict=False):
                ax.plot([], [], "k", ls=style, lw=1, label=literal(name))
        name = trace.state_names[state]
        title = (
            "Commands during the step response"
            if command
            else f"Response to a unit step in {name}, with feedforward"
        )
        describe(ax, title, "time (s)" if rate else "sample", "u" if command else name)
        legend(ax)

    def robustness(ax: Axes) -> None:
        f, unit = frequencies(w := angles(model), rate)
        for name, law in laws.items():
            peak = np.linalg.norm(sensitivity(model, law, w), 2, axis=(1, 2))
            words = _in_words(model, law, s, rate) if radii[name] < 1 else "unstable on the model"
            ax.semilogx(f, 20 * np.log10(peak), color=colours[name], label=f"{name}: {words}")
        describe(ax, "Sensitivity and margins at the input", unit, "dB")
        legend(ax)

    return [partial(step, command=False), partial(step, command=True), robustness]


def _step(model: Model) -> tuple[int, Array]:
    """Return the first state that can be held elsewhere, and the [u; x] that holds it at 1."""
    n, m = model.n, model.m
    drift = model.theta[:, 1:].reshape(n, model.order + 1, -1).sum(axis=1) - np.eye(n, m + n, m)
    spread = np.linalg.norm(model.state_root[:n], axis=1)
    scale = np.r_[np.full(m, 1.0), spread]
    rests = np.linalg.svd(drift * scale)[2][n:].T
    reach = np.linalg.norm(rests[m:], axis=1)
    state = int(np.argmax(reach >= reach.max() / 2))
    rest = rests @ rests[m + state] * scale
    return state, rest / rest[m + state]


def _at_rest(rest: Array, loop: Loop, law: Law) -> Array:
    """Return the ξ of a loop that rests at [u; x]."""
    u, x = np.split(rest, [len(law.gain)])
    xi = np.concatenate((x, *[rest] * loop.stages, *[u] * law.delay))
    return np.pad(xi, (0, len(loop.A) - len(xi)))


def _in_words(model: Model, law: Law, s: Settings, rate: float | None) -> str:
    found = margins(model, law, s.r)
    delay = f"{found.delay / rate:.3g} s" if rate else f"{found.delay:.3g} samples"
    gain = f"gain ×{found.lower_gain:.2g} to ×{found.gain:.3g}"
    return f"{gain}, phase {found.phase:.0f}°, delay {delay}, disk {found.disk:.2f}".replace(
        "inf", "∞"
    )
