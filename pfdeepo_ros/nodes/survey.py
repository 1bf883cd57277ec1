"""Asks a running robot what `pfdeepo init` needs to know. It publishes nothing."""

import math
import re
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

import rclpy
from rcl_interfaces.srv import GetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import parameter_value_to_python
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
_DISCOVERY = 1.0  # s in which a second robot would have shown up too
_OTHER_CLOCK = 3600.0  # s between a stamp and the wall clock
_SAME_POSE = 0.05  # rad or m
_MEASURED = re.compile(r"(?!.*(desired|command|target)).*joint_states")
_EVERY = QoSProfile(depth=_SAMPLES, reliability=ReliabilityPolicy.BEST_EFFORT)


class Receiver(NamedTuple):
    """The controller behind a command topic. What it does not report is empty."""

    joints: list[str]
    interface: str


class Readings(NamedTuple):
    """What the joint states hold."""

    topic: str
    positions: dict[str, float]
    with_velocity: set[str]
    rate: float
    simulated: bool
    """Whether their stamps come from `/clock`."""


class Manager(NamedTuple):
    """A controller manager's parameters. If there is none, they are 0."""

    update_rate: float
    simulated: bool
    enforces_limits: bool


class Survey:
    """Each question waits up to `patience` seconds, and then raises ValueError."""

    def __init__(self, context: Any, patience: float) -> None:
        self._node = rclpy.create_node("pfdeepo_init", context=context)
        self._executor = SingleThreadedExecutor(context=context)
        self._executor.add_node(self._node)
        self._patience, self._settled = patience, time.monotonic() + _DISCOVERY
        self._clients: dict[str, Any] = {}

    def namespace(self, controller: str) -> str:
        """Return that of the one controller manager, of those that have this controller."""
        self._wait(lambda: managers(self._node) and time.monotonic() > self._settled)
        if not (found := sorted(managers(self._node))):
            raise ValueError(
                "no controller manager was found; start the robot, check ROS_DOMAIN_ID, "
                "or give --command"
            )
        if len(found) > 1 and controller:
            found = [ns for ns in found if controller in self._client(ns).controllers()] or found
        if len(found) > 1:
            choices = " or ".join(ns or "/" for ns in found)
            raise ValueError(f"several robots are running; give --namespace {choices}")
        return found[0]

    def manager(self, namespace: str) -> Manager:
        """Ask the controller manager, if one has been discovered."""
        name = managers(self._node).get(namespace, f"{namespace}/controller_manager")
        names = "update_rate", "use_sim_time", "enforce_command_limits"
        present = f"{name}/get_parameters" in dict(self._node.get_service_names_and_types())
        values = self.parameters(name, names) if present else {}
        rate, simulated, enforces = (values.get(key, 0) for key in names)
        return Manager(float(rate), bool(simulated), bool(enforces))

    def description(self, given: str | None, namespace: str) -> str:
        """Return the URDF that robot_state_publisher has latched."""
        heard: list[Any] = []
        topic = given or self._nearest("robot_description", namespace)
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
        loaded: dict[str, Loaded] = self._wait(self._client(namespace).controllers)
        if not loaded:
            others = " or ".join(ns or "/" for ns in managers(self._node) if ns != namespace)
            mend = f"give --namespace {others}" if others else "start it, or check ROS_DOMAIN_ID"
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

    def parameters(self, node: str, names: Iterable[str]) -> dict[str, Any]:
        """Return those of these parameters that a node has."""
        found = ((name, value) for name in names for value in self._parameters(node, [name]))
        return {name: parameter_value_to_python(value) for name, value in found if value.type}

    def subscription(self, node: str, kinds: Collection[str]) -> tuple[str, str]:
        """Return the topic, which may be remapped, and the type on which a node takes commands."""

        def found() -> list[tuple[str, str]]:
            return [
                (topic, end.topic_type)
                for topic, types in self._topics()
                if set(types) & set(kinds)
                for end in self._node.get_subscriptions_info_by_topic(topic)
                if f"{end.node_namespace.rstrip('/')}/{end.node_name}" == node
            ]

        if not self._wait(found):
            raise ValueError(f"{node} listens to no {' or '.join(kinds)}; configure it first")
        return found()[0]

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

    def readings(self, given: str | None, namespace: str, joints: list[str]) -> Readings:
        """Listen to the messages that hold all of these joints."""
        topic = given or self._nearest("joint_states", namespace)
        heard: list[tuple[float, Any]] = []
        names: dict[str, None] = {}

        def keep(message: Any) -> None:
            names.update(dict.fromkeys(message.name))
            if set(joints) <= set(message.name):
                heard.append((stamp_of(message) or time.monotonic(), message))

        listener = self._node.create_subscription(message_class(_STATE_TYPE), topic, keep, _EVERY)
        self._wait(lambda: len(heard) >= _SAMPLES)
        self._node.destroy_subscription(listener)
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
        elsewhen = abs((stamp_of(last) or time.time()) - time.time()) > _OTHER_CLOCK
        simulated = elsewhen and bool(self._node.count_publishers("/clock"))
        own = {name: positions[name] for name in joints}
        return Readings(topic, own, set(velocities), 1 / median(spacings), simulated)

    def fastest(self, slow: Readings, namespace: str) -> Readings:
        """Look for the topic of which these joint states are a slower copy."""
        found = [slow]
        for topic, kinds in self._topics():
            named = topic.startswith(f"{namespace}/") and _MEASURED.fullmatch(topic)
            if named and _STATE_TYPE in kinds and topic != slow.topic:
                with suppress(ValueError):  # it is silent, or has other joints
                    found.append(self.readings(topic, namespace, list(slow.positions)))
        same = (
            one
            for one in found
            if all(abs(one.positions[j] - q) < _SAME_POSE for j, q in slow.positions.items())
            if one is slow or one.rate > 1.5 * slow.rate
        )
        return max(same, key=lambda one: one.rate)

    def close(self) -> None:
        """Leave the graph."""
        self._node.destroy_node()

    def _parameters(self, node: str, names: list[str]) -> list[Any]:
        """Return their values, or none if it lacks one of them."""
        if node not in self._clients:
            self._clients[node] = self._node.create_client(GetParameters, f"{node}/get_parameters")
        client, request = self._clients[node], GetParameters.Request(names=names)
        if (reply := ask(self._executor, client, request, self._patience)) is None:
            raise ValueError(
                f"{node}/get_parameters does not answer; try again, or raise --timeout"
            )
        return list(reply.values)

    def _client(self, namespace: str) -> ManagerClient:
        return ManagerClient(self._node, self._executor, namespace, self._patience)

    def _nearest(self, name: str, namespace: str) -> str:
        """Return the topic in the robot's namespace or, failing that, the global one."""
        own, published = f"{namespace}/{name}", self._node.count_publishers
        if namespace:
            self._wait(
                lambda: (
                    published(own) or (published(f"/{name}") and time.monotonic() > self._settled)
                )
            )
        return own if published(own) or not published(f"/{name}") else f"/{name}"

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
