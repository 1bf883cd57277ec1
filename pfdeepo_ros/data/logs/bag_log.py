"""States and commands from recorded messages, by the node's field paths."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs.alignment import Event
from pfdeepo_ros.data.logs.bag import Bag, Message
from pfdeepo_ros.link.assembler import Assembler, wrap
from pfdeepo_ros.link.fields import Field, FieldError, stamp_of, whole_array


def find_fields(bag: Bag, paths: Sequence[str], default_topic: str) -> tuple[Field, ...]:
    """Resolve paths against a bag. A bare `/topic`, or no path, means all of its `data`."""
    fields: list[Field] = []
    for path in paths or [bag.resolve(default_topic)]:
        if path.startswith("/") and ":" not in path:
            first = next(bag.messages([topic := bag.resolve(path)]), None)
            size = np.size(getattr(first and first.content, "data", ()))
            if not size:
                raise LogError(
                    f"{bag.path}: {topic} has no data array; give paths, as {topic}:field"
                )
            fields += whole_array(topic, size)
            continue
        try:
            field = Field.parse(path, default_topic)
        except ValueError as error:
            raise LogError(f"{bag.path}: the list of fields {error}") from None
        fields.append(replace(field, topic=bag.resolve(field.topic)))
    return tuple(fields)


class Signals:
    """Turns messages into states and commands, and counts those that it cannot use."""

    def __init__(self, states: Sequence[Field], inputs: Sequence[Field], setpoint: Array) -> None:
        self.left_out: Counter[str] = Counter()
        self._assemblers = Assembler(states, 1.0), Assembler(inputs, 1.0)
        self._routes = [(a is self._assemblers[1], a, set(a.topics)) for a in self._assemblers]
        self.topics = {field.topic for field in (*states, *inputs)}
        self._angles = np.flatnonzero([field.wrapped for field in states])
        self._setpoint = setpoint
        self._stamps: dict[str, float] = {}

    def events(self, messages: Iterable[Message]) -> Iterator[Event]:
        """Yield each complete state and command. Raise FieldError if either never comes."""
        seen = set()
        for topic, time, content in messages:
            if (stamp := stamp_of(content)) is not None:
                if stamp < self._stamps.get(topic, 0) - 1:  # a simulator was reset
                    for assembler in self._assemblers:
                        assembler.restart()
                self._stamps[topic] = stamp
            for is_command, assembler, topics in self._routes:
                try:
                    sample = assembler.feed(topic, content, time) if topic in topics else None
                except FieldError:
                    self.left_out["missing"] += 1
                    continue
                if sample is not None:
                    if len(self._angles) and not is_command:
                        sample = sample._replace(x=wrap(sample.x, self._setpoint, self._angles))
                    seen.add(assembler)
                    yield is_command, sample
        for assembler in self._assemblers:
            if assembler not in seen:
                raise FieldError(assembler.cause())
        self.left_out["repeated"] += self._assemblers[0].repeated
