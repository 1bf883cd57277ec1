"""rosbag2 files, MCAP or SQLite, through the `rosbags` library and with no ROS."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.extras import require


class Message(NamedTuple):
    """A message as it was received."""

    topic: str
    time: float
    content: Any


def is_bag(path: Path) -> bool:
    """Tell a bag, or a file of one, from a table."""
    return path.is_dir() or path.suffix.lower() in (".mcap", ".db3") or path.name == "metadata.yaml"


class Bag:
    """A bag on disk."""

    def __init__(self, path: Path) -> None:
        require("bag", "reading a bag")
        self.path = path.parent if path.name == "metadata.yaml" else path
        with self._open() as reader:
            self.topics: list[str] = sorted({c.topic for c in reader.connections})

    def resolve(self, topic: str) -> str:
        """Return the recorded name of a topic. A relative one may lie in any namespace."""
        rooted = "/" + topic.lstrip("~/")
        if rooted in self.topics:
            return rooted
        found = [t for t in self.topics if t.endswith(rooted) and not topic.startswith("/")]
        if len(found) != 1:
            raise LogError(
                f"{self.path} has {'several topics' if found else 'no topic'} '{topic}'; "
                f"name one of {', '.join(found or self.topics)}"
            )
        return found[0]

    def messages(
        self, topics: Collection[str], progress: Callable[[float], None] | None = None
    ) -> Iterator[Message]:
        """Yield the messages of some topics in order, timed in seconds from the bag's start."""
        with self._open() as reader:
            wanted = [c for c in reader.connections if c.topic in topics]
            total, start = sum(c.msgcount for c in wanted), reader.start_time
            for count, (connection, time, raw) in enumerate(reader.messages(wanted)):
                content = reader.deserialize(raw, connection.msgtype)
                yield Message(connection.topic, (time - start) / 1e9, content)
                if progress and not count % 4096:
                    progress(count / max(total, count, 1))

    @contextmanager
    def _open(self) -> Iterator[Any]:
        from rosbags.highlevel import AnyReader
        from rosbags.typesys import Stores, get_typestore

        try:
            with AnyReader([self.path], default_typestore=get_typestore(Stores.LATEST)) as reader:
                yield reader
        except Exception as error:  # a damaged bag fails in whichever layer meets the damage
            raise LogError(
                f"{self.path} is not a readable bag ({' '.join(str(error).split())}); "
                "give its folder, and if recording was cut short run `ros2 bag reindex` on it"
            ) from error


def write_bag(path: Path, messages: Iterable[tuple[str, str, int, bytes]]) -> None:
    """Write an MCAP bag of serialised standard messages: (topic, type, nanoseconds, bytes)."""
    require("bag", "writing a bag")
    from rosbags.rosbag2 import StoragePlugin, Writer
    from rosbags.typesys import Stores, get_typestore

    types, connections = get_typestore(Stores.LATEST), {}
    with Writer(path, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        for topic, kind, time, raw in messages:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=types)
            writer.write(connections[topic], time, raw)
