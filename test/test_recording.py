"""What a report makes of the messages of a run, with no ROS."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import gap, loop

from pfdeepo_ros.cli.live import add_gaps
from pfdeepo_ros.data.logs.bag import Message
from pfdeepo_ros.data.logs.recording import trace_of
from pfdeepo_ros.link.fields import Field, whole_array
from pfdeepo_ros.sim import simulate


def heard(topic, time, values):
    layout = SimpleNamespace(dim=[SimpleNamespace(size=size) for size in np.shape(values)])
    return Message(topic, time, SimpleNamespace(data=np.ravel(values) * 1.0, layout=layout))


@pytest.mark.parametrize("with_law", [True, False])
def test_the_law_is_judged_if_it_was_recorded_and_else_the_gain(with_law):
    (controller, plant), K = loop(), 0.05 * np.eye(2, 4)
    messages = [heard("/c/gain", 0, 0 * K), heard("/x", 0, [0] * 4), heard("/u", 0, [0] * 2)]
    # Its one stage of memory does nothing.
    system = np.block([[np.full((1, 1), 0.5), np.ones((1, 4))], [np.zeros((2, 1)), K]])
    messages += [heard("/c/law", 0, system)] * with_law
    trace = trace_of(messages, whole_array("/x", 4), whole_array("/u", 2), "/c")
    add_gaps(trace, plant, controller.settings)
    assert trace.gaps.values.tolist() == pytest.approx([gap(K * with_law)])


def test_the_reference_is_drawn_with_its_state_also_beyond_pi():
    figure = pytest.importorskip("matplotlib.figure")
    from pfdeepo_ros.report import run_panels

    messages = [heard("/u", 0, [0])]
    for k in range(8):
        messages.append(heard("/c/setpoint_in_force", k, [k]))
        messages.append(heard("/x", k + 0.5, [math.remainder(k - 0.1, math.tau)]))
    trace = trace_of(messages, [Field.parse("wrap(/x:data[0])", "")], whole_array("/u", 1), "/c")
    run_panels(trace)[0](ax := figure.Figure().add_subplot())
    reference, state = (line.get_ydata() for line in ax.lines)
    assert reference == pytest.approx(range(8))
    assert state == pytest.approx(np.arange(8) - 0.1)


def test_a_trace_holds_what_the_words_stood_for():
    controller, plant = loop("flawed_joint", setpoint="current", initial_state=[0.5, 0])
    trace, status = simulate(controller, plant, 300).trace, controller.status
    chosen = trace.chosen()
    assert chosen["setpoint"] == pytest.approx([0.5, 0], abs=1e-3)
    assert (chosen["gamma"], chosen["state_scale"]) == (status.gamma, status.state_scale.tolist())
    assert np.isfinite(trace.distance()).all()
