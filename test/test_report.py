"""What the report's panels draw."""

import numpy as np
import pytest

from pfdeepo_ros.core.trace import Series, Trace


@pytest.mark.parametrize("every", [1, 40])
def test_no_line_crosses_a_gap_but_a_command_may_stand(every):
    figure = pytest.importorskip("matplotlib.figure")
    from pfdeepo_ros.report import run_panels

    times = np.r_[0:200, 500:700] / 100
    states = Series(times, np.sin(times)[:, None])
    trace = Trace(states, Series(times[::every], states.values[::every]), settings={"gamma": 0.1})
    axes = figure.Figure().subplots(3)
    for panel, ax in zip(run_panels(trace), axes, strict=True):
        panel(ax)
        t, y = ax.lines[0].get_data()
        assert t[np.isnan(y)] == pytest.approx([2.0])
