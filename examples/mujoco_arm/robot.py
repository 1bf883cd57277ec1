"""The arm behind the topics of a ros2_control robot, in lockstep with its controller."""

import time

import numpy as np
from physics import JOINTS, Arm, Array
from rclpy.node import Node
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

COMMANDS = "/position_controller/commands"
_PATIENCE = 1.0  # s
_SETPOINT_LEAD = 2e-4  # s, for the setpoint to reach the node before the state does


class Robot:
    """Steps only after a command and the next setpoint, so a busy computer just slows it down."""

    def __init__(self, node: Node, arm: Arm) -> None:
        self.arm = arm
        self._targets: Array | None = None
        self._aimed, self._sent = False, time.monotonic()
        self._states = node.create_publisher(JointState, "/joint_states", 10)
        node.create_subscription(Float64MultiArray, COMMANDS, self._on_command, 10)
        node.create_subscription(Float64MultiArray, "/pfdeepo/setpoint", self._on_setpoint, 10)
        node.create_timer(_PATIENCE / 10, self._on_timer)

    def _on_command(self, message: Float64MultiArray) -> None:
        self._targets = np.array(message.data)
        if self._aimed:
            self._go_on()

    def _on_setpoint(self, _: Float64MultiArray) -> None:
        self._aimed = True
        if self._targets is not None:
            self._go_on()

    def _on_timer(self) -> None:
        """Break the deadlock at the start, and after a lost message."""
        if time.monotonic() - self._sent > _PATIENCE:
            self._go_on()

    def _go_on(self) -> None:
        if self._targets is not None:
            self.arm.step(self._targets)
        self._targets, self._aimed, self._sent = None, False, time.monotonic()
        position, velocity = (part.tolist() for part in np.split(self.arm.x, 2))
        time.sleep(_SETPOINT_LEAD)
        self._states.publish(JointState(name=JOINTS, position=position, velocity=velocity))
