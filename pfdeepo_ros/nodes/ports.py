"""The robot's topics, whose types may be known only once the robot is there."""

import array
import time
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from typing import Any

from rclpy.duration import Duration
from rclpy.node import Node
from std_msgs.msg import Float64MultiArray

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.link.controllers import NAMED
from pfdeepo_ros.link.fields import Field, stamp_of
from pfdeepo_ros.link.ramp import Ramp
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.nodes import qos
from pfdeepo_ros.nodes.messages import NEWEST, RELIABLE, discover, insist, message_class, type_name


class Ports:
    """Subscribes to the state's and the reference's topics, and publishes on the command's."""

    def __init__(
        self,
        node: Node,
        settings: NodeSettings,
        on_message: Callable[[str, Any], None],
        on_reference: Callable[[str, Any], None],
    ) -> None:
        self._node, self._settings = node, settings
        self._on_message, self._on_reference = on_message, on_reference
        self._subscriptions: dict[str, Any] = {}
        self._outlets: dict[str, _Outlet] = {}
        self._state_topics = list(dict.fromkeys(field.topic for field in settings.state_paths))
        self._command_topics = list(dict.fromkeys(field.topic for field in settings.command_paths))
        references = settings.reference_paths.values()
        self._reference_topics = list(dict.fromkeys(field.topic for field in references))
        if settings.realtime_controller:  # the fields then only name the signals
            self._state_topics = self._command_topics = self._reference_topics = []
        ramps = settings.interpolate and settings.trigger == "timer"
        self._ramp = Ramp(1 / settings.rate) if ramps else None
        self._answering: float | None = None
        """The time of the state message that is being answered, until its command is sent."""
        self.unreferenced = ""
        """Why a reference's topic is not connected yet. The loop runs without it."""
        self.problem = ""
        """Why a topic is not connected yet, if one is not."""
        if settings.command_type:  # a wrong path is then a fault of the start-up
            try:
                for topic in self._command_topics:
                    self._advertise(topic, message_class(settings.command_type))
            except ValueError:
                self.close()
                raise
        self.connect()

    def connect(self) -> None:
        """Connect the topics whose types have become known."""
        s, subscribed = self._settings, self._subscriptions
        states = self._connect(self._state_topics, subscribed, s.state_fields, self._subscribe)
        commands = self._connect(
            self._command_topics, self._outlets, s.command_fields, self._advertise, "listens to"
        )
        self.problem = "; ".join(states + commands)
        self.unreferenced = "; ".join(
            self._connect(self._reference_topics, subscribed, s.reference_fields, self._subscribe)
        )

    def _connect(
        self,
        topics: list[str],
        connected: Container[str],
        fields: tuple[str, ...],
        attach: Callable[[str, Any], None],
        absent: str = "publishes",
    ) -> list[str]:
        problems = []
        for topic in (topic for topic in topics if topic not in connected):
            try:
                if kind := discover(self._node, topic) if fields else Float64MultiArray:
                    attach(topic, kind)
                else:
                    problems.append(f"nothing {absent} {self._node.resolve_topic_name(topic)}")
            except ValueError as error:
                problems.append(str(error))
        return problems

    def send(self, u: Array) -> None:
        """Publish a command. With `interpolate`, one that answers a state begins a ramp."""
        if self._ramp and self._answering is not None:
            self._step(u)
            return
        if self._ramp:
            self._ramp.jump(u)
        self._publish(u)

    def _step(self, u: Array | None = None) -> None:
        now, self._answering = self._answering, None
        if self._ramp and now is not None and (step := self._ramp.step(now, u)) is not None:
            self._publish(step)

    def _publish(self, u: Array) -> None:
        for outlet in self._outlets.values():
            outlet.send(u)

    def send_last(self, u: Array) -> None:
        """Publish a command that no other will follow, often enough to outlast a loss.

        It blocks, so that whoever takes over after a deactivation meets no command of ours.
        """
        if self._settings.trigger == "lockstep":  # there, each command would step the plant
            self.send(u)
        else:
            insist(lambda: self.send(u))

    def name_joints(self, names: Mapping[str, list[str]]) -> None:
        """Give each topic's message the names of its values, where the paths have none."""
        for topic, outlet in self._outlets.items():
            if getattr(outlet.message, "dof_names", None) == []:
                outlet.message.dof_names = names.get(topic, [])

    def mismatch(self) -> str:
        """Name the topics whose other end has another type, which DDS does not report."""
        node, found = self._node, []
        publishers = {topic: outlet.publisher for topic, outlet in self._outlets.items()}
        for ends, peers_on, role, mend in (
            (self._subscriptions, node.get_publishers_info_by_topic, "publisher", "state_fields"),
            (
                publishers,
                node.get_subscriptions_info_by_topic,
                "subscriber",
                "command_type and command_fields",
            ),
        ):
            for topic, end in ends.items():
                name, ours = node.resolve_topic_name(topic), type_name(end.msg_type)
                theirs = {peer.topic_type for peer in peers_on(name)}
                if theirs and ours not in theirs:
                    found.append(
                        f"the {role} of {name} has the type {' or '.join(sorted(theirs))}, "
                        f"not {ours}; set {mend} to match"
                    )
        return "; ".join(found)

    @property
    def topics(self) -> list[str]:
        """All of the robot's topics, connected or not."""
        return self._state_topics + self._command_topics + self._reference_topics

    @property
    def heard(self) -> bool:
        """Whether each command topic has a subscriber."""
        return not self.problem and all(
            outlet.publisher.get_subscription_count() for outlet in self._outlets.values()
        )

    def close(self) -> None:
        """Disconnect, once the last command has been delivered or a second has passed."""
        for subscription in self._subscriptions.values():
            self._node.destroy_subscription(subscription)
        for outlet in self._outlets.values():
            with suppress(RuntimeError):  # not every middleware can tell
                outlet.publisher.wait_for_all_acked(Duration(seconds=1))
            self._node.destroy_publisher(outlet.publisher)

    def _subscribe(self, topic: str, kind: Any) -> None:
        takers = [self._on_reference] * (topic in self._reference_topics)
        takers += [self._on_message] * (topic in self._state_topics)
        paces = self._ramp and topic == self._state_topics[0]

        def callback(message: Any) -> None:
            if paces:
                stamp = stamp_of(message) if self._settings.use_stamps else None
                self._answering = stamp or time.monotonic()
            for take in takers:  # a trajectory controller's state holds both
                take(topic, message)
            self._step()

        self._subscriptions[topic] = qos.subscription(self._node, kind, topic, callback, NEWEST)

    def _advertise(self, topic: str, kind: Any) -> None:
        s = self._settings
        fields = [(i, field) for i, field in enumerate(s.command_paths) if field.topic == topic]
        self._outlets[topic] = _Outlet(self._node, topic, kind, fields if s.command_fields else [])


class _Outlet:
    """One command topic. With no fields, the command is the message's whole `data`."""

    def __init__(self, node: Node, topic: str, kind: Any, fields: list[tuple[int, Field]]) -> None:
        self.message, self._clock = kind(), node.get_clock()
        self._header = getattr(self.message, "header", None)
        self._writers = [(i, field.writer(self.message)) for i, field in fields]
        if type_name(kind) == NAMED:  # or pid_controller keeps the last velocity that it was given
            rates = self.message.values_dot
            rates.extend([0.0] * (len(self.message.values) - len(rates)))
        self.publisher = qos.publisher(node, kind, topic, RELIABLE)

    def send(self, u: Array) -> None:
        if not self._writers:
            self.message.data = array.array("d", u.tobytes())
        for i, write in self._writers:
            write(float(u[i]))
        if self._header is not None:
            self._header.stamp = self._clock.now().to_msg()
        self.publisher.publish(self.message)
