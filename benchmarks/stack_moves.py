"""Moves for the arm of `stack.py`, and the two ways of handing them to a controller."""

import math
import time
from collections.abc import Sequence

import numpy as np
from rclpy.duration import Duration
from rclpy.time import Time
from stack import JOINTS, Arm
from std_msgs.msg import Float64MultiArray
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

PAUSE, NOTICE = 1.0, 0.5  # seconds after each move, and before the first


class Tour:
    """Minimum-jerk moves through some poses, on the wall clock."""

    def __init__(self, poses: Sequence[Sequence[float]], move: float = 2.0) -> None:
        self.poses, self.move, self.start = np.array(poses), move, time.time() + NOTICE
        self.end = self.start + (len(poses) - 1) * (move + PAUSE)
        self.halt = math.inf, 0.0
        """When its clock stops and for how long, as under a speed scaling of 0."""

    @classmethod
    def random(cls, arm: Arm, moves: int, seed: int, span: float = 0.6) -> "Tour":
        """Return moves to random poses and back, from where the arm stands."""
        away = span * np.random.default_rng(seed).uniform(-1, 1, (moves - 1, len(JOINTS)))
        return cls(arm.positions(time.time())[-1] + np.pad(away, ((1, 1), (0, 0))))

    def at(self, t: float) -> np.ndarray:
        """Return the positions and velocities. During a halt, the velocities stay as they were."""
        t -= min(max(t - self.halt[0], 0), self.halt[1])
        k, into = divmod(min(max(t, self.start), self.end - 1e-3) - self.start, self.move + PAUSE)
        s, (start, end) = min(into / self.move, 1), self.poses[int(k) : int(k) + 2]
        share, speed = s**3 * (10 - 15 * s + 6 * s * s), 30 * (s * (1 - s)) ** 2 / self.move
        return np.concatenate((start + share * (end - start), speed * (end - start)))

    def errors(self, arm: Arm) -> tuple[np.ndarray, np.ndarray]:
        """Return the true positions less the tour's in each cycle so far, and the tour's speeds."""
        log = arm.log(self.start)
        wanted, speeds = np.hsplit(np.array([self.at(t) for t in log["time"]]), 2)
        return log["position"] - wanted, speeds


class Stream:
    """Publishes a tour as setpoints."""

    def __init__(self, arm: Arm, topic: str, rate: float) -> None:
        self._publisher, self._period = (
            arm.node.create_publisher(Float64MultiArray, topic, 1),
            1 / rate,
        )
        arm.wait(self._publisher.get_subscription_count)

    def play(self, tour: Tour, until: float) -> None:
        """Go on with it until a wall time."""
        while (now := time.time()) < until:
            self._publisher.publish(Float64MultiArray(data=tour.at(now).tolist()))
            time.sleep(self._period - time.time() % self._period)


class Goals:
    """Gives a tour to a trajectory controller."""

    def __init__(self, arm: Arm, controller: str, joints: Sequence[str] = JOINTS) -> None:
        self._joints = joints
        topic, self._sent = f"/{controller}/joint_trajectory", None
        self._publisher = arm.node.create_publisher(JointTrajectory, topic, 1)
        arm.wait(self._publisher.get_subscription_count)
        time.sleep(0.3)  # until the subscriber has matched too

    def play(self, tour: Tour, until: float) -> None:
        """Go on with it until a wall time."""
        if tour is not self._sent:
            self._publisher.publish(self._message(tour))
            self._sent = tour
        time.sleep(max(until - time.time(), 0))

    def _message(self, tour: Tour) -> JointTrajectory:
        message, rest = JointTrajectory(joint_names=self._joints), [0.0] * len(self._joints)
        message.header.stamp = Time(seconds=tour.start - NOTICE).to_msg()
        for k, move in enumerate(zip(tour.poses, tour.poses[1:], strict=False)):
            for pose, into in zip(move, (0, tour.move), strict=True):
                point = JointTrajectoryPoint(velocities=rest, accelerations=rest)
                point.positions = pose.tolist()
                since = NOTICE + k * (tour.move + PAUSE) + into
                point.time_from_start = Duration(seconds=since).to_msg()
                message.points.append(point)
        return message
