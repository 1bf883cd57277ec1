"""Nodes as child processes, and claims that keep this computer's processes apart."""

import fcntl
import hashlib
import os
import random
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from pfdeepo_ros.data import parameters

_DOMAINS = range(20, 101)  # above 101, the ports of DDS meet the kernel's ephemeral ones
_PARTICIPANTS = 120  # all that a domain has ports for


@contextmanager
def private_domain(domain: int | None = None) -> Iterator[int]:
    """Keep this process's ROS traffic, and its children's, on loopback and away from any robot."""
    with ExitStack() as stack:
        if domain is None:
            candidates = random.sample(_DOMAINS, len(_DOMAINS))
            domain = next((d for d in candidates if _claim(d, stack)), None)
        if domain is None:
            raise ValueError("every ROS domain is in use; choose one with --domain")
        before = dict(os.environ)
        os.environ.update(ROS_DOMAIN_ID=str(domain), ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST")
        if os.environ.get("ROS_DISTRO") == "humble":
            os.environ["ROS_LOCALHOST_ONLY"] = "1"
        for name in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"):
            os.environ.pop(name, None)
        try:
            yield domain
        finally:
            os.environ.clear()
            os.environ.update(before)


def _claim(domain: int, stack: ExitStack) -> bool:
    if str(domain) == os.environ.get("ROS_DOMAIN_ID"):
        return False
    try:
        # Lock first: a probe of somebody's domain could take a port from a node that is starting.
        _lock(str(domain), stack)
        for participant in range(_PARTICIPANTS):  # the first may have left before the others
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
                probe.bind(("127.0.0.1", 7410 + 250 * domain + 2 * participant))
    except OSError:
        return False
    return True


@contextmanager
def sole_commander(topics: Iterable[str]) -> Iterator[None]:
    """Claim a robot's command topics, or raise ValueError. Discovery is too slow to decide that."""
    domain = int(os.environ.get("ROS_DOMAIN_ID") or 0)
    with ExitStack() as stack:
        for topic in sorted(set(topics)):
            try:
                _lock(f"{domain}-{hashlib.sha256(topic.encode()).hexdigest()[:16]}", stack)
            except BlockingIOError:
                raise ValueError(
                    f"another pfdeepo tune is using {topic}; wait for it to end, or stop it"
                ) from None
        yield


def _lock(name: str, stack: ExitStack) -> None:
    """The lock ends with the stack or the process. Reading suffices, so any user can take it."""
    path = Path(tempfile.gettempdir(), f"pfdeepo-{name}.lock")
    handle = os.open(path, os.O_RDONLY | os.O_CREAT * (not path.exists()), 0o644)
    stack.callback(os.close, handle)
    fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def running(command: Sequence[str], **options: Any) -> Iterator["subprocess.Popen[Any]"]:
    """Run a process, and on leaving ask it to stop, then make it."""
    process = subprocess.Popen(command, **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@contextmanager
def running_node(
    node: str, values: Mapping[str, Any], *ros_args: str, **options: Any
) -> Iterator["subprocess.Popen[Any]"]:
    """Run the node `pfdeepo` or `plant` with these parameters."""
    with tempfile.NamedTemporaryFile("w", suffix=".yaml", encoding="utf-8") as file:
        file.write(parameters.dump({node: values}))
        file.flush()
        command = [sys.executable, "-m", "pfdeepo_ros.nodes.main", node, "--ros-args"]
        with running([*command, "--params-file", file.name, *ros_args], **options) as process:
            yield process
