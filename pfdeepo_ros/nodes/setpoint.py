"""The subscription to `~/setpoint`."""

from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import ReliabilityPolicy
from std_msgs.msg import Float64MultiArray

from pfdeepo_ros.link.reference import SETPOINT
from pfdeepo_ros.nodes import qos
from pfdeepo_ros.nodes.messages import NEWEST, RELIABLE, type_name

_TYPE = type_name(Float64MultiArray)


class SetpointTopic:
    """Hears `~/setpoint` reliably, so that a single message is not lost.

    That shuts best-effort publishers out, so the first of them gets a subscription of its own.
    """

    def __init__(self, node: Node, on_message: Callable[[str, Any], None]) -> None:
        self._node, self._callback = node, partial(on_message, SETPOINT)
        first = qos.subscription(node, Float64MultiArray, SETPOINT, self._callback, RELIABLE)
        self._hears_all = _is_best_effort(first)
        self.problem = ""
        """Why a publisher cannot be heard, if one cannot."""

    def connect(self) -> None:
        """Look for a publisher that is not heard yet."""
        node = self._node
        peers = node.get_publishers_info_by_topic(name := node.resolve_topic_name(SETPOINT))
        others = " or ".join(sorted({peer.topic_type for peer in peers} - {_TYPE}))
        self.problem = others and (
            f"a publisher of {name} has the type {others}, not {_TYPE}; "
            "give it another topic, and name that in reference_fields"
        )
        if not self._hears_all and any(map(_is_best_effort, peers)):
            node.create_subscription(Float64MultiArray, SETPOINT, self._callback, NEWEST)
            self._hears_all = True


def _is_best_effort(end: Any) -> bool:
    return bool(end.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT)
