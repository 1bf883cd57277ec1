"""The inputs and the reported state of ros2_control's controllers.

Interfaces have the controller manager's names: `elbow/effort` on the hardware, and
`pid_controller/elbow/position` for a controller's reference.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfdeepo_ros.link.fields import Field

PID, FORWARD, TRAJECTORY = "pid", "forward", "trajectory"
ARRAY = "std_msgs/msg/Float64MultiArray"
NAMED = "control_msgs/msg/MultiDOFCommand"

_POINT_FIELDS = {"position": "positions", "velocity": "velocities", "effort": "effort"}


@dataclass(frozen=True)
class Loaded:
    """One controller, as the controller manager lists it."""

    name: str
    type: str
    state: str
    outputs: tuple[str, ...] = ()
    """The interfaces that it writes while it is active."""
    references: tuple[str, ...] = ()
    """The interfaces that another controller may write, without this one's name."""

    @property
    def active(self) -> bool:
        """Whether it runs. An inactive controller keeps its subscription, and does nothing."""
        return self.state == "active"

    @property
    def kind(self) -> str:
        """PID, FORWARD or TRAJECTORY, and empty for any other."""
        name = self.type.rpartition("/")[2]
        if name.endswith("JointTrajectoryController"):
            return TRAJECTORY
        if name.endswith("ForwardCommandController") or name.startswith("JointGroup"):
            return FORWARD
        return PID if name == "PidController" else ""

    @property
    def inputs(self) -> tuple[str, ...]:
        """The interfaces that a message on its topic sets, in the message's order."""
        if self.kind == PID:
            return tuple(f"{self.name}/{name}" for name in self.references[: len(self.outputs)])
        return self.outputs if self.kind == FORWARD else ()

    @property
    def joints(self) -> list[str]:
        """The joints that its command message covers, in that message's order."""
        names = self.references if self.kind == PID else self.outputs
        return list(dict.fromkeys(map(joint_of, names)))

    def drives(self, other: "Loaded") -> bool:
        """Tell whether it is chained in front of another controller."""
        return any(name.startswith(f"{other.name}/") for name in self.outputs)

    def rivals(self, controllers: Iterable["Loaded"]) -> list["Loaded"]:
        """Return the active controllers that must stop before this one obeys its topic."""
        joints = set(map(joint_of, self.outputs))
        return [
            other
            for other in controllers
            if other.active and other.name != self.name and not self.drives(other)
            if other.drives(self)
            or (not self.active and joints & set(map(joint_of, other.outputs)))
        ]

    def misfit(self, fields: Sequence[Field]) -> str:
        """Say why these command fields do not match its joints, or return nothing."""
        keys = [field.steps[-1][1] for field in fields if field.steps[-1][0] != "values_dot"]
        joints = [joint_of(name).removeprefix(f"{self.name}/") for name in self.inputs]
        numbers = [key for key in keys if isinstance(key, int)]
        # pid_controller reads the values in its own order, whatever their names.
        fits = max(numbers) + 1 == len(joints) if numbers else keys == joints
        if fits or not joints:
            return ""
        return (
            f"{self.name} takes a command for each of {', '.join(joints)}, in this order, and "
            f"command_fields does not match; `pfdeepo init --controller {self.name}` writes it"
        )

    def input_of(self, field: Field) -> str:
        """Return the interface that a fitting field sets, or nothing if that is not known."""
        name, key = field.steps[-1]
        if not self.inputs or name == "values_dot":
            return ""
        return self.inputs[key if isinstance(key, int) else self.joints.index(str(key))]

    def told(self, messages: Sequence[Any]) -> dict[str, float]:
        """Return each interface's mean value over these `~/controller_state` messages."""
        rows = [self._row(message) for message in messages]
        means = {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
        return {name: mean for name, mean in means.items() if np.isfinite(mean)}

    def _row(self, message: Any) -> dict[str, float]:
        if self.kind == PID:
            states = message.dof_states
            values = [state.reference for state in states] + [state.output for state in states]
            return dict(zip(self.inputs + self.outputs, values, strict=False))
        row: dict[str, float] = {}
        for interface, attribute in _POINT_FIELDS.items():
            names = [name for name in self.outputs if interface_of(name) == interface]
            row.update(zip(names, getattr(message.output, attribute), strict=False))
        return row


def joint_of(name: str) -> str:
    """Return all of an interface's name but its last word."""
    return name.rpartition("/")[0]


def interface_of(name: str) -> str:
    """Return the last word of an interface's name, such as effort."""
    return name.rpartition("/")[2]
