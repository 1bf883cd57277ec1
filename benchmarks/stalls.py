"""Whether other ROS processes stall the joint states of a real ros2_control, by transport.

python benchmarks/stalls.py [COMMANDS]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from sensor_msgs.msg import JointState
from stack import Arm, simulated_arm
from std_msgs.msg import Empty
from tables import print_header, print_row

from pfdeepo_ros.nodes.messages import NEWEST
from pfdeepo_ros.nodes.processes import private_domain, running

COMMANDS = [
    "topic echo --once --no-daemon /joint_states sensor_msgs/msg/JointState",
    "param get --no-daemon /pid_controller dof_names",
    "topic list --no-daemon",
    "service call /controller_manager/list_controllers controller_manager_msgs/srv/ListControllers",
]
FLOOD = "topic pub -r 5000 -p 1000000 /flood std_msgs/msg/Empty"
PATIENCE, STALL = 10.0, 0.2


def disturb(arm: Arm, line: str, flood: list[Empty]) -> None:
    """Run a `ros2` command to its end, or kill it in the middle of its flood."""
    flood.clear()
    deadline, quiet = time.monotonic() + PATIENCE, subprocess.DEVNULL
    with running(["ros2", *line.split()], stdout=quiet, stderr=quiet) as process:
        arm.wait(lambda: process.poll() is not None or flood[50:] or time.monotonic() > deadline)
        process.kill()
    drained = time.monotonic() + 0.1
    arm.wait(lambda: time.monotonic() > drained)


def gaps(lines: list[str]) -> np.ndarray:
    """Return the times between joint states, up to the end of the last command."""
    with (
        private_domain(),
        tempfile.TemporaryDirectory() as folder,
        simulated_arm(Path(folder), ["pid_controller"]) as arm,
    ):
        times, flood = [], []
        subscribe = arm.node.create_subscription
        subscribe(JointState, "/joint_states", lambda _: times.append(time.monotonic()), NEWEST)
        subscribe(Empty, "/flood", flood.append, NEWEST)
        arm.wait(lambda: times)
        for line in lines:
            disturb(arm, line, flood)
        return np.diff([*times, time.monotonic()])


def main() -> None:
    """Print the table. A process reads its profile once, so each profile needs its own run."""
    count = int(sys.argv[1]) if sys.argv[1:] else 60
    variables = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
    profile = next(filter(None, map(os.environ.get, variables)), "none")
    print_header("profile", "disturbance", f"gaps over {STALL} s", "longest, s")
    for name, lines in (("commands", COMMANDS), ("killed publishers", [FLOOD])):
        found = gaps((lines * count)[:count])
        print_row([Path(profile).name, f"{count} {name}", sum(found > STALL), f"{found.max():.3f}"])


if __name__ == "__main__":
    main()
