"""The controller and a simulated plant: `ros2 launch pfdeepo sim.launch.py scenario:=cartpole`."""

import posixpath

from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown, TimerAction
from launch_ros.actions import Node

from launch import LaunchContext, LaunchDescription
from pfdeepo_ros.core.settings.parsing import number
from pfdeepo_ros.nodes.dds import simulation_profile
from pfdeepo_ros.scenario import Scenario

OVERRIDES = ("algorithm", "gamma", "delta", "seed")
ARGUMENTS = {
    "scenario": ("default", "a name in config/, such as flawed_joint, or a parameter file"),
    "params_file": ("", "your own parameter file, which overrides the scenario"),
    "algorithm": ("", "pfdeepo or deepo"),
    "gamma": ("", "the error norm up to which the robot counts as at rest"),
    "delta": ("", "the change of the gain per step below which the dither starts"),
    "seed": ("", "the seed of both nodes"),
    "namespace": ("", "the namespace of both nodes"),
    "duration": ("0", "seconds after which both nodes stop; 0 runs until Ctrl-C"),
}


def actions(context: LaunchContext) -> list[object]:
    """Merge the files here: ROS would let a scenario's section override the user's `/**`."""
    given = context.launch_configurations
    namespace = posixpath.join(given.get("ros_namespace", ""), given["namespace"])
    scenario = Scenario.load(given["scenario"], given["params_file"], namespace)
    scenario = scenario.changed({name: given[name] for name in OVERRIDES if given[name]})
    nodes = [
        Node(
            package="pfdeepo",
            executable=executable,
            name=name,
            namespace=given["namespace"],
            parameters=[scenario.for_ros(name)],
            additional_env=simulation_profile(context.environment),
            output="screen",
            on_exit=Shutdown(),
        )
        for name, executable in (("pfdeepo", "pfdeepo_controller"), ("plant", "pfdeepo_plant"))
    ]
    try:
        duration = number(given["duration"], least=0)
    except ValueError as error:
        raise ValueError(f"duration {error}") from None
    return [*nodes, TimerAction(period=duration, actions=[Shutdown()])] if duration else nodes


def generate_launch_description() -> LaunchDescription:
    """Declare the arguments."""
    arguments = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in ARGUMENTS.items()
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=actions)])
