"""Bags as they really are: of every kind, without their metadata or types, and cut short."""

import shutil
import sqlite3
import struct
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pfdeepo_ros.data import LogError, read_log
from pfdeepo_ros.data.logs.bag import write_bag

pytest.importorskip("rosbags")
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

COUNT = 600
X, U = np.split(np.random.default_rng(0).normal(size=(COUNT, 3)), [2], axis=1)
JOINT = ["/s:position[j]", "/s:velocity[j]"]
STORE = get_typestore(Stores.ROS2_HUMBLE)
CUSTOM = {
    "State": "std_msgs/Header header\nbool on\nPart[] parts\nfloat32[3] spare\nfloat64 v\n",
    "Part": "string name\nint16 count\nfloat64 p\n",
}


def new(kind, *fields, store=STORE):
    return store.types[kind.replace("/", "/msg/")](*fields)


def header(k, store=STORE, *sequence):
    time = new("builtin_interfaces/Time", 9 + k // 50, k % 50 * 20_000_000, store=store)
    return new("std_msgs/Header", *sequence, time, "base", store=store)


def joint(k, store=STORE, *sequence):
    parts = header(k, store, *sequence), ["j"], X[k, :1], X[k, 1:], np.zeros(0)
    return new("sensor_msgs/JointState", *parts, store=store)


def record(writer, state=joint, store=STORE, ticks=range(COUNT), **options):
    encode = store.serialize_ros1 if isinstance(writer, rosbag1.Writer) else store.serialize_cdr
    with writer:
        kinds = {"/s": state(0).__msgtype__, "/u": "std_msgs/msg/Float64"}
        s, u = (writer.add_connection(*kind, typestore=store) for kind in kinds.items())
        for k in ticks:
            time, command = 10**12 + k * 20_000_000, new("std_msgs/Float64", U[k, 0], store=store)
            writer.write(s, time, encode(state(k), s.msgtype, **options))
            writer.write(u, time + 10**6, encode(command, u.msgtype, **options))
    return writer.path


def writer(path, storage="MCAP", compression=None):
    made = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
    if compression:
        made.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    return made


def file_of(bag):
    (file,) = (path for path in bag.iterdir() if path.name != "metadata.yaml")
    return file


def count(log):
    """Return how many transitions a log gives, which must be the first that were written."""
    _, x, u, x_next = map(np.concatenate, zip(*log, strict=True))
    assert_array_equal(np.hstack((x, u, x_next)), np.hstack((X[:-1], U[:-1], X[1:]))[: len(x)])
    return len(x)


def read(path, states=JOINT, **options):
    return read_log(path, states, ["/u"], **options)


def as_from_humble(bag):
    with closing(sqlite3.connect(file_of(bag))) as db:
        db.executescript("DROP TABLE message_definitions; UPDATE schema SET schema_version = 3")
    return bag


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
@pytest.mark.parametrize("compression", [None, "FILE", "MESSAGE"])
def test_the_metadata_are_not_needed(tmp_path, storage, compression):
    bag = record(writer(tmp_path / "a", storage, compression))
    bag = bag.rename(tmp_path / "run #1?")
    assert count(log := read(bag)) == count(read(file_of(bag))) == COUNT - 1
    assert not log.notes
    (bag / "metadata.yaml").write_bytes(b"rosbag2_bagfile_information:\n  version: [\xff")
    assert count(read(bag)) == COUNT - 1
    (bag / "metadata.yaml").unlink()
    assert count(read(bag)) == COUNT - 1


def test_split_files_are_read_in_order_though_the_last_is_empty(tmp_path):
    (bag := tmp_path / "bag").mkdir()
    for number, ticks in ((9, range(250)), (10, range(250, COUNT))):
        part = record(writer(tmp_path / str(number)), ticks=ticks)
        file_of(part).rename(bag / f"bag_{number}.mcap")
    (bag / "bag_11.mcap").touch()
    assert count(log := read(bag)) == COUNT - 1
    assert "bag_11.mcap" in log.notes[0]
    assert count(read([bag / "bag_10.mcap", bag / "bag_9.mcap"])) == COUNT - 1


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
@pytest.mark.parametrize("padded", [False, True])
def test_what_is_whole_of_a_cut_recording_is_read(tmp_path, storage, padded):
    file = file_of(record(writer(tmp_path / "a", storage)))
    data = file.read_bytes()
    for size in len(data) * 3 // 5 + np.arange(0, 200, 23):
        file.write_bytes(data[:size].ljust(len(data) * padded, b"\0"))
        assert COUNT / 5 < count(log := read(file)) < COUNT - 1
        assert "cut short" in log.notes[0]


@pytest.mark.parametrize(("storage", "mend"), [("MCAP", "mcap recover"), ("SQLITE3", ".recover")])
def test_a_recording_with_nothing_whole_names_the_tool(tmp_path, storage, mend):
    file = file_of(record(writer(tmp_path / "a", storage)))
    file.write_bytes(file.read_bytes()[:200])
    with pytest.raises(LogError, match=f"{file.name} is not a readable bag.*{mend}"):
        read(file.parent)


def test_messages_that_only_reached_the_write_ahead_log_are_read(tmp_path):
    bag = record(writer(tmp_path / "a", "SQLITE3"))
    with closing(sqlite3.connect(file_of(bag))) as db:
        db.executescript(
            "CREATE TEMP TABLE late AS SELECT * FROM messages WHERE id > 100;"
            "DELETE FROM messages WHERE id > 100; PRAGMA journal_mode = WAL;"
            "INSERT INTO messages SELECT * FROM late"
        )
        left = shutil.copytree(bag, tmp_path / "left")
    before = {file: file.read_bytes() for file in left.iterdir()}
    assert count(read(left)) == COUNT - 1
    assert {file: file.read_bytes() for file in left.iterdir()} == before


def mcap(path, chunks, compression=b"", summary=()):
    """Write records by the specification, with a summary of those numbered in `summary`.

    A chunk is a list of (topic, k).
    """
    import lz4.frame

    def sized(data, form="<I"):
        return struct.pack(form, len(data)) + data

    def entry(kind, *parts):
        return bytes([kind]) + sized(b"".join(parts), "<Q")

    types = [
        (b"/s", b"std_msgs/msg/Float64MultiArray", b"ros2msg", b"", b"cdr"),
        (b"/u", b"std_msgs/msg/Float64", b"ros2msg", b"float64 data", b"cdr"),
        (b"/set/_service_event", b"std_srvs/srv/SetBool_Event", b"ros2msg", b"a b\n---\n?", b"cdr"),
        (b"/web", b"Thing", b"jsonschema", b"{}", b"json"),
    ]
    records = []
    for key, (topic, *schema, encoding) in enumerate(types, start=1):
        records.append(entry(3, struct.pack("<H", key), *map(sized, schema)))
        records.append(entry(4, struct.pack("<HH", key, key), *map(sized, (topic, encoding, b""))))
    data = b"\x89MCAP0\r\n" + entry(1, sized(b"ros2"), sized(b"")) + b"".join(records)
    records.append(entry(11, struct.pack("<QHI", 0, len(types), len(types)), bytes(32)))
    for chunk in chunks:
        times, body = [k * 20_000_000 + key for key, k in chunk], b""
        for time, (key, k) in zip(times, chunk, strict=True):
            raw = {1: struct.pack("<8xI4x2d", 2, *X[k]), 2: U[k].tobytes()}.get(key, b"?")
            body += entry(5, struct.pack("<HIQQ", key, 0, time, time), b"\0\1\0\0", raw)
        if compression is not None:
            packed = lz4.frame.compress(body) if compression else body
            span = struct.pack("<QQQI", min(times), max(times), len(body), 0)
            body = entry(6, span, sized(compression), sized(packed, "<Q"))
        data += body
    data += entry(15, bytes(4)) + b"".join(records[i] for i in summary)
    path.write_bytes(data + entry(2, bytes(20)) + b"\x89MCAP0\r\n")
    return path


@pytest.mark.parametrize("compression", [None, b"", b"lz4"])
def test_chunks_out_of_order_and_topics_that_we_cannot_read(tmp_path, compression):
    parts = np.array_split(np.arange(COUNT), 3)
    chunks = [[(key, k) for k in part.tolist()] for key in (4, 3, 2, 1) for part in parts]
    path = mcap(tmp_path / "a.mcap", chunks, compression)
    assert count(log := read(path, ["/s"])) == COUNT - 1
    assert not log.notes
    with pytest.raises(LogError, match="/web is written as json"):
        read(path, ["/web"])


@pytest.mark.parametrize("summary", [[0, 1], [0, 1, 8], [0, 1, 3, 5, 7, 8], [0, 2], range(9)])
def test_a_summary_that_lacks_schemas_or_channels_loses_no_topic(tmp_path, summary):
    chunks = [[(key, k) for k in range(COUNT) for key in (1, 2)]]
    assert count(read(mcap(tmp_path / "a.mcap", chunks, summary=summary), ["/s"])) == COUNT - 1


@pytest.mark.parametrize("compression", [None, "LZ4", "BZ2"])
def test_a_bag_of_ros_1_whole_or_cut(tmp_path, compression):
    store, bag = get_typestore(Stores.ROS1_NOETIC), rosbag1.Writer(tmp_path / "a.bag")
    bag.chunk_threshold = 20_000
    if compression:
        bag.set_compression(bag.CompressionFormat[compression])
    path = record(bag, lambda k: joint(k, store, k), store)
    assert count(log := read(path)) == COUNT - 1
    assert not log.notes
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    assert COUNT / 3 < count(log := read(path)) < COUNT - 1
    assert "cut short" in log.notes[0]
    path.write_bytes(path.read_bytes()[:4200])
    with pytest.raises(LogError, match="`rosbag reindex`"):
        read(path)


@pytest.mark.parametrize("distribution", [Stores.ROS2_HUMBLE, Stores.LATEST])
def test_a_standard_type_that_has_changed(tmp_path, distribution):
    store = get_typestore(distribution)

    def state(k):
        numbers = [*X[k], 0, 0, 0][: 4 + (distribution == Stores.LATEST)]
        return new("sensor_msgs/Range", header(k, store), 0, *numbers, store=store)

    bag = as_from_humble(record(writer(tmp_path / "a", "SQLITE3"), state, store))
    (batch,) = read(bag, ["/s:field_of_view", "/s:min_range"])
    assert_array_equal(batch.states, X[:-1].astype(np.float32))


@pytest.mark.parametrize("little_endian", [True, False])
def test_a_custom_type_from_the_bag_a_file_or_a_workspace(tmp_path, monkeypatch, little_endian):
    store, folder = get_typestore(Stores.ROS2_HUMBLE), tmp_path / "share/my_msgs/msg"
    folder.mkdir(parents=True)
    for name, text in CUSTOM.items():
        store.register(get_types_from_msg(text, f"my_msgs/msg/{name}"))
        (folder / f"{name}.msg").write_text(text)

    def state(k):  # in many layouts, some of them of one length
        names = ["x" * (k % 7), "y" * (9 - k % 7)]
        parts = [new("my_msgs/Part", n, k, X[k, 0] * (n > "y"), store=store) for n in names]
        spare = np.zeros(3, np.float32)
        return new("my_msgs/State", header(k, store), True, parts, spare, X[k, 1], store=store)

    bag = record(writer(tmp_path / "a", "SQLITE3"), state, store, little_endian=little_endian)
    fields = ["/s:parts[1].p", "/s:v"]
    assert count(read(bag, fields)) == COUNT - 1
    as_from_humble(bag)
    with pytest.raises(LogError, match=r"my_msgs/msg/State is missing; .* --msg State\.msg"):
        count(read(bag, fields))
    with pytest.raises(LogError, match="my_msgs/msg/Part is missing"):
        count(read(bag, fields, definitions=[folder / "State.msg"]))
    assert count(read(bag, fields, definitions=[tmp_path])) == COUNT - 1
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    assert count(read(bag, fields)) == COUNT - 1
    (folder / "Part.msg").write_text("float64 p\n")
    with pytest.raises(LogError, match="do not fit the definition of my_msgs/msg/State"):
        count(read(bag, fields))


def test_angles_are_computed_and_wrapped_and_a_damaged_message_is_counted(tmp_path):
    def messages():
        for k, (yaw, _) in enumerate(X):
            q = new("geometry_msgs/Quaternion", 0, 0, np.sin(yaw / 2), np.cos(yaw / 2))
            raw = bytes(STORE.serialize_cdr(q, q.__msgtype__))
            yield "/s", q.__msgtype__, k * 10**7, raw[: 9 if k == COUNT - 1 else None]
            yield "/u", "std_msgs/msg/Float64", k * 10**7 + 1, b"\0\1\0\0" + U[k].tobytes()

    write_bag(tmp_path / "a", messages())
    (batch,) = log = read(tmp_path / "a", ["wrap(/s:yaw)"], setpoint=np.pi)
    assert_allclose(batch.states[:, 0], X[:-2, 0] % (2 * np.pi))
    assert +log.left_out == {"missing": 1}


def test_angles_are_read_without_decoding_each_message(tmp_path, monkeypatch):
    from scipy.spatial.transform import Rotation

    from pfdeepo_ros.data.logs.bag.definitions import Decoder

    angles = np.hstack((X, U)) / 3
    Q = Rotation.from_euler("xyz", angles).as_quat()
    Q[-1] = 0  # as an IMU sends while it has no estimate
    bag = record(writer(tmp_path / "a"), lambda k: new("geometry_msgs/Quaternion", *Q[k]))
    decoded, decode = [], Decoder.__call__
    monkeypatch.setattr(Decoder, "__call__", lambda *given: decoded.append(1) or decode(*given))
    (batch,) = log = read(bag, ["/s:roll", "/s:pitch", "/s:yaw"])
    assert_allclose(batch.states, angles[:-2], atol=1e-12)
    assert +log.left_out == {"missing": 1}
    assert len(decoded) < 20


def test_metadata_that_list_only_the_first_parts_lose_nothing(tmp_path):
    (bag := tmp_path / "bag").mkdir()
    for name, ticks in (("run_0", range(250)), ("run_1", range(250, COUNT)), ("copy", range(99))):
        file_of(record(writer(tmp_path / name), ticks=ticks)).rename(bag / f"{name}.mcap")
    cut = "rosbag2_bagfile_information:\n  relative_file_paths:\n    - run_0.mcap\n"
    (bag / "metadata.yaml").write_text(cut)
    assert count(read(bag)) == COUNT - 1


def test_a_hole_in_a_file_that_was_closed_gets_a_note(tmp_path):
    file = file_of(record(writer(tmp_path / "a")))
    data = file.read_bytes()
    file.write_bytes(data[:40_960] + bytes(4096) + data[45_056:])
    log = read(file)
    assert sum(len(batch.times) for batch in log) < COUNT - 1
    assert "damaged" in log.notes[0]


def test_a_compressed_file_that_is_cut_is_not_called_empty(tmp_path):
    file = file_of(record(writer(tmp_path / "a", compression="FILE")))
    file.write_bytes(file.read_bytes()[:2000])
    with pytest.raises(LogError, match="cut short or damaged, and none of it unpacks"):
        read(file)
