"""The plots. A panel draws itself on the axes that it is given."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.trace import Series, Trace
from pfdeepo_ros.report.axes import STYLES, broken, describe, legend, literal

Panel = Callable[[Axes], None]

_MODES = {
    "hold": ("#ffffff", "hold: feedback only"),
    "excite": ("#ffe3a3", "excite: excitation added"),
    "adapt": ("#a9dfb0", "adapt: gain changing fast"),
    "dither": ("#cfe2f7", "dither: command scaled at random"),
    "probe": ("#e9def3", "probe: noise added"),
    "safe": ("#f7b9b9", "safe: the safe command"),
}
_PHASES = ("rest", "excite", "trial", "run", "fallback", "stop")
_LEGEND_ENTRIES = 8
_FLOOR = 1e-3  # of γ
_SMALLEST_GAP = 1e-6  # per cent


def run_panels(trace: Trace) -> list[Panel]:
    """Return the panels of one run, as far as the trace has the data."""
    wanted = (
        (states, True),
        (distance, "gamma" in trace.settings),
        (commands, True),
        (gains, trace.gains),
        (lambda ax, t: sigma_min(ax, {"": t}), trace.sigma_min),
        (lambda ax, t: gaps(ax, {"": [t]}), trace.gaps),
        (phases, _is_eventful(trace)),
    )
    return [partial(_draw, draw, trace) for draw, present in wanted if present]


def comparison_panels(runs: Mapping[str, Sequence[Trace]]) -> list[Panel]:
    """Return panels that set variants side by side: the gap of all seeds, the rest of the first."""
    first = {name: traces[0] for name, traces in runs.items()}
    return [partial(gaps, runs=runs), partial(distances, traces=first)]


def mode_legend(traces: Sequence[Trace]) -> list[Patch]:
    """Return a key to the shading of these runs."""
    seen = {mode for trace in traces if trace.modes for mode in trace.modes.values}
    return [
        Patch(facecolor=colour, edgecolor="0.6", label=label)
        for mode, (colour, label) in _MODES.items()
        if mode in seen
    ]


def states(ax: Axes, trace: Trace, title: str = "States") -> None:
    """Draw each state and, dashed, each setpoint that is ever away from 0."""
    times, X = trace.states
    R = trace.setting("setpoint", 0.0)
    R = np.broadcast_to(R if R.shape[1] in (1, X.shape[1]) else 0.0, X.shape)
    for i in (away := np.flatnonzero(np.nan_to_num(R).any(axis=0))):
        ax.plot(times, R[:, i], "--", color=f"C{i}", lw=1.4, zorder=3)
    _lines(ax, broken(trace.states), trace.state_names or _numbered("x", trace.states))
    title += ", and their setpoints (dashed)" * bool(len(away))
    _shade(ax, trace)
    _label(ax, trace, title, "x")


def commands(ax: Axes, trace: Trace) -> None:
    """Draw each command."""
    sent = broken(trace.commands, trace.states.times)  # they may well come only now and then
    _lines(ax, sent, trace.input_names or _numbered("u", trace.commands), held=True)
    _shade(ax, trace)
    _label(ax, trace, "Commands", "u")


def distance(ax: Axes, trace: Trace) -> None:
    """Draw the scaled distance from the setpoint, and γ."""
    _shade(ax, trace)
    distances(ax, {"": trace})


def distances(ax: Axes, traces: Mapping[str, Trace]) -> None:
    """Draw the scaled distance from the setpoint, for several runs."""
    for name, trace in traces.items():
        # A filtered velocity at rest fades through dozens of decades.
        size = _positive(np.maximum(trace.distance(), _FLOOR * trace.setting("gamma", 0.0)[:, 0]))
        ax.plot(*broken(Series(trace.states.times, size)), lw=0.7, alpha=0.85, label=literal(name))
    gates = {t.setting("gamma", 0.0).tobytes(): t for t in traces.values()}
    for number, trace in enumerate(gates.values()):
        gamma = _positive(trace.setting("gamma", 0.0))
        label = "" if number else "γ: at rest below this"
        ax.plot(trace.states.times, gamma, "k--", lw=1, label=label)
    _log_scale(ax)
    legend(ax)
    _label(ax, trace, "Distance from the setpoint", "‖(x − setpoint) / scale‖")


def gains(ax: Axes, trace: Trace) -> None:
    """Draw each entry of K."""
    assert trace.gains is not None
    times, K = _to_the_end(trace.gains, trace)
    names = [f"u{i + 1}←x{j + 1}" for i, j in np.ndindex(*K.shape[1:])] if K.ndim == 3 else []
    _lines(ax, Series(times, K.reshape(len(K), -1)), names, held=True)
    title = "Entries of the gain"
    if trace.setting("history", 0.0)[-1, 0] > 0:
        title = "Best static gain (the active law also uses past samples)"
    _label(ax, trace, title, "K in u = Kx")


def phases(ax: Axes, trace: Trace) -> None:
    """Draw the phase, and the stages of history that the law in force reads."""
    assert trace.progress is not None
    times, progress = _to_the_end(trace.progress, trace)
    ax.step(times, [_PHASES.index(now["phase"]) for now in progress], where="post", lw=1.5)
    ax.set_yticks(range(len(_PHASES)), _PHASES)
    ax.set_ylim(-0.5, len(_PHASES) - 0.5)
    _label(ax, trace, "Phase, and length of the law's history (dotted)", "")
    stages, right = [now["history"] for now in progress], ax.twinx()
    right.step(times, stages, "k:", where="post", lw=1.3)
    right.set(ylabel="past samples", ylim=(-0.2, max(stages) + 1), yticks=range(max(stages) + 1))


def sigma_min(ax: Axes, traces: Mapping[str, Trace]) -> None:
    """Draw σ_min(Φ)."""
    for name, trace in traces.items():
        assert trace.sigma_min is not None
        times, values = trace.sigma_min
        # While Φ is singular its σ_min is rounding, which would swamp a log scale.
        shown = np.where(values > 1e-9 * values.max(), values, np.nan)
        ax.plot(times, shown, lw=1.3, label=literal(name))
    _log_scale(ax)
    legend(ax)
    _label(ax, trace, "Excitation in the data (0 means too little to learn from)", "σ_min(Φ)")


def gaps(ax: Axes, runs: Mapping[str, Sequence[Trace]]) -> None:
    """Draw the gap: the median over seeds, and their range."""
    for (name, traces), style in zip(runs.items(), cycle(STYLES), strict=False):
        trace = traces[0]
        times = np.linspace(trace.states.times[0], trace.states.times[-1], 1500)
        percent = np.array([100 * t.gaps.at(times) for t in traces if t.gaps])
        percent = np.clip(percent, _SMALLEST_GAP, 1e6)  # an unstable gain goes to the top
        (line,) = ax.plot(times, np.median(percent, axis=0), ls=style, lw=1.5, label=literal(name))
        ax.fill_between(
            times, percent.min(0), percent.max(0), color=line.get_color(), alpha=0.15, lw=0
        )
    _log_scale(ax, "%")
    legend(ax)
    spread = f" (median and range of {len(traces)} seeds)" if len(traces) > 1 else ""
    _label(ax, trace, f"Cost of the active law above the optimum{spread}", "gap")


def _is_eventful(trace: Trace) -> bool:
    """Tell whether the phases say more than the shading of the modes does."""
    progress = () if trace.progress is None else trace.progress.values
    return any(now["history"] or now["phase"] in ("fallback", "stop") for now in progress)


def _draw(draw: Callable[[Axes, Trace], None], trace: Trace, ax: Axes) -> None:
    draw(ax, trace)


def _lines(ax: Axes, series: Series, names: Sequence[str], held: bool = False) -> None:
    lines = ax.plot(*series, lw=0.9, drawstyle="steps-post" if held else "default")
    if len(names) == len(lines) <= _LEGEND_ENTRIES:
        for line, name in zip(lines, names, strict=True):
            line.set_label(literal(name))
        legend(ax)


def _log_scale(ax: Axes, unit: str = "") -> None:
    if not any(np.nan_to_num(line.get_ydata()).any() for line in ax.lines):
        return
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if high < 100 * low:
        ax.set_ylim(min(low, high / 5), max(high, low * 5))
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:g}{unit}")
    ax.yaxis.set_minor_formatter(NullFormatter())


def _shade(ax: Axes, trace: Trace) -> None:
    if trace.modes is None:
        return
    times, modes = _to_the_end(trace.modes, trace)
    starts = np.flatnonzero(np.r_[True, modes[1:] != modes[:-1]])
    spans = np.column_stack((times[starts], np.diff(np.r_[times[starts], times[-1]])))
    for mode, (colour, _) in _MODES.items():
        options: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "lw": 0, "zorder": 0}
        limits = ax.dataLim.frozen()
        ax.broken_barh(spans[modes[starts] == mode].tolist(), (0, 1), color=colour, **options)
        ax.dataLim.set(limits)


def _label(ax: Axes, trace: Trace, title: str, quantity: str) -> None:
    describe(ax, title, trace.time_label, quantity)
    if (first := trace.states.times.min()) < (last := trace.states.times.max()):
        ax.set_xlim(first, last)


def _to_the_end(series: Series, trace: Trace) -> Series:
    end = max(series.times[-1], trace.states.times[-1])
    return Series(np.r_[series.times, end], np.concatenate((series.values, series.values[-1:])))


def _numbered(letter: str, series: Series) -> list[str]:
    return [f"{letter}{i + 1}" for i in range(series.values.shape[1])]


def _positive(values: Array) -> Array:
    return np.where(values > 0, values, np.nan)
