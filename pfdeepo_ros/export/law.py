"""A law as bytes, which a loadable header takes while it runs.

The file is the header's `pfdeepo_law`, as little-endian words of 32 bits:

    "PFDEEPOL", the version, the file's size, the three `Identity` words,
    the law's floats, its integers, and the CRC-32 of all that, which is also its id.

The first four words and the last keep their meaning in every version.
"""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.export.constants import constants
from pfdeepo_ros.export.entry import Entry, single
from pfdeepo_ros.export.source import wired

MAGIC, VERSION = b"PFDEEPOL", 1
HEAD = struct.Struct("<8s5I")
REFUSALS = {
    "NOT_A_LAW": "it is not a law file; write one with pfdeepo export --law",
    "CUT_SHORT": "it is cut short; copy it again",
    "DAMAGED": "it is damaged; copy it again",
    "OTHER_VERSION": "it is from another version of pfdeepo; make the law and the controller "
    "with the same one",
    "OTHER_ROBOT": "it was made for another robot: the joints, the states or the rate differ",
    "OTHER_SETTINGS": "it was made for another robot, or with other limits, delay, feedforward, "
    "initial law or URDF; write and build the controller again",
}
"""Why a law is refused. The header numbers these from 1."""


class Identity(NamedTuple):
    """Checksums of what a header has compiled in, and a law must agree with."""

    robot: int
    settings: int
    layout: int

    @classmethod
    def of(cls, controller: Controller, entries: list[Entry]) -> "Identity":
        """Topics do not count, so a robot keeps its laws in another namespace."""
        s = wired(controller.settings)
        signals = [field.steps for field in s.state_paths], s.joints, s.n_inputs, f"{s.rate:.5g}"
        tables = [_rounded(e.value) for e in entries if np.ndim(e.value) and not e.of_law]
        shapes = [(entry.name, np.shape(entry.value)) for entry in fields(entries)]
        return cls(
            *(zlib.crc32(repr(part).encode()) for part in (signals, (s.delay, tables), shapes))
        )


def law_file(controller: Controller, latency: float = 0.0) -> bytes:
    """Return the law in force, which was learned with this many seconds of latency."""
    return encode(controller, constants(controller, loadable=True, latency=latency))


def encode(controller: Controller, entries: list[Entry]) -> bytes:
    """Return the file for the entries of a loadable header."""
    body = b"".join(_words(entry.value) for entry in fields(entries))
    size = HEAD.size + len(body) + 4
    return sealed(HEAD.pack(MAGIC, VERSION, size, *Identity.of(controller, entries)) + body)


def fields(entries: list[Entry]) -> list[Entry]:
    """Return those that make up `pfdeepo_law`, the floats first."""
    return sorted((e for e in entries if e.of_law), key=lambda entry: not entry.is_float)


def sealed(data: bytes) -> bytes:
    """Append the checksum."""
    return data + zlib.crc32(data).to_bytes(4, "little")


def id_of(file: bytes) -> int:
    """Return the number by which a controller names this law."""
    return int.from_bytes(file[-4:], "little")


def _words(value: Array) -> bytes:
    array = np.asarray(value)
    return (
        single(array).astype("<f4") if array.dtype.kind == "f" else array.astype("<i4")
    ).tobytes()


def _rounded(table: Array) -> list[str]:
    """Two computers differ in the last digits of what they derive from a URDF."""
    return [f"{round(value, 7) + 0.0:.5g}" for value in table.astype(float).ravel().tolist()]
