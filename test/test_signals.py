"""The map between states and joints."""

import pytest

from pfdeepo_ros import Settings
from pfdeepo_ros.core.signals import Signals
from pfdeepo_ros.link.wiring import NodeSettings


def fields(*names):
    return [f"/joint_states:{name[:-2]}[{name[-1]}]" for name in names]


@pytest.mark.parametrize(
    ("names", "positions", "velocities"),
    [
        (("position a", "position b", "velocity a", "velocity b"), [0, 1], [2, 3]),
        (("velocity a", "velocity b", "position a", "position b"), [2, 3], [0, 1]),
        (("velocity b", "position b", "position a", "velocity a"), [2, 1], [3, 0]),
        (("effort a", "position a", "position b", "velocity b"), [1, 2], [-1, 3]),
        (("effort a", "effort b", "position a", "position b"), [2, 3], [-1, -1]),
    ],
)
def test_names_decide_before_the_gains(names, positions, velocities):
    s = NodeSettings(4, 2, state_fields=fields(*names), joints=["a", "b"], initial_p=[1] * 8)
    found = Signals.of(s)
    assert (found.positions.tolist(), found.velocities.tolist()) == (positions, velocities)
    assert found.governed


def test_position_states_decide_in_a_plain_array():
    found = Signals.of(NodeSettings(2, 1, position_states=[1], initial_p=[0.4, 4], joints="a"))
    assert (found.positions.tolist(), found.velocities.tolist()) == ([1], [0])


def test_without_names_the_initial_law_decides():
    found = Signals.of(Settings(2, 1, feedforward_gain=[0, 1], joints="a"))
    assert (found.positions[0], found.velocities[0], found.servo[0]) == (1, 0, True)


def test_a_velocity_loop_gets_no_governor():
    found = Signals.of(NodeSettings(1, 1, state_fields=fields("velocity a"), joints="a"))
    assert (found.positions[0], found.velocities[0], found.governed) == (0, -1, False)
