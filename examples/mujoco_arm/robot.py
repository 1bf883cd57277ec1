"""The arm behind the topics of a ros2_control robot."""

import numpy as np
from physics import JOINTS, RATE, Arm, Array
from rclpy.node import Node
from rclpy.time import Time
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from walk import COMMANDS

_PERIOD = 10**9 // RATE  # ns


class Robot:
    """Publishes JointState each period and holds the last efforts. The first opens the brakes."""

    def __init__(self, node: Node, arm: Arm) -> None:
        self.arm, self._clock = arm, node.get_clock()
        self.periods = 0
        """Those since the brakes opened."""
        self._efforts: Array | None = None
        self._stamp = self._clock.now().nanoseconds
        self._states = node.create_publisher(JointState, "/joint_states", 10)
        node.create_subscription(Float64MultiArray, COMMANDS, self._obey, 10)
        node.create_timer(1 / RATE, self._update)

    def _obey(self, message: Float64MultiArray) -> None:
        self._efforts = np.array(message.data)

    def _update(self) -> None:
        # Like a real one, this robot does not wait when its computer is late.
        due = (self._clock.now().nanoseconds - self._stamp) // _PERIOD
        if due <= 0:
            return
        self._stamp += due * _PERIOD
        for _ in range(0 if self._efforts is None else due):
            self.arm.step(self._efforts)
            self.periods += 1
        position, velocity = (part.tolist() for part in np.split(self.arm.x, 2))
        message = JointState(name=JOINTS, position=position, velocity=velocity)
        message.header.stamp = Time(nanoseconds=self._stamp).to_msg()
        self._states.publish(message)
