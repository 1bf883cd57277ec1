"""The controller alone: `ros2 launch pfdeepo controller.launch.py params_file:=robot.yaml`."""

import posixpath

from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node

from launch import LaunchContext, LaunchDescription
from pfdeepo_ros.scenario import Scenario

OVERRIDES = ("algorithm", "gamma", "delta", "seed", "learning", "use_sim_time")
ARGUMENTS = {
    "params_file": (None, "your robot's parameter file, or the name of a scenario"),
    "algorithm": ("", "pfdeepo or deepo"),
    "gamma": ("", "the error norm up to which the robot counts as at rest"),
    "delta": ("", "the change of the gain per step below which the dither starts"),
    "seed": ("", "the random seed of the excitation and the dither"),
    "learning": ("", "false starts with learning frozen, so the robot is not shaken"),
    "use_sim_time": ("", "true to follow /clock"),
    "namespace": ("", "the node's namespace"),
}


def actions(context: LaunchContext) -> list[Node]:
    """Check the file, override it with the arguments, and start the node."""
    given = context.launch_configurations
    changes = {name: given[name] for name in OVERRIDES if given[name]}
    # A parent's PushRosNamespace is part of the name by which the file's sections are chosen.
    namespace = posixpath.join(given.get("ros_namespace", ""), given["namespace"])
    scenario = Scenario.load(given["params_file"], namespace=namespace).changed(changes)
    return [
        Node(
            package="pfdeepo",
            executable="pfdeepo_controller",
            name="pfdeepo",
            namespace=given["namespace"],
            parameters=[scenario.for_ros("pfdeepo")],
            output="screen",
        )
    ]


def generate_launch_description() -> LaunchDescription:
    """Declare the arguments."""
    arguments = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in ARGUMENTS.items()
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=actions)])
