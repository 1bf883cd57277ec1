"""`pfdeepo init` on a running robot, which the test's node plays."""

import itertools
import math
import shlex
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import rclpy
from probe import LATCHED
from rcl_interfaces.srv import GetParameters
from rclpy.parameter import Parameter
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, String

from pfdeepo_ros.cli.main import main
from pfdeepo_ros.data import parameters
from pfdeepo_ros.data.parameters.file import anchored
from pfdeepo_ros.export.joints import PidJoint
from pfdeepo_ros.export.pid import Pid
from pfdeepo_ros.export.pid_file import pid_file
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.scenario import Scenario

URDF = (Path(__file__).parent / "fixtures" / "arm.urdf").read_text()


def forward_controller(ros, name, **parameters):
    """Offer what ros2_control's forward_command_controller does, and lose the first reply."""

    def answer(request, response):
        response.values = [
            Parameter(n, value=parameters.get(n)).get_parameter_value() for n in request.names
        ]
        return response

    service = ros.node.create_service(GetParameters, f"/{name}/get_parameters", answer)
    send, replies = service.send_response, itertools.count()
    service.send_response = lambda response, header: next(replies) and send(response, header)
    return ros.listen(f"/{name}/commands", Float64MultiArray)


def parameters_of(ros, name, path):
    node = rclpy.create_node(
        name,
        context=ros.node.context,
        cli_args=["--ros-args", "--params-file", str(path)],
        automatically_declare_parameters_from_overrides=True,
    )
    values = {name: p.value for name, p in node.get_parameters_by_prefix("").items()}
    node.destroy_node()
    return values


def as_rclpy_reads(ros, path):
    values = parameters_of(ros, "pfdeepo", path)
    return NodeSettings.pick(values | anchored(values, path))


def test_ros_reads_an_exported_pid_with_its_type_and_its_names(ros, tmp_path):
    pid = Pid([PidJoint("1e3", "position", 0, None)], *np.ones((3, 1)))
    (path := tmp_path / "pid.yaml").write_text(pid_file(pid, NodeSettings(1, 1), "effort"))
    values = parameters_of(ros, "pid_controller", path)
    assert (values["type"], values["dof_names"]) == ("pid_controller/PidController", ["1e3"])
    assert (values["gains.1e3.antiwindup"], values["gains.1e3.u_clamp_max"]) == (True, math.inf)


def run(ros, *words):
    with ThreadPoolExecutor() as pool:
        ros.wait((future := pool.submit(main, [*map(str, words), "--timeout", "60"])).done)
    return future.result()


def test_the_namespace_the_clock_and_the_faster_joint_states_are_found(ros, tmp_path, capsys):
    def stream(topic, rate, position):
        ticks = itertools.count(1)

        def joint_states():
            message = JointState(name=["elbow"], position=[position], velocity=[0.0])
            stamp = message.header.stamp
            stamp.sec, stamp.nanosec = divmod(next(ticks) * 10**9 // rate, 10**9)
            return message

        ros.repeat(topic, JointState, joint_states, rate=200)

    stream("/left/joint_states", 30, 1.0)
    stream("/left/franka/joint_states", 1000, 1.0)
    stream("/left/leader/joint_states", 2000, 1.5)
    stream("/left/franka/desired_joint_states", 2000, 1.0)
    ros.node.create_publisher(Clock, "/clock", 1)
    ros.node.create_publisher(String, "/left/robot_description", LATCHED).publish(String(data=URDF))
    forward_controller(ros, "left/arm", joints=["elbow"], interface_name="effort")
    forward_controller(ros, "left/controller_manager", update_rate=1000)
    words = "init", tmp_path / "arm.yaml", "--command", "/left/arm/commands", "--p", 250, "--d", 10
    assert run(ros, *words, "--state", "/left/joint_states") == 2
    assert "may be unstable at the node's 30 Hz" in capsys.readouterr().err
    assert run(ros, *words) == 0
    values = Scenario.load(str(tmp_path / "arm.yaml")).for_ros("pfdeepo")
    assert values["state_fields"][0] == "/left/franka/joint_states:position[elbow]"
    assert (values["rate"], values["use_sim_time"]) == (250, True)


def test_the_node_finds_the_checkpoint_beside_its_file(ros, tmp_path):
    values = {"n_states": 1, "n_inputs": 1, "checkpoint": "robot.npz", "relative_to": "file"}
    (file := tmp_path / "robot.yaml").write_text(parameters.dump({"pfdeepo": values}))
    ros.start("pfdeepo", "--params-file", str(file), seed=0)
    assert ros.call("/pfdeepo/save").success
    assert (tmp_path / "robot.npz").exists()


def test_the_running_robot_tells_all_but_the_pid(ros, tmp_path, capsys):
    ticks = itertools.count(1)

    def joint_states():
        message = JointState(
            name=["shoulder", "elbow", "wrist"],
            position=[0.5, 1.95, 3.0],
            velocity=[0.0, math.nan, 0.0],  # as the broadcaster marks a missing interface
        )
        stamp = message.header.stamp
        stamp.sec, stamp.nanosec = divmod(next(ticks) * 2_000_000, 10**9)
        return message

    ros.node.create_publisher(String, "/robot_description", LATCHED).publish(String(data=URDF))
    ros.repeat("/joint_states", JointState, joint_states, rate=200)
    commands = forward_controller(ros, "arm", joints=["wrist", "elbow"], interface_name="effort")
    forward_controller(ros, "servo", joints=["shoulder"], interface_name="position")

    def init(file, line, code=0):
        result = run(ros, "init", tmp_path / file, *shlex.split(line))
        err = capsys.readouterr().err
        assert result == code, err
        return err

    limits = "--max-effort 10 --max-velocity 5"
    notes = init(
        "arm.yaml", f"--command /arm/commands --joints elbow wrist --p 7 3 --d 1e-5 {limits}"
    )
    assert "'elbow' at 1.95 is outside its state limits" in notes
    s = Scenario.load(str(tmp_path / "arm.yaml")).controller
    assert s.state_fields == (
        "wrap(/joint_states:position[wrist])",
        "/joint_states:position[elbow]",
        "/joint_states:velocity[wrist]",
    )
    assert s.initial_p.tolist() == [[3, 0, 1e-5], [0, 7, 0]]
    assert s.initial_d.tolist() == [[0, 0, 0], [0, 1e-5, 0]]
    assert (s.rate, Path(s.urdf).read_text()) == (250, URDF)
    assert "even by Ctrl-C" in notes
    assert as_rclpy_reads(ros, tmp_path / "arm.yaml").as_dict() == s.as_dict()

    init("servo.yaml", "--command /servo/commands")
    assert as_rclpy_reads(ros, tmp_path / "servo.yaml").feedforward_gain.tolist() == [[1, 0]]
    assert "commands wrist, elbow" in init("one.yaml", "--command /arm/commands --joints elbow", 2)
    assert not commands
