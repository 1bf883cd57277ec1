"""Taking a robot over and handing it back, against a table of controllers. No ROS."""

import math
from dataclasses import replace
from types import SimpleNamespace as Message

import pytest

from pfdeepo_ros.data.robot.route import choose_route
from pfdeepo_ros.link.controllers import Loaded
from pfdeepo_ros.link.handover import Handover
from pfdeepo_ros.link.wiring import NodeSettings

EFFORTS, POSITIONS = ("a/effort", "b/effort"), ("a/position", "b/position")
FORWARD = "forward_command_controller/ForwardCommandController"
TRAJECTORY = "joint_trajectory_controller/JointTrajectoryController"
CONTROLLERS = [
    Loaded("pid", "pid_controller/PidController", "", EFFORTS, (*POSITIONS, "a/velocity")),
    Loaded("effort", FORWARD, "", EFFORTS),
    Loaded("servo", "position_controllers/JointGroupPositionController", "", POSITIONS),
    Loaded("moves", TRAJECTORY, "", EFFORTS),
    Loaded("chained", TRAJECTORY, "", ("pid/a/position", "pid/b/position")),
    Loaded("broadcaster", "joint_state_broadcaster/JointStateBroadcaster", ""),
]
ON_EFFORT = ["/effort/commands:data[0]", "/effort/commands:data[1]"]
ON_PID = ["/pid/reference:values[a]", "/pid/reference:values[b]"]


class Table:
    """A `Manager` whose joints stand at 1 and 2, held by efforts of 7 and 3."""

    def __init__(self, *active):
        self.active, self.loaded = set(active), list(CONTROLLERS)
        self.positions, self.references, self.refuses, self.silent = [1.0, 2.0], [], False, False

    def is_heard(self, topic):
        return True

    def controllers(self):
        if self.silent:
            raise ValueError("no answer")
        state = {True: "active", False: "inactive"}
        return {c.name: replace(c, state=state[c.name in self.active]) for c in self.loaded}

    def switch(self, activate, deactivate):
        if self.refuses:
            return "an interface is taken"
        self.active = self.active - set(deactivate) | set(activate)
        return ""

    def connect(self, controller):
        assert controller.name == "pid"

    def states(self, controller, seconds):
        assert controller.name in self.active
        return [
            Message(
                dof_states=[
                    Message(reference=x + 0.25, feedback=x, error=0.25, output=u + noise)
                    for x, u in zip(self.positions, (7, 3), strict=True)
                ],
                output=Message(positions=[1.5, 2.5], velocities=[], effort=[6.0, 2.0]),
            )
            for noise in (-1, 1)
        ]

    def refer(self, controller, values):
        self.references.append([None if math.isnan(value) else value for value in values])


def started(table, paths, fallback="", ready=True, **more):
    s = NodeSettings(1, len(paths), command_fields=paths, fallback_controller=fallback, **more)
    handover = Handover(table, {f.topic: f.topic for f in s.command_paths}, s)
    handover.ready = ready
    handover.request()
    handover.step()
    return handover


def test_a_pid_controller_is_commanded_from_the_reference_that_it_has():
    handover = started(table := Table("pid"), ON_PID)
    assert (handover.grant.command.tolist(), handover.obeyed) == ([1.25, 2.25], True)
    handover.give_back("deactivated")
    handover.ready = False
    handover.step()
    assert (handover.grant, table.active, table.references) == (None, {"pid"}, [])


@pytest.mark.parametrize(
    ("paths", "before", "during", "held", "references"),
    [
        (ON_EFFORT, {"pid"}, {"effort"}, [7, 3], [[0.75, 0.25]]),
        (ON_EFFORT, {"moves"}, {"effort"}, [6, 2], []),
        (ON_PID, {"chained", "pid"}, {"pid"}, [1.5, 2.5], [[None, None]]),
    ],
)
def test_the_way_there_and_back(paths, before, during, held, references):
    table, fallback = Table(*before), min(before)
    handover = started(table, paths, fallback, ready=False)
    assert (handover.grant, table.active) == (None, before)
    handover.ready = True
    handover.step()
    assert handover.grant.command.tolist() == held
    assert (table.active, handover.obeyed, handover.problem) == (during, True, "")

    table.positions = [0.5, 0.0]
    handover.give_back("a runaway")
    for _ in range(2):
        handover.step()
        assert (handover.grant, table.active, table.references) == (None, before, references)
        assert f"{fallback} has the robot until ~/resume" in handover.problem
        assert "a runaway" in handover.problem
    handover.request()
    handover.step()
    assert table.active == during


def test_an_inactive_controller_is_named_and_then_starts_from_what_held_the_robot():
    handover = started(table := Table("moves"), ON_EFFORT)
    assert handover.grant is None
    assert "effort is inactive, and moves has the robot" in handover.problem
    assert "--activate effort --deactivate moves" in handover.problem
    table.active = {"effort"}
    handover.note(Message(name=["a", "b"], effort=[0.0, 0.0]))  # as `moves` leaves them
    handover.step()
    assert (handover.grant.command.tolist(), handover.problem) == ([6, 2], "")


@pytest.mark.parametrize(
    ("told", "efforts", "held"),
    [
        ({}, [4.0, 5.0], None),  # they may include gravity, or be currents
        ({"start_from_effort": True}, [4.0, 5.0], [5, 4]),
        ({"start_from_effort": True}, [4.0, math.nan], None),
    ],
)
def test_measured_efforts_count_as_commands_only_on_the_users_word(told, efforts, held):
    handover = started(Table("effort"), ON_EFFORT, ready=False, **told)
    handover.note(Message(name=["b", "a"], effort=efforts))
    handover.ready = True
    handover.step()
    assert held == (None if handover.grant.command is None else handover.grant.command.tolist())


@pytest.mark.parametrize("switched", [{"pid"}, {"moves"}, set()])
def test_the_users_own_switch_stands(switched):
    handover = started(table := Table("pid"), ON_EFFORT, "pid")
    handover.request()
    handover.step()
    table.active = switched
    handover.step()
    handover.step()
    assert (handover.grant, table.active) == (None, switched)


@pytest.mark.parametrize(
    ("paths", "holders"), [(ON_EFFORT, {"moves"}), (ON_PID, {"chained", "pid"})]
)
def test_nothing_starts_a_stopped_robot_but_whoever_stopped_it(paths, holders):
    handover = started(table := Table(*holders), paths, min(holders))
    grant, stopped, table.active = handover.grant, table.active, set()
    for event in (lambda: handover.give_back("a timeout"), handover.request):
        event()
        handover.step()
        assert (handover.grant, table.active) == (None, set())
        assert "does not start a stopped robot" in handover.problem
    table.active = stopped
    handover.step()
    assert handover.grant not in (None, grant)


def test_the_printed_commands_reach_a_manager_in_a_namespace():
    paths = [f"/left/arm{path}" for path in ON_EFFORT]
    for fallback in ("", "absent"):
        problem = started(Table("pid"), paths, fallback).problem
        assert problem.endswith(" -c /left/arm/controller_manager`")


def test_no_reference_is_left_in_a_pid_controller_that_was_stopped():
    handover = started(table := Table("pid"), ON_PID)
    table.active = {"servo"}
    handover.step()
    assert (handover.grant, table.references) == (None, [[None, None]])


def test_a_refused_takeover_leaves_the_robot_where_it_was():
    table = Table("pid")
    table.refuses = True
    handover = started(table, ON_EFFORT, "pid")
    assert "refused to switch to effort (an interface is taken)" in handover.problem
    table.refuses = False
    handover.step()
    assert (handover.grant, table.active) == (None, {"pid"})


@pytest.mark.parametrize("trouble", ["refuses", "silent"])
def test_the_node_keeps_the_robot_until_it_can_be_handed_back(trouble):
    handover = started(table := Table("pid"), ON_EFFORT, "pid")
    grant = handover.grant
    setattr(table, trouble, True)
    handover.give_back("a timeout")
    handover.step()
    assert (handover.grant, bool(handover.problem)) == (grant, True)
    setattr(table, trouble, False)
    handover.step()
    assert (handover.grant, table.active) == (None, {"pid"})


@pytest.mark.parametrize(
    ("paths", "fallback", "words"),
    [
        (ON_EFFORT[:1], "pid", "effort takes a command for each of a, b"),
        (ON_PID[::-1], "", "pid takes a command for each of a, b, in this order"),
        (ON_EFFORT, "pdi", "pdi is not loaded"),
        (ON_PID, "pid", "which the node commands"),
        (ON_EFFORT, "moves", "pid has the robot"),
    ],
)
def test_what_cannot_work_is_named_and_nothing_is_switched(paths, fallback, words):
    handover = started(table := Table("pid"), paths, fallback)
    assert words in handover.problem
    assert (handover.grant, table.active) == (None, {"pid"})


def test_a_topic_that_is_no_controllers_is_commanded_as_ever():
    assert started(Table("pid"), ["/robot/command:data[0]"]).obeyed


def test_a_fallback_is_a_plain_name():
    with pytest.raises(ValueError, match="fallback_controller must be a controller's name"):
        NodeSettings(1, 1, fallback_controller="/arm/pid")


@pytest.mark.parametrize(
    ("active", "commanded", "topic", "interface", "fallback"),
    [
        (["pid"], None, "pid/reference", "position", None),
        (["servo"], None, "servo/commands", "position", None),
        (["pid"], "effort", "effort/commands", "effort", "pid"),
        (["moves"], None, "effort/commands", "effort", "moves"),
        (["chained", "pid"], None, "pid/reference", "position", "chained"),
        (["pid", "chained"], None, "pid/reference", "position", "chained"),
    ],
)
def test_init_goes_through_a_controller_or_past_it(active, commanded, topic, interface, fallback):
    route = choose_route(Table(*active).controllers(), active[0], commanded)
    assert (route.topic, route.interface) == (topic, interface)
    assert (route.fallback and route.fallback.name) == fallback


@pytest.mark.parametrize(
    ("name", "commanded", "words"),
    [
        ("pdi", None, "pdi is not loaded.*choose from pid, servo"),
        ("broadcaster", None, "broadcaster is a joint_state_broadcaster"),
        ("pid", "moves", "moves does not take one command per joint"),
        ("moves", None, r'(?s)spawner forward.*joints: \["a", "b"\].*interface_name: effort'),
        ("pid", "one", "must have the same joints"),
    ],
)
def test_init_names_a_controller_that_will_not_do(name, commanded, words):
    table = Table("pid")
    table.loaded[1:2] = []
    table.loaded.append(Loaded("one", FORWARD, "", EFFORTS[:1]))
    with pytest.raises(ValueError, match=words):
        choose_route(table.controllers(), name, commanded)
