"""The bags of ROS 1."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from pfdeepo_ros.data.logs.bag.storage import Channel, Record, StorageError

MAGIC = b"#ROSBAG V"
_PIECE = 4096


class Ros1:
    """One .bag file."""

    def __init__(self, path: Path) -> None:
        self.damaged = False
        self._path = path
        with self._open() as reader:
            self._channels = {
                c.id: Channel("/" + c.topic.lstrip("/"), c.msgtype, "ros1", c.msgdef.data)
                for c in reader.connections
            }
        self.channels: Collection[Channel] = list(self._channels.values())

    def read(self, topics: Collection[str]) -> Iterator[tuple[float, list[Record]]]:
        """Yield the topics' messages in order of time."""
        with self._open() as reader:
            wanted = [c for c in reader.connections if self._channels[c.id].topic in topics]
            messages = reader.messages(wanted) if wanted else ()
            records = ((time, self._channels[c.id], raw) for c, time, raw in messages)
            while piece := list(islice(records, _PIECE)):
                yield (piece[-1][0] - reader.start_time) / max(reader.duration, 1), piece

    @contextmanager
    def _open(self) -> Iterator[Any]:
        from rosbags.rosbag1 import Reader

        try:
            with Reader(self._path) as reader:
                yield reader
        except Exception as error:  # a damaged bag fails in whichever layer meets the damage
            cause = " ".join(str(error).split()).rstrip(".")
            raise StorageError(f"{cause}; if it was cut short, run `rosbag reindex`") from error
