"""The trace of a live run, from the messages that the node heard and sent."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pfdeepo_ros.core.trace import Recorder, Trace
from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs.bag import Bag, Message
from pfdeepo_ros.data.logs.bag_log import Signals, find_fields
from pfdeepo_ros.link.fields import Field, FieldError

_READERS: dict[str, Callable[[Any], Any]] = {
    "mode": lambda message: message.data,
    "gain": lambda message: np.reshape(message.data, [d.size for d in message.layout.dim] or -1),
    "sigma_min": lambda message: message.data,
    "settings": lambda message: json.loads(message.data),
}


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

    for is_command, sample in Signals(states, inputs, np.zeros(len(states))).events(others()):
        records["commands" if is_command else "states"].add(sample.arrived, sample.x)
    start = records["states"].series().times[0]
    series = {name: record.series(start) for name, record in records.items() if record}
    return Trace(
        series["states"],
        series["commands"],
        series.get("mode"),
        series.get("gain"),
        series.get("sigma_min"),
        settings=series["settings"].values[-1] if "settings" in series else {},
        state_names=tuple(field.text for field in states),
        input_names=tuple(field.text for field in inputs),
        setting_changes=series.get("settings"),
    )


def read_trace(
    path: Path,
    states: Sequence[str] = (),
    inputs: Sequence[str] = (),
    node: str = "pfdeepo",
    progress: Callable[[float], None] | None = None,
) -> Trace:
    """Read a bag of a run. Where the node's settings were recorded, they give the fields."""
    bag = Bag(path)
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
