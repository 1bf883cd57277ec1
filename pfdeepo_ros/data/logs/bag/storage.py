"""What every kind of file in a bag delivers."""

import bz2
import io
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import IO, NamedTuple, Protocol

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


class Channel(NamedTuple):
    """A topic, and how its messages are written."""

    topic: str
    kind: str
    encoding: str
    """`cdr` or `ros1`, if we can read it."""
    definition: str
    """The text of the type, as .msg or IDL. Old bags have none."""


Record = tuple[int, Channel, bytes]
"""A message, with its receive time in nanoseconds."""


class StorageError(Exception):
    """Nothing of a file can be read. The message gives the cause and the mend."""


class Storage(Protocol):
    """One file of a bag."""

    channels: Collection[Channel]
    damaged: bool
    """Whether a part of it was found to be lost."""

    def read(self, topics: Collection[str]) -> Iterator[tuple[float, list[Record]]]:
        """Yield the topics' messages in order of time, in pieces, each with the share read."""


@cache
def _zstd() -> ModuleType:
    """Return whichever library came with `rosbags`."""
    for name in ("compression.zstd", "backports.zstd"):
        with suppress(ImportError):
            return import_module(name)
    return import_module("zstandard")


def unpacked(message: bytes) -> bytes:
    """Return a message that may have been compressed on its own."""
    if not message.startswith(ZSTD_MAGIC):
        return message
    try:
        return bytes(_zstd().decompress(message))
    except _zstd().ZstdError:  # it is damaged, or does not tell its size
        return decompress(message, b"zstd")


def unzstd(source: IO[bytes]) -> Iterator[bytes]:
    """Yield what is whole of a zstd stream."""
    zstd = _zstd()
    with suppress(EOFError, zstd.ZstdError), zstd.open(source, "rb") as stream:
        yield from iter(lambda: stream.read1(1 << 16), b"")


def decompress(data: bytes, compression: bytes) -> bytes:
    """Return as much of some compressed data as is whole."""
    from lz4.frame import LZ4FrameDecompressor  # type: ignore[import-untyped,unused-ignore]

    with suppress(OSError, RuntimeError):
        if compression == b"zstd":
            return b"".join(unzstd(io.BytesIO(data)))
        if compression == b"lz4":
            return bytes(LZ4FrameDecompressor().decompress(data))
        if compression == b"bz2":
            return bz2.BZ2Decompressor().decompress(data)
    return data if compression == b"none" else b""
