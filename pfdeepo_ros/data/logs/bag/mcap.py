"""MCAP files (mcap.dev/spec), read without their final index, which a power loss destroys."""

import struct
import zlib
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import suppress
from operator import itemgetter
from pathlib import Path
from typing import BinaryIO, NamedTuple

from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs.bag.storage import Channel, Record, decompress

MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _STATISTICS, _DATA_END = 2, 3, 4, 5, 6, 11, 15
_RECORD = struct.Struct("<BQ")  # kind, length
_MESSAGE_HEAD = struct.Struct("<BQH4xQ8x")  # and then channel, receive time
_CHUNK_HEAD = struct.Struct("<Q8xQII")  # first time, size, checksum, length of the next name
_LOOSE_BYTES = 1 << 20


class _Chunk(NamedTuple):
    """A chunk, or a stretch of the records that stand outside any."""

    first_time: int
    offset: int
    size: int
    compression: bytes = b""
    checksum: int = 0


class Mcap:
    """One MCAP file."""

    def __init__(self, path: Path) -> None:
        self.damaged = True
        self._path, self._size = path, path.stat().st_size
        self.channels: dict[int, Channel] = {}
        with path.open("rb") as file:
            self._chunks = self._scan(file)
            # The summary is optional, and so is each of its parts.
            if self.damaged or self._read_channels([file.read()]) != len(self.channels):
                self._read_channels(self._load(file, chunk) for chunk in self._chunks)
        if self.damaged and not self.channels:
            raise LogError("it has no intact message; `mcap recover` may find some")

    def read(self, wanted: dict[int, Channel]) -> Iterator[tuple[float, list[Record]]]:
        """Yield the wanted messages in order of time, though the chunks may overlap."""
        chunks = sorted(self._chunks)
        waiting: list[Record] = []
        with self._path.open("rb") as file:
            for count, chunk in enumerate(chunks, start=1):
                found, whole = _messages(self._load(file, chunk), wanted)
                waiting += found
                self.damaged |= not whole
                waiting.sort(key=itemgetter(0))
                due = len(waiting)
                if count < len(chunks):
                    due = bisect_left(waiting, chunks[count].first_time + 1, key=itemgetter(0))
                yield count / len(chunks), waiting[:due]
                del waiting[:due]

    def _scan(self, file: BinaryIO) -> list[_Chunk]:
        """Step from record to record, up to the end of the data or to where they break off."""
        chunks: list[_Chunk] = []
        offset, loose = len(MAGIC), False
        with suppress(struct.error):
            while offset < self._size:
                file.seek(offset)
                head = file.read(_RECORD.size + _CHUNK_HEAD.size)
                kind, length = _RECORD.unpack_from(head)
                end = min(offset + _RECORD.size + length, self._size)
                if kind in (0, _FOOTER, _DATA_END):  # a power loss may leave zeros
                    self.damaged = kind == 0 or not _is_closed(file)
                    file.seek(end)
                    break
                if kind == _CHUNK:
                    time, _, checksum, name_size = _CHUNK_HEAD.unpack_from(head, _RECORD.size)
                    compression = file.read(min(name_size, 16))
                    start = file.tell() + 8
                    if (
                        not length or length >> 62
                    ):  # the recorder stopped before it wrote the length
                        end = self._size
                    whole = end < self._size
                    chunks.append(_Chunk(time, start, end - start, compression, checksum * whole))
                elif kind in (_SCHEMA, _CHANNEL, _MESSAGE):
                    time = _MESSAGE_HEAD.unpack_from(head)[3] if kind == _MESSAGE else 1 << 64
                    if loose and chunks[-1].size < _LOOSE_BYTES:
                        earlier = chunks.pop()
                        time, offset = min(time, earlier.first_time), earlier.offset
                    chunks.append(_Chunk(time, offset, end - offset))
                offset, loose = end, kind in (_SCHEMA, _CHANNEL, _MESSAGE)
        return chunks

    def _load(self, file: BinaryIO, chunk: _Chunk) -> bytes:
        file.seek(chunk.offset)
        data = file.read(max(chunk.size, 0))
        if chunk.compression:
            data = decompress(data, chunk.compression)
            self.damaged |= not data
        if chunk.checksum and zlib.crc32(data) != chunk.checksum:
            self.damaged = True
            return b""
        # Zeros that were never written must not pass for the end of a message.
        return data.rstrip(b"\0") if self.damaged and data.endswith(bytes(512)) else data

    def _read_channels(self, stretches: Iterable[bytes]) -> int | None:
        """Note the channels that some records define, and return how many they say there are."""
        schemas, count = {0: ("", "")}, None
        for data in stretches:
            offset = 0
            with suppress(struct.error):
                while offset < len(data):
                    kind, length = _RECORD.unpack_from(data, offset)
                    start, offset = offset + _RECORD.size, offset + _RECORD.size + length
                    if kind == _SCHEMA and offset <= len(data):
                        name, _, definition = _strings(data, start + 2, 3)
                        schemas[struct.unpack_from("<H", data, start)[0]] = name, definition
                    elif kind == _CHANNEL and offset <= len(data):
                        key, schema = struct.unpack_from("<HH", data, start)
                        topic, encoding = _strings(data, start + 4, 2)
                        if schema in schemas:
                            name, definition = schemas[schema]
                            self.channels[key] = Channel(topic, name, encoding, definition)
                    elif kind == _STATISTICS:
                        (count,) = struct.unpack_from("<10xI", data, start)
        return count


def _is_closed(file: BinaryIO) -> bool:
    file.seek(-len(MAGIC), 2)
    return file.read() == MAGIC


def _strings(data: bytes, offset: int, count: int) -> Iterator[str]:
    for _ in range(count):
        start = offset + 4
        offset = start + struct.unpack_from("<I", data, offset)[0]
        yield data[start:offset].decode(errors="replace")


def _messages(data: bytes, wanted: dict[int, Channel]) -> tuple[list[Record], bool]:
    """Return the intact messages among some records, and whether the last record is complete.

    This loop limits the speed of reading.
    """
    found, offset, size = [], 0, len(data)
    unpack, head, prefix = _MESSAGE_HEAD.unpack_from, _MESSAGE_HEAD.size, _RECORD.size
    while offset + head <= size:
        kind, length, key, time = unpack(data, offset)
        start, offset = offset + head, offset + prefix + length
        if kind == _MESSAGE and key in wanted and offset <= size:
            found.append((time, wanted[key], data[start:offset]))
    return found, offset <= size
