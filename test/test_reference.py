"""References, their timeout, `current` and `steady`, and the words of the diagnostics. No ROS."""

import math
from types import SimpleNamespace as Message

import numpy as np
import pytest

from pfdeepo_ros.link.health import Health, Level
from pfdeepo_ros.link.loop import ControlLoop
from pfdeepo_ros.link.wiring import NodeSettings

JOINT = {"n_states": 2, "n_inputs": 1, "initial_gain": [-20, -8]}
BASE = {"n_states": 2, "n_inputs": 2, "initial_gain": -1, "feedforward_gain": 1}
TWIST = ["/cmd:linear.x", "/cmd:angular.z"]


def array(*values):
    return Message(data=np.array(values, dtype=float))


def twist(v, w):
    return Message(linear=Message(x=v), angular=Message(z=w))


def joint(x, u):
    return x + 0.02 * np.array([x[1] + 0.01 * u[0], u[0]])


def base(x, u):
    return x + 0.2 * (u - x)


class Robot:
    def __init__(self, move, x=(0, 0), noise=1e-4, message=None, **values):
        self.message = message or (lambda x: array(*x))
        self.loop = ControlLoop(NodeSettings.pick({"seed": 0, **values}))
        self.health, self.move, self.x = Health(self.loop), move, np.array(x, dtype=float)
        self.now, self.noise, self.rng = 1000.0, noise, np.random.default_rng(0)
        self.loop.start(self.now)

    def run(self, seconds, reference=None, topic="~/setpoint"):
        """`reference(t)` is sent each period."""
        for k in range(round(50 * seconds)):
            self.now += 0.02
            if reference:
                self.loop.on_reference(topic, reference(k / 50), self.now)
            self.u = self.loop.on_message("state", self.message(self.x), self.now)
            self.loop.learn()
            self.x = self.move(self.x, self.u) + self.noise * self.rng.normal(size=len(self.x))
        return self

    def miss(self, seconds):
        """Let the states fail, and return the command in force in each period."""
        sent = []
        for _ in range(round(50 * seconds)):
            self.now += 0.02
            u = self.loop.on_timer(self.now)
            self.u = self.u if u is None else u
            self.x = self.move(self.x, self.u)
            sent.append(self.u)
        return sent

    @property
    def setpoint(self):
        return self.loop.controller.setpoint.tolist()

    def diagnose(self):
        return self.health.assess(self.health.snapshot())


@pytest.mark.parametrize(
    ("paths", "content"),
    [
        (
            ["position[b]", "velocity[b]"],
            Message(name=["a", "b"], position=[9.0, 1.0], velocity=[9.0, 2.0]),
        ),
        (["linear.x", "angular.z"], twist(1.0, 2.0)),
        (
            ["values[b]", "values_dot[b]"],
            Message(dof_names=["b", "a"], values=[1.0, 9.0], values_dot=[2.0, 9.0]),
        ),
        (
            ["reference.positions[b]", "reference.velocities[b]"],
            Message(joint_names=["b"], reference=Message(positions=[1.0], velocities=[2.0])),
        ),
    ],
)
def test_a_reference_is_read_from_any_message(paths, content):
    for fields, expected in ((paths, [1, 2]), ([paths[0], ""], [1, 0.5])):
        robot = Robot(joint, **JOINT, reference_fields=fields, setpoint=0.5)
        assert robot.run(0.02, lambda t, content=content: content, "reference").setpoint == expected


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (twist(0.1, math.nan), "/cmd:angular.z is NaN"),
        (twist(2.0, 0.0), "/cmd:linear.x is 2, beyond x_min and x_max"),
        (Message(), "/cmd:linear.x: there is no 'linear'"),
    ],
)
def test_a_bad_reference_is_named_and_the_last_good_one_stands_until_the_timeout(bad, words):
    robot = Robot(base, **BASE, reference_fields=TWIST, x_max=1, reference_timeout=0.5)
    robot.run(0.2, lambda t: twist(0.5, 0.2), "/cmd").run(0.2, lambda t: bad, "/cmd")
    level, text, _ = robot.diagnose()
    assert (level, robot.setpoint) == (Level.WARN, [0.5, 0.2])
    assert f"reference refused: {words}" in text
    assert robot.run(0.4, lambda t: bad, "/cmd").setpoint == [0, 0]


def test_the_nodes_own_command_is_no_reference():
    with pytest.raises(ValueError, match=r"reference_fields has /cmd:linear.x, where the node"):
        Robot(base, **BASE, command_fields=TWIST, reference_fields=TWIST)


@pytest.mark.parametrize("named", [True, False])
def test_a_base_whose_teleop_dies_comes_to_rest(named):
    robot = Robot(base, **BASE, reference_fields=TWIST * named, reference_timeout=0.3)
    make, topic = (twist, "/cmd") if named else (array, "~/setpoint")
    assert robot.run(2, lambda t: make(0.5, 0.2), topic).x == pytest.approx([0.5, 0.2], abs=0.01)
    assert robot.run(1).x == pytest.approx([0, 0], abs=0.01)


@pytest.mark.parametrize("named", [True, False])
def test_a_joint_whose_trajectory_dies_stays(named):
    fields = ["position[0]", "velocity[0]"] * named
    robot = Robot(joint, **JOINT, reference_fields=fields, reference_timeout=0.3)
    if named:
        robot.run(2, lambda t: Message(position=[t / 2], velocity=[0.5]), "reference")
    else:
        robot.run(2, lambda t: array(t / 2, 0.5))
    assert robot.run(3).setpoint == [0.99, 0]
    assert robot.x == pytest.approx([0.99, 0], abs=0.02)


@pytest.mark.parametrize(
    ("values", "rest"), [({}, 0.25), ({"position_states": [0]}, 1), ({"initial_d": 0.01}, 1)]
)
def test_a_lone_unnamed_state_stays_only_if_it_is_known_for_a_position(values, rest):
    values = {"n_states": 1, "n_inputs": 1, "initial_p": 1, "setpoint": 0.25, **values}
    robot = Robot(base, [0], **values, reference_timeout=0.1)
    assert robot.run(1, lambda t: array(1)).run(0.2).setpoint == [rest]


def test_a_reference_that_died_while_the_node_was_inactive_moves_nothing():
    robot = Robot(base, noise=0, **BASE, reference_timeout=0.5)
    robot.loop.on_reference("~/setpoint", array(1, 1), robot.now)
    robot.now += 60
    robot.loop.start(robot.now)
    assert robot.run(0.1).x.tolist() == [0, 0]


def test_a_setpoint_set_by_parameter_never_times_out():
    robot = Robot(base, **BASE, reference_timeout=0.1).run(0.1, lambda t: array(1, 1))
    robot.loop.update(setpoint=[0.5, 0.5])
    assert robot.run(1).setpoint == [0.5, 0.5]


def test_an_angles_reference_passes_pi_with_no_jolt():
    def turn(x, u):
        return (x + 0.02 * u + math.pi) % math.tau - math.pi

    values = {"state_fields": ["wrap(data[0])"], "initial_p": 5, "initial_d": 0.1, "setpoint": 2}
    robot, commands = Robot(turn, [2], 0, n_inputs=1, learning=False, **values), []
    for k in range(500):
        robot.run(0.02, lambda t, k=k: array(math.remainder(2 + k / 50, math.tau)))
        commands += list(robot.u)
    assert robot.setpoint == pytest.approx([11.98])
    assert commands[55:] == pytest.approx([1] * 445, abs=0.01)


def test_current_is_taken_at_each_activation_even_after_a_stream():
    robot = Robot(joint, [1.2, 0], 0, **JOINT, setpoint="current")
    assert robot.run(1).x.tolist() == [1.2, 0]
    assert robot.run(0.1, lambda t: array(1, 0)).setpoint == [1, 0]
    robot.loop.stop()
    robot.x = np.array([-0.7, 0])
    robot.loop.start(robot.now)
    assert robot.run(1).x.tolist() == [-0.7, 0]


def test_a_reference_that_comes_before_the_first_state_leaves_the_other_states_current():
    fields = ["", "data[0]"]
    robot = Robot(joint, [1.2, 0], **JOINT, setpoint="current", reference_fields=fields)
    assert robot.run(0.02, lambda t: array(0.3), "reference").setpoint == [1.2, 0.3]


def test_steady_is_not_sent_until_a_state_tells_where_the_robot_is():
    values = {"setpoint": "current", "safe_command": "steady"}
    robot = Robot(base, [1.2, -1], 0, **BASE, **values)
    for x in ([1.2, -1], [0.3, 0.4]):
        robot.loop.start(robot.now)
        assert robot.loop.on_timer(robot.now + 1) is None
        level, text, _ = robot.diagnose()
        assert (level, text) == (Level.ERROR, "no valid state for 0.25 s: nothing arrives on state")
        robot.x, robot.now = np.array(x), robot.now + 1
        assert robot.run(0.1).loop.on_timer(robot.now + 1).tolist() == x


def test_a_state_that_cannot_reach_its_setpoint_is_named():
    values = {"n_states": 2, "n_inputs": 1, "q": [100, 1], "excitation_std": 0.3}
    robot = Robot(lambda x, u: [0.8, 0.4] * x + [0.2, 0.1] * u, noise=1e-3, **values).run(5)
    assert robot.diagnose()[0] is Level.OK
    robot.loop.update(setpoint=[0, 0.5])
    level, text, _ = robot.run(5).diagnose()
    assert level is Level.WARN
    assert "state:data[1] rests -0.49" in text


def test_the_margins_are_those_of_the_true_loop_in_seconds_and_degrees():
    values = {"n_states": 1, "n_inputs": 1, "initial_gain": -0.2, "excitation_std": 1}
    robot = Robot(lambda x, u: x + u, [0], **values).run(4)
    values, k = robot.diagnose()[2], -robot.loop.controller.gain[0, 0]
    crossover = 2 * math.asin(k / 2)  # of k / (z − 1)
    lag = (math.pi - crossover) / 2
    found = [float(values[f"{name}_margin"]) for name in ("gain", "phase", "delay")]
    assert found == pytest.approx([2 / k, math.degrees(lag), 0.02 * lag / crossover], rel=0.01)


NAMED = ["position[0]", "velocity[0]"]
HOLDING = {"setpoint": "current", "safe_command": "steady", "learning": False}


def named(x):
    return Message(position=[x[0]], velocity=[x[1]])


def loaded(x, u):
    return joint(x, u - 5)


def test_current_takes_rates_as_zero():
    robot = Robot(joint, [1.2, 3], 0, named, **JOINT, **HOLDING, state_fields=NAMED)
    assert robot.run(5).setpoint == [1.2, 0]
    assert robot.x == pytest.approx([1.2, 0], abs=1e-3)


def test_a_takeover_starts_from_the_command_that_held_the_robot():
    robot = Robot(loaded, [1.2, 0], 0, **JOINT, **HOLDING)
    robot.loop.stand_by()
    assert robot.loop.on_message("state", array(0.3, 0), robot.now) is None
    assert robot.loop.has_states
    assert robot.loop.on_timer(robot.now + 1) is None
    assert not robot.loop.has_states
    robot.loop.start(robot.now, np.array([5.0]))
    robot.loop.engaged = True
    assert robot.run(1).x == pytest.approx([1.2, 0])


@pytest.mark.parametrize("trigger", ["timer", "state"])
@pytest.mark.parametrize(("gap", "kept"), [(0.4, True), (3, False)])
def test_a_gap_brings_the_holding_command_and_a_short_one_keeps_the_setpoint(gap, kept, trigger):
    robot = Robot(
        loaded, [1.2, 0], 0, named, **JOINT, **HOLDING, state_fields=NAMED, trigger=trigger
    )
    robot.loop.start(robot.now, np.array([5.0]))
    robot.run(0.2).run(0.1, lambda t: array(1.5, 0))
    assert robot.u > 6
    sent = robot.miss(gap)
    assert np.array(sent[4:]) == pytest.approx(5)
    position, speed = robot.x
    assert speed > 0.2
    assert robot.run(0.02).setpoint == [1.5 if kept else position, 0]


@pytest.mark.parametrize("gap", [0.7, 3])
@pytest.mark.parametrize("odometry", [True, False])
def test_a_base_that_loses_odometry_and_teleop_at_once_comes_to_rest(odometry, gap):
    def coasting(x, u):
        return x + 0.01 * (u - x)

    values = {"state_fields": ["linear.x", "angular.z"] * odometry, "reference_timeout": 0.5}
    wrap = (lambda x: twist(*x)) if odometry else None
    robot = Robot(coasting, [0, 0], 0, wrap, **BASE, **HOLDING, **values)
    robot.run(5, lambda t: array(0.5, 0.2)).miss(gap)
    assert robot.x[0] > 0.1
    assert robot.run(8).x == pytest.approx([0, 0], abs=0.01)


def test_a_joint_that_starts_outside_the_fence_stays_and_is_named():
    values = {"state_fields": NAMED, "x_min": [0.15, -3], "x_max": [2.85, 3]}
    robot = Robot(joint, [0, 0], 0, named, **JOINT, **HOLDING, **values).run(5)
    level, text, _ = robot.diagnose()
    assert (level, robot.x.tolist()) == (Level.WARN, [0, 0])
    assert "position[0] is at 0, outside its fence [0.15, 2.85]: the robot is held there" in text


def test_no_position_command_pulls_a_joint_that_starts_beyond_its_limits():
    limits = {"x_min": 0.15, "x_max": 2.85, "u_min": 0.15, "u_max": 2.85}
    robot = Robot(base, [0, 1], 0, **BASE, **HOLDING, **limits)
    for x in (0, 1):  # it must not snatch a joint that the user is moving inside
        assert robot.loop.on_message("state", array(x, 1), robot.now + x) is None
        assert robot.loop.on_timer(robot.now + x + 0.1) is None
    assert "state:data[0] is at 0, outside its fence" in robot.diagnose()[1]
    assert robot.loop.stop() is None
    robot.loop.resume()
    assert robot.loop.on_message("state", array(2, 1), robot.now + 1.2).tolist() == [2, 1]
