"""Checkpoints: a NumPy .npz archive without pickle. docs/interface.md has the format."""

import io
import json
import math
import zipfile
import zlib
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pfdeepo_ros import files
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.coupling import COUPLING, SIDES
from pfdeepo_ros.core.design.outlook import Outlook
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.load import LoadData
from pfdeepo_ros.core.law import Target
from pfdeepo_ros.core.memory import Memory
from pfdeepo_ros.core.origin import Origin
from pfdeepo_ros.core.runtime.load import GEARS, TERMS, LoadModel
from pfdeepo_ros.core.settings import MAX_HISTORY, MAX_INPUTS, MAX_STATES
from pfdeepo_ros.core.settings import parsing as p
from pfdeepo_ros.data.errors import CheckpointError
from pfdeepo_ros.link.fields import Field

FORMAT = "pfdeepo-checkpoint"
VERSION = 4
_ADDED_IN = {
    2: {"stages": 0, "order": 0, "caution": 1.0, "deep": None},
    3: {"proven": True},
    4: {"origin": None, "outlook": None, "stopped": False},
}
_OLD_COLUMNS = 10, 20
"""Those of the load's data before the terms for neighbours' motors, and before those for gears."""
_LARGEST = 32 * 2**20
_MOST_MEMBERS = 64
_ADVICE = "The file was not changed; move it away or choose another path"


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """What was learned, and the settings of its loop. Unknown settings are None or empty."""

    memory: Memory
    rate: float | None = None
    """The rate that was asked for."""
    period: float | None = None
    """The period that the data really have."""
    state_fields: tuple[str, ...] = ()
    command_fields: tuple[str, ...] = ()
    _: KW_ONLY
    latency: float | None = None
    """The seconds from a state's stamp to its command's arrival, while the node learned."""

    def require_same_loop(self, other: "Checkpoint", path: Path) -> None:
        """Raise CheckpointError if this one, read from `path`, does not suit the other's loop."""
        mine, theirs = self._loop(), other._loop()
        for name, value in mine.items():
            wanted = theirs[name]
            if value is None or wanted is None or value == wanted:
                continue
            if name != "rate" or not math.isclose(self.rate or 0, other.rate or 0, rel_tol=0.02):
                raise CheckpointError(
                    f"checkpoint {path} was made with {name} {value}, not {wanted}. {_ADVICE}"
                )

    def restore(self, controller: Controller, path: Path) -> None:
        """Let the controller carry on from this one, or raise CheckpointError."""
        try:
            controller.restore(self.memory)
        except ValueError as error:
            raise CheckpointError(f"checkpoint {path} does not suit: {error}. {_ADVICE}") from None

    def _loop(self) -> dict[str, object]:
        return {
            "n_states": self.memory.data.n,
            "n_inputs": self.memory.data.m,
            "delay": self.memory.delay,
            "rate": self.rate,
            "state_fields": _without_namespaces(self.state_fields),
            "command_fields": _without_namespaces(self.command_fields),
        }


def _without_namespaces(paths: tuple[str, ...]) -> list[str] | None:
    fields = (Field.parse(path, "") for path in paths)
    return [field.on(field.topic.rpartition("/")[2]) for field in fields] or None


def save(checkpoint: Checkpoint, path: Path) -> None:
    """Write atomically. An existing file is replaced only if it is a valid one of the same loop."""
    if path.exists():
        load(path).require_same_loop(checkpoint, path)
    memory, data, deep = checkpoint.memory, checkpoint.memory.data, checkpoint.memory.deep
    outlook = memory.outlook if memory.outlook and memory.outlook.knows_noise else None
    meta = {
        "format": FORMAT,
        "version": VERSION,
        **checkpoint._loop(),
        "period": checkpoint.period,
        "latency": checkpoint.latency,
        "count": data.count,
        "loads": data.loads,
        "dither": memory.dither,
        "pairs": data.pairs,
        "learned": memory.learned,
        "vouched": memory.vouched,
        "out_of_bounds": memory.out_of_bounds,
        "stages": memory.stages,
        "order": memory.order,
        "caution": memory.caution,
        "proven": memory.proven,
        "stopped": memory.stopped,
        "origin": memory.origin and memory.origin._asdict(),
        "outlook": outlook and {"stages": outlook.stages, "to_go": outlook.to_go},
        "deep": deep and {"stages": deep.order, "count": deep.count, "loads": deep.loads},
    }
    optional: dict[str, Any] = {"held": memory.held, "integral": memory.integral}
    if memory.integral is not None:
        optional["deadband"] = np.broadcast_to(memory.deadband, data.n)
    if outlook is not None:
        noise = np.concatenate((outlook.command_std, outlook.state_std))
        optional |= {"outlook_value": outlook.P, "outlook_noise": noise}
    if deep is not None:
        optional |= {"deep_factor": deep.factor, "deep_retired": deep.retired}
    if memory.load is not None:
        parts = memory.load._asdict().items()
        optional |= {f"load_{name}": 1.0 * part for name, part in parts if part is not None}
    if memory.load_data is not None:
        optional |= {f"load_{name}": part for name, part in vars(memory.load_data).items()}
    archive = io.BytesIO()
    np.savez(
        archive,
        meta=json.dumps(meta),
        factor=data.factor,
        retired=data.retired,
        gain=memory.gain,
        feedback=memory.feedback,
        echo=data.echo,
        asked=np.concatenate(memory.asked),
        target=np.concatenate(memory.target),
        **{name: part for name, part in optional.items() if part is not None},
    )
    try:
        path.resolve().parent.mkdir(parents=True, exist_ok=True)
        files.write(path, archive.getvalue())
    except OSError as error:
        raise CheckpointError(
            f"cannot save checkpoint {path}: {error.strerror}. Any earlier one was not changed"
        ) from None


def load(path: Path) -> Checkpoint:
    """Read a checkpoint, or raise CheckpointError."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if len(members) > _MOST_MEMBERS or sum(one.file_size for one in members) > _LARGEST:
                raise ValueError(f"it is too large: the limit is {_LARGEST >> 20} MB")
            arrays = {one.filename.removesuffix(".npy"): _array(archive, one) for one in members}
        meta = json.loads(arrays["meta"].item())
        if meta["format"] != FORMAT:
            raise ValueError("it is not a pfdeepo checkpoint")
        if meta["version"] in range(1, VERSION + 1):
            for version in range(int(meta["version"]) + 1, VERSION + 1):
                meta |= _ADDED_IN[version]
            return _read(meta, arrays)
    except (PermissionError, FileNotFoundError, IsADirectoryError) as error:
        raise CheckpointError(f"cannot read checkpoint {path}: {error.strerror}") from None
    except _DAMAGE as error:
        raise CheckpointError(f"checkpoint {path} is corrupt ({error}). {_ADVICE}") from None
    raise CheckpointError(
        f"checkpoint {path} has format version {meta['version']}, and this pfdeepo reads "
        f"versions 1 to {VERSION}. The file was not changed; upgrade pfdeepo"
    )


_DAMAGE = (
    *(ValueError, TypeError, KeyError, EOFError, OSError, RuntimeError, MemoryError),
    *(zipfile.BadZipFile, zlib.error),
)


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """Unpack no more than the member claims to hold. Reaching its end checks its CRC."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("it is packed by a method that NumPy does not use")
    with archive.open(member) as file:
        content = io.BytesIO(file.read(member.file_size + 1))
    array: np.ndarray = np.load(content, allow_pickle=False)
    return array


def _read(meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> Checkpoint:
    n = p.integer(meta["n_states"], least=1, most=MAX_STATES)
    m = p.integer(meta["n_inputs"], least=1, most=MAX_INPUTS)

    def array(name: str, *shape: int) -> np.ndarray:
        found = arrays[name]
        if found.shape != shape or found.dtype.kind != "f" or not np.isfinite(found).all():
            raise ValueError(f"{name} is not a finite array of shape {shape}")
        return found.astype(float)

    def optional(name: str) -> float | None:
        return None if meta[name] is None else p.number(meta[name], above=0)

    def data(prefix: str, counts: dict[str, Any], stages: int) -> Data:
        k = (stages + 1) * (m + n)
        return Data(
            n,
            m,
            np.asfortranarray(np.triu(array(f"{prefix}factor", 1 + k + n, 1 + k + n))),
            np.triu(array(f"{prefix}retired", k, k)),
            array("echo", n),
            p.integer(meta["pairs"]),
            p.number(counts["count"], least=0),
            p.number(counts["loads"], least=1),
        )

    def member(name: str, *shape: int) -> np.ndarray | None:
        return array(name, *shape) if name in arrays else None

    def indices(name: str, least: int) -> np.ndarray:
        return np.array([p.integer(i, least=least, most=n - 1) for i in array(name, m)])

    load = load_data = None
    if "load_weights" in arrays:
        load = LoadModel(
            indices("load_positions", 0),
            array("load_weights", len(TERMS), m),
            array("load_span", 2, m),
            p.vector(array("load_slip", m), m, above=0),
            indices("load_velocities", -1),
            array("load_lag", m),
            member("load_coupling", SIDES * len(COUPLING), m),
            member("load_moves", m),
            member("load_gears", len(GEARS) + 1, m),
        )
    if "load_gram" in arrays:
        empty = LoadData.empty(m)
        arrays.setdefault("load_rivals", empty.rivals)
        for old in _OLD_COLUMNS:
            if arrays["load_gram"].shape == (m, old, old):
                more = (0, len(empty.gram[0]) - old)
                arrays["load_gram"] = np.pad(arrays["load_gram"], ((0, 0), more, more))
        load_data = LoadData(*(array(f"load_{k}", *v.shape) for k, v in vars(empty).items()))
    stages, deep = p.integer(meta["stages"], most=MAX_HISTORY), meta["deep"]
    deep = deep and data("deep_", deep, p.integer(deep["stages"], most=MAX_HISTORY))
    outlook = origin = None
    if meta["outlook"] is not None:
        depth = p.integer(meta["outlook"]["stages"], most=MAX_HISTORY)
        size = n + depth * (m + n) + m * p.integer(meta["delay"])
        P, noise = array("outlook_value", size, size), array("outlook_noise", m + n)
        to_go = p.number(meta["outlook"]["to_go"])
        outlook = Outlook(depth, P, to_go, noise[m:], noise[:m], None, math.inf)
    if (stated := meta["origin"]) is not None:
        servo, torques = map(p.flag, stated["servo"]), map(p.number, stated["torques"])
        origin = Origin(p.texts(stated["joints"]), tuple(servo), tuple(torques))
    memory = Memory(
        data("", meta, 0),
        array("gain", m, n),
        array("feedback", m, n + stages * (m + n) + m * p.integer(meta["delay"])),
        p.number(meta["dither"], least=0, most=1),
        Target(*np.split(array("asked", m + n), [m])),
        Target(*np.split(array("target", m + n), [m])),
        learned=p.flag(meta["learned"]),
        vouched=p.flag(meta["vouched"]),
        out_of_bounds=p.flag(meta["out_of_bounds"]),
        stages=stages,
        deep=deep or None,
        order=p.integer(meta["order"], most=deep.order if deep else 0),
        caution=p.number(meta["caution"], least=1),
        integral=member("integral", m, n),
        deadband=array("deadband", n) if "integral" in arrays else 0.0,
        proven=p.flag(meta["proven"]),
        held=member("held", m + n),
        load=load,
        load_data=load_data,
        origin=origin,
        outlook=outlook,
        stopped=p.flag(meta["stopped"]),
    )
    paths = p.texts(meta["state_fields"]), p.texts(meta["command_fields"])
    latency = optional("latency") if "latency" in meta else None
    return Checkpoint(memory, optional("rate"), optional("period"), *paths, latency=latency)
