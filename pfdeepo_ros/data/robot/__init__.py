"""From a robot's description to its first parameter file."""

from pfdeepo_ros.data.robot.axis import Axis, Wishes, choose_interface, choose_joints
from pfdeepo_ros.data.robot.starter import starter_file
from pfdeepo_ros.data.robot.urdf import INTERFACES, Joint, parse_urdf, read_urdf

__all__ = [
    "INTERFACES",
    "Axis",
    "Joint",
    "Wishes",
    "choose_interface",
    "choose_joints",
    "parse_urdf",
    "read_urdf",
    "starter_file",
]
