"""What ROS's own tools expect of a node, with rclpy as the judge."""

import os
import random
import socket
import sys
import time

import pytest
import rclpy
from geometry_msgs.msg import TwistStamped
from probe import ERROR, PATIENCE, vector
from rcl_interfaces.msg import ParameterType
from rcl_interfaces.srv import DescribeParameters, GetParameters
from rclpy.clock import ClockType
from rclpy.parameter import Parameter
from rclpy.qos import ReliabilityPolicy
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from pfdeepo_ros.data import parameters
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.nodes import processes
from pfdeepo_ros.nodes.controller import ControllerNode
from pfdeepo_ros.nodes.dds import simulation_profile
from pfdeepo_ros.nodes.parameters import Parameters
from pfdeepo_ros.scenario import Scenario

FIXED = {"n_states": 2, "n_inputs": 1, "initial_gain": [2, 3], "safe_command": -7, "rate": 100}


@pytest.fixture
def make(ros):
    """Make a node in this process, from command-line arguments and values."""
    nodes = []

    def make(kind, *arguments, **values):
        given = [Parameter(name, value=value) for name, value in values.items()]
        options = {"cli_args": ["--ros-args", *arguments], "parameter_overrides": given}
        nodes.append(kind(context=ros.node.context, **options))
        return nodes[-1]

    yield make
    for node in nodes:
        getattr(node, "finish", bool)()
        node.destroy_node()


def bare(**options):
    return rclpy.create_node(
        "pfdeepo", start_parameter_services=False, enable_rosout=False, **options
    )


def test_our_reader_gives_a_node_what_rclpy_gives_it(ros, tmp_path):
    rng, names, hits = random.Random(0), ["robot1", "robot10", "arm", "pfdeepo"], 0
    for trial in range(150):
        headings = [
            [*rng.choices([*names, "*", "**", "**"], k=rng.randrange(3)), last]
            for last in rng.choices(["pfdeepo", "pfdeepo", "plant", "*", "**"], k=5)
        ]
        text = ""
        for i, parts in enumerate(rng.choices(headings, k=8)):  # so some come twice
            heading = rng.choice(["/", ""] if parts[0] in names else ["/"]) + "/".join(parts)
            body = f"ros__parameters: {{p{rng.randrange(3)}: {i}, g: {{s{i}: {i}}}}}"
            if len(parts) > 1 and parts[-1] in names and rng.random() < 0.3:
                heading, body = heading.rpartition("/")[0], f"{parts[-1]}: {{{body}}}"
            text += f"{heading}:\n  {body}\n"
        (path := tmp_path / f"{trial}.yaml").write_text(text)
        namespace = "/" + "/".join(rng.choices(names, k=rng.randrange(3)))
        node = bare(
            namespace=namespace,
            context=ros.node.context,
            cli_args=["--ros-args", "--params-file", str(path)],
            automatically_declare_parameters_from_overrides=True,
        )
        theirs = {n: p.value for n, p in node.get_parameters_by_prefix("").items() if n[0] in "pg"}
        node.destroy_node()
        if theirs:
            hits += 1
            assert parameters.read(path, ("pfdeepo",), namespace)["pfdeepo"] == theirs, text
        else:
            with pytest.raises(ValueError, match="no parameters"):
                parameters.read(path, ("pfdeepo",), namespace)
    assert 30 < hits < 140


@pytest.mark.parametrize("step", [-8, 8])
def test_a_step_of_the_wall_clock_neither_delays_nor_hastens_the_timeout(
    ros, make, monkeypatch, step
):
    node = make(ControllerNode, **FIXED, state_timeout=4)
    assert {timer.clock.clock_type for timer in node.timers} == {ClockType.STEADY_TIME}
    wall, steady = time.time, time.monotonic
    node._on_message("state", vector([1, 1]))
    monkeypatch.setattr(time, "time", lambda: wall() + step)
    node._on_timer()
    assert not node._loop.fault
    monkeypatch.setattr(time, "monotonic", lambda: steady() + 4)
    node.catch_up()  # as the runner does, for a timer that sleeps through the step
    assert node._loop.mode == "safe"


@pytest.mark.parametrize(("timeout", "setpoint"), [(0, [2, 3]), (60, [0.5, 0])])
def test_a_reference_that_can_time_out_does_not_outlive_a_cleanup(make, timeout, setpoint):
    node = make(ControllerNode, **FIXED, position_states=[0], reference_timeout=timeout)
    node._on_message("state", vector([0, 0]))
    node._on_reference("~/setpoint", vector([0.5, 1]))
    node.trigger_deactivate()
    node.trigger_cleanup()
    assert list(node.get_parameter("setpoint").value) == [0.5, 0 if timeout else 1]
    node._on_reference("~/setpoint", vector([2, 3]))
    node.trigger_configure()
    assert node._loop.controller.setpoint.tolist() == setpoint


def test_each_slider_holds_its_value_and_no_legal_value_is_refused(make):
    node = make(bare, n_states=2, n_inputs=1, gamma=1, history=2)
    tuning = Parameters(node, NodeSettings)

    def change(name, value):
        assert node.set_parameters([Parameter(name, value=value)])[0].successful
        return node.get_parameter(name).value

    sliders = {}
    for about in node.describe_parameters(list(NodeSettings.fields())):
        for ends in (*about.floating_point_range, *about.integer_range):
            value = node.get_parameter(about.name).value
            assert ends.from_value <= value <= ends.to_value <= 1e9
            assert type(value) is type(ends.from_value)
            sliders[about.name] = ends.from_value, ends.to_value
    assert (sliders["gamma"], sliders["v_min"], sliders["history"]) == ((0, 10), (0, 1), (0, 12))
    for name in ("gamma", "delta", "eta", "beta", "v_max", "forgetting", "excitation_std", "r"):
        assert [change(name, end) for end in sliders[name]] == list(sliders[name])

    for name, given, stored in (
        ("gamma", 2, 2.0),
        ("gamma", "1e-3", 1e-3),
        ("gamma", "auto", "auto"),
        ("gamma", 1e6, 1e6),
        ("beta", 1e-9, 1e-9),
        ("eta", "none", 0.2),
        ("delay", 1.0, 1),
        ("history", "auto", "auto"),
        ("disk_margin", 1, 1.0),
        ("setpoint", "current", "current"),
        ("safe_command", "steady", "steady"),
        ("q", "[1, 0.5]", [1.0, 0.5]),
        ("seed", "none", "none"),
    ):
        assert repr(change(name, given)) == repr(stored)
    assert (
        tuning.settings.gamma
        == 1e6
        <= node.describe_parameter("gamma").floating_point_range[0].to_value
    )


def test_a_domain_is_not_private_while_any_node_is_left_in_it(monkeypatch):
    with socket.socket(type=socket.SOCK_DGRAM) as second_participant:
        with processes.private_domain() as domain:
            second_participant.bind(("127.0.0.1", 7412 + 250 * domain))
        monkeypatch.setattr(processes, "_DOMAINS", [domain])
        with pytest.raises(ValueError, match="in use"), processes.private_domain():
            pass


def test_a_simulated_node_announces_itself_often_unless_the_user_has_a_profile(tmp_path):
    assert not simulation_profile({"FASTDDS_DEFAULT_PROFILES_FILE": "mine.xml"})
    if "fastrtps" not in rclpy.get_rmw_implementation_identifier():
        pytest.skip("the middleware is not Fast DDS")
    if os.environ.get("ROS_DISTRO") == "humble":
        pytest.skip("Humble announces by multicast")
    with (
        processes.private_domain() as domain,
        socket.socket(type=socket.SOCK_DGRAM) as newcomer,
        (log := tmp_path / "plant.log").open("w") as output,
    ):
        newcomer.bind(("127.0.0.1", 7412 + 250 * domain))
        newcomer.settimeout(PATIENCE)
        options = {"env": os.environ | simulation_profile({}), "stderr": output, "stdout": output}
        with processes.running_node("plant", Scenario.load("default").for_ros("plant"), **options):
            assert newcomer.recv(4) == b"RTPS"
            start = time.monotonic()
            for _ in range(30):  # over a minute's worth by default
                newcomer.recv(4)
                assert time.monotonic() - start < 30
    assert not log.read_text()


def test_a_file_for_another_namespace_is_named(make, tmp_path, monkeypatch):
    (path := tmp_path / "dump.yaml").write_text("/right/pfdeepo:\n  ros__parameters: {n_states: 1}")
    monkeypatch.setattr(sys, "argv", ["node", "--ros-args", "--params-file", str(path)])
    with pytest.raises(ValueError, match=r"dump.yaml: the section /right/pfdeepo lies in another"):
        Parameters(make(bare, *sys.argv[2:]), NodeSettings)


def test_cleanup_and_configure_take_up_any_setting_among_strangers_parameters(ros, tmp_path):
    (shared := tmp_path / "all.yaml").write_text("/**:\n  ros__parameters: {robot_name: r2}")
    ros.repeat("/state", Float64MultiArray, lambda: vector([1, 1]))
    arguments = "--params-file", str(shared), "-p", "wheel_radius:=0.1", "-r", "__node:=pfdeepo"
    process = ros.start("pfdeepo", *arguments, **FIXED)
    ros.expect([5])
    assert "robot_name, wheel_radius" in ros.log(process)

    def describe(name):
        service = "/pfdeepo/describe_parameters"
        return ros.call(service, DescribeParameters, names=[name]).descriptors[0]

    assert ros.set(gamma=2, u_max=1.5).successful
    assert not ros.set(gamma=True).successful
    assert describe("gamma").type == ParameterType.PARAMETER_DOUBLE
    assert "after cleanup" in ros.set(rate=10).reason
    assert ros.transition("deactivate")
    assert ros.transition("cleanup")
    assert (describe("rate").read_only, describe("autostart").read_only) == (False, True)
    assert "1×2" in ros.set(initial_gain=[1, 2, 3]).reason
    assert ros.set(rate=10, initial_gain=[1, 1]).successful
    names = ["rate", "state_timeout", "gamma"]
    reply = ros.call("/pfdeepo/get_parameters", GetParameters, names=names)
    assert [value.double_value for value in reply.values] == [10, 0.3, 2]
    assert ros.transition("configure")
    assert ros.transition("activate")
    ros.expect([1.5])
    assert ros.status(lambda values: values["loop_rate"] == "10")
    assert ros.gain().tolist() == [[1, 1]]


def test_a_dead_loop_is_named_under_a_long_timeout_and_qos_overrides_hold(ros):
    ros.repeat("/j", JointState, lambda: JointState(name=["cart"], position=[1.0]))
    ros.listen("/cmd_vel", TwistStamped)
    ros.node.create_publisher(JointState, "/pfdeepo/setpoint", 1)
    overrides = {
        "qos_overrides./j.subscription.reliability": "reliable",
        "qos_overrides./cmd_vel.publisher.reliability": "best_effort",
        "qos_overrides./cmd_vell.publisher.depth": 1,
    }
    process = ros.start(
        "pfdeepo",
        state_fields=["/j:position[kart]"],
        command_fields=["/cmd_vel:linear.x"],
        command_type="geometry_msgs/Twist",
        state_timeout=3600,
        **overrides,
    )
    assert ros.status(level=ERROR, words="'kart' is missing")["mode"] == "waiting"
    assert ros.status(words="type geometry_msgs/msg/TwistStamped, not geometry_msgs/msg/Twist;")
    assert ros.status(words="/pfdeepo/setpoint has the type sensor_msgs/msg/JointState, not")
    for ends_on, topic, reliability in (
        (ros.node.get_subscriptions_info_by_topic, "/j", ReliabilityPolicy.RELIABLE),
        (ros.node.get_publishers_info_by_topic, "/cmd_vel", ReliabilityPolicy.BEST_EFFORT),
        (ros.node.get_publishers_info_by_topic, "/diagnostics", ReliabilityPolicy.RELIABLE),
    ):
        (end,) = ros.wait(lambda ends_on=ends_on, topic=topic: ends_on(topic))
        assert end.qos_profile.reliability == reliability
    assert ros.log(process).count("is ignored") == 1
    assert "cmd_vell.publisher.depth is ignored" in ros.log(process)
