"""A robot's own message types, and a simulator's clock."""

import json
import math

import numpy as np
import pytest
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Twist, TwistStamped
from helpers import gap, loop
from nav_msgs.msg import Odometry
from probe import ERROR
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu, JointState


def joints(stamp, **values):
    message = JointState(name=list(values), position=[float(v) for v in values.values()])
    message.header.stamp = stamp
    return message


def at(ms):
    return Time(sec=ms // 1000, nanosec=ms % 1000 * 10**6)


@pytest.mark.parametrize("kind", [Twist, TwistStamped])
def test_three_topics_in_and_a_twist_out(ros, kind):
    now, rng = ros.node.get_clock().now, np.random.default_rng(0)

    def shuffled():
        return joints(now().to_msg(), **dict(rng.permutation([("a", 1), ("b", 2)])))

    def imu():
        message = Imu()
        message.header.stamp = now().to_msg()
        message.orientation.z, message.orientation.w = math.sin(1.5), math.cos(1.5)
        return message

    def odometry():
        message = Odometry()
        message.twist.twist.linear.x = 0.25
        return message

    ros.repeat("/joint_states", JointState, shuffled, rate=200)
    ros.repeat("/imu", Imu, imu, rate=100)
    ros.repeat("/odom", Odometry, odometry, rate=50)
    commands, inner = ros.listen("/cmd_vel", kind), "twist." * (kind is TwistStamped)
    ros.start(
        "pfdeepo",
        state_fields=[
            "/joint_states:position[b]",
            "/imu:orientation.yaw",
            "odom:twist.twist.linear.x",
        ],
        command_fields=[f"/cmd_vel:{inner}linear.x", f"/cmd_vel:{inner}angular.z"],
        initial_gain=[1, 0, 4, 0, 1, 0],
        setpoint=[0, -3, 0],
        learning=False,
    )
    last = ros.wait(
        lambda: commands and getattr(commands[-1], "twist", commands[-1]).linear.x and commands[-1]
    )
    twist = getattr(last, "twist", last)
    assert (twist.linear.x, twist.angular.z) == pytest.approx((3, 6 - math.tau))
    assert kind is Twist or last.header.stamp.sec > 0


def test_each_fault_of_a_joint_state_is_named_and_recovered_from(ros):
    def good():
        message = joints(ros.node.get_clock().now().to_msg(), cart=1)
        message.velocity = [2.0]
        return message

    def spoilt(field, value):
        message = good()
        setattr(message.header if field == "stamp" else message, field, value)
        return message

    robot = {"make": good}
    ros.start(
        "pfdeepo", state_fields=["/j:velocity[cart]"], n_inputs=1, initial_gain=3, safe_command=-1
    )
    ros.status(level=ERROR, words="nothing publishes /j")
    ros.repeat("/j", JointState, lambda: robot["make"]())
    for fault, cause in (
        (("name", ["pole"]), "'cart' is missing; the message names pole"),
        (("velocity", []), "'velocity' is empty"),
        (("stamp", Time(sec=5)), "s old"),
    ):
        ros.expect([6])
        robot["make"] = lambda fault=fault: spoilt(*fault)
        assert ros.status(level=ERROR, words=cause)
        ros.expect([-1])
        robot["make"] = good
    ros.expect([6])
    frozen = good()
    robot["make"] = lambda: frozen
    ros.expect([-1])


def test_a_wrong_path_is_reported_with_the_fields_that_exist(ros):
    ros.repeat("/imu", Imu, Imu)
    ros.start("pfdeepo", state_fields=["/imu:angular_speed.y"], n_inputs=1)
    assert ros.status(level=ERROR, words="which has header, orientation, orientation_covariance")


class Simulator:
    """The default plant on a simulated clock, which stands still until the node has answered.

    Otherwise a busy computer would give the plant a delay that the clock hides.
    """

    def __init__(self, ros, states_per_period=1, loss=0.0, **values):
        self.ms, self.running, self.loss = 100_000, True, loss
        self._step, self._rng = 10 // states_per_period, np.random.default_rng(0)
        _, self._plant = loop(kick_probability=0.15)
        self._commands, self._ticks = ros.listen("/command"), ros.listen("/pfdeepo/tick")
        self._clock = ros.node.create_publisher(Clock, "/clock", 10)
        self._held, self._lost, self._waited = [0, 0], False, 0
        ros.repeat("/j", JointState, self._advance, rate=300)
        fields = [f"/j:position[{name}]" for name in "abcd"]
        deep = "-p", "qos_overrides./j.subscription.depth:=10"
        ros.start_from("pfdeepo", *deep, state_fields=fields, use_sim_time=True, **values)

    def _answered(self):
        """Whether the last command was computed from the present state, and so is no repeat."""
        if not (self._ticks and self._commands):
            return False
        tick, command = self._ticks[-1].data, self._commands[-1].data
        return list(tick[1:5]) == list(self._plant.state) and tick[-2:] == command

    def _advance(self):
        if not self.running:
            return None
        if (self.ms + self._step) % 10:
            self.ms += self._step
        elif self._lost or self._answered():
            self._held = self._held if self._lost else self._commands[-1].data
            self._plant.step(self._held)
            self.ms += self._step
            self._lost, self._waited = self._rng.random() < self.loss, 0
        else:
            self._waited += 1
            if self._waited % 30:  # now and then, repeat a state that the node may have missed
                return None
        self._clock.publish(Clock(clock=(stamp := at(self.ms))))
        state = dict(zip("abcd", self._plant.state, strict=True))
        return None if self._lost else joints(stamp, **state)


@pytest.mark.parametrize("events_executor", [True, False])
def test_sim_time_with_fast_states_a_pause_and_a_jump_back(ros, events_executor):
    sim = Simulator(ros, states_per_period=2, events_executor=events_executor)
    ros.wait(lambda: gap(ros.gain()) < 0.01)

    sim.running = False
    ros.status()  # this report may have been made before the pause, and be on its way
    paused, later = ros.status(), [ros.status() for _ in range(2)][-1]
    assert later["mode"] != "safe"
    assert int(later["ticks"]) - int(paused["ticks"]) <= 1

    sim.ms, sim.running = 995, True
    ros.status(lambda v: int(v["samples"]) > int(later["samples"]) + 5)
    assert gap(ros.gain()) < 0.01
    sim.loss = 1  # the timer must have survived the jump
    ros.status(lambda v: v["mode"] == "safe", ERROR)


def test_with_a_tenth_of_the_states_lost_the_gain_still_converges(ros):
    Simulator(ros, loss=0.1)
    values = ros.status(lambda v: int(v["skipped"]) > 50 and int(v["samples"]) > 100)
    assert gap(json.loads(values["gain"])) < 0.01


def test_interpolated_commands_come_with_each_state(ros):
    def rising():
        stamp = ros.node.get_clock().now()
        return joints(stamp.to_msg(), a=(stamp - start).nanoseconds / 1e9)

    start = ros.node.get_clock().now()
    ros.repeat("/joint_states", JointState, rising, rate=50)
    ros.listen("/command")
    told = {"state_fields": ["/joint_states:position[a]"], "n_inputs": 1, "initial_gain": 1.0}
    ros.start("pfdeepo", rate=10.0, interpolate=True, learning=False, **told)
    ros.more("/command", 15)
    steps = np.diff([message.data[0] for message in ros.more("/command", 30)])
    assert np.median(steps) == pytest.approx(1 / 50, rel=0.3)  # and not 1 / 10
