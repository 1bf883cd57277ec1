"""The controller's parameters, lifecycle and shutdown, with the test as its robot."""

import re
import signal
from itertools import pairwise

import pytest
from lifecycle_msgs.srv import GetState
from probe import ERROR, WARN, vector
from rcl_interfaces.srv import DescribeParameters, GetParameters
from rclpy.qos import qos_profile_sensor_data
from std_msgs.msg import Float64MultiArray

FIXED = {"n_states": 2, "n_inputs": 1, "initial_gain": [2, 3], "safe_command": -7, "rate": 100}


@pytest.fixture
def robot(ros):
    """The state that a best-effort publisher keeps sending; None stops it."""
    now = {"x": [1, 1]}
    ros.listen("/command")
    make = lambda: None if now["x"] is None else vector(now["x"])  # noqa: E731
    ros.repeat("/state", Float64MultiArray, make, qos=qos_profile_sensor_data)
    return now


def get(ros, name):
    return ros.call("/pfdeepo/get_parameters", GetParameters, names=[name]).values[0]


def test_live_changes_act_and_bad_ones_change_nothing(ros, robot):
    process = ros.start("pfdeepo", **FIXED)
    ros.expect([5])
    result = ros.set(gamma=2, q="[1, 0.5]", eta="1e-1", v_min=0.9, delta=1)
    assert result.successful
    assert re.match(r"gamma is 2: while the error norm \(now 1.4\) .*; delta is 1: ", result.reason)
    ros.wait(lambda: result.reason in ros.log(process) and ros.modes()[-1:] == ["hold"])
    result = ros.set(u_max=4)
    assert (result.successful, result.reason) == (True, "")
    ros.expect([4])
    for values, words in (
        ({"u_max": 3, "gamma": -1}, "gamma must be at least 0"),
        ({"u_max": 3, "u_min": 3.5}, "above u_min"),
        ({"u_max": 3, "q": [1.0, 2.0, 3.0]}, "2×2"),
        ({"u_max": 3, "rate": 10.0}, "read-only"),
        ({"u_max": None}, "cannot be deleted"),
    ):
        result = ros.set(**values)
        assert not result.successful
        assert words in result.reason
    assert get(ros, "u_max").integer_value == 4
    assert {m.data[0] for m in ros.more("/command", 5)} <= {4, -7}
    assert ros.set(u_max="none").successful
    ros.expect([5])

    names = ["gamma", "n_states"]
    live, fixed = ros.call(
        "/pfdeepo/describe_parameters", DescribeParameters, names=names
    ).descriptors
    assert (live.read_only, fixed.read_only, live.description[0]) == (False, True, "γ")


def test_the_setpoint_comes_by_parameter_or_by_topic(ros, robot):
    process = ros.start("pfdeepo", **FIXED)
    assert ros.set(setpoint=[1, 0]).successful
    ros.expect([3])
    wanted = [0.0, 1.0, 5.0]
    ros.repeat("/pfdeepo/setpoint", Float64MultiArray, lambda: vector(wanted), rate=20)
    ros.wait(lambda: "setpoint must be one number or a list of 2" in ros.log(process))
    wanted.pop()
    ros.expect([2])
    assert list(get(ros, "setpoint").double_array_value) == [0, 1]


@pytest.mark.parametrize("trigger", ["timer", "state"])
def test_each_bad_state_brings_the_safe_command_until_good_ones_return(ros, robot, trigger):
    process = ros.start("pfdeepo", **FIXED, trigger=trigger, u_min=-6, u_max=6)
    for bad, cause in (
        (None, "nothing arrives on state"),
        ([float("nan"), 1], "data[0] is NaN"),
        ([1, float("inf")], "data[1] is inf"),
        ([1e308, 1e308], "not a finite, usable number"),
        ([1, 1, 1], "wrong length: state has 3 values, not 2"),
        ([], "wrong length"),
    ):
        ros.expect([5])
        robot["x"] = bad
        ros.status(lambda values: values["mode"] == "safe", ERROR, cause)
        ros.expect([-6])
        robot["x"] = [1, 1]
    ros.status(lambda values: values["mode"] != "safe", WARN)
    robot["x"] = None
    ros.wait(lambda: "ERROR" in ros.log(process))
    assert {m.data[0] for m in ros.heard["/command"]} == {5, -6}
    stamps = [
        float(line.split("[")[2][:-2]) for line in ros.log(process).splitlines() if "ERROR" in line
    ]
    assert all(b - a > 4.9 for a, b in pairwise(stamps))


def test_a_state_out_of_bounds_stops_the_excitation(ros, robot):
    ros.start("pfdeepo", **FIXED, excitation_std=1, excitation_limit=10**6, x_max=2)
    ros.wait(lambda: "excite" in ros.modes())
    robot["x"] = [3, 1]
    ros.expect([9])
    robot["x"] = [1, 1]
    ros.expect([5])
    assert ros.status(words="the state left")["mode"] in ("hold", "safe")


def test_the_lifecycle(ros, robot):
    process = ros.start("pfdeepo", **FIXED, autostart=False, state_timeout=0)
    commands = ros.heard["/command"]
    assert ros.call("/pfdeepo/get_state", GetState).current_state.label == "unconfigured"
    assert not ros.transition("activate")
    assert not ros.call("/pfdeepo/reset").success
    for _ in range(2):
        count = len(commands)
        assert ros.transition("configure")
        for _ in range(2):
            ros.status(level=WARN, words="inactive")
        assert len(commands) == count
        assert ros.transition("activate")
        ros.expect([5])
        assert ros.transition("deactivate")
        ros.expect([-7])
        ros.status(words="inactive")
        ros.wait(lambda: ros.modes()[-1:] == ["safe"])
        ros.wait(lambda: [m.data[0] for m in commands[-10:]] == [-7] * 10)
        assert ros.transition("cleanup")
    assert ros.transition("configure")
    assert ros.transition("activate")
    ros.expect([5])
    assert ros.transition("active_shutdown")
    ros.expect([-7])
    process.terminate()
    assert ros.exit_code(process) == 0


@pytest.mark.parametrize("events_executor", [True, False])
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_signals_end_in_the_safe_command_and_exit_code_0(
    ros, robot, stop, events_executor, dds_profile, monkeypatch
):
    if stop == signal.SIGINT and events_executor:  # once with the middleware's own timing
        monkeypatch.delenv(dds_profile, raising=False)
    process = ros.start("pfdeepo", **FIXED, state_timeout=600, events_executor=events_executor)
    ros.expect([5])
    # More and more of them, all the way through the shutdown.
    ros.wait(lambda: process.send_signal(stop) or process.poll() is not None)
    assert process.returncode == 0
    ros.wait(lambda: [m.data[0] for m in ros.heard["/command"][-10:]] == [-7] * 10)


def test_a_node_that_was_suspended_goes_on(ros, robot):
    process = ros.start("pfdeepo", **FIXED)
    ros.expect([5])
    ros.listen("/state", qos=qos_profile_sensor_data)
    process.send_signal(signal.SIGSTOP)
    ros.more("/state", 50)
    process.send_signal(signal.SIGCONT)
    ros.more("/state", 50)
    robot["x"] = [1, 2]
    ros.wait(lambda: process.poll() is not None or ros.heard["/command"][-1].data[0] == 8)
    assert process.poll() is None


@pytest.mark.parametrize(
    ("node", "values", "words"),
    [
        ("pfdeepo", {**FIXED, "gama": 1}, "unknown parameter 'gama'; did you mean 'gamma'?"),
        ("pfdeepo", {**FIXED, "robot_name": "r2"}, "unknown parameter 'robot_name'"),
        (
            "pfdeepo",
            {**FIXED, "qos_overrides./state.subscription.reliability": "sure"},
            "subscription.reliability: must be system_default or reliable or best_effort",
        ),
        ("pfdeepo", {**FIXED, "q": [1, 2, 3]}, "q must be 2×2"),
        ("pfdeepo", {"n_inputs": 1}, "n_states is required"),
        ("pfdeepo", {**FIXED, "q": [1, 0.5]}, "mixed list in quotes"),
        ("pfdeepo", {**FIXED, "checkpoint": __file__}, "test_ros_node.py is corrupt"),
        ("pfdeepo", {**FIXED, "initial_data": "nothing.csv"}, "nothing.csv does not exist"),
        (
            "pfdeepo",
            {**FIXED, "command_fields": ["linear.w"], "command_type": "geometry_msgs/Twist"},
            "no 'w' in Vector3, which has x, y, z",
        ),
        ("plant", {"n_states": 1, "n_inputs": 1, "a": 1, "b": [1, 2]}, "b must be 1×1"),
    ],
)
def test_a_bad_start_is_one_clear_line(ros, node, values, words):
    process = ros.start(node, **values)
    assert ros.exit_code(process) == 2
    lines = ros.log(process).strip().splitlines()
    assert words in lines[-1]
    assert len(lines) == 1 or "mixed" in words  # rcl prints its own complaint too
