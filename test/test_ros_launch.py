"""The launch files, under the real ROS launch and from the installed package."""

import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from helpers import gap
from probe import LATCHED, PATIENCE
from rcl_interfaces.srv import GetParameters
from std_msgs.msg import Float64MultiArray, String

from pfdeepo_ros.cli.live import split_law
from pfdeepo_ros.cli.main import main
from pfdeepo_ros.data.logs.recording import matrix_of
from pfdeepo_ros.nodes.processes import running
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant

# Not `launch`: our own folder of that name would pass for it.
pytest.importorskip("launch_ros", reason="launch_ros is not installed")

RUN = """
import sys
from launch import LaunchDescription, LaunchService
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import PushRosNamespace, SetParameter
source = PythonLaunchDescriptionSource(sys.argv[1])
arguments = [tuple(argument.split(":=")) for argument in sys.argv[3:]]
service = LaunchService(noninteractive=True)  # or it expects a terminal to signal the nodes
parent = [SetParameter("robot_name", "r2")]  # reaches every node below it, ours too
parent += [PushRosNamespace(sys.argv[2])] if sys.argv[2] else []
service.include_launch_description(
    LaunchDescription([*parent, IncludeLaunchDescription(source, launch_arguments=arguments)])
)
sys.exit(service.run())
"""


@contextmanager
def launch(name, *arguments, under=""):
    path = Path(__file__).parents[1] / "launch" / f"{name}.launch.py"
    command = [sys.executable, "-c", RUN, str(path), under, *arguments]
    with running(command, stdin=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:  # on SIGTERM, launch would leave its nodes running
            process.send_signal(signal.SIGINT)
            process.wait(PATIENCE)


def values(ros, *names):
    reply = ros.call("/a/pfdeepo/get_parameters", GetParameters, names=list(names))
    return [value.double_value for value in reply.values]


def test_sim_launch_learns_with_the_users_settings_and_ends_by_itself(ros, tmp_path):
    (mine := tmp_path / "mine.yaml").write_text("/**:\n  ros__parameters: {gamma: 0.2, delta: 3}")
    ros.listen("/a/pfdeepo/gain", Float64MultiArray, LATCHED)
    with launch(
        "sim", "namespace:=a", "duration:=15", "delta:=1", f"params_file:={mine}"
    ) as process:
        assert values(ros, "gamma", "delta") == [0.2, 1]
        ros.wait(lambda: gap(ros.gain("/a")) < 0.01)
        assert ros.exit_code(process) == 0


def test_sim_launch_learns_the_flawed_joint(ros):
    laws, scenario = ros.listen("/pfdeepo/law", qos=LATCHED), Scenario.load("flawed_joint")
    plant, s = Plant(scenario.plant), scenario.controller
    with launch("sim", "scenario:=flawed_joint", "seed:=0"):
        ros.status(lambda values: values["phase"] == "run" and values["history"] != "0")
    first, last = matrix_of(laws[0]), matrix_of(laws[-1])
    assert plant.law_gap(split_law(first, 2), s.q, s.r) > 7
    assert plant.law_gap(split_law(last, 2), s.q, s.r) < 1


@pytest.mark.parametrize("name", ["controller", "sim"])
def test_a_parents_namespace_chooses_the_robots_section(ros, tmp_path, name):
    (fleet := tmp_path / "fleet.yaml").write_text(
        "/**:\n  ros__parameters: {n_states: 4, n_inputs: 2, u_max: 50.0}\n"
        "/a/**:\n  ros__parameters: {u_max: 1.0}\n"
    )
    with launch(name, f"params_file:={fleet}", under="a"):
        assert values(ros, "u_max") == [1]


def test_controller_launch_starts_on_the_file_that_init_wrote(ros, tmp_path):
    urdf, file = Path(__file__).parent / "fixtures" / "arm.urdf", tmp_path / "robot.yaml"
    line = "--joints wrist --command /effort/commands --p 1 --max-effort 2 --max-velocity 10"
    assert main(["init", str(file), "--urdf", str(urdf), *line.split()]) == 0
    with file.open("a") as end:
        end.write('    reference_fields: ["/goal:position[wrist]", ""]\n')
    settings = ros.listen("/pfdeepo/settings", String, LATCHED)
    with launch("controller", f"params_file:={file}"):
        found = json.loads(ros.wait(lambda: settings)[0].data)
    assert Scenario.load(str(file)).controller.as_dict().items() <= found.items()


def test_controller_launch_starts_the_controller_alone(ros):
    with launch("controller", "params_file:=cartpole", "namespace:=a", "gamma:=2") as process:
        assert values(ros, "gamma", "rate") == [2, 50]
        assert "plant" not in ros.node.get_node_names()
        process.send_signal(signal.SIGINT)
        assert ros.exit_code(process) == 0
