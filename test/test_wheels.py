"""A differential drive, from its controller's parameters to a tuned base."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from tuning import Bench

from pfdeepo_ros.data import robot
from pfdeepo_ros.data.robot import wheels
from pfdeepo_ros.data.robot.starter import Wiring
from pfdeepo_ros.link.fields import Field
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.tune.procedure import BEFORE, LOAD

RATE, RADIUS, TRACK = 20, 0.05, 0.4
PARAMETERS = {
    **{"left_wheel_names": ["pid/left"], "right_wheel_names": ["right"]},
    **{"wheel_radius": RADIUS, "wheel_separation": TRACK},
    **{"linear.x.max_velocity": 1.0, "linear.x.min_velocity": -0.8},
    **{"linear.x.max_acceleration": 2.0, "angular.z.max_velocity": math.nan},
}
JOINTS = robot.parse_urdf(
    '<robot><joint name="j" type="continuous"><limit velocity="20"/></joint></robot>', ""
)


def values(enforced=False, **changes):
    base = wheels.Base(PARAMETERS | changes, enforced)
    speeds = base.speeds([JOINTS["j"]], "/joint_states", [robot.Wishes()] * 2)
    wiring = Wiring("/joint_states", "/cmd_vel", RATE, twist="geometry_msgs/msg/TwistStamped")
    return yaml.safe_load(wheels.speed_file(speeds, wiring, "c"))["/**/pfdeepo"]["ros__parameters"]


class Base:
    """Each wheel has a PI loop, and reaches 80% of the speed that it is told."""

    holding = np.zeros(2)

    def __init__(self):
        self.speeds, self._sum, self.grip = np.zeros(2), np.zeros(2), 1.0
        self._rng = np.random.default_rng(0)

    def step(self, twist):
        wanted = (twist[0] + np.array([-0.5, 0.5]) * TRACK * twist[1]) / RADIUS
        self._sum += 2.5 * (wanted - self.speeds) / RATE
        self.speeds = 0.8 * self.grip * (wanted + 0.5 * (wanted - self.speeds) + self._sum)
        left, right = RADIUS * (self.speeds + self._rng.normal(0, 1e-3, 2))
        return np.array([(left + right) / 2, (right - left) / TRACK])


def bench(**changes):
    return Bench(Base(), values() | {"state_fields": None, "n_states": 2, "seed": 0}, **changes)


def test_the_twist_is_computed_from_the_wheels():
    s = NodeSettings.pick(values(right_wheel_names=["right", "rear"]))
    message = SimpleNamespace(name=["right", "rear", "left"], velocity=[5.0, 7.0, 2.0])
    again = [Field.parse(field.on("/other"), "") for field in s.state_paths]
    for fields in (s.state_paths, again):
        assert [field.read(message) for field in fields] == pytest.approx([0.2, 0.5])
    assert s.command_fields == ("/cmd_vel:twist.linear.x", "/cmd_vel:twist.angular.z")
    with pytest.raises(ValueError, match="only be read"):
        s.state_paths[0].writer(message)


def test_the_limits_are_the_controllers_or_else_the_wheels():
    assert (values()["u_max"], values()["u_slew"]) == ([0.8, 2.5], [1.8, math.inf])
    assert values(enforced=True)["u_max"] == [0.5, 2.5]
    assert values(**{"linear.x.has_velocity_limits": False})["u_max"] == [0.5, 2.5]
    with pytest.raises(ValueError, match=r"one sign of linear\.x"):
        values(**{"linear.x.min_velocity": 0.0})


def test_a_base_is_tuned_within_its_span_and_ends_where_it_began():
    base = bench()
    comparison = base.compare(base.tune(span=[1.0]))
    assert max(comparison.ratio, comparison.crawl) < 0.5
    way = np.cumsum(base.path, axis=0) / RATE
    assert 0.5 < np.abs(way).max() < 1.0
    assert way[-1] == pytest.approx([0, 0], abs=0.05)


def test_a_sluggish_base_at_10_hz_is_not_taken_for_a_stalled_one_and_learns_both_axes():
    base, twist = bench(rate=10), np.zeros(2)
    base.robot.step = lambda wanted: np.add(twist, (wanted - twist) / 10, out=twist).copy()
    assert base.compare(base.tune(span=[1.0])).ratio < 0.2
    assert base.loop.controller.status.load.moves.min() > 5
    for t in np.arange(160) / 10:  # at first, the speed resembles the rate of the turn
        base.aim(wanted := np.array([0.2, 0.4]) * np.sin(t * np.pi / np.array([4, 8])) ** 3)
        assert base.ticks(1)[0].x == pytest.approx(wanted, abs=0.02)


@pytest.mark.parametrize("phase", [BEFORE, LOAD])
def test_wheels_that_stall_are_stopped(phase):
    base = bench()
    outcome = base.tune(span=[1.0], at=(phase, 3), then=lambda: setattr(base.robot, "grip", 0))
    assert outcome.blocked
    assert not base.loop.stop().any()


def test_a_base_that_strays_is_stopped():
    base = bench()
    step = base.robot.step
    base.robot.step = lambda twist: step(twist) + np.array([0.1, 0])
    assert "linear.x did not follow" in base.tune(span=[1.0]).failure
    assert np.sum(base.path, axis=0)[0] / RATE < 1.5
