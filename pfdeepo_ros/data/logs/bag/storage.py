"""The interface of a bag's file formats, and decompression that survives damage."""

import bz2
import io
from collections.abc import Iterator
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


class Storage(Protocol):
    """One file of a bag. Opening it raises LogError if none of it can be read."""

    channels: dict[int, Channel]
    """By the file's own key for each."""
    damaged: bool
    """Whether a part of the file was found to be lost."""

    def read(self, wanted: dict[int, Channel]) -> Iterator[tuple[float, list[Record]]]:
        """Yield some channels' messages in order of time, in pieces, with the share read so far."""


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
    """Yield the intact part of a zstd stream."""
    zstd = _zstd()
    with suppress(EOFError, zstd.ZstdError), zstd.open(source, "rb") as stream:
        yield from iter(lambda: stream.read1(1 << 16), b"")


def decompress(data: bytes, compression: bytes) -> bytes:
    """Return the intact part of some compressed data."""
    from lz4.frame import LZ4FrameDecompressor  # type: ignore[import-untyped,unused-ignore]

    with suppress(OSError, RuntimeError):
        if compression == b"zstd":
            return b"".join(unzstd(io.BytesIO(data)))
        if compression == b"lz4":
            return bytes(LZ4FrameDecompressor().decompress(data))
        if compression == b"bz2":
            return bz2.BZ2Decompressor().decompress(data)
    return data if compression == b"none" else b""
