"""Find a message type's definition: in the bag, the user's files, `rosbags` or a workspace."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs.bag.storage import Channel


class Decoder:
    """Decodes one channel. It has its own type store, so other channels' types cannot conflict."""

    def __init__(self, channel: Channel, samples: Sequence[bytes], places: Sequence[Path]) -> None:
        """Take the first definition that fits a sample. `places` hold the user's .msg files."""
        from rosbags.typesys import Stores, get_typestore

        if channel.encoding not in ("cdr", "ros1"):
            raise LogError(
                f"{channel.topic} is written as {channel.encoding}, not as ROS data; leave it out"
            )
        self.kind = re.sub(r"^(\w+)/(\w+)$", r"\1/msg/\2", channel.kind)
        if not re.fullmatch(r"\w+(/\w+)+", self.kind):
            raise LogError(f"{channel.topic} has no ROS type; choose another topic")
        self.is_cdr = channel.encoding == "cdr"
        faults = []
        # Bags without definitions are of Humble or older, and a few types have changed since.
        for standard in (Stores.ROS2_HUMBLE, Stores.LATEST, Stores.ROS2_FOXY):
            try:
                self.store = get_typestore(Stores.EMPTY)
                self.store.register(_gather(self.kind, channel.definition, places, standard))
                self._try(samples)
                return
            except LogError as error:
                faults.append(str(error))
            except Exception as error:  # the parsers and the decoder raise many types
                cause = " ".join(str(error).split())[:200].rstrip(".")
                faults.append(
                    f"the messages on {channel.topic} do not fit the definition of {self.kind} "
                    f"({cause}); give the .msg file that they were recorded with, as --msg"
                )
        raise LogError(faults[0])

    def __call__(self, raw: bytes) -> Any:
        """Return a message."""
        decode = self.store.deserialize_cdr if self.is_cdr else self.store.deserialize_ros1
        return decode(raw, self.kind)

    def _try(self, samples: Sequence[bytes]) -> Any:
        """Raise the decoder's error if no sample fits. One alone may be damaged."""
        for raw in samples[1:]:
            with suppress(Exception):
                return self(raw)
        return self(samples[0])


def _gather(kind: str, embedded: str, places: Sequence[Path], standard: Any) -> dict[str, Any]:
    """Return the definitions of a type and of all the types within it."""
    from rosbags.typesys import get_typestore

    known = _parse(embedded, kind) if embedded.strip() else {}
    found: dict[str, Any] = {}
    needed = [kind]
    while needed:
        if (name := needed.pop()) in found:
            continue
        if name not in known:
            file = _find(name, places)
            if file is None and name in (usual := get_typestore(standard).fielddefs):
                known[name] = usual[name]
            elif file := file or _find_installed(name):
                known |= _parse(file.read_text("utf-8-sig", errors="replace"), name)
        if name not in known:
            raise LogError(
                f"the definition of {name} is missing; source the workspace that has it, "
                f"or give --msg {name.rpartition('/')[2]}.msg"
            )
        found[name] = known[name]
        needed += _within(found[name][1])
    return found


def _parse(text: str, kind: str) -> dict[str, Any]:
    from rosbags.typesys import get_types_from_idl, get_types_from_msg

    if not re.search(r"^\s*module \w+\s*\{", text, re.M):
        return dict(get_types_from_msg(text, kind))
    parts = filter(str.strip, re.split(r"^=+\nIDL: .*\n", text, flags=re.M))
    bare = (re.sub(r"^#include.*$", "", part, flags=re.M) for part in parts)
    return {name: fields for part in bare for name, fields in get_types_from_idl(part).items()}


def _within(fields: Any) -> Iterator[str]:
    for _, (node, detail) in fields:
        if node.name in ("ARRAY", "SEQUENCE"):
            node, detail = detail[0]
        if node.name == "NAME":
            yield detail


def _find(kind: str, places: Sequence[Path]) -> Path | None:
    """Return the user's file for a type. One in a folder named for its package goes first."""
    package, name = kind.split("/")[0], kind.rpartition("/")[2]
    files = [
        file
        for place in places
        for file in (sorted(place.rglob(f"{name}.*")) if place.is_dir() else [place])
        if file.name in (f"{name}.msg", f"{name}.idl")
    ]
    return min(files, key=lambda file: package not in file.parts, default=None)


def _find_installed(kind: str) -> Path | None:
    prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
    files = (Path(p, "share", f"{kind}.{suffix}") for p in prefixes for suffix in ("msg", "idl"))
    return next(filter(Path.is_file, files), None)
