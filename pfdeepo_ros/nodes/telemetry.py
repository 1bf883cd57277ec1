"""The node's status topics, diagnostics and log. The costly parts run on another thread."""

import json
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node
from rclpy.qos import QoSProfile
from std_msgs.msg import Float64, Float64MultiArray, String

from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.status import Status
from pfdeepo_ros.core.trace import progress_of
from pfdeepo_ros.link.health import Health, Level, Snapshot, event_message
from pfdeepo_ros.link.log_lines import change_line, law_line, phase_line, status_line
from pfdeepo_ros.link.loop import ControlLoop
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.nodes import qos
from pfdeepo_ros.nodes.messages import LATCHED, RELIABLE, gain_message, law_message, vector_message

_GLANCE_PERIOD = 0.05
_TICKS = QoSProfile(depth=100)
_LOG_PERIOD = 5.0
_DISCOVERY = 3.0  # seconds at the start in which a missing robot is not worth a line in the log


class Telemetry:
    """Publishes the mode and the gain on change, the rest at up to 20 Hz, and diagnostics."""

    def __init__(self, node: Node, loop: ControlLoop) -> None:
        self._node, self._loop, self._health = node, loop, Health(loop)
        self._gain = qos.publisher(node, Float64MultiArray, "~/gain", LATCHED)
        self._mode = qos.publisher(node, String, "~/mode", LATCHED)
        self._status = qos.publisher(node, String, "~/status", LATCHED)
        self._settings = qos.publisher(node, String, "~/settings", LATCHED)
        self._law = qos.publisher(node, Float64MultiArray, "~/law", LATCHED)
        self._progress = qos.publisher(node, String, "~/progress", LATCHED)
        self._reference = qos.publisher(node, Float64MultiArray, "~/setpoint_in_force", LATCHED)
        self._sigma_min = qos.publisher(node, Float64, "~/sigma_min", RELIABLE)
        self._tick = qos.publisher(node, Float64MultiArray, "~/tick", _TICKS)
        self._diagnostics = qos.publisher(node, DiagnosticArray, "/diagnostics", RELIABLE)
        self._worker = ThreadPoolExecutor(1, "diagnostics")
        self._pending: Future[None] | None = None
        self._last_gain: object = None
        self._last_mode: object = None
        self._last_law: object = None
        self._last_setpoint: object = None
        self._last_phase: object = None
        self._last_progress: dict[str, Any] = {"event": "", "fallbacks": 0}
        self._last_line = self._last_status = ""
        self._was_proven = False
        self.in_control = False
        """Whether the commands reach the robot. Until they do, no phase is logged."""
        self._glance_due = 0.0
        self._quiet_until = dict.fromkeys(Level, 0.0)
        self._quiet_until[Level.ERROR] = time.monotonic() + _DISCOVERY
        self._logged_level = Level.OK
        s = loop.settings
        self._resolved = {
            f"resolved_{key}_fields": [
                path.on(node.resolve_topic_name(path.topic)) for path in paths
            ]
            for key, paths in (("state", s.state_paths), ("command", s.command_paths))
        }
        self._publish_settings(s)
        self.publish_changes()

    @property
    def fallbacks(self) -> int:
        """How many laws were rolled back, as last published."""
        return int(self._last_progress["fallbacks"])

    def publish_tick(self, batch: Array | None = None) -> None:
        """Publish the last state and command, or a batch of them, if there is a subscriber."""
        if self._tick.get_subscription_count():
            self._tick.publish(vector_message(self._loop.last_tick if batch is None else batch))

    def publish_changes(self) -> None:
        """Publish what has changed. Call it after each tick."""
        loop = self._loop
        if loop.mode is not self._last_mode:
            self._last_mode = loop.mode
            self._mode.publish(String(data=str(loop.mode or "waiting")))
        if loop.controller.feedback is not self._last_gain:
            self._last_gain = loop.controller.feedback
            self._gain.publish(gain_message(loop.controller.gain))
        now = time.monotonic()
        if now >= self._glance_due or loop.controller.phase is not self._last_phase:
            self._glance_due = now + _GLANCE_PERIOD
            self._glance()

    def publish_settings(self) -> None:
        """Latch the settings as JSON, so that a bag of the run explains itself."""
        self._later(self._publish_settings, self._loop.settings)

    def diagnose(self, problems: list[tuple[Level, str]], urgent: bool = False) -> None:
        """Publish diagnostics from another thread, unless the last are still being worked out."""
        if self._pending is not None and not self._pending.done() and not urgent:
            return
        snapshot = self._health.snapshot()
        snapshot.problems[:0] = problems
        self._pending = self._later(self._publish_diagnostics, snapshot)

    def say(self, line: str) -> None:
        """Log a line, in its turn and off the control tick."""
        self._later(lambda: self._node.get_logger().info(line))

    def explain(self, changed: Collection[str]) -> str:
        """Log and return what a change of these settings does, if there is anything to say."""
        if line := change_line(self._loop.controller.status, changed):
            self.say(line)
        return line

    def close(self) -> None:
        """Finish, and withdraw the topics."""
        self._worker.shutdown()
        for publisher in (
            self._gain,
            self._mode,
            self._status,
            self._settings,
            self._law,
            self._progress,
            self._reference,
            self._sigma_min,
            self._tick,
            self._diagnostics,
        ):
            self._node.destroy_publisher(publisher)

    def _later(self, work: Callable[..., None], *arguments: Any) -> "Future[None]":
        future = self._worker.submit(work, *arguments)
        future.add_done_callback(Future.result)  # logs a fault, and spares the loop
        return future

    def _glance(self) -> None:
        controller = self._loop.controller
        if self._sigma_min.get_subscription_count():
            self._sigma_min.publish(Float64(data=controller.sigma_min))
        if controller.setpoint is not self._last_setpoint:
            self._last_setpoint = controller.setpoint
            self._reference.publish(vector_message(controller.setpoint))
        if controller.feedback is not self._last_law:
            self._last_law = controller.feedback
            self._later(self._publish_law, controller.law)
        status, self._last_phase = controller.status, controller.phase
        if (progress := progress_of(status)) != self._last_progress:
            self._later(self._publish_progress, status, self._last_progress, progress)
            self._last_progress = progress
        if (line := status_line(status)) != self._last_status:
            self._last_status = line
            self._status.publish(String(data=line))
        line = phase_line(status) if self.in_control else ""
        if line and line != self._last_line:
            self.say(line)
        self._last_line = line
        proven = self.in_control and status.proven and status.law.learned
        if proven and not self._was_proven:
            self._later(lambda: self._node.get_logger().info(law_line(status)))
        self._was_proven = proven

    def _publish_settings(self, s: NodeSettings) -> None:
        self._settings.publish(String(data=json.dumps(s.as_dict() | self._resolved)))

    def _publish_law(self, law: Law) -> None:
        self._law.publish(law_message(law))

    def _publish_progress(self, status: Status, old: dict[str, Any], new: dict[str, Any]) -> None:
        self._progress.publish(String(data=json.dumps(new)))
        if status.event and any(new[key] != old[key] for key in ("event", "fallbacks")):
            self._node.get_logger().warning(event_message(status.event))

    def _publish_diagnostics(self, snapshot: Snapshot) -> None:
        level, message, values = self._health.assess(snapshot)
        name = self._node.get_fully_qualified_name()
        status = DiagnosticStatus(
            level=bytes([level]), name=name, hardware_id=name, message=message
        )
        status.values = [KeyValue(key=key, value=value) for key, value in values.items()]
        report = DiagnosticArray(status=[status])
        report.header.stamp = self._node.get_clock().now().to_msg()
        self._diagnostics.publish(report)
        self._log(level, message)

    def _log(self, level: Level, message: str) -> None:
        now, logger = time.monotonic(), self._node.get_logger()
        if now < self._quiet_until[level]:
            return
        if level is Level.ERROR:
            logger.error(message)
        elif level is self._logged_level:
            return
        elif level is Level.WARN:
            logger.warning(message)
        else:
            logger.info(message)
        self._quiet_until[level], self._logged_level = now + _LOG_PERIOD, level
