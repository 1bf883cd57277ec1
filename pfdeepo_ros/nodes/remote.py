"""Runs the controller node as a child process, and drives it through its topics and services."""

import ctypes
import gc
import json
import posixpath
import re
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.srv import SetParametersAtomically
from rclpy.duration import Duration
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import QoSProfile
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import Float64MultiArray, String
from std_srvs.srv import Trigger

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.signals import Signals
from pfdeepo_ros.core.status import Mode, Phase
from pfdeepo_ros.link.fields import FieldError
from pfdeepo_ros.link.health import event_message
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.nodes.messages import LATCHED, NEWEST, message_class, vector_message
from pfdeepo_ros.nodes.processes import running_node
from pfdeepo_ros.nodes.services import ask
from pfdeepo_ros.tune.link import AbortError, Tick

_DISCOVERY, _START, _REPEAT, _ANSWER = 1.0, 60.0, 1.0, 10.0  # s
_BACKLOG = 1000
_MODES = QoSProfile(depth=_BACKLOG, durability=LATCHED.durability)
_NAME, _WAITING = "pfdeepo_tune", "waiting"
_PR_SET_PDEATHSIG = 1


class _Joints:
    """Reads the joint states on demand. On a node of its own, they cost nothing in between."""

    def __init__(self, beside: Any, s: NodeSettings) -> None:
        self._fields = [s.state_paths[i] for i in Signals.of(s).positions]
        self._heard: list[Any] = []
        context, topic = beside.context, beside.resolve_topic_name(self._fields[0].topic)
        self._node = rclpy.create_node(f"{_NAME}_joints", context=context)
        kind = message_class("sensor_msgs/JointState")
        self._node.create_subscription(kind, topic, self._heard.append, NEWEST)
        self._executor = SingleThreadedExecutor(context=context)
        self._executor.add_node(self._node)

    def read(self, patience: float) -> Array:
        self._executor.spin_once(timeout_sec=0)  # this one may have waited for long
        self._heard.clear()
        deadline = time.monotonic() + patience
        while (left := deadline - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left)
            with suppress(IndexError, FieldError):  # none yet, or that of other joints
                return np.array([field.read(self._heard[-1]) for field in self._fields])
        raise AbortError(f"no joint states arrive on {self._fields[0].topic}")

    def close(self) -> None:
        self._node.destroy_node()


class RemoteNode:
    """A `tune.link.Link`. `patience` is how many seconds it waits for a robot that is silent."""

    def __init__(
        self, node: Any, values: Mapping[str, Any], log: Path, patience: float, stack: ExitStack
    ) -> None:
        self._node, self._values, self._log = node, dict(values), log
        self._patience, self._stack = patience, stack
        self._settings = NodeSettings.pick(values)
        self._name = node.resolve_topic_name("pfdeepo")
        self.learning = self._wanted = self.restarted = False
        self.simulated = False
        """Whether it has set `use_sim_time` by itself."""
        self.phase, self.rollbacks = Phase.REST, 0
        self.blocked: tuple[str, ...] = ()
        self.diagnostics = {"message": "the node has sent no diagnostics", "event": ""}
        self._ticks: list[Tick] = []
        self._mode, self._dismissed = _WAITING, False
        self._request: tuple[Any, bool, float] | None = None
        self._executor = SingleThreadedExecutor(context=node.context)
        self._executor.add_node(node)
        self._tick = node.create_subscription(
            Float64MultiArray, "pfdeepo/tick", self._on_tick, _BACKLOG
        )
        node.create_subscription(String, "pfdeepo/progress", self._on_progress, LATCHED)
        node.create_subscription(String, "pfdeepo/mode", self._on_mode, _MODES)
        node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)
        self._setpoint = node.create_publisher(Float64MultiArray, "pfdeepo/setpoint", 1)
        self._services = [node.create_client(Trigger, f"pfdeepo/{n}") for n in ("freeze", "resume")]
        if name := self._settings.realtime_controller:
            own = self._settings.fallback_controller
            front = posixpath.join(posixpath.dirname(name), own) if own else f"{name}_trajectory"
            kind = message_class("trajectory_msgs/JointTrajectory")
            self._goals = node.create_publisher(kind, f"{front}/joint_trajectory", 1)
            self._joints = stack.enter_context(closing(_Joints(node, self._settings)))
        self._saver = node.create_client(Trigger, "pfdeepo/save")
        self._setter = node.create_client(
            SetParametersAtomically, "pfdeepo/set_parameters_atomically"
        )

    def start(self, check: Callable[[], None]) -> Tick:
        """Return the first period in control, or raise ValueError. `check` may raise meanwhile."""

        def alone(nodes: int) -> None:
            """A tune on another computer may be discovered late, so keep looking."""
            check()
            aimers = self._node.get_publishers_info_by_topic(f"{self._name}/setpoint")
            if sum(end.node_name == _NAME for end in aimers) > 1:
                raise ValueError(f"another pfdeepo tune is using {self._name}; wait for it to end")
            if self._node.count_publishers(f"{self._name}/progress") > nodes:
                raise ValueError(f"{self._name} is running already; stop it: tune starts its own")

        self._spin(partial(alone, 0), _DISCOVERY)
        self._launch()
        gc.freeze()  # a full pass of the collector would stall the setpoints for several periods

        def meanwhile() -> None:
            alone(1)
            self._find_clock()

        if (tick := self._connect(meanwhile)) is None:
            raise ValueError(f"the node did not get control: {self._last_words()}")
        return tick

    def ticks(self, seconds: float) -> list[Tick]:
        """Return the periods since the last call, and wait this long if there are none."""
        self._spin(lambda: self._ticks or self._ended, min(seconds, _START))
        # The executor is too slow for a backlog, and an old state looks like a stalled joint.
        with (handle := self._tick.handle):
            while taken := handle.take_message(Float64MultiArray, False):
                self._on_tick(taken[0])
        ticks, self._ticks = self._ticks, []
        return ticks

    def aim(self, setpoint: Array) -> None:
        """Send a setpoint."""
        self._setpoint.publish(vector_message(setpoint))

    def play(self, times: Array, positions: Array, velocities: Array) -> None:
        """Send points to the trajectory controller in front of a real-time controller."""
        if not self._spin(self._goals.get_subscription_count, self._patience):
            raise AbortError(f"nothing listens to {self._goals.topic_name}; or use --watch")
        point = message_class("trajectory_msgs/JointTrajectoryPoint")
        message = self._goals.msg_type(joint_names=self._settings.joints)
        for t, q, v in zip(times, positions.tolist(), velocities.tolist(), strict=True):
            since = Duration(seconds=float(t)).to_msg()
            message.points.append(point(positions=q, velocities=v, time_from_start=since))
        self._goals.publish(message)

    def pose(self) -> Array:
        """Return the joints' positions now, which ticks trail on a busy computer."""
        return self._joints.read(self._patience)

    def learn(self, on: bool) -> None:
        """Ask for learning to be resumed or frozen, without waiting."""
        self._wanted = on
        self._tend_request()

    def change(self, **settings: Any) -> None:
        """Change live settings, and wait until they are in force, or raise AbortError."""
        changes = [Parameter(name, value=v).to_parameter_msg() for name, v in settings.items()]
        request = SetParametersAtomically.Request(parameters=changes)
        reply = ask(self._executor, self._setter, request, _ANSWER)
        if reply is None or not reply.result.successful:
            cause = reply.result.reason if reply else "it does not answer"
            raise AbortError(f"the node did not take {' and '.join(settings)}: {cause}")
        self._values.update(settings)  # for a restart

    def save(self) -> None:
        """Let the node write its checkpoint now."""
        ask(self._executor, self._saver, Trigger.Request(), _ANSWER)

    def entrust(self) -> None:
        """Make the real-time controller keep the node's law, or raise AbortError."""
        self.change(realtime_orders="keep")
        if not self._spin(lambda: self.diagnostics.get("realtime_kept") == "true", _ANSWER):
            raise AbortError(self.diagnostics["message"])

    def regain(self) -> Tick | None:
        """Wait until the node commands the robot again, and return its newest period."""
        if self._ended:
            self.restarted = True
            self._launch()
        self._ticks.clear()
        if (tick := self._connect(self._reclaim)) is None and self._dismissed:
            self.diagnostics["message"] = "its controller was stopped or switched"
        return tick

    @property
    def _ended(self) -> bool:
        return self._process.poll() is not None

    def _launch(self) -> None:
        # Ctrl-C must not reach it before the robot is back, and it must not outlive a kill of ours.
        prctl = getattr(ctypes.CDLL(None), "prctl", None)
        log = self._stack.enter_context(self._log.open("a"))
        node = running_node(
            "pfdeepo",
            self._values,
            *("-r", f"__ns:={self._node.get_namespace()}"),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
            preexec_fn=prctl and partial(prctl, _PR_SET_PDEATHSIG, int(signal.SIGTERM)),
        )
        self._process = self._stack.enter_context(node)
        self.learning, self._request, self._mode = False, None, _WAITING

    def _connect(self, meanwhile: Callable[[], None]) -> Tick | None:
        def found() -> bool:
            served = all(service.service_is_ready() for service in (*self._services, self._setter))
            return served and bool(self._setpoint.get_subscription_count())

        def over(condition: Callable[[], Any]) -> bool:
            meanwhile()
            return condition() or self._ended or self._dismissed

        self._spin(partial(over, found), _START)
        patience = _START if self._settings.trigger == "lockstep" else self._patience
        self._spin(partial(over, lambda: self._ticks), patience)
        ticks = [] if self._ended or self._dismissed else self.ticks(0)
        return ticks[-1] if ticks else None

    def _find_clock(self) -> None:
        """Go over to a simulator's clock if the stamps do not fit ours, and the file is silent."""
        misfit = "use_sim_time" in self.diagnostics["message"]
        if misfit and "use_sim_time" not in self._values and self._node.count_publishers("/clock"):
            with suppress(AbortError):  # it is tried again
                self.change(use_sim_time=True)
                self.simulated = True

    def _reclaim(self) -> None:
        """Take the robot again if a gap handed it back, but never undo the user's own switch."""
        message = self.diagnostics["message"]
        if self._request is None and re.search("until ~/resume.*no valid state", message):
            self.diagnostics["message"] = message.replace("until ~/resume", "now")
            self._ask(True)

    def _ask(self, on: bool) -> None:
        future = self._services[on].call_async(Trigger.Request())
        self._request = future, on, time.monotonic() + _REPEAT

    def _tend_request(self) -> None:
        """Keep one request under way at a time, so that the node gets them in order."""
        if self._request is not None:
            future, on, due = self._request
            if future.done():
                self.learning, self._request = on, None
            elif time.monotonic() > due:  # a reply is dropped while discovery is under way
                self._ask(on)
        if self._request is None and self.learning != self._wanted:
            self._ask(self._wanted)

    def _spin(self, condition: Callable[[], Any], seconds: float) -> Any:
        deadline = time.monotonic() + seconds
        while not (result := condition()) and (left := deadline - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=min(left, 0.05))
            self._tend_request()
        return result

    def _last_words(self) -> str:
        if not self._ended:
            return self.diagnostics["message"]
        lines = self._log.read_text(errors="replace").splitlines() or ["it exited with no message"]
        return lines[-1].removeprefix("pfdeepo: error: ")

    def _on_tick(self, message: Float64MultiArray) -> None:
        n, m = self._settings.n_states, self._settings.n_inputs
        self._ticks += [Tick.of(row, n) for row in np.reshape(message.data, (-1, 1 + 2 * n + m))]

    def _on_progress(self, message: String) -> None:
        progress = json.loads(message.data)
        self.phase, self.rollbacks = Phase(progress["phase"]), progress["fallbacks"]
        self.blocked = tuple(progress.get("blocked", ()))

    def _on_mode(self, message: String) -> None:
        # A gap in the states passes through `safe`. Anything else was somebody's decision.
        self._dismissed |= message.data == _WAITING and self._mode not in (_WAITING, Mode.SAFE)
        self._mode = message.data

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for status in message.status:
            if status.name == self._name:
                self.diagnostics = {pair.key: pair.value for pair in status.values}
                self.diagnostics["message"] = status.message
                self.diagnostics["event"] = event_message(self.diagnostics["event"])


@contextmanager
def remote_node(
    values: Mapping[str, Any], namespace: str, log: Path, patience: float
) -> Iterator[RemoteNode]:
    """Join the user's ROS domain. On leaving, the node hands the robot back, saves and ends."""
    context = rclpy.Context()
    rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
    with ExitStack() as stack:
        stack.callback(context.shutdown)
        node = rclpy.create_node(_NAME, namespace=namespace, context=context)
        stack.callback(node.destroy_node)
        yield RemoteNode(node, values, log, patience, stack)
