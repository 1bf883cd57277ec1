"""The SQLite files of rosbag2."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs.bag.storage import Channel, Record

MAGIC = b"SQLite format 3\0"
_PIECE = 4096
_SELECT = "SELECT id, timestamp, topic_id, data FROM messages"
_INTACT = "typeof(timestamp) = 'integer' AND typeof(data) = 'blob'"


class Sqlite:
    """One .db3 file. SQLite modifies a file that has a write-ahead log, so pass a copy of that."""

    def __init__(self, path: Path) -> None:
        self.damaged = False
        self._path = path
        definitions = {}
        try:
            with closing(self._connect()) as db:
                topics = db.execute("SELECT id, name, type, serialization_format FROM topics")
                rows = topics.fetchall()
                with suppress(sqlite3.DatabaseError):  # Humble has no such table
                    query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
                    definitions = dict(db.execute(query))
        except sqlite3.DatabaseError as error:
            raise LogError(f"{error}; `sqlite3 FILE .recover` may save some of it") from None
        self.channels = {
            key: Channel(*map(str, (topic, kind, encoding, definitions.get(kind) or "")))
            for key, topic, kind, encoding in rows
        }

    def read(self, wanted: dict[int, Channel]) -> Iterator[tuple[float, list[Record]]]:
        """Yield the wanted messages by time, or in written order once the time index fails."""
        among = f"WHERE {_INTACT} AND topic_id IN ({','.join('?' * len(wanted))})"
        total, last, piece = 0, (-1, -1), list[Record]()
        with closing(self._connect()) as db:
            with suppress(sqlite3.DatabaseError):
                (total,) = db.execute("SELECT max(id) FROM messages").fetchone()
            for query in (
                f"{_SELECT} {among} AND (timestamp, id) > (?, ?) ORDER BY timestamp, id",
                f"{_SELECT} NOT INDEXED {among} AND (timestamp, id) > (?, ?) ORDER BY id",
            ):
                with suppress(sqlite3.DatabaseError):
                    for number, time, key, data in db.execute(query, (*wanted, *last)):
                        last = time, number
                        piece.append((time, wanted[key], data))
                        if len(piece) == _PIECE:
                            yield number / total if total else 0.0, piece
                            piece = []
                    break
                self.damaged = True
        yield 1.0, piece

    def _connect(self) -> sqlite3.Connection:
        mode = "mode=rw" if write_ahead_log(self._path).exists() else "immutable=1"
        db = sqlite3.connect(f"{self._path.absolute().as_uri()}?{mode}", uri=True)
        db.execute("PRAGMA writable_schema = ON")  # or a file that is too short does not open
        return db


def write_ahead_log(path: Path) -> Path:
    """Return where a recorder that did not finish has left its last messages."""
    return path.with_name(f"{path.name}-wal")
