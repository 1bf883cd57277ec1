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
control_msgs diagnostic_msgs joint_trajectory_controller pid_controller rclcpp std_msgs"""
"""A package of such a name would hide one that the controller needs."""
_TRAJECTORY = "joint_trajectory_controller/JointTrajectoryController"

_GENERATED = """
   Or put a new trajectory controller in front, which has no tolerances and no speed scaling:

       ros2 run controller_manager spawner {name}_trajectory -p $share/controller.yaml"""
_OWN = """

   If `{own}` is a trajectory controller, put that in front instead.
   It keeps its name, tolerances and speed scaling, so MoveIt's settings stay as they are. If your
   launch file gives it its parameters with the spawner's `-p`, repeat that option before this one.

       ros2 control unload_controller {own}
       ros2 run controller_manager spawner {own} -p $share/trajectory.yaml"""
_RESTORE = """ If that is `{own}`, unload it,
and spawn it with `--inactive` and with `-p` naming your own parameter file."""


def package_files(
    controller: Controller, name: str, interfaces: Interfaces, latency: float, rates: bool = True
) -> dict[str, str]:
    """Return the text of each file. `name` is that of the package and of the controller.

    `rates` says whether a pid_controller behind it has been getting velocity references.
    """
    s, behind = wired(controller.settings), interfaces.behind
    check_name(name, behind, s.fallback_controller)
    summary = f"It starts on {describe(controller)}, at {s.rate:g} Hz."
    summary += "" if controller.status.proven else f" {UNPROVEN}"
    nodes = {name: _parameters(s, name, interfaces, latency)}
    nodes[name] |= {} if rates else {"pid_velocities": False}
    files, chain = {}, _chain(name, interfaces)
    if chain:
        states = {"state_interfaces": chain["command_interfaces"]}
        nodes[f"{name}_trajectory"] = {"type": _TRAJECTORY, **chain, **states}
    if own := s.fallback_controller if chain else "":
        # Laid over the user's own parameters, so that none of them can be lost or grow stale.
        heading = f"# Load this after {own}'s own parameters, to put it in front of {name}.\n"
        files["trajectory.yaml"] = heading + dump({own: chain})
    files["controller.yaml"] = f"# Written by pfdeepo. {summary}\n{dump(nodes)}"
    needs = ["controller_manager"]
    needs += ["joint_trajectory_controller"] * bool(chain) + ["pid_controller"] * bool(behind)
    words = {
        "name": name,
        "summary": summary,
        "rate": f"{s.rate:g}",
        "files": " ".join(files),
        "needs": "\n".join(f"  <exec_depend>{package}</exec_depend>" for package in needs),
        "trajectories": (_GENERATED * bool(chain) + _OWN * bool(own)).format(name=name, own=own),
        "restore": _RESTORE.format(own=own) * bool(own),
        **_switching(behind, s.fallback_controller),
    }
    for path in sorted((TEMPLATES / "controller").glob("*.in")):
        files[path.stem] = re.sub(r"@(\w+)@", lambda key: words[key[1]], path.read_text("ascii"))
    return files | {"law.h": c_header(controller, loadable=True)}


def check_name(name: str, *controllers: str) -> None:
    """Raise ValueError unless a package and a controller beside these can have this name."""
    if not re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", name):
        raise ValueError(
            f"the folder's name becomes the package's name, and {name!r} is not a valid one; "
            "use lower-case letters, digits and single underscores, as in my_robot_controller"
        )
    if name in (*_TAKEN.split(), *controllers):
        raise ValueError(f"the name {name} is taken by a package or a controller; choose another")


def _switching(behind: str, holder: str) -> dict[str, str]:
    """Return the README's words on the controller that holds the robot today."""
    if behind:
        note = f"`{behind}` must be loaded first, and stays active."
    elif holder:
        note = f"It replaces `{holder}`."
    else:
        note, holder = "Replace HOLDER with the controller that holds the robot now.", "HOLDER"
    return {
        "switching": note,
        "deactivate": holder and f" --deactivate {holder}",
        "reactivate": holder and f" --activate {holder}",
    }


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
        "pid_controller": interfaces.behind or None,
        "interpolate": s.interpolate,
        "latency": float(f"{latency:.3g}"),
        "reference_timeout": float(s.reference_timeout),
    }


def _chain(name: str, interfaces: Interfaces) -> dict[str, Any]:
    """Return the parameters that put a joint_trajectory_controller in front, if one fits there."""
    joints = [joint for joint, _ in interfaces.commands]
    shared = [
        what
        for what in ("position", "velocity")
        if all((joint, what) in interfaces.states for joint in joints)
    ]
    if "position" not in shared:
        return {}
    return {
        "joints": joints,
        "command_joints": [f"{name}/{joint}" for joint in joints],
        "command_interfaces": shared,
    }
