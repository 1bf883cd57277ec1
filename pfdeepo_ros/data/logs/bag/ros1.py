"""The bags of ROS 1 (wiki.ros.org/Bags/Format/2.0)."""

import io
import struct
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs.bag.storage import Channel, Record, decompress

MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CONNECTION = b"\2", b"\5", b"\7"
_PIECE = 4096


class Ros1:
    """One .bag file. `rosbags` reads it by its index, and we read it in order if that is lost."""

    def __init__(self, path: Path) -> None:
        from rosbags.rosbag1 import Reader

        self._path = path
        try:
            with Reader(path) as bag:
                found = {c.id: (c.topic, c.msgtype, c.msgdef.data) for c in bag.connections}
            self.damaged = False
        except Exception:  # a damaged bag fails in whichever layer meets the damage
            self.damaged = True
            found = dict(self._connections())
        if self.damaged and not found:
            raise LogError("it has no intact message; `rosbag reindex` may find some")
        self.channels = {
            key: Channel("/" + topic.lstrip("/"), kind, "ros1", definition)
            for key, (topic, kind, definition) in found.items()
        }

    def read(self, wanted: dict[int, Channel]) -> Iterator[tuple[float, list[Record]]]:
        """Yield the wanted messages."""
        if wanted:  # `rosbags` would take an empty list for all channels
            try:
                yield from self._as_written(wanted) if self.damaged else self._by_index(wanted)
            except Exception:
                self.damaged = True

    def _by_index(self, wanted: dict[int, Channel]) -> Iterator[tuple[float, list[Record]]]:
        from rosbags.rosbag1 import Reader

        with Reader(self._path) as bag:
            messages = bag.messages([c for c in bag.connections if c.id in wanted])
            records = ((time, wanted[c.id], raw) for c, time, raw in messages)
            while piece := list(islice(records, _PIECE)):
                yield (piece[-1][0] - bag.start_time) / max(bag.duration, 1), piece

    def _as_written(self, wanted: dict[int, Channel]) -> Iterator[tuple[float, list[Record]]]:
        size = self._path.stat().st_size
        with self._path.open("rb") as file:
            file.seek(len(MAGIC))
            for fields, data in _records(file):
                if fields["op"] == _MESSAGE and (channel := wanted.get(_key(fields))):
                    seconds, nanoseconds = struct.unpack("<II", fields["time"])
                    yield file.tell() / size, [(seconds * 10**9 + nanoseconds, channel, data)]

    def _connections(self) -> Iterator[tuple[int, tuple[str, str, str]]]:
        with self._path.open("rb") as file, suppress(KeyError, ValueError):
            file.seek(len(MAGIC))
            for fields, data in _records(file):
                if fields["op"] == _CONNECTION:
                    about = _fields(data)
                    kind, definition = about["type"].decode(), about["message_definition"].decode()
                    yield _key(fields), (fields["topic"].decode(), kind, definition)


def _records(file: BinaryIO) -> Iterator[tuple[dict[str, bytes], bytes]]:
    """Yield the header and the data of each whole record, also of those inside chunks."""
    with suppress(KeyError):
        while fields := _fields(_sized(file)[0]):
            data, whole = _sized(file)
            if fields["op"] == _CHUNK:
                yield from _records(io.BytesIO(decompress(data, fields["compression"])))
            elif whole:
                yield fields, data


def _sized(file: BinaryIO) -> tuple[bytes, bool]:
    """Return the bytes that follow a length, and whether all are there."""
    length = file.read(4)
    data = file.read(size := int.from_bytes(length, "little"))
    return data, len(length) == 4 and len(data) == size


def _fields(header: bytes) -> dict[str, bytes]:
    file = io.BytesIO(header)
    pairs = (field.partition(b"=") for field in iter(lambda: _sized(file)[0], b""))
    return {name.decode(errors="replace"): value for name, _, value in pairs}


def _key(fields: dict[str, bytes]) -> int:
    return int.from_bytes(fields["conn"], "little")
