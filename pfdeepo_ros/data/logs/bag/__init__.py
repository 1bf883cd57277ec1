"""Bags of ROS 1 and ROS 2, read with no ROS. `rosbags` knows the types of their messages."""

from pfdeepo_ros.data.logs.bag.reader import Bag, Message, is_bag
from pfdeepo_ros.data.logs.bag.signals import find_fields, read_signals
from pfdeepo_ros.data.logs.bag.writer import write_bag

__all__ = ["Bag", "Message", "find_fields", "is_bag", "read_signals", "write_bag"]
