"""ROS parameter files, and the scenarios that ship as such."""

from pfdeepo_ros.data.parameters.document import value_of
from pfdeepo_ros.data.parameters.file import dump, find, is_ros_parameter, read, scenarios

__all__ = ["dump", "find", "is_ros_parameter", "read", "scenarios", "value_of"]
