"""Tables that store typed columns: parquet files, LeRobot's folders of them, and NumPy's .npz."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfdeepo_ros.extras import require

from ..errors import LogError
from .block import Block, block_rows
from .formats import PARQUET, ZIP, first_bytes, foreign_format
from .header import MAX_COLUMNS, Header
from .numbers import Numbers
from .text import LineError
from .times import Clock

Arrays = dict[str, NDArray[Any]]
"""Some rows of each stored column, as rows × entries."""

_DAMAGE = (OSError, ValueError, EOFError, RuntimeError, MemoryError, zipfile.BadZipFile, zlib.error)


def dataset_files(folder: Path) -> list[Path]:
    """Return the parquet files of a LeRobot dataset, or of a plain folder, in their order."""
    if (folder / "metadata.yaml").exists():  # a bag
        return []
    patterns = "data/*/*.parquet", "data/*.parquet", "chunk-*/*.parquet", "*.parquet"
    return next(filter(None, (sorted(folder.glob(pattern)) for pattern in patterns)), [])


def is_dataset(path: Path) -> bool:
    """Tell whether a path is a folder of parquet files."""
    return path.is_dir() and ((path / "meta/info.json").exists() or bool(dataset_files(path)))


def is_columnar(path: Path) -> bool:
    """Tell whether this module reads the path."""
    return is_dataset(path) or first_bytes(path).startswith(PARQUET) or _is_npz(path)


def _is_npz(path: Path) -> bool:
    head = first_bytes(path)
    return head.startswith(ZIP) and b".npy" in head


class _Npz:
    """Arrays of one or two axes, of which the longer is the time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.widths: dict[str, int | None] = {}
        """The entries in each column's cells, or None where they are single numbers."""
        self._pickled: list[str] = []
        with zipfile.ZipFile(path) as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            if {"meta.npy", "factor.npy", "feedback.npy"} <= set(members):
                raise LogError(f"{path} is a checkpoint, not a log; `pfdeepo show` reads it")
            for member in members:
                with archive.open(member) as file:
                    if np.lib.format.read_magic(file) == (1, 0):
                        shape, _, kind = np.lib.format.read_array_header_1_0(file)
                    else:
                        shape, _, kind = np.lib.format.read_array_header_2_0(file)
                if 0 < len(shape) <= 2 and kind.kind in "biufmMO":
                    self.widths[member[:-4]] = min(shape) if shape[1:] else None
                    self._pickled += [member[:-4]] * kind.hasobject

    def read(self, names: Sequence[str], rows: int) -> Iterator[tuple[Arrays, int, float]]:
        """Yield some rows, the number of their file, and the share read."""
        if pickled := [name for name in names if name in self._pickled]:
            raise LogError(
                f"{self._path}: {pickled[0]!r} holds pickled objects, which are not safe to load; "
                "save it as an array of floats"
            )
        with np.load(self._path, allow_pickle=False) as archive:
            arrays = {name: np.atleast_2d(archive[name]) for name in names}
        arrays = {k: a.T if a.shape[0] < a.shape[1] else a for k, a in arrays.items()}
        lengths = {name: len(array) for name, array in arrays.items()}
        if (count := min(lengths.values())) < max(lengths.values()) - 1:  # one more state is usual
            found = ", ".join(f"{name!r} has {length}" for name, length in lengths.items())
            raise LogError(f"{self._path}: the arrays differ in their number of rows: {found}")
        for start in range(0, count, rows):
            part = slice(start, min(start + rows, count))
            yield {name: array[part] for name, array in arrays.items()}, 0, part.stop / count


class _Parquet:
    """Files with the same columns, one after another."""

    def __init__(self, path: Path) -> None:
        self._files = dataset_files(path) if path.is_dir() else [path]
        if not self._files:
            raise LogError(f"{path} has no parquet files under data/; download the whole dataset")
        for file in self._files:
            if not (head := first_bytes(file)).startswith(PARQUET):
                raise LogError(f"{file}: {foreign_format(head) or 'this is not a parquet file'}")
        require("parquet", "reading parquet")
        import pyarrow.parquet

        self._open, self._types = pyarrow.parquet.ParquetFile, pyarrow.types
        self.widths: dict[str, int | None] = {}
        with self._open(self._files[0]) as file:
            for field in file.schema_arrow:
                if self._is_number(field.type):
                    self.widths[field.name] = None
                elif field.type.num_fields == 1 and self._is_number(_element(field.type)):
                    batches = file.iter_batches(1000, columns=[field.name])
                    longest = (int(_lengths(batch[0]).max()) for batch in batches)
                    self.widths[field.name] = next(filter(None, longest), 1)

    def _is_number(self, kind: Any) -> bool:
        tests = "is_integer", "is_floating", "is_boolean", "is_timestamp", "is_duration"
        return kind is not None and any(getattr(self._types, test)(kind) for test in tests)

    def read(self, names: Sequence[str], rows: int) -> Iterator[tuple[Arrays, int, float]]:
        """Yield some rows, the number of their file, and the share read."""
        for number, path in enumerate(self._files):
            with _named_faults(path), self._open(path) as file:
                if absent := set(names) - set(file.schema_arrow.names):
                    raise LogError(f"{path} lacks the column {absent.pop()!r} of the other files")
                done = 0
                for batch in file.iter_batches(rows, columns=names):
                    arrays = {name: self._array(batch[name], name, path, done) for name in names}
                    done += len(batch)
                    yield (
                        arrays,
                        number,
                        (number + done / file.metadata.num_rows) / len(self._files),
                    )

    def _array(self, cells: Any, name: str, path: Path, before: int) -> NDArray[Any]:
        if (width := self.widths[name]) is None:
            return np.asarray(cells.to_numpy(zero_copy_only=False))[:, None]
        lengths = _lengths(cells)
        if len(odd := np.flatnonzero((lengths != width) & (lengths > 0))):
            raise LogError(
                f"{path}, row {before + odd[0] + 1}: {name!r} has {lengths[odd[0]]} entries, and "
                f"{width} elsewhere; save arrays of one length"
            )
        array = np.full((len(cells), width), math.nan)
        array[lengths > 0] = cells.flatten().to_numpy(zero_copy_only=False).reshape(-1, width)
        return array


def _element(kind: Any) -> Any:
    return getattr(kind, "value_type", None)


def _lengths(cells: Any) -> NDArray[Any]:
    import pyarrow.compute

    return np.asarray(pyarrow.compute.list_value_length(cells).fill_null(0))


def _entry_names(path: Path) -> dict[str, list[str]]:
    """Return the names of each array's entries, if the path is in a LeRobot dataset."""
    path, found = path.absolute(), {}
    infos = (folder / "meta/info.json" for folder in (path, *list(path.parents)[:3]))
    with suppress(StopIteration, OSError, ValueError, LookupError, AttributeError, TypeError):
        features = json.loads(next(filter(Path.exists, infos)).read_bytes())["features"]
        for column, feature in features.items():
            names: Any = feature.get("names") or ()
            names = next(iter(names.values())) if isinstance(names, dict) else names  # "motors"
            found[column] = list(map(str, names))
    return found


@contextmanager
def _named_faults(path: Path) -> Iterator[None]:
    try:
        yield
    except LogError:
        raise
    except LineError as error:
        raise LogError(f"{path}: {error.cause}") from None
    except _DAMAGE as error:
        raise LogError(
            f"{path} is damaged, or its recording was not finished ({str(error).strip()})"
        ) from None


def _open(path: Path) -> tuple[_Npz | _Parquet, Header, list[tuple[str, int]]]:
    """Return the store, its columns with arrays spread out, and where each of those is stored."""
    store = _Npz(path) if _is_npz(path) else _Parquet(path)
    known, names, origins = _entry_names(path), [], []
    for name, width in store.widths.items():
        if (width or 0) > MAX_COLUMNS:  # an image
            continue
        keys = known[name] if len(known.get(name, ())) == width else range(width or 0)
        names += [name] if width in (None, 1) else [f"{name}[{key}]" for key in keys]
        origins += [(name, i) for i in range(1 if width is None else width)]
    if not names:
        raise LogError(f"{path} has no column of numbers; save one row per sample")
    return store, Header(0, "", names), origins


def read_header(path: Path) -> Header:
    """Return the columns that hold numbers."""
    with _named_faults(path):
        return _open(path)[1]


def read_blocks(
    path: Path, columns: Sequence[str], time: str | None
) -> Iterator[tuple[Block, float]]:
    """Yield each block, and the share read."""
    with _named_faults(path):
        store, header, origins = _open(path)
        places = header.find_all(columns)
        time_place, episode_place = header.find_time(places, time), header.find_episode(places)
        name = "" if time_place is None else header.names[time_place]
        clock = Clock(name, header.time_unit(name), Numbers(".", ","))
        used = [place for place in (*places, time_place, episode_place) if place is not None]
        stored = list(dict.fromkeys(origins[place][0] for place in used))
        block = None
        for arrays, file, share in store.read(stored, block_rows(len(places))):
            found = {place: arrays[origins[place][0]][:, origins[place][1]] for place in used}
            values = np.column_stack([found[place].astype(float) for place in places])
            values[np.isinf(values)] = math.nan
            times = None if time_place is None else clock.convert(found[time_place])
            episodes = np.full(len(values), 1e9 * file)
            episodes += 0 if episode_place is None else found[episode_place].astype(float)
            yield (block := Block(times, values, clock.timed, name, clock.origin, episodes)), share
        if block is None:
            raise LogError(f"{path} has no rows; give a log with samples")
