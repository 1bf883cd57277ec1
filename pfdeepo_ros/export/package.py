"""The law as an ament_cmake package with a ros2_control controller.

The user's names go into the parameter file alone, so the C++, CMake and XML hold none of them.
"""

import re
from typing import Any

from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.settings import CURRENT, says
from pfdeepo_ros.data.parameters import dump
from pfdeepo_ros.export.header import TEMPLATES, UNPROVEN, c_header, describe
from pfdeepo_ros.export.interfaces import Interfaces
from pfdeepo_ros.export.source import wired
from pfdeepo_ros.link.wiring import NodeSettings

_TAKEN = """ament_cmake controller_interface controller_manager hardware_interface pfdeepo pluginlib
joint_trajectory_controller pid_controller rclcpp std_msgs"""
"""A package of such a name would hide one that the controller needs."""


def package_files(
    controller: Controller, name: str, interfaces: Interfaces, latency: float
) -> dict[str, str]:
    """Return the text of each file. `name` is that of the package and of the controller."""
    if not re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", name):
        raise ValueError(
            f"the folder's name becomes the package's name, and {name!r} is not a valid one; "
            "use lower-case letters, digits and single underscores, as in my_robot_controller"
        )
    if name in (*_TAKEN.split(), interfaces.behind):
        raise ValueError(f"the name {name} is taken by a package or a controller; choose another")
    s, behind = wired(controller.settings), interfaces.behind
    nodes = {name: _parameters(s, name, interfaces, latency)}
    references = f"Publish setpoints, with one number per state, on `/{name}/setpoint`."
    if trajectory := _trajectory(name, interfaces):
        nodes[f"{name}_trajectory"] = trajectory
        references = (
            f"Send trajectories, for example from MoveIt, to `{name}_trajectory`.\n"
            f"Or leave that controller out, and p{references[1:]}"
        )
    summary = f"It runs {describe(controller)}, at {s.rate:g} Hz."
    summary += "" if controller.status.proven else f" {UNPROVEN}"
    switching = "Replace HOLDER with the controller that holds the robot now."
    if behind:
        switching = f"`{behind}` stays active. Deactivate any controller that is chained to it."
    words = {
        "name": name,
        "summary": summary,
        "rate": f"{s.rate:g}",
        "controllers": " ".join(nodes),
        "switching": switching,
        "deactivate": "" if behind else " --deactivate HOLDER",
        "reactivate": "" if behind else " --activate HOLDER",
        "references": references,
    }
    files = {
        path.stem: re.sub(r"@(\w+)@", lambda key: words[key[1]], path.read_text("ascii"))
        for path in sorted((TEMPLATES / "controller").glob("*.in"))
    }
    heading = f"# Written by `pfdeepo export`. {summary}\n"
    return files | {"law.h": c_header(controller), "controller.yaml": heading + dump(nodes)}


def _parameters(
    s: NodeSettings, name: str, interfaces: Interfaces, latency: float
) -> dict[str, Any]:
    prefix = f"{interfaces.behind}/" if interfaces.behind else ""
    driven, current = dict(interfaces.commands), says(s.setpoint, CURRENT)
    return {
        "type": f"{name}/Controller",
        "state_interfaces": ["/".join(state) for state in interfaces.states],
        "command_interfaces": [prefix + "/".join(command) for command in interfaces.commands],
        # A joint without a drive, such as a pole, cannot be held at an arbitrary position.
        "held_states": [current or joint in driven for joint, _ in interfaces.states],
        "latency": float(f"{latency:.3g}"),
        "reference_timeout": float(s.reference_timeout),
    }


def _trajectory(name: str, interfaces: Interfaces) -> dict[str, Any] | None:
    """Return the parameters of a joint_trajectory_controller in front, if it can have one."""
    joints = [joint for joint, _ in interfaces.commands]
    shared = [
        what
        for what in ("position", "velocity")
        if all((joint, what) in interfaces.states for joint in joints)
    ]
    if "position" not in shared:
        return None
    return {
        "type": "joint_trajectory_controller/JointTrajectoryController",
        "joints": joints,
        "command_joints": [f"{name}/{joint}" for joint in joints],
        "command_interfaces": shared,
        "state_interfaces": shared,
    }
