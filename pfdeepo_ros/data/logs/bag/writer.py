"""Write a bag from messages in memory, as the demo does."""

from collections.abc import Iterable
from pathlib import Path

from pfdeepo_ros import files
from pfdeepo_ros.extras import require


def write_bag(path: Path, messages: Iterable[tuple[str, str, int, bytes]]) -> None:
    """Write an MCAP bag of serialised standard messages: (topic, type, nanoseconds, bytes)."""
    require("bag", "writing a bag")
    from rosbags.rosbag2 import StoragePlugin, Writer
    from rosbags.typesys import Stores, get_typestore

    types, connections = get_typestore(Stores.LATEST), {}
    with (
        files.drafting(path, new=True) as draft,
        Writer(draft, version=8, storage_plugin=StoragePlugin.MCAP) as writer,
    ):
        for topic, kind, time, raw in messages:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=types)
            writer.write(connections[topic], time, raw)
