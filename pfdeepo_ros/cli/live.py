"""What the demo and `pfdeepo report` say of a run that they only listened to."""

import numpy as np

from pfdeepo_ros.cli.common import percent
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.trace import Series, Trace
from pfdeepo_ros.sim import Plant


def add_gaps(trace: Trace, plant: Plant, settings: Settings) -> None:
    """Judge each gain on the true plant, by the weights that the run ended with."""
    if trace.gains is None:
        return
    if trace.gains.values.shape[1:] != (settings.n_inputs, settings.n_states):
        raise ValueError("the scenario's n_states and n_inputs are not those of the run")
    s = settings.changed(**{name: trace.settings[name] for name in "qr" if name in trace.settings})
    times, gains = trace.gains
    gaps = []
    for time, K in zip(times, gains, strict=True):
        plant.steps = int(np.searchsorted(trace.states.times, time))  # it may change on the way
        gaps.append(plant.gap(K, s.q, s.r))
    trace.gaps = Series(times, np.array(gaps))


def describe(trace: Trace) -> str:
    """Sum a run up in a few lines."""
    times, x = trace.states
    lines = [f"duration:  {times[-1] - times[0]:.1f} s"]
    if trace.gaps is not None:
        first, last = map(percent, trace.gaps.values[[0, -1]])
        lines.append(f"gap:       {first} at the start, {last} at the end")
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
