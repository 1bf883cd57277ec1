"""What the controller tells the world, kept off the control tick where it is costly."""

import json
import time
from concurrent.futures import Future, ThreadPoolExecutor

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node
from std_msgs.msg import Float64, Float64MultiArray, String

from pfdeepo_ros.link.health import Health, Level, Snapshot
from pfdeepo_ros.link.supervisor import Supervisor
from pfdeepo_ros.nodes import qos
from pfdeepo_ros.nodes.messages import LATCHED, RELIABLE, gain_message

_SIGMA_MIN_PERIOD = 0.05
_LOG_PERIOD = 5.0
_DISCOVERY = 3.0  # seconds at the start in which a missing robot is not worth a line in the log


class Telemetry:
    """Publishes the mode and the gain on change, σ_min at up to 20 Hz, and diagnostics."""

    def __init__(self, node: Node, loop: Supervisor) -> None:
        self._node, self._loop, self._health = node, loop, Health(loop)
        self._gain = qos.publisher(node, Float64MultiArray, "~/gain", LATCHED)
        self._mode = qos.publisher(node, String, "~/mode", LATCHED)
        self._settings = qos.publisher(node, String, "~/settings", LATCHED)
        self._sigma_min = qos.publisher(node, Float64, "~/sigma_min", RELIABLE)
        self._diagnostics = qos.publisher(node, DiagnosticArray, "/diagnostics", RELIABLE)
        self._worker = ThreadPoolExecutor(1, "diagnostics")
        self._pending: Future[None] | None = None
        self._last_gain: object = None
        self._last_mode: object = None
        self._sigma_min_due = 0.0
        self._quiet_until = dict.fromkeys(Level, 0.0)
        self._quiet_until[Level.ERROR] = time.monotonic() + _DISCOVERY
        self._logged_level = Level.OK
        self.publish_settings()
        self.publish_changes()

    def publish_changes(self) -> None:
        """Follow a tick."""
        loop = self._loop
        if loop.mode is not self._last_mode:
            self._last_mode = loop.mode
            self._mode.publish(String(data=str(loop.mode)))
        if loop.controller.feedback is not self._last_gain:
            self._last_gain = loop.controller.feedback
            self._gain.publish(gain_message(loop.controller.gain))
        if (now := time.monotonic()) >= self._sigma_min_due:
            self._sigma_min_due = now + _SIGMA_MIN_PERIOD
            self._sigma_min.publish(Float64(data=loop.controller.sigma_min))

    def publish_settings(self) -> None:
        """Latch the settings as JSON, so that a bag of the run explains itself."""
        s = self._loop.settings
        values = s.as_dict()
        for key, paths in (("state", s.state_paths), ("command", s.command_paths)):
            resolved = [path.on(self._node.resolve_topic_name(path.topic)) for path in paths]
            values[f"resolved_{key}_fields"] = resolved
        self._settings.publish(String(data=json.dumps(values)))

    def diagnose(self, problems: list[tuple[Level, str]], urgent: bool = False) -> None:
        """Publish diagnostics from another thread, unless the last are still being worked out."""
        if self._pending is not None and not self._pending.done() and not urgent:
            return
        snapshot = self._health.snapshot()
        snapshot.problems[:0] = problems
        self._pending = self._worker.submit(self._publish_diagnostics, snapshot)
        self._pending.add_done_callback(Future.result)  # logs a fault, and spares the loop

    def close(self) -> None:
        """Finish, and withdraw the topics."""
        self._worker.shutdown()
        for publisher in (
            self._gain,
            self._mode,
            self._settings,
            self._sigma_min,
            self._diagnostics,
        ):
            self._node.destroy_publisher(publisher)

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
