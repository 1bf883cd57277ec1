"""Records a loop that runs on this computer."""

import time
from bisect import insort
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import rclpy
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.serialization import serialize_message
from rclpy.signals import SignalHandlerOptions
from rclpy.subscription import Subscription
from std_msgs.msg import Float64, Float64MultiArray, String

from pfdeepo_ros.data.logs.bag import Message
from pfdeepo_ros.nodes.clock import LoopClock

_EVERY = QoSProfile(depth=1000)
_LATCHED = QoSProfile(depth=1000, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_TOPICS = {
    "/state": (Float64MultiArray, _EVERY),
    "/command": (Float64MultiArray, _EVERY),
    "/pfdeepo/gain": (Float64MultiArray, _LATCHED),
    "/pfdeepo/law": (Float64MultiArray, _LATCHED),
    "/pfdeepo/setpoint_in_force": (Float64MultiArray, _LATCHED),
    "/pfdeepo/progress": (String, _LATCHED),
    "/pfdeepo/mode": (String, _LATCHED),
    "/pfdeepo/settings": (String, _LATCHED),
    "/pfdeepo/sigma_min": (Float64, _EVERY),
}


class Observer:
    """Keeps every message of the loop in the root namespace, in the order in which they left."""

    def __init__(self, context: Any) -> None:
        self.messages: list[Message] = []
        self.latest: dict[str, Any] = {}
        self.node = rclpy.create_node("monitor", context=context)
        self._executor = SingleThreadedExecutor(context=context)
        self._executor.add_node(self.node)
        self._clock = LoopClock(self.node)
        self._start, self._epoch = time.monotonic(), time.time()
        # Humble does not tell when a message was sent.
        told = {} if hasattr(Subscription, "CallbackType") else {"info": None}
        for topic, (kind, qos) in _TOPICS.items():
            self.node.create_subscription(kind, topic, partial(self._keep, topic, **told), qos)

    def listen(self, seconds: float, until: Callable[[], object] = bool) -> None:
        """Take in messages for a while, or until a condition holds."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and not until():
            self._executor.spin_once(timeout_sec=0.05)

    def start_loop(self, timeout: float, give_up: Callable[[], bool]) -> None:
        """Activate a controller that waits for it, once no message of the run can be missed."""
        client = self.node.create_client(ChangeState, "/pfdeepo/change_state")
        deadline = time.monotonic() + timeout

        def reach(condition: Callable[[], object], transition: int | None = None) -> None:
            while not (condition() or give_up() or time.monotonic() > deadline):
                if transition and client.service_is_ready():  # discovery may lose a request
                    client.call_async(ChangeState.Request(transition=Transition(id=transition)))
                self.listen(0.5, until=condition)

        reach(lambda: "/pfdeepo/law" in self.latest, Transition.TRANSITION_CONFIGURE)
        reach(lambda: all(self.node.count_publishers(topic) for topic in _TOPICS))
        reach(lambda: "/command" in self.latest, Transition.TRANSITION_ACTIVATE)
        reach(lambda: "/state" in self.latest)

    def serialized(self) -> Iterator[tuple[str, str, int, bytes]]:
        """Yield the messages for `write_bag`."""
        for topic, sent, content in self.messages:
            nanoseconds = int(self._epoch * 1e9) + round(sent * 1e9)
            kind = f"std_msgs/msg/{type(content).__name__}"
            yield topic, kind, nanoseconds, serialize_message(content)

    def _keep(self, topic: str, content: Any, info: Any) -> None:
        """Time a message by its sender: a backlog here is served topic by topic, out of order."""
        now, lead = self._clock.read()
        sent = min(info["source_timestamp"] * 1e-9 - lead, now) if info else now
        insort(self.messages, Message(topic, sent - self._start, content), key=lambda m: m.time)
        self.latest[topic] = content


@contextmanager
def observing() -> Iterator[Observer]:
    """Start ROS for an observer, and stop it afterwards."""
    context = rclpy.Context()
    rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
    try:
        observer = Observer(context)
        yield observer
        observer.node.destroy_node()
    finally:
        context.shutdown()
