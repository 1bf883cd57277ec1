"""From files to true transitions."""

import numpy as np
import pytest
from helpers import A, B, trajectory, write_csv

from pfdeepo_ros.data import LogError, read_log

STATES, INPUTS = ["x1", "x2", "x3", "x4"], ["u1", "u2"]


def true_transitions(log):
    """Count the transitions of a noise-free log, each of which must obey the plant."""
    count = 0
    for _, x, u, x_next in log:
        np.testing.assert_allclose(x @ A.T + u @ B.T, x_next, atol=1e-9)
        count += len(x)
    return count


@pytest.mark.parametrize("delay", [0, 2])
def test_every_row_of_a_long_clean_log_is_used(delay, tmp_path):
    path = write_csv(tmp_path / "a.csv", *trajectory(20_100, noise=0, delay=delay))
    log = read_log(path, STATES, INPUTS, delay=delay)
    assert true_transitions(log) == 20_099 - delay
    assert (log.rate, sum(log.left_out.values())) == (pytest.approx(100), 0)


def test_commands_that_were_logged_late_are_paired_but_not_across_a_gap(tmp_path):
    X, U = trajectory(20_103, noise=0)
    rows = np.r_[0:50, 60:20_100]
    path = write_csv(tmp_path / "a.csv", X[3:][rows], U[:-3][rows], rows / 100)
    assert true_transitions(read_log(path, STATES, INPUTS, delay=-3)) == len(rows) - 2 * 4


def test_no_transition_crosses_a_gap_a_repeat_disorder_or_an_empty_cell(tmp_path):
    X, U = trajectory(100, noise=0)
    X[70, 1] = U[80, 0] = np.nan
    rows = np.r_[0:10, 15:30, 29:50, 51, 50, 52:100]
    log = read_log(write_csv(tmp_path / "a.csv", X[rows], U[rows], rows / 100), STATES, INPUTS)
    assert true_transitions(log) == len(rows) - 1 - 8
    assert log.left_out == {"skipped": 3, "repeated": 1, "disorder": 1, "missing": 3}


def test_a_time_that_stands_still_is_refused_unless_ignored(tmp_path):
    path = write_csv(tmp_path / "a.csv", *trajectory(50, noise=0), np.zeros(50))
    with pytest.raises(LogError, match="--time none"):
        list(read_log(path, STATES, INPUTS))
    assert true_transitions(read_log(path, STATES, INPUTS, time="none")) == 49


@pytest.mark.parametrize("lag", [0.0004, -0.0002, 0.004])
def test_plotjugglers_rows_of_one_topic_each_are_aligned(lag, tmp_path):
    X, U = trajectory(200, noise=0)
    names = [f"/state/data[{i}]" for i in range(4)], [f"/command/data[{i}]" for i in range(2)]
    rows = [(k / 100, [*x, "", ""]) for k, x in enumerate(X.tolist())]
    rows += [(k / 100 + lag, ["", "", "", "", *u]) for k, u in enumerate(U.tolist())]
    lines = [["__time", *names[0], *names[1]], *([1.7e9 + t, *cells] for t, cells in sorted(rows))]
    (path := tmp_path / "a.csv").write_text("".join(",".join(map(str, r)) + ",\n" for r in lines))
    log = read_log(path, *names)
    assert true_transitions(log) >= 198
    assert log.rate == pytest.approx(100)


@pytest.fixture(params=["MCAP", "SQLITE3"])
def bag(request, tmp_path):
    """A robot's bag: joints at 500 Hz in shuffled order, an IMU at 100 Hz, commands at 50 Hz."""
    pytest.importorskip("rosbags")
    from rosbags.rosbag2 import StoragePlugin, Writer
    from rosbags.typesys import Stores, get_typestore

    store = get_typestore(Stores.LATEST)

    def new(kind, *fields):
        return store.types[kind.replace("/", "/msg/")](*fields)

    X, U = trajectory(101, noise=0)
    zero, events = new("geometry_msgs/Vector3", 0, 0, 0), []
    for tick in range(1000):
        k, time = tick // 10, 5 * 10**9 + tick * 2_000_000
        x = X[k] + tick % 10 / 10 * (X[k + 1] - X[k])
        header = new("std_msgs/Header", new("builtin_interfaces/Time", *divmod(time, 10**9)), "")
        order = np.roll([0, 1, 2], tick)
        names, none = [f"j{i}" for i in order], np.zeros(0)
        events.append(
            (time, "/r/joints", new("sensor_msgs/JointState", header, names, x[order], none, none))
        )
        if tick % 5 == 0:
            rate, q = (
                new("geometry_msgs/Vector3", 0, x[3], 0),
                new("geometry_msgs/Quaternion", 0, 0, 0, 1),
            )
            imu = new(
                "sensor_msgs/Imu", header, q, np.zeros(9), rate, np.zeros(9), zero, np.zeros(9)
            )
            events.append((time + 100_000, "/r/imu", imu))
        if tick % 10 == 0 and k != 50:
            twist = new("geometry_msgs/Twist", new("geometry_msgs/Vector3", *U[k], 0), zero)
            events.append((time + 500_000, "/r/cmd_vel", twist))

    path, connections = tmp_path / "bag", {}
    with Writer(path, version=8, storage_plugin=StoragePlugin[request.param]) as writer:
        for time, topic, content in events:
            if topic not in connections:
                connections[topic] = writer.add_connection(
                    topic, content.__msgtype__, typestore=store
                )
            writer.write(
                connections[topic], time, store.serialize_cdr(content, content.__msgtype__)
            )
    return path


FIELDS = [*(f"joints:position[j{i}]" for i in range(3)), "/r/imu:angular_velocity.y"]
COMMANDS = ["cmd_vel:linear.x", "cmd_vel:linear.y"]


def test_topics_at_different_rates_are_aligned(bag):
    log = read_log(bag, FIELDS, COMMANDS)
    assert true_transitions(log) == 97
    assert (log.rate, log.left_out["skipped"]) == (pytest.approx(50), 1)


@pytest.mark.parametrize(
    ("first", "words"),
    [
        ("/joints:position[j0]", "no topic '/joints'; name one of /r/cmd_vel, /r/imu, /r/joints"),
        ("joints:place[j0]", "which has header, name, position, velocity, effort"),
        ("joints:velocity[j0]", "'velocity' is empty"),
        ("/r/joints", "has no data array"),
    ],
)
def test_a_wrong_path_is_told_with_what_the_bag_has(bag, first, words):
    with pytest.raises(LogError, match=words):
        list(read_log(bag, [first, *FIELDS[1:]], COMMANDS))
