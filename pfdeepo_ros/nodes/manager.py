"""Talks to ros2_control's controller manager and to its controllers."""

import os
import threading
import time
from importlib import import_module
from typing import Any

from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

from pfdeepo_ros.link.controllers import NAMED, PID, Loaded
from pfdeepo_ros.link.handover import Handover
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.nodes.messages import NEWEST, RELIABLE, insist, message_class
from pfdeepo_ros.nodes.services import ask

_LISTING = "controller_manager_msgs/srv/ListControllers"
_PATIENCE = 2.0  # seconds for an answer while the node runs
_STATE_PATIENCE = 0.1
_WAITING_PERIOD, _WATCHING_PERIOD = 0.05, 0.25


def services() -> Any:
    """Return the controller manager's service types, or None where it is not installed."""
    try:
        return import_module("controller_manager_msgs.srv")
    except ImportError:
        return None


def managers(node: Node) -> dict[str, str]:
    """Return the controller managers' full names, by their namespaces."""
    found = node.get_service_names_and_types()
    names = (service.rpartition("/")[0] for service, kinds in found if _LISTING in kinds)
    return {name.rpartition("/")[0]: name for name in names}


class ManagerClient:
    """A `link.handover.Manager` for the controllers of one namespace, on a node that it spins."""

    def __init__(self, node: Node, executor: Any, namespace: str, patience: float) -> None:
        if (types := services()) is None:
            raise ValueError("controller_manager_msgs is not installed; source ros2_control")
        self._node, self._executor, self._patience, self._types = node, executor, patience, types
        self._namespace = namespace.rstrip("/")
        self._lister: Any = None
        self._switcher: Any = None
        self._heard: dict[str, list[Any]] = {}
        self._references: dict[str, Any] = {}
        self._listening = ""

    def is_heard(self, topic: str) -> bool:
        """Tell whether anything subscribes to a topic."""
        return bool(self._node.count_subscribers(topic))

    def controllers(self) -> dict[str, Loaded]:
        """Return the loaded controllers by name. Without a manager there are none."""
        if not (self._lister or self._find()):
            return {}
        listed = self._ask(self._lister, self._types.ListControllers.Request()).controller
        return {
            c.name: Loaded(
                c.name,
                c.type,
                c.state,
                tuple(c.required_command_interfaces),
                tuple(name.removeprefix(f"{c.name}/") for name in c.reference_interfaces),
            )
            for c in listed
        }

    def switch(self, activate: list[str], deactivate: list[str]) -> str:
        """Ask for all of this in one cycle, and return why it was refused, if it was."""
        request = self._types.SwitchController.Request(
            activate_controllers=activate, deactivate_controllers=deactivate, activate_asap=True
        )
        request.strictness, request.timeout.sec = request.STRICT, 1
        reply = self._ask(self._switcher, request)
        return "" if reply.ok else getattr(reply, "message", "").strip() or "see its log"

    def connect(self, controller: Loaded) -> None:
        """Connect to a controller's topics, so that no discovery delays a later handover."""
        if (name := controller.name) in self._heard:
            return
        kind = (
            "MultiDOFStateStamped" if controller.kind == PID else "JointTrajectoryControllerState"
        )
        heard = self._heard[name] = []

        def keep(message: Any) -> None:
            if self._listening == name:
                heard.append(message)

        node, path = self._node, f"{self._namespace}/{name}"
        node.create_subscription(
            message_class(f"control_msgs/{kind}"), f"{path}/controller_state", keep, NEWEST
        )
        if controller.kind == PID:
            publisher = node.create_publisher(message_class(NAMED), f"{path}/reference", RELIABLE)
            self._references[name] = publisher

    def states(self, controller: Loaded, seconds: float) -> list[Any]:
        """Return fresh messages of its `~/controller_state`, at least one."""
        self.connect(controller)
        heard, start = self._heard[controller.name], time.monotonic()
        heard.clear()
        self._listening = controller.name
        # The first may have waited in the queue.
        while time.monotonic() - start < (seconds if heard[1:] else seconds + _STATE_PATIENCE):
            self._executor.spin_once(timeout_sec=0.01)
        self._listening = ""
        if not heard[1:]:
            raise ValueError(f"nothing arrives on {controller.name}/controller_state")
        return heard[1:]

    def refer(self, controller: Loaded, values: list[float]) -> None:
        """Send a pid_controller a constant reference. NaN clears the reference."""
        message = message_class(NAMED)(
            dof_names=controller.joints, values=values, values_dot=[0.0] * len(values)
        )
        insist(lambda: self._references[controller.name].publish(message))

    def _find(self) -> bool:
        if manager := managers(self._node).get(self._namespace):
            create, types = self._node.create_client, self._types
            # Clients are announced in order, so once a list has come, a switch is answered too.
            self._switcher = create(types.SwitchController, f"{manager}/switch_controller")
            self._lister = create(types.ListControllers, f"{manager}/list_controllers")
        return bool(manager)

    def _ask(self, client: Any, request: Any) -> Any:
        if (reply := ask(self._executor, client, request, self._patience)) is None:
            raise ValueError(f"the controller manager does not answer on {client.srv_name}")
        return reply


class HandoverThread:
    """Steps a `Handover` on a thread and a hidden node of its own, even after ours has stopped."""

    def __init__(self, node: Node, s: NodeSettings, topics: dict[str, str]) -> None:
        self._node = Node(
            f"_{node.get_name()}_handover_{os.getpid()}",
            context=node.context,
            use_global_arguments=False,
            enable_rosout=False,
            start_parameter_services=False,
        )
        self._executor = SingleThreadedExecutor(context=node.context)
        self._executor.add_node(self._node)
        namespace = next(iter(topics.values())).rsplit("/", 2)[0]
        manager = ManagerClient(self._node, self._executor, namespace, _PATIENCE)
        self.handover = Handover(manager, topics, s)
        self._turn, self._wake, self._closed = threading.Lock(), threading.Event(), False
        self._thread = threading.Thread(target=self._run, name="handover", daemon=True)
        self._thread.start()

    @classmethod
    def of(cls, node: Node, s: NodeSettings) -> "HandoverThread | None":
        """Return a thread if the commands may go to a controller of ros2_control."""
        topics = {field.topic: node.resolve_topic_name(field.topic) for field in s.command_paths}
        owned = all(name.count("/") > 1 for name in topics.values())
        if s.fallback_controller and not owned:
            raise ValueError(
                "fallback_controller needs command_fields on a controller's own topic, "
                "such as /effort_controller/commands"
            )
        if s.fallback_controller and not services():
            raise ValueError(
                "fallback_controller needs controller_manager_msgs; source ros2_control"
            )
        return cls(node, s, topics) if owned and services() and s.trigger != "lockstep" else None

    def wake(self) -> None:
        """Take the next step now."""
        self._wake.set()

    def step(self) -> None:
        """Take a step on the caller's thread."""
        with self._turn:
            self.handover.step()

    def close(self) -> None:
        """Stop, and leave the graph."""
        self._closed = True
        self.wake()
        self._thread.join()
        self._executor.shutdown()
        self._node.destroy_node()

    def _run(self) -> None:
        while not self._closed:
            self.step()
            waiting = self.handover.ready and not self.handover.obeyed
            self._wake.wait(_WAITING_PERIOD if waiting else _WATCHING_PERIOD)
            self._wake.clear()
