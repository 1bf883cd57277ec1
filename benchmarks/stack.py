"""Real ros2_control with the simulated arm of `arm/`. It needs a sourced ros2_control and CMake.

As a program it starts the arm in your ROS domain, until Ctrl-C:

    python benchmarks/stack.py [ACTIVE_CONTROLLER ...]
"""

import math
import os
import signal
import subprocess
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import rclpy
import yaml
from ament_index_python import get_package_prefix
from controller_manager_msgs.srv import ConfigureController, LoadController, UnloadController
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import String

from pfdeepo_ros.nodes.manager import ManagerClient
from pfdeepo_ros.nodes.messages import LATCHED
from pfdeepo_ros.nodes.processes import running
from pfdeepo_ros.nodes.services import ask

SOURCE = Path(__file__).with_name("arm")
JOINTS = ["shoulder", "elbow"]
END_STOP = 1.99  # it stands at 2, and the arm may leave it again within a cycle
PATIENCE = 60
ROW = np.dtype(
    [("time", float), *((n, float, 2) for n in ("position", "velocity", "command", "push"))]
)


def build_plugin() -> Path:
    """Return the plugin's install prefix, which is built once for each version of its source."""
    sources = b"".join(path.read_bytes() for path in sorted(SOURCE.iterdir()))
    version = zlib.crc32(sources + get_package_prefix("hardware_interface").encode())
    prefix = Path(tempfile.gettempdir(), f"pfdeepo-arm-{os.getuid()}-{version:x}")
    if not prefix.exists():
        with tempfile.TemporaryDirectory() as build:
            staged = Path(build, "install")
            options = ["-DBUILD_TESTING=OFF", f"-DPython3_EXECUTABLE={sys.executable}", "-Wno-dev"]
            for step in (
                ["-S", SOURCE, "-B", build, f"-DCMAKE_INSTALL_PREFIX={staged}", *options],
                ["--build", build, "--target", "install"],
            ):
                subprocess.run(["cmake", *step], check=True, stdout=subprocess.DEVNULL)
            staged.rename(prefix)
    return prefix


class Arm:
    """The running controller manager, and a node to talk to it."""

    def __init__(self, context: rclpy.Context, folder: Path, pid: int) -> None:
        self.folder, self.pid = folder, pid
        self.node = rclpy.create_node("arm_bench", context=context)
        self.executor = SingleThreadedExecutor(context=context)
        self.executor.add_node(self.node)
        self.manager = ManagerClient(self.node, self.executor, "/", PATIENCE)

    @property
    def printed(self) -> str:
        """The controller manager's output."""
        return (self.folder / "manager.txt").read_text()

    def active(self) -> set[str]:
        """Return the controllers that run, but for the broadcaster."""
        return {c.name for c in self.manager.controllers().values() if c.active and c.outputs}

    def log(self, since: float) -> np.ndarray:
        """Return a `ROW` for each cycle from a wall time on, and for the one before."""
        rows = np.fromfile(self.folder / "arm.log", ROW)
        return rows[max(0, np.searchsorted(rows["time"], since) - 1) :]

    def positions(self, since: float) -> np.ndarray:
        """Return the true positions in those cycles."""
        return self.log(since)["position"]

    def disturb(self, obstacle: float = math.inf, frozen: bool = False, scaling: float = 1) -> None:
        """Block the elbow above an angle, brake all joints or scale the speed. By default, none."""
        with os.fdopen(os.open(self.folder / "arm.world", os.O_WRONLY | os.O_CREAT), "wb") as file:
            file.write(np.array([obstacle, frozen, scaling], float).tobytes())

    def wait(self, condition, patience: float = PATIENCE):
        """Serve callbacks until a condition holds, and return its value."""
        deadline = time.monotonic() + patience
        while not (result := condition()):
            if time.monotonic() > deadline:
                logs = [path.read_text()[-1000:] for path in sorted(self.folder.glob("*.txt"))]
                raise TimeoutError("\n".join(logs))
            self.executor.spin_once(timeout_sec=0.01)
        return result

    def rest(self) -> None:
        """Wait until the arm has stood within a milliradian for half a second."""
        start = time.time()
        self.wait(
            lambda: (
                time.time() > start + 0.5
                and np.ptp(self.positions(time.time() - 0.5), axis=0).max() < 1e-3
            )
        )

    def load(self, names: Sequence[str]) -> None:
        """Load and configure controllers."""
        for kind, service in ((LoadController, "load"), (ConfigureController, "configure")):
            client = self.node.create_client(kind, f"/controller_manager/{service}_controller")
            for name in names:
                ask(self.executor, client, kind.Request(name=name), PATIENCE)

    def unload(self, name: str) -> None:
        """Unload an inactive controller."""
        client = self.node.create_client(UnloadController, "/controller_manager/unload_controller")
        ask(self.executor, client, UnloadController.Request(name=name), PATIENCE)


@contextmanager
def simulated_arm(
    folder: Path,
    active: Sequence[str],
    inactive: Sequence[str] = (),
    files: Sequence[Path] = (),
    urdf: Path = SOURCE / "arm.urdf",
) -> Iterator[Arm]:
    """Run the arm under the `active` controllers. `files` add to `arm/controllers.yaml`."""
    prefix = build_plugin()
    environment = os.environ | {"ARM_FOLDER": str(folder), "ROS_HOME": str(folder)}
    for name, path in (("AMENT_PREFIX_PATH", prefix), ("LD_LIBRARY_PATH", prefix / "lib")):
        environment[name] = f"{path}:{environment.get(name, '')}"
    command = [
        f"{get_package_prefix('controller_manager')}/lib/controller_manager/ros2_control_node"
    ]
    command.append("--ros-args")
    for path in (SOURCE / "controllers.yaml", *files):
        command += ["--params-file", str(path)]
    with ExitStack() as stack:
        log = stack.enter_context((folder / "manager.txt").open("w"))
        process = stack.enter_context(running(command, env=environment, stdout=log, stderr=log))
        context = rclpy.Context()
        rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
        stack.callback(context.shutdown)
        arm = Arm(context, folder, process.pid)
        arm.disturb()
        stack.callback(arm.node.destroy_node)
        stack.callback(arm.executor.shutdown)
        description = arm.node.create_publisher(String, "/robot_description", LATCHED)
        description.publish(String(data=urdf.read_text()))
        arm.load(["joint_state_broadcaster", *active, *inactive])
        arm.wait(arm.manager.controllers)
        for name in ("joint_state_broadcaster", *active):
            arm.manager.switch([name], [])
        arm.wait(lambda: arm.active() == set(active))
        yield arm


def main() -> None:
    """Run the arm with all controllers loaded."""
    active = sys.argv[1:] or ["pid_controller"]
    known = yaml.safe_load((SOURCE / "controllers.yaml").read_text())
    others = [name for name in list(known)[2:] if name not in active]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder, simulated_arm(Path(folder), active, others):
        print(f"the arm runs under {', '.join(active)}; its logs are in {folder}", flush=True)
        try:
            signal.pause()
        except KeyboardInterrupt:
            print("stopping")


if __name__ == "__main__":
    main()
