"""Asks a running robot what `pfdeepo init` needs to know. It publishes nothing."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

import rclpy
from rcl_interfaces.srv import GetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import String

from pfdeepo_ros.link.controllers import ARRAY, Loaded
from pfdeepo_ros.link.fields import stamp_of
from pfdeepo_ros.nodes.manager import ManagerClient, managers
from pfdeepo_ros.nodes.messages import LATCHED, message_class
from pfdeepo_ros.nodes.services import ask

_STATE_TYPE = "sensor_msgs/msg/JointState"
_SAMPLES = 30  # of the joint states, whose median spacing gives their rate
_EVERY = QoSProfile(depth=_SAMPLES, reliability=ReliabilityPolicy.BEST_EFFORT)


class Receiver(NamedTuple):
    """The controller behind a command topic. What it does not report is empty."""

    joints: list[str]
    interface: str


class Readings(NamedTuple):
    """What the joint states hold."""

    positions: dict[str, float]
    with_velocity: set[str]
    rate: float


class Survey:
    """Each question waits up to `patience` seconds, and then raises ValueError."""

    def __init__(self, context: Any, patience: float) -> None:
        self._node = rclpy.create_node("pfdeepo_init", context=context)
        self._executor = SingleThreadedExecutor(context=context)
        self._executor.add_node(self._node)
        self._patience = patience

    def description(self, topic: str) -> str:
        """Return the URDF that robot_state_publisher has latched."""
        heard: list[Any] = []
        self._node.create_subscription(String, topic, heard.append, LATCHED)
        if not self._wait(lambda: heard):
            others = [
                n for n, _ in self._topics() if n.endswith("robot_description") and n != topic
            ]
            mend = f"give --description {' or '.join(others)}" if others else "check ROS_DOMAIN_ID"
            raise ValueError(f"no URDF came on {topic}; start the robot, {mend}, or give --urdf")
        return str(heard[-1].data)

    def controllers(self, namespace: str) -> dict[str, Loaded]:
        """Return what the controller manager of a namespace has loaded."""
        manager = ManagerClient(self._node, self._executor, namespace, self._patience)
        loaded: dict[str, Loaded] = self._wait(manager.controllers)
        if not loaded:
            others = " or ".join(f"{ns}/NAME" for ns in managers(self._node) if ns != namespace)
            mend = f"give --controller {others}" if others else "start it, or check ROS_DOMAIN_ID"
            raise ValueError(f"no controller manager has controllers in {namespace or '/'}; {mend}")
        return loaded

    def gains(self, controller: str, joints: list[str]) -> dict[str, dict[str, float]]:
        """Return the p, i and d of each joint that a PID or trajectory controller has them for."""
        found = {}
        for joint in joints:
            values = self._parameters(controller, [f"gains.{joint}.{term}" for term in "pid"])
            if values:
                found[joint] = {t: v.double_value for t, v in zip("pid", values, strict=True)}
        return found

    def receiver(self, topic: str | None) -> Receiver:
        """Return what the controller that listens to a topic says of its joints."""
        listeners = self._node.get_subscriptions_info_by_topic
        if not self._wait(lambda: topic and listeners(topic)):
            fault = f"nothing listens to {topic}" if topic else "give --controller, or --command"
            raise ValueError(f"{fault}; {self._choices(ARRAY, listeners)}")
        assert topic
        if ARRAY not in (kinds := sorted({end.topic_type for end in listeners(topic)})):
            raise ValueError(
                f"{topic} takes {kinds[0]}, but a forward controller's {ARRAY} is needed; "
                f"give --controller, or {self._choices(ARRAY, listeners)}"
            )
        # A forward controller listens to ~/commands. Its name may be discovered after its topic.
        owner = topic.rpartition("/")[0]
        client = self._node.create_client(GetParameters, f"{owner}/get_parameters")
        if not topic.endswith("/commands") or not self._wait(client.service_is_ready):
            return Receiver([], "")
        if not (values := self._parameters(owner, ["joints", "interface_name"])):
            return Receiver([], "")
        joints, interface = values
        return Receiver(list(joints.string_array_value), interface.string_value)

    def readings(self, topic: str, joints: list[str]) -> Readings:
        """Listen to the messages that hold all of these joints."""
        heard: list[tuple[float, Any]] = []
        names: dict[str, None] = {}

        def keep(message: Any) -> None:
            names.update(dict.fromkeys(message.name))
            if set(joints) <= set(message.name):
                heard.append((stamp_of(message) or time.monotonic(), message))

        self._node.create_subscription(message_class(_STATE_TYPE), topic, keep, _EVERY)
        self._wait(lambda: len(heard) >= _SAMPLES)
        if not names:
            choices = self._choices(_STATE_TYPE, self._node.get_publishers_info_by_topic)
            raise ValueError(f"no joint states came on {topic}; for --state, {choices}")
        if not heard:
            raise ValueError(
                f"no message on {topic} holds {' and '.join(joints)}; they name {', '.join(names)}"
            )
        spacings = [after - before for (before, _), (after, _) in pairwise(heard) if after > before]
        if not spacings:
            raise ValueError(f"the stamps on {topic} do not advance; is the robot paused?")
        last = heard[-1][1]
        positions, velocities = (
            {name: x for name, x in zip(last.name, values, strict=False) if math.isfinite(x)}
            for values in (last.position, last.velocity)
        )
        if blind := [name for name in joints if name not in positions]:
            raise ValueError(f"{topic} has no position for {', '.join(blind)}")
        return Readings(positions, set(velocities), 1 / median(spacings))

    def close(self) -> None:
        """Leave the graph."""
        self._node.destroy_node()

    def _parameters(self, node: str, names: list[str]) -> list[Any]:
        """Return their values, or none if it lacks one of them."""
        client = self._node.create_client(GetParameters, f"{node}/get_parameters")
        request = GetParameters.Request(names=names)
        if (reply := ask(self._executor, client, request, self._patience)) is None:
            raise ValueError(
                f"{node}/get_parameters does not answer; try again, or raise --timeout"
            )
        return list(reply.values)

    def _topics(self) -> list[tuple[str, list[str]]]:
        return sorted(self._node.get_topic_names_and_types())

    def _choices(self, kind: str, ends: Callable[[str], Any]) -> str:
        topics = [name for name, kinds in self._topics() if kind in kinds and ends(name)]
        return f"choose from {', '.join(topics)}" if topics else f"no topic of {kind} was found"

    def _wait(self, condition: Callable[[], Any]) -> Any:
        deadline = time.monotonic() + self._patience
        while not (result := condition()) and time.monotonic() < deadline:
            self._executor.spin_once(timeout_sec=0.05)
        return result


@contextmanager
def surveying(patience: float) -> Iterator[Survey]:
    """Join the user's ROS domain, and leave it afterwards."""
    context = rclpy.Context()
    rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
    try:
        survey = Survey(context, patience)
        try:
            yield survey
        finally:
            survey.close()
    finally:
        context.shutdown()
