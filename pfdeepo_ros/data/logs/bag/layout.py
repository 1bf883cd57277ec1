"""The byte offsets of numbers in a CDR message, so that thousands can be read at once.

Messages with equal strings and equal list lengths have their numbers at the same offsets.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.logs.bag.definitions import Decoder
from pfdeepo_ros.data.logs.timing import Mask
from pfdeepo_ros.link.fields import ANGLES, Field, FieldError

Bytes = NDArray[np.uint8]

_ORIGIN = 4  # the header before the data, from whose end alignment is counted
_ALIASES = {"bool": "uint8", "char": "uint8", "byte": "int8", "octet": "int8"}


class Layout:
    """The layout of one message."""

    def __init__(self, decoder: Decoder, raw: bytes, fields: Sequence[Field]) -> None:
        """Raise FieldError if a field is absent."""
        self._store, self._raw = decoder.store, raw
        self._order: Literal["<", ">"] = "<" if raw[1] else ">"
        self._offset = _ORIGIN
        self._frame = [0, 1]
        """The offsets of the bytes that determine the layout: encoding, lengths and strings."""
        self._types: dict[int, np.dtype[Any]] = {}
        # A message that holds, in place of each number, that number's offset.
        offsets = self._message(decoder.kind)
        self._sources = [(field, _sources(field, offsets)) for field in fields]

    def fits(self, messages: Bytes) -> Mask:
        """Tell which messages of this length, one per row, have this layout."""
        frame = np.frombuffer(self._raw, np.uint8)[self._frame]
        fitting: Mask = np.asarray((messages[:, self._frame] == frame).all(axis=1))
        return fitting

    def read(self, messages: Bytes) -> Array:
        """Return the fields of messages that fit."""

        def column(at: int) -> Array:
            kind = self._types[at]
            return messages[:, at : at + kind.itemsize].copy().view(kind)[:, 0].astype(float)

        found = ((field, list(map(column, places))) for field, places in self._sources)
        return np.column_stack([_angles(f, parts) if parts[1:] else parts[0] for f, parts in found])

    def _message(self, kind: str) -> Any:
        parts = [self._part(*description) for _, description in self._store.fielddefs[kind][1]]
        return self._store.types[kind](*parts)

    def _part(self, node: Any, detail: Any) -> Any:
        if node.name == "NAME":
            return self._message(detail)
        if node.name == "BASE":
            return self._text() if detail[0] == "string" else self._numbers(detail[0], 1)[0]
        (inner, of), count = detail
        if node.name == "SEQUENCE":
            count = self._length()
        if inner.name == "BASE" and of[0] != "string":
            return np.array(self._numbers(of[0], count))
        return [self._part(inner, of) for _ in range(count)]

    def _numbers(self, name: str, count: int) -> list[int]:
        dtype = np.dtype(_ALIASES.get(name, name)).newbyteorder(self._order)
        if count:
            self._offset += -(self._offset - _ORIGIN) % dtype.itemsize
        start, self._offset = self._offset, self._offset + count * dtype.itemsize
        offsets = list(range(start, self._offset, dtype.itemsize))
        self._types |= dict.fromkeys(offsets, dtype)
        return offsets

    def _length(self) -> int:
        (start,) = self._numbers("uint32", 1)
        self._frame += range(start, self._offset)
        return int(np.frombuffer(self._raw, f"{self._order}u4", 1, start)[0])

    def _text(self) -> str:
        length = self._length()
        start, self._offset = self._offset, self._offset + length
        self._frame += range(start, self._offset)
        return self._raw[start : self._offset - 1].decode()


@dataclass(slots=True)
class _Quaternion:
    x: float
    y: float
    z: float
    w: float


def _sources(field: Field, offsets: Any) -> list[int]:
    """Return where a field's number lies or, for an angle, the four of its quaternion."""
    place = field.read(offsets)
    if field.steps[-1][0] in ANGLES:
        with suppress(FieldError):  # then it is a number of that name
            parts = (replace(field, steps=(*field.steps[:-1], (part, None))) for part in "xyzw")
            return [int(part.read(offsets)) for part in parts]
    return [int(place)]


def _angles(field: Field, parts: list[Array]) -> list[float]:
    """Return the angle of each quaternion, by the node's own arithmetic."""
    angle = replace(field, steps=field.steps[-1:])

    def read(*quaternion: float) -> float:
        try:
            return angle.read(_Quaternion(*quaternion))
        except FieldError:
            return np.nan

    return list(map(read, *(part.tolist() for part in parts)))
