"""The trace of a live run, from the messages that the node received and sent."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.trace import Recorder, Trace
from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs.alignment import align
from pfdeepo_ros.data.logs.bag import Bag, Message, find_fields
from pfdeepo_ros.data.logs.transitions import Log
from pfdeepo_ros.link.assembler import Assembler, Sample, wrap
from pfdeepo_ros.link.fields import Field, FieldError, stamp_of


def matrix_of(message: Any) -> Array:
    """Return the numbers of a MultiArray, in the shape that its layout gives."""
    return np.reshape(message.data, [d.size for d in message.layout.dim] or -1)


_READERS: dict[str, Callable[[Any], Any]] = {
    "mode": lambda message: message.data,
    "gain": matrix_of,
    "law": lambda message: {"system": matrix_of(message)},
    "setpoint_in_force": matrix_of,
    "progress": lambda message: json.loads(message.data),
    "sigma_min": lambda message: message.data,
    "settings": lambda message: json.loads(message.data),
}


def _samples(
    messages: Iterable[Message], states: Sequence[Field], inputs: Sequence[Field]
) -> Iterator[tuple[bool, Sample]]:
    """Yield (is_command, sample) pairs. Raise FieldError if no state or no command comes."""
    assemblers = {False: Assembler(states, 1.0), True: Assembler(inputs, 1.0)}
    angles, unseen = np.flatnonzero([field.wrapped for field in states]), dict(assemblers)
    stamps: dict[str, float] = {}
    for topic, time, content in messages:
        if (stamp := stamp_of(content)) is not None:
            if stamp < stamps.get(topic, 0) - 1:  # a simulator was reset
                for assembler in assemblers.values():
                    assembler.restart()
            stamps[topic] = stamp
        for is_command, assembler in assemblers.items():
            with suppress(FieldError):
                if topic in assembler.topics and (sample := assembler.feed(topic, content, time)):
                    if len(angles) and not is_command:
                        sample = sample._replace(x=wrap(sample.x, 0 * sample.x, angles))
                    unseen.pop(is_command, None)
                    yield is_command, sample
    for assembler in unseen.values():
        raise FieldError(assembler.cause())


def rows_of(messages: Iterable[Message], states: Sequence[Field], inputs: Sequence[Field]) -> Array:
    """Return [time, x…, u…] for each state that was followed by a command."""
    blank = [np.full(len(fields), np.nan) for fields in (inputs, states)]
    table = [
        np.r_[s.arrived, np.nan, (*blank[1], *s.x) if is_command else (*s.x, *blank[0])]
        for is_command, s in _samples(messages, states, inputs)
    ]
    x, u = (tuple(field.text for field in fields) for fields in (states, inputs))
    rows = align(Log(Path(), x, u, 0, is_bag=True), [np.array(table)], trust_order=True)
    return np.delete(np.concatenate(list(rows)), 1, axis=1)


def trace_of(
    messages: Iterable[Message], states: Sequence[Field], inputs: Sequence[Field], node: str
) -> Trace:
    """Sort messages into a trace. `node` is the full name of the controller."""
    own = {f"{node}/{name}": name for name in _READERS}
    records = {name: Recorder() for name in (*_READERS, "states", "commands")}

    def others() -> Iterator[Message]:
        for message in messages:
            if name := own.get(message.topic):
                records[name].add(message.time, _READERS[name](message.content))
            else:
                yield message

    for is_command, sample in _samples(others(), states, inputs):
        records["commands" if is_command else "states"].add(sample.arrived, sample.x)
    start = records["states"].series().times[0]
    series = {name: record.series(start) for name, record in records.items() if record}
    if "setpoint_in_force" in series and series["setpoint_in_force"].values.shape[1] != len(states):
        del series["setpoint_in_force"]  # other states than the node's were asked for
    trace = Trace(
        series["states"],
        series["commands"],
        series.get("mode"),
        series.get("gain"),
        series.get("sigma_min"),
        settings=series["settings"].values[-1] if "settings" in series else {},
        state_names=tuple(field.text for field in states),
        input_names=tuple(field.text for field in inputs),
        setting_changes=series.get("settings"),
        setpoints=series.get("setpoint_in_force"),
        progress=series.get("progress"),
        laws=series.get("law"),
    )
    if trace.setpoints is not None:  # as the node does
        angles = np.flatnonzero([field.wrapped for field in states])
        X, R = trace.states.values, trace.setting("setpoint", 0.0)
        X[:] = wrap(X.T, R.T, angles).T
    return trace


def read_trace(
    bag: Bag,
    states: Sequence[str] = (),
    inputs: Sequence[str] = (),
    node: str = "pfdeepo",
    progress: Callable[[float], None] | None = None,
) -> Trace:
    """Read a bag of a run. Where the node's settings were recorded, they give the fields."""
    path = bag.path
    own = [f"/{node.strip('/')}/{name}" for name in _READERS]
    nodes = {topic.rpartition("/")[0] for topic in bag.topics if topic.endswith(tuple(own))}
    if len(nodes) > 1 and node not in nodes:
        raise LogError(
            f"{path} holds several controllers; give --node {' or '.join(sorted(nodes))}"
        )
    node = node if node in nodes or not nodes else nodes.pop()
    settings: dict[str, Any] = {}
    if f"{node}/settings" in bag.topics:
        for message in bag.messages([f"{node}/settings"]):
            settings = json.loads(message.content.data)
    x = find_fields(bag, states or settings.get("resolved_state_fields", ()), "state")
    u = find_fields(bag, inputs or settings.get("resolved_command_fields", ()), "command")
    topics = {field.topic for field in x + u} | {f"{node}/{name}" for name in _READERS}
    try:
        return trace_of(bag.messages(topics, progress), x, u, node)
    except FieldError as error:
        raise LogError(f"{path}: {error}") from None
