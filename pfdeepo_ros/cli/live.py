"""The summary of a run that was recorded from its topics, for the demo and `pfdeepo report`."""

from itertools import groupby
from typing import Any

import numpy as np

from pfdeepo_ros.cli.common import percent
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.trace import Series, Trace
from pfdeepo_ros.link.health import event_message
from pfdeepo_ros.sim import Plant
from pfdeepo_ros.sim.linear import StateSpace


def split_law(system: Array, n_states: int) -> StateSpace:
    """Return A, B, C and D of the matrix on `~/law`."""
    k = system.shape[1] - n_states
    return system[:k, :k], system[:k, k:], system[k:, :k], system[k:, k:]


def add_gaps(trace: Trace, plant: Plant, settings: Settings) -> None:
    """Compute each law's cost gap on the true plant, with the run's final weights.

    If `~/law` was not recorded, the static gains are used.
    """
    if trace.gains is None:
        return
    if trace.gains.values.shape[1:] != (settings.n_inputs, settings.n_states):
        raise ValueError("the scenario's n_states and n_inputs are not those of the run")
    s = settings.changed(**{name: trace.settings[name] for name in "qr" if name in trace.settings})
    times, laws = trace.laws or trace.gains
    gaps = []
    for time, law in zip(times, laws, strict=True):
        plant.steps = int(np.searchsorted(trace.states.times, time))  # the plant may vary
        if trace.laws is None:
            gaps.append(plant.gap(law, s.q, s.r))
        else:
            gaps.append(plant.law_gap(split_law(law["system"], s.n_states), s.q, s.r))
    trace.gaps = Series(times, np.array(gaps))


def describe(trace: Trace) -> str:
    """Summarise a run in a few lines."""
    times, x = trace.states
    lines = [f"duration:  {times[-1] - times[0]:.1f} s"]
    if trace.gaps is not None:
        first, last = map(percent, trace.gaps.values[[0, -1]])
        lines.append(f"gap:       {first} at the start, {last} at the end")
    lines += describe_progress(trace)
    if trace.modes is not None:
        modes = trace.modes.at(times)
        shares = zip(*np.unique(modes, return_counts=True), strict=True)
        lines.append("modes:     " + ", ".join(f"{m} {n / len(modes):.0%}" for m, n in shares))
        error = x - trace.setting("setpoint", 0.0)
        inside = trace.distance() <= trace.setting("gamma", np.inf)[:, 0]
        resting = inside & (trace.modes.at(times) == "hold")
        if resting.any():
            lines.append(f"at rest:   RMS state {np.sqrt(np.mean(error[resting] ** 2)):.3g}")
    if trace.sigma_min is not None:
        lines.append(f"sigma_min: {trace.sigma_min.values[-1]:.3g}")
    if trace.gains is not None:
        K = np.array2string(trace.gains.values[-1], precision=4, prefix=" " * 11)
        lines.append(f"gain:      {K}")
    return "\n".join(lines)


def describe_progress(trace: Trace) -> list[str]:
    """List the phases of a run, and the values chosen for settings on `auto`."""
    lines = []
    if trace.progress is not None:
        starts = [next(group) for _, group in groupby(zip(*trace.progress, strict=True), _phase)]
        phases = [f"{now['phase']} from {max(time, 0):.1f} s" for time, now in starts]
        if len(phases) > 7:
            phases[3:-3] = ["…"]
        lines.append("phases:    " + ", ".join(phases))
        if (last := trace.progress.values[-1])["event"]:
            lines.append(
                f"event:     {event_message(last['event'])} (rollbacks: {last['fallbacks']})"
            )
    if chosen := trace.chosen():
        shown = (f"{name} {_rounded(value)}" for name, value in chosen.items())
        lines.append("chosen:    " + ", ".join(shown))
    return lines


def _phase(entry: tuple[float, dict[str, Any]]) -> Any:
    return entry[1]["phase"]


def _rounded(value: Any) -> str:
    return f"[{', '.join(map(_rounded, value))}]" if isinstance(value, list) else f"{value:.3g}"
