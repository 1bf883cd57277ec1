"""A bag as one stream of messages, also if it is split, compressed or damaged."""

import heapq
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs.bag import mcap, ros1, sqlite
from pfdeepo_ros.data.logs.bag.definitions import Decoder
from pfdeepo_ros.data.logs.bag.storage import ZSTD_MAGIC, Channel, Record, Storage, unpacked, unzstd
from pfdeepo_ros.data.parameters.document import leaves
from pfdeepo_ros.data.table.columnar import is_dataset
from pfdeepo_ros.extras import require

_STORAGES: dict[bytes, Callable[[Path], Storage]] = {
    mcap.MAGIC: mcap.Mcap,
    sqlite.MAGIC: sqlite.Sqlite,
    ros1.MAGIC: ros1.Ros1,
}
_NAME = re.compile(r".*\.(mcap|db3|bag)(\.zstd|\.active)?", re.I)
_PART = re.compile(r"(?<=_)\d+(?=\.)")
_BLOCK = 16_384  # messages


class Message(NamedTuple):
    """A message as it was received."""

    topic: str
    time: float
    content: Any


def is_bag(path: Path) -> bool:
    """Tell a bag, or a file of one, from a table."""
    if path.is_dir():
        return not is_dataset(path)
    named = path.name == "metadata.yaml" or _NAME.fullmatch(path.name)
    return bool(named) or (path.is_file() and _magic(path).startswith(tuple(_STORAGES)))


class Bag:
    """A bag on disk, or several of one run."""

    def __init__(self, *paths: Path, definitions: Sequence[Path] = ()) -> None:
        """`definitions` are .msg files or folders of them. The bag's own folder is searched too."""
        require("bag", "reading a bag")
        paths = tuple(path.parent if path.name == "metadata.yaml" else path for path in paths)
        if absent := [path for path in definitions if not path.exists()]:
            raise LogError(f"{absent[0]} does not exist; give a .msg file or a folder of them")
        self.path = paths[0]
        self.notes: list[str] = []
        """Notes for the user on damaged files."""
        self._definitions = [*definitions, *filter(Path.is_dir, paths)]
        self._decoders: dict[Channel, Decoder] = {}
        self._recordings = [self._open_all(path) for path in paths]
        storages = [storage for files in self._recordings for storage in files.values()]
        self.topics: list[str] = sorted({c.topic for s in storages for c in s.channels.values()})

    def resolve(self, topic: str) -> str:
        """Return the recorded name of a topic. A relative one may lie in any namespace."""
        rooted = "/" + topic.lstrip("~/")
        if rooted in self.topics:
            return rooted
        found = [t for t in self.topics if t.endswith(rooted) and not topic.startswith("/")]
        if len(found) != 1:
            fault = (
                f"{self.path} has {'several topics' if found else 'no topic'} '{topic}'; "
                f"name one of {', '.join(found or self.topics)}"
            )
            raise LogError("; ".join([fault, *self.notes]))
        return found[0]

    def blocks(
        self, topics: Collection[str], progress: Callable[[float], None] | None = None
    ) -> Iterator[tuple[Array, Sequence[Channel], Sequence[bytes]]]:
        """Yield the undecoded messages of some topics in order, timed in seconds from the first."""
        streams = [
            chain.from_iterable(self._pieces(files, topics, None if i else progress))
            for i, files in enumerate(self._recordings)
        ]
        records = heapq.merge(*streams, key=itemgetter(0)) if streams[1:] else streams[0]
        start = None
        while block := list(islice(records, _BLOCK)):
            times, channels, raws = (list(map(itemgetter(i), block)) for i in range(3))
            start = times[0] if start is None else start
            if raws[0].startswith(ZSTD_MAGIC) or raws[-1].startswith(ZSTD_MAGIC):
                raws = list(map(unpacked, raws))
            yield np.array([time - start for time in times], float) / 1e9, channels, raws

    def messages(
        self, topics: Collection[str], progress: Callable[[float], None] | None = None
    ) -> Iterator[Message]:
        """Yield the decoded messages of some topics in order, and skip damaged ones."""
        for times, channels, raws in self.blocks(topics, progress):
            for time, channel, raw in zip(times.tolist(), channels, raws, strict=True):
                decoder = self.decoder(channel, [raw])
                try:
                    content = decoder(raw)
                except Exception:  # damage shows as whichever error the decoder meets
                    continue
                yield Message(channel.topic, time, content)

    def decoder(self, channel: Channel, raws: Sequence[bytes]) -> Decoder:
        """Return the decoder of a channel, given some of its messages."""
        if channel not in self._decoders:
            try:
                self._decoders[channel] = Decoder(channel, raws[:3], self._definitions)
            except LogError as error:
                raise LogError(f"{self.path}: {error}") from None
        return self._decoders[channel]

    def _pieces(
        self,
        files: dict[Path, Storage],
        topics: Collection[str],
        progress: Callable[[float], None] | None,
    ) -> Iterator[list[Record]]:
        for count, (path, storage) in enumerate(files.items()):
            wanted = {key: c for key, c in storage.channels.items() if c.topic in topics}
            with _naming(path):
                for share, piece in storage.read(wanted):
                    if progress:
                        progress((count + share) / len(files))
                    yield piece
            self._note_damage(path, storage)

    def _note_damage(self, path: Path, storage: Storage) -> None:
        note = f"{path.name} is cut short or damaged, so only its intact messages were read"
        if isinstance(storage, mcap.Mcap):
            note += " (`mcap recover` repairs the file)"
        if storage.damaged and note not in self.notes:
            self.notes.append(note)

    def _open_all(self, path: Path) -> dict[Path, Storage]:
        """Open a recording's files. An unreadable one gives a note, unless all are unreadable."""
        files, faults = {}, []
        for file in _files_in(path) if path.is_dir() else [path]:
            try:
                with _naming(file):
                    files[file] = self._open(file)
                self._note_damage(file, files[file])
            except LogError as error:
                faults.append(str(error))
        if not files:
            raise LogError(faults[0])
        self.notes += faults
        return files

    def _open(self, path: Path) -> Storage:
        if _magic(path).startswith(ZSTD_MAGIC):
            with path.open("rb") as packed, (path := self._scratch() / path.stem).open("wb") as out:
                out.writelines(unzstd(packed))
            if not path.stat().st_size:
                raise LogError("it is cut short or damaged, and none of it unpacks; copy it again")
        elif (journal := sqlite.write_ahead_log(path)).exists():
            path = Path(shutil.copyfile(path, self._scratch() / path.name))
            shutil.copyfile(journal, sqlite.write_ahead_log(path))
        for magic, storage in _STORAGES.items():
            if _magic(path).startswith(magic):
                return storage(path)
        if not path.stat().st_size:
            raise LogError("it is empty, because the recorder wrote nothing; record again")
        raise LogError("it is not an MCAP, SQLite or ROS 1 bag; give another file")

    def _scratch(self) -> Path:
        """Return a new folder that lasts as long as this object."""
        folder = tempfile.mkdtemp(prefix="pfdeepo-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (LogError, OSError) as error:
        raise LogError(f"{path} is not a readable bag: {error}") from error


def _magic(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        return file.read(16)
    return b""


def _files_in(folder: Path) -> list[Path]:
    """Return the files that metadata.yaml lists, or all bag files if that list is unusable."""
    files = [file for file in folder.iterdir() if _NAME.fullmatch(file.name) and file.is_file()]
    with suppress(OSError, ValueError, TypeError, KeyError):
        metadata = dict(leaves(folder / "metadata.yaml"))
        names = metadata["rosbag2_bagfile_information", "relative_file_paths"]
        listed = [folder / Path(name).name for name in names]
        if listed and all(map(Path.exists, listed)):
            # A list that was cut short lacks the later parts, whose names differ only in a number.
            series = {_PART.sub("", file.name) for file in listed}
            files = list({*listed, *(f for f in files if _PART.sub("", f.name) in series)})
    files = [file for file in files if file.with_suffix("") not in files]  # one that was unpacked
    if not files:
        raise LogError(
            f"{folder} holds no .mcap, .db3 or .bag file; give a bag's own folder, or CSV files"
        )
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), file.name))
