"""A PID as the parameter file of ros2_controllers' pid_controller."""

import re
from typing import Any

from pfdeepo_ros.data.parameters import dump
from pfdeepo_ros.data.robot import INTERFACES
from pfdeepo_ros.export.joints import label
from pfdeepo_ros.export.pid import Pid
from pfdeepo_ros.link.wiring import NodeSettings


def names_of(pid: Pid) -> list[str]:
    """Return the joints' names. Those that the field paths do not give are numbered."""
    return [joint.name or f"joint{k + 1}" for k, joint in enumerate(pid.joints)]


def command_interface(s: NodeSettings) -> str | None:
    """Return the command interface, if the field paths or `feedforward_gain` show it."""
    named: set[str] = set(re.findall(r"[a-z]+", " ".join(s.command_fields))) & set(INTERFACES)
    if len(named) == 1:
        return named.pop()
    # Only a position command is fed forward from the position setpoints alone.
    fed = {label(s.state_paths[i])[1] for i in s.feedforward_gain.nonzero()[1]}
    return "position" if fed == {"position"} else None


def pid_file(pid: Pid, s: NodeSettings, interface: str) -> str:
    """Return the file's text."""
    names, measured = names_of(pid), pid.joints[0].derivative is not None
    values: dict[str, Any] = {
        "type": "pid_controller/PidController",  # where the spawner looks for it
        "update_rate": max(1, round(s.rate)),
        "dof_names": names,
        "command_interface": interface,
        "reference_and_state_interfaces": [pid.joints[0].interface, *["velocity"] * measured],
        "gains": {name: _gains(pid, s, k) for k, name in enumerate(names)},
    }
    lines = ["Written by `pfdeepo export`, for `ros2 run controller_manager spawner`."]
    lines.append("A joint_state_broadcaster without `joints` and `interfaces` can block a switch.")
    lines.append(f"The gains were checked at {s.rate:g} Hz only.")
    if measured:
        lines.append(
            "Send values_dot with each reference, so that d acts on the measured velocity."
        )
    if s.feedforward_gain.any():
        values["enable_feedforward"] = True  # Jazzy's switch
        lines.append("These gains need the feedforward. On Humble, call ~/set_feedforward_control.")
    text = dump({"pid_controller": values}).removeprefix("/**/")
    return "".join(f"# {line}\n" for line in lines) + text


def _gains(pid: Pid, s: NodeSettings, k: int) -> dict[str, Any]:
    state, low, high = pid.joints[k].state, s.u_min[k], s.u_max[k]
    numbers = {"p": pid.p[k], "i": pid.i[k], "d": pid.d[k]}
    if feedforward := s.feedforward_gain[k, state]:
        # It is added after the clamps, which therefore cannot be the command's limits.
        numbers["feedforward_gain"], low, high = feedforward, low - high, high - low
    numbers |= {"u_clamp_min": low, "u_clamp_max": high}
    # control_toolbox refuses a range without 0, where the integral starts.
    numbers |= {"i_clamp_min": min(low, 0), "i_clamp_max": max(high, 0)}
    # A whole number must be written as a float too, or ROS refuses its type.
    gains: dict[str, Any] = {name: float(f"{value:.6g}") for name, value in numbers.items()}
    gains["antiwindup_strategy"] = "conditional_integration"
    gains["antiwindup"] = True  # Humble's switch
    return gains | {"angle_wraparound": s.state_paths[state].wrapped}
