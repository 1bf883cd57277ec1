"""The two topics between the node and a real-time controller."""

import array
from collections.abc import Callable

from rclpy.node import Node
from rclpy.qos import QoSProfile
from std_msgs.msg import UInt8MultiArray

from pfdeepo_ros.nodes import qos

_BACKLOG = 100  # batches, which is two seconds


class RealtimePorts:
    """Takes batches of samples, and sends orders."""

    def __init__(self, node: Node, controller: str, on_batch: Callable[[bytes], None]) -> None:
        self._node, self.topics = node, [f"{controller}/samples", f"{controller}/orders"]
        self._samples = qos.subscription(
            node,
            UInt8MultiArray,
            self.topics[0],
            lambda message: on_batch(bytes(message.data)),
            QoSProfile(depth=_BACKLOG),
        )
        self._orders = qos.publisher(node, UInt8MultiArray, self.topics[1], QoSProfile(depth=1))

    def order(self, message: bytes) -> None:
        """Publish an order."""
        self._orders.publish(UInt8MultiArray(data=array.array("B", message)))

    def close(self) -> None:
        """Disconnect."""
        self._node.destroy_subscription(self._samples)
        self._node.destroy_publisher(self._orders)
