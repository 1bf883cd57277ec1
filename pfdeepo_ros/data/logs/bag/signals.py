"""Numbers from recorded messages, by the node's field paths."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pfdeepo_ros.core.linalg import HUGE, Array
from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs.bag.definitions import Decoder
from pfdeepo_ros.data.logs.bag.layout import Layout
from pfdeepo_ros.data.logs.bag.reader import Bag
from pfdeepo_ros.data.logs.bag.storage import Channel
from pfdeepo_ros.link.fields import Field, FieldError, stamp_of, whole_array

_STAMP = [Field.parse(f"header.stamp.{part}", "") for part in ("sec", "nanosec")]
_WORTH_A_LAYOUT = 16  # messages


def find_fields(bag: Bag, paths: Sequence[str], default_topic: str) -> tuple[Field, ...]:
    """Resolve paths against a bag. A bare `/topic`, or no path, means all of its `data`."""
    fields: list[Field] = []
    for path in paths or [bag.resolve(default_topic)]:
        if path.startswith("/") and ":" not in path:
            first = next(bag.messages([topic := bag.resolve(path)]), None)
            data = getattr(first and first.content, "data", ())
            if not (size := np.size(data)):
                raise LogError(
                    f"{bag.path}: {topic} has no data array; name its fields, as in {topic}:FIELD"
                )
            fields += (
                whole_array(topic, size) if np.ndim(data) else [Field.parse(f"{topic}:data", "")]
            )
            continue
        try:
            field = Field.parse(path, default_topic)
        except ValueError as error:
            raise LogError(f"{bag.path}: the list of fields {error}") from None
        fields.append(replace(field, topic=bag.resolve(field.topic)))
    return tuple(fields)


def read_signals(
    bag: Bag,
    fields: Sequence[Field],
    centre: Array,
    left_out: Counter[str],
    progress: Callable[[float], None] | None = None,
) -> Iterator[Array]:
    """Yield blocks of [arrival, stamp, fields…], one row a message, with NaN for what it lacks.

    The first fields are states, whose angles are wrapped about `centre`.
    """
    topics = {field.topic for field in fields}
    angles = np.flatnonzero([field.wrapped for field in fields[: len(centre)]])
    causes = {field: f"there is no message on {field.topic}" for field in fields}
    seen = np.zeros(len(fields), dtype=bool)
    for times, channels, raws in bag.blocks(topics, progress):
        block = np.full((len(times), 2 + len(fields)), np.nan)
        block[:, 0] = times
        by_channel: dict[int, list[int]] = {}
        for row, channel in enumerate(channels):
            by_channel.setdefault(id(channel), []).append(row)
        for rows in by_channel.values():
            channel = channels[rows[0]]
            places = [i for i, field in enumerate(fields) if field.topic == channel.topic]
            own = [fields[i] for i in places]
            causes |= {f: f"{f.text} is never a finite, usable number" for f in own}
            values = _read_all(bag, channel, [raws[row] for row in rows], own, causes)
            values[~(np.abs(values) <= HUGE)] = np.nan
            left_out["missing"] += int(np.isnan(values[:, 1:]).any(axis=1).sum())
            block[np.ix_(rows, [1, *np.add(places, 2)])] = values
        turns = np.round((block[:, 2 + angles] - centre[angles]) / math.tau)
        block[:, 2 + angles] -= math.tau * turns
        seen |= np.isfinite(block[:, 2:]).any(axis=0)
        yield block
    if absent := [causes[field] for field, found in zip(fields, seen, strict=True) if not found]:
        raise LogError(f"{bag.path}: {'; '.join([*dict.fromkeys(absent), *bag.notes])}")


def _read_all(
    bag: Bag, channel: Channel, raws: list[bytes], fields: list[Field], causes: dict[Field, str]
) -> Array:
    """Return [stamp, fields…] of each message: at once where many are alike, else one by one."""
    decoder = bag.decoder(channel, raws)

    def read_one(raw: bytes) -> list[float]:
        try:
            message = decoder(raw)
        except Exception:  # damage shows as whichever error the decoder meets
            return [math.nan] * (1 + len(fields))
        return [stamp_of(message) or math.nan, *(_read(f, message, causes) for f in fields)]

    values = np.empty((len(raws), 1 + len(fields)))
    done = np.zeros(len(raws), dtype=bool)
    sizes = np.fromiter(map(len, raws), int, len(raws))
    for size, count in zip(*np.unique(sizes, return_counts=True), strict=True):
        if not decoder.is_cdr or count < _WORTH_A_LAYOUT:
            continue
        rows = np.flatnonzero(sizes == size)
        data = np.frombuffer(b"".join([raws[row] for row in rows.tolist()]), np.uint8)
        data = data.reshape(count, size)
        while len(rows) and (layout := _layout(decoder, raws[rows[0]], fields)):
            fits = layout.fits(data)
            found = layout.read(data[fits])
            stamps = np.zeros(len(found))
            if found.shape[1] > len(fields):
                stamps = found[:, -2] + 1e-9 * found[:, -1]
            found = np.column_stack((np.where(stamps, stamps, np.nan), found[:, : len(fields)]))
            if not np.array_equal(found[0], read_one(raws[rows[0]]), equal_nan=True):
                break
            values[rows[fits]], done[rows[fits]] = found, True
            rows, data = rows[~fits], data[~fits]
            if len(found) < _WORTH_A_LAYOUT:
                break
    if len(rest := np.flatnonzero(~done)):
        values[rest] = [read_one(raws[row]) for row in rest.tolist()]
    return values


def _layout(decoder: Decoder, raw: bytes, fields: list[Field]) -> Layout | None:
    if any(field.terms for field in fields):  # a sum has no one place in the message
        return None
    with suppress(Exception):  # decoding the message on its own will report the error
        stamped = hasattr(getattr(decoder(raw), "header", None), "stamp")
        return Layout(decoder, raw, fields + _STAMP * stamped)
    return None


def _read(field: Field, message: Any, causes: dict[Field, str]) -> float:
    try:
        return field.read(message)
    except FieldError as error:
        causes[field] = str(error)
        return math.nan
