"""Read ROS 1 and ROS 2 bags without ROS.

`rosbags` decodes the messages. The files are read here, because its readers refuse a damaged bag.
"""

from pfdeepo_ros.data.logs.bag.reader import Bag, Message, is_bag
from pfdeepo_ros.data.logs.bag.signals import find_fields, read_signals
from pfdeepo_ros.data.logs.bag.writer import write_bag

__all__ = ["Bag", "Message", "find_fields", "is_bag", "read_signals", "write_bag"]
