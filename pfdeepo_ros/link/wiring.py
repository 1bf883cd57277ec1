"""The controller node's parameters: those of the control law, plus topics, timing and files."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import Label, Settings
from pfdeepo_ros.core.settings import parsing as p
from pfdeepo_ros.core.settings.schema import setting
from pfdeepo_ros.link.fields import Field, whole_array


def _paths(value: Any, size: int, what: str) -> tuple[str, ...]:
    paths = _names(value, size, what)
    places = {(f.topic, f.steps, f.terms) for f in (Field.parse(path, "") for path in paths)}
    if len(places) < len(paths):
        raise ValueError("names the same field twice")
    return paths


def _names(value: Any, size: int, what: str) -> tuple[str, ...]:
    names = p.texts(value)
    if names and len(names) != size:
        raise ValueError(f"has {len(names)} entries, but {what} is {size}")
    return names


def _references(value: Any, s: "NodeSettings") -> tuple[str, ...]:
    paths = _names(value, s.n_states, "n_states")
    fields = [Field.parse(path, "reference") for path in paths if path]
    if paths and not fields:
        raise ValueError("has only empty entries; give a field path, or remove the parameter")
    commands = {(field.topic, field.steps) for field in s.command_paths}
    if echo := next((field for field in fields if (field.topic, field.steps) in commands), None):
        raise ValueError(
            f"has {echo.text}, where the node writes its own command; "
            "give the reference another topic"
        )
    return paths


def _indices(value: Any, s: "NodeSettings") -> tuple[int, ...]:
    given = [] if p.is_unset(value) else p.numbers(value).ravel().tolist()
    return tuple(p.integer(i, most=s.n_states - 1) for i in given)


def _state_timeout(value: Any, s: "NodeSettings") -> float:
    if p.is_unset(value):
        return s.patience
    if 0 < (timeout := p.number(value, least=0)) <= 1 / s.rate and s.trigger == "timer":
        raise ValueError(
            f"must be longer than a period, {1 / s.rate:g} s, or 0 for no timeout, not {timeout:g}"
        )
    return timeout


def _message_type(value: Any, s: "NodeSettings") -> str:
    name = p.text(value)
    if name and not (re.fullmatch(r"\w+/(msg/)?\w+", name) and s.command_fields):
        raise ValueError("must be a type such as geometry_msgs/msg/Twist, and needs command_fields")
    return name


def _controller(value: Any, s: "NodeSettings") -> str:
    name = p.text(value)
    if name and not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
        raise ValueError(f"must be a controller's name without its namespace, not '{name}'")
    if name and s.trigger == "lockstep":
        raise ValueError("cannot be used with trigger lockstep; leave one of them out")
    return name


def _path(value: Any, s: "NodeSettings") -> str:
    name = p.text(value)
    if name and not re.fullmatch(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", name, re.ASCII):
        raise ValueError(f"must be a controller's name, as in /robot/arm_law, not '{name}'")
    return name


@dataclass(frozen=True, eq=False)
class NodeSettings(Settings):
    """The control law's settings, and how the node is connected to a robot."""

    trigger: str = setting(
        "timer",
        "When to send a command. timer: once per period of rate. state: for every state received. "
        "lockstep: like state, but without timing checks, for a simulator that waits for each "
        "command.",
        lambda v, s: p.choice(v, "timer", "state", "lockstep"),
    )
    state_timeout: float = setting(
        None,
        "Seconds without a valid state before safe_command is sent. If unset: 0.25, or 3 periods "
        "if that is longer. 0 turns the timeout off.",
        _state_timeout,
        live=True,
    )
    diagnostics_period: float = setting(
        1.0,
        "Seconds between reports on /diagnostics, in steps of 0.25. Missing states are reported "
        "at once.",
        lambda v, s: p.number(v, least=0.25),
        live=True,
        kw_only=True,
    )
    autostart: bool = setting(True, "Configure and activate at start-up.", lambda v, s: p.flag(v))
    state_fields: tuple[str, ...] = setting(
        None,
        "One field path per state, to read from in place of the topic named state.",
        lambda v, s: _paths(v, s.n_states, "n_states"),
    )
    command_fields: tuple[str, ...] = setting(
        None,
        "One field path per input, to write to in place of the topic named command.",
        lambda v, s: _paths(v, s.n_inputs, "n_inputs"),
    )
    command_type: str = setting(
        None,
        "The message type for command_fields. If unset: the type of the topic's subscriber.",
        _message_type,
    )
    checkpoint: str = setting(
        None,
        "The file that stores what was learned. It is loaded at the next start.",
        lambda v, s: p.text(v),
    )
    checkpoint_period: float = setting(
        30.0,
        "Seconds between saves. 0 saves only on request, after a rollback and at shutdown.",
        lambda v, s: p.number(v, least=0, most=1e9),
    )
    initial_data: str = setting(
        None, "A CSV or a bag to learn from before the first command.", lambda v, s: p.text(v)
    )
    initial_data_states: tuple[str, ...] = setting(
        None,
        "The state columns or field paths in initial_data. If unset: the node's own paths for a "
        "bag, and x1… or x0… for a CSV.",
        lambda v, s: _names(v, s.n_states, "n_states"),
    )
    initial_data_inputs: tuple[str, ...] = setting(
        None,
        "The input columns or field paths in initial_data. If unset: the node's own paths for a "
        "bag, and u1… or u0… for a CSV.",
        lambda v, s: _names(v, s.n_inputs, "n_inputs"),
    )
    events_executor: bool = setting(
        True, "Use rclpy's events executor if it is available.", lambda v, s: p.flag(v)
    )

    use_stamps: bool = setting(
        True,
        "Time the states by their header stamps. False uses their arrival times, for a driver "
        "that stamps with another clock.",
        lambda v, s: p.flag(v),
    )
    reference_fields: tuple[str, ...] = setting(
        None,
        'One field path per state to read its setpoint from, or "" to leave that setpoint alone.',
        _references,
    )
    reference_timeout: float = setting(
        0.0,
        "Seconds without a setpoint message before the robot is brought to rest. 0 turns this "
        "timeout off.",
        lambda v, s: p.number(v, least=0),
        live=True,
    )
    position_states: tuple[int, ...] = setting(
        None,
        "The indices, from 0, of the states that are positions, where their names do not tell. "
        "Only these keep their setpoint at reference_timeout.",
        _indices,
    )
    fallback_controller: str = setting(
        None,
        "The ros2_control controller that the node takes the robot from, and hands it back to "
        "whenever the node stops commanding.",
        _controller,
    )
    realtime_controller: str = setting(
        None,
        "The controller from `pfdeepo init --package`. If set, the node learns through it, and "
        "sends no commands itself. Learn again after changing this.",
        _path,
        kw_only=True,
    )
    realtime_orders: str = setting(
        "keep",
        "What the node does to realtime_controller. keep: a proven law stays after the node. try: "
        "its laws end with it. observe: it only listens.",
        lambda v, s: p.choice(v, "keep", "try", "observe"),
        live=True,
        kw_only=True,
    )
    start_from_effort: bool = setting(
        False,
        "Take over from the effort in the joint states if no controller reports its output. Only "
        "for a driver whose measured effort equals its command.",
        lambda v, s: p.flag(v),
        kw_only=True,
    )
    interpolate: bool = setting(
        False,
        "Ramp to each command over its period, one step per state message. The law learns the lag "
        "of this, so learn again after changing it.",
        lambda v, s: p.flag(v),
        kw_only=True,
    )
    relative_to: str = setting(
        "cwd",
        "Where this file's relative checkpoint, urdf and initial_data start. cwd: in the working "
        "directory. file: in the file's own folder.",
        lambda v, s: p.choice(v, "cwd", "file"),
        kw_only=True,
    )

    @classmethod
    def pick(cls, values: Mapping[str, Any]) -> "NodeSettings":
        """Build the settings; the field paths give the dimensions if these are left out."""
        implied = {
            size: len(values[paths])
            for size, paths in (("n_states", "state_fields"), ("n_inputs", "command_fields"))
            if isinstance(values.get(paths), list | tuple) and values[paths]
        }
        return super().pick({**implied, **values})

    def breaches(self, x: Array) -> str:
        """Name the states that lie outside the fence."""
        return ", and ".join(
            f"{field.text} is at {value:.4g}, outside its fence [{low:g}, {high:g}]"
            for field, value, low, high in zip(
                self.state_paths, x, self.x_min, self.x_max, strict=True
            )
            if not low <= value <= high
        )

    @property
    def labels(self) -> tuple[Label, ...]:
        """Each state's joint and kind, from its field, its reference's and `position_states`."""
        labels, references = [], self.reference_paths
        for i, field in enumerate(self.state_paths):
            kind = field.kind or (references[i].kind if i in references else None)
            if i in self.position_states:
                kind = "position"
            elif (kind == "position" and self.position_states) or field.steps[-1][0] == "effort":
                kind = "other"
            key = field.steps[-1][1] if field.kind else None
            labels.append(Label(None if key is None else str(key), kind))
        return tuple(labels)

    @property
    def patience(self) -> float:
        """The seconds after which a missing state is reported, even with the timeout off."""
        return max(0.25, 3 / self.rate)

    @property
    def timeout(self) -> float:
        """`state_timeout`, with infinity for none."""
        return self.state_timeout or math.inf

    @property
    def state_paths(self) -> tuple[Field, ...]:
        """Where each state is read."""
        fields = tuple(Field.parse(path, "state") for path in self.state_fields)
        return fields or whole_array("state", self.n_states)

    @property
    def reference_paths(self) -> dict[int, Field]:
        """Where the setpoint is read, by the state's index."""
        paths = enumerate(self.reference_fields)
        return {i: Field.parse(path, "reference") for i, path in paths if path}

    @property
    def command_paths(self) -> tuple[Field, ...]:
        """Where each input is written."""
        fields = tuple(Field.parse(path, "command") for path in self.command_fields)
        return fields or whole_array("command", self.n_inputs)
