"""The cart-pole behind the topics of a ros2_control robot."""

from physics import JOINTS, CartPole
from rclpy.node import Node
from rclpy.time import Time
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray


class Robot:
    """Publishes JointState at 500 Hz and holds the last effort. The first effort starts it."""

    def __init__(self, node: Node, physics: CartPole) -> None:
        self._physics, self._clock = physics, node.get_clock()
        self._force = 0.0
        self._released: int | None = None
        self._states = node.create_publisher(JointState, "/joint_states", 10)
        node.create_subscription(Float64MultiArray, "/effort_controller/commands", self._obey, 10)
        node.create_timer(physics.model.opt.timestep, self._step)

    def _obey(self, message: Float64MultiArray) -> None:
        self._force = message.data[0]
        # The safe command is 0, and must not release the pole.
        if self._released is None and self._force:
            self._released = self._clock.now().nanoseconds

    def _step(self) -> None:
        stamp, data = self._clock.now().nanoseconds, self._physics.data
        if self._released is not None:
            # Like a real one, this robot does not wait when its computer is late.
            before = data.time
            while data.time < (stamp - self._released) / 1e9:
                self._physics.step(self._force)
            if data.time == before:
                return
            stamp = self._released + round(data.time * 1e9)
        position, velocity = self._physics.sense()
        message = JointState(name=JOINTS, position=position.tolist(), velocity=velocity.tolist())
        message.header.stamp = Time(nanoseconds=stamp).to_msg()
        self._states.publish(message)
