"""`pfdeepo tune` on a MuJoCo arm of six joints. Further arguments go to that command."""

import argparse
import shlex
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import rclpy
from physics import JOINTS, URDF, Arm
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions
from robot import COMMANDS, Robot

from pfdeepo_ros.nodes.processes import private_domain, running

TUNE = ["tune", "arm.yaml", "--urdf", URDF.name, "--joints", *JOINTS, "--command", COMMANDS]
TUNE += ["--span", "0.5", "--yes"]
# The simulation waits for the controller, which a real robot would not.
TUNE += ["--set", "trigger=lockstep", "--set", "state_timeout=0"]


def main() -> int:
    """Simulate the arm for as long as the command runs, and return its exit code."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="write the files here")
    parser.add_argument("--report", type=Path, metavar="FILE", help="an .html page or a .png")
    args, others = parser.parse_known_args()
    words = TUNE + others + (["--report", str(args.report.absolute())] if args.report else [])
    print(f"$ pfdeepo {shlex.join(words)}", flush=True)
    with tempfile.TemporaryDirectory() as scratch, private_domain():
        (folder := args.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        if not (folder / URDF.name).exists():
            shutil.copy(URDF, folder)
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        executor = SingleThreadedExecutor()
        executor.add_node(node := rclpy.create_node("arm"))
        Robot(node, Arm())
        with running([sys.executable, "-m", "pfdeepo_ros.cli", *words], cwd=folder) as tune:
            # After Ctrl-C the simulation must continue, so that tune can move the arm back.
            signal.signal(signal.SIGINT, lambda *_: tune.send_signal(signal.SIGINT))
            while tune.poll() is None:
                executor.spin_once(timeout_sec=0.1)
        node.destroy_node()
        rclpy.shutdown()
    return tune.returncode


if __name__ == "__main__":
    sys.exit(main())
