"""Publishers and subscriptions that honour `qos_overrides.TOPIC.publisher.POLICY` and its like."""

import copy
import re
from collections.abc import Callable, Iterable
from typing import Any

from rclpy import qos
from rclpy.node import Node
from rclpy.qos import QoSPolicyKind, QoSProfile
from rclpy.qos_overriding_options import QoSOverridingOptions

from pfdeepo_ros.core.settings import parsing
from pfdeepo_ros.core.settings.schema import refuse_unknown

_NAME = re.compile(r"qos_overrides\.(/[^.]+)\.(publisher|subscription)\.(\w+)")
_WORDS = {
    "history": qos.HistoryPolicy,
    "reliability": qos.ReliabilityPolicy,
    "durability": qos.DurabilityPolicy,
    "liveliness": qos.LivelinessPolicy,
}
_COUNTS = ("depth", "deadline", "lifespan", "liveliness_lease_duration")
_FLAG = "avoid_ros_namespace_conventions"


def publisher(node: Node, kind: Any, topic: str, profile: QoSProfile) -> Any:
    """Create a publisher."""
    options = _options(node, topic, "publisher")
    # A copy, because rclpy writes the overrides into the profile.
    return node.create_publisher(kind, topic, copy.copy(profile), qos_overriding_options=options)


def subscription(
    node: Node, kind: Any, topic: str, callback: Callable[[Any], None], profile: QoSProfile
) -> Any:
    """Create a subscription."""
    options = _options(node, topic, "subscription")
    return node.create_subscription(
        kind, topic, callback, copy.copy(profile), qos_overriding_options=options
    )


def check(node: Node) -> None:
    """Refuse a bad override now: rclpy would raise only once the robot's topic appears."""
    for name, (_, _, policy) in _overrides(node).items():
        value = node._parameter_overrides[name].value
        try:
            refuse_unknown([policy], [*_WORDS, *_COUNTS, _FLAG], "policy")
            if policy in _WORDS:
                words = [word.lower() for word in _WORDS[policy].__members__ if word != "UNKNOWN"]
                parsing.choice(str(value).lower(), *words)
            elif policy == _FLAG:
                if not isinstance(value, bool):
                    raise ValueError(f"must be true or false, not {value!r}")
            elif type(value) is not int or value < 0:
                raise ValueError(
                    f"must be a whole number of messages or nanoseconds, not {value!r}"
                )
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None


def warn_of_unused(node: Node, awaited: Iterable[str] = ()) -> None:
    """Log the overrides that fit no topic of the node's, nor one that it has yet to connect."""
    topics, overrides = set(map(node.resolve_topic_name, awaited)), _overrides(node)
    for name in node._parameter_overrides:
        unused = name.startswith("qos_overrides") and not node.has_parameter(name)
        if unused and not (name in overrides and overrides[name][0] in topics):
            node.get_logger().warning(
                f"{name} is ignored: it takes the full name of one of this node's topics, "
                "then publisher or subscription, then the policy"
            )


def _overrides(node: Node) -> dict[str, tuple[str, ...]]:
    matches = map(_NAME.fullmatch, node._parameter_overrides)
    return {match[0]: match.groups() for match in matches if match}


def _options(node: Node, topic: str, side: str) -> QoSOverridingOptions:
    here = node.resolve_topic_name(topic), side
    policies = [parts[2] for parts in _overrides(node).values() if parts[:2] == here]
    return QoSOverridingOptions([getattr(QoSPolicyKind, policy.upper()) for policy in policies])
