"""Reads a robot's description, and writes the parameter file of `pfdeepo init`."""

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
