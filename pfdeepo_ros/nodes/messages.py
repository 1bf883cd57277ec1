"""Quality of service, and messages made from arrays."""

import array
import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from std_msgs.msg import Float64MultiArray, MultiArrayDimension

from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array

NEWEST = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
"""Hears best-effort and reliable publishers alike, and never works through a backlog."""
RELIABLE = QoSProfile(depth=10)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)

_REPEATS, _REPEAT_INTERVAL = 10, 0.02


def insist(send: Callable[[], None]) -> None:
    """Send a last message often enough to outlast a loss.

    A best-effort subscriber asks for no lost packet again, and keeps the one before it for good.
    """
    send()
    for _ in range(_REPEATS - 1):
        time.sleep(_REPEAT_INTERVAL)
        send()


def vector_message(values: Array) -> Float64MultiArray:
    """Return a message with no layout, as ros2_control's forward controllers take it."""
    message = Float64MultiArray()
    message.data = array.array("d", values.tobytes())
    return message


def gain_message(K: Array, rows: str = "inputs", columns: str = "states") -> Float64MultiArray:
    """Return K row by row, with its layout."""
    message, (m, n) = vector_message(K), K.shape
    message.layout.dim = [
        MultiArrayDimension(label=rows, size=m, stride=m * n),
        MultiArrayDimension(label=columns, size=n, stride=n),
    ]
    return message


def law_message(law: Law) -> Float64MultiArray:
    """Return [A B; C D] of w⁺ = Aw + Be and u = Cw + De."""
    A, B, C, D = law.state_space()
    return gain_message(np.block([[A, B], [C, D]]), "memory, inputs", "memory, states")


def message_class(name: str) -> Any:
    """Import a type given as `package/msg/Name` or `package/Name`."""
    package, *_, kind = name.split("/")
    try:
        return getattr(import_module(f"{package}.msg"), kind)
    except (ImportError, AttributeError):
        raise ValueError(f"message type {name} is not installed; source its workspace") from None


def type_name(kind: Any) -> str:
    """Return a message class's name as the ROS graph spells it."""
    return f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}"


def discover(node: Node, topic: str) -> Any:
    """Return the type that other nodes use on a topic, or None while there is none."""
    name = node.resolve_topic_name(topic)
    kinds = set(dict(node.get_topic_names_and_types()).get(name, ()))
    if len(kinds) > 1:
        raise ValueError(f"{name} has several types, {' and '.join(sorted(kinds))}; remap one")
    return message_class(kinds.pop()) if kinds else None
