"""The time by which a node paces itself: the simulator's, or else one that never steps."""

import time
from collections.abc import Callable
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

_PROMPT = 2e-4  # seconds within which two clocks count as read at one moment


class LoopClock:
    """Measures durations. ROS's own time will not do: without a simulator it is the wall clock."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self.steady = Clock(clock_type=ClockType.STEADY_TIME)
        self.simulated = False
        self.follow()

    def follow(self) -> bool:
        """Take up `use_sim_time`, and tell whether it changed."""
        before, self.simulated = self.simulated, self._node.get_clock().ros_time_is_active
        return self.simulated != before

    def read(self) -> tuple[float, float]:
        """Return the time, and by how much the clock of header stamps leads it."""
        if self.simulated:
            return self._node.get_clock().now().nanoseconds * 1e-9, 0.0
        for _ in range(5):  # to be preempted in between would look like a step
            before, wall, now = time.monotonic(), time.time(), time.monotonic()
            if now - before < _PROMPT:
                break
        return now, wall - now

    def timer(self, period: float, callback: Callable[[], None]) -> Any:
        """Return a new timer on this clock."""
        clock = self._node.get_clock() if self.simulated else self.steady
        return self._node.create_timer(period, callback, clock=clock)

    def warn(self, text: str) -> None:
        """Log a warning, at most every 5 s."""
        self._node.get_logger().warning(
            text, throttle_duration_sec=5, throttle_time_source_type=self.steady
        )
