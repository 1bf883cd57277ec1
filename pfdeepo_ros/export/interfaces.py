"""The ros2_control interfaces that correspond to a node's state and command fields."""

from collections.abc import Sequence
from typing import NamedTuple

from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.export.joints import joints_of, label, pairings
from pfdeepo_ros.export.pid_file import command_interface
from pfdeepo_ros.link.wiring import NodeSettings


class Interfaces(NamedTuple):
    """Each interface is a joint and a word such as effort."""

    states: list[tuple[str, str]]
    commands: list[tuple[str, str]]
    behind: str
    """The pid_controller whose references the commands are, if they are not the hardware's."""


def interfaces_of(
    s: NodeSettings, data: Data, interface: str | None = None, joints: Sequence[str] = ()
) -> Interfaces:
    """Return the interfaces that the law was learned on. Raise ValueError if they are ambiguous."""
    states = []
    for field in s.state_paths:
        joint, what = label(field)
        if not (joint and what):
            raise ValueError(
                f"a controller reads joints by name, and the state {field.text} names none; "
                "use paths such as /joint_states:position[elbow], or export with --c"
            )
        states.append((joint, what))
    known = joints_of(s, data)
    if not (joints := joints or s.joints):
        first, *others = [*pairings(s, known)] or [()]
        joints = [] if others else [str(joint.name) for joint in first]
    if len(set(joints)) != s.n_inputs or len(joints) != s.n_inputs:
        raise ValueError(f"name the {s.n_inputs} joints that the commands drive, with --joints")
    if len({field.topic for field in s.command_paths}) > 1:
        raise ValueError("one controller cannot replace several command topics; export with --c")
    *path, last = s.command_paths[0].topic.split("/")
    fields = [field.steps[-1][0] for field in s.command_paths]
    if path and last == "reference" and set(fields) <= {"values"}:
        followed = {joint.name: joint.interface for joint in known}
        commands = [(joint, interface or followed.get(joint, "position")) for joint in joints]
        return Interfaces(states, commands, path[-1])
    if not (interface := interface or command_interface(s)):
        raise ValueError("command_fields does not show the kind of command; give --interface")
    return Interfaces(states, [(joint, interface) for joint in joints], "")
