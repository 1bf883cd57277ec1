"""The least that rclpy can do: `echo` answers each state, `timer` sends the latest at a rate."""

import sys

import rclpy
from rclpy.signals import SignalHandlerOptions
from rclpy.task import Future
from std_msgs.msg import Float64MultiArray

from pfdeepo_ros.nodes.messages import NEWEST, RELIABLE
from pfdeepo_ros.nodes.runner import make_executor, spin_until


def main(kind: str, rate: str, executor_name: str) -> None:
    """Spin until killed."""
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node("bare")
    publisher = node.create_publisher(Float64MultiArray, "command", RELIABLE)
    latest = {"state": Float64MultiArray()}
    if kind == "echo":
        node.create_subscription(Float64MultiArray, "state", publisher.publish, NEWEST)
    else:
        node.create_subscription(
            Float64MultiArray, "state", lambda m: latest.update(state=m), NEWEST
        )
        node.create_timer(1 / float(rate), lambda: publisher.publish(latest["state"]))
    executor = make_executor(executor_name == "events")
    executor.add_node(node)
    spin_until(executor, Future(executor=executor))


if __name__ == "__main__":
    main(*sys.argv[1:4])
