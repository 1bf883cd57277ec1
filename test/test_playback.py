"""`pfdeepo tune --trajectory`: the file, the path through its points, and the tuning."""

import numpy as np
import pytest
from scipy.interpolate import BPoly
from tuning import RATE, SERVO, START, Bench

from pfdeepo_ros.data.robot.waypoints import read_waypoints
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.tune.playback import Path, Playback
from pfdeepo_ros.tune.procedure import BEFORE, LOAD, RETURN
from pfdeepo_ros.tune.tour import Workspace

GOAL = """trajectory:
  joint_names: [b, hand, a]
  points:
  - {positions: [1, 9, 2], velocities: [0, 0, 0], accelerations: [], time_from_start: {sec: 1}}
  - {positions: [3, 9, 4e-1], velocities: [5, 0, 6], time_from_start: {sec: 2, nanosec: 500000000}}
"""
WAYPOINTS = np.array([0, 1, 2.5, 4]), np.array([[[START], [0.7], [-0.1], [0.5]]])


def read(folder, name, text):
    (folder / name).write_text(text)
    times, values = read_waypoints(folder / name, ["a", "b"])
    return times if times is None else times.tolist(), values.tolist()


def test_a_goal_and_a_table_are_read_in_the_joints_order(tmp_path):
    poses = [[2, 1], [0.4, 3]]
    assert read(tmp_path, "goal.yaml", GOAL) == ([1, 2.5], [poses, [[0, 0], [6, 5]]])
    assert read(tmp_path, "t.csv", "time (ms);b;a\n0;1;2\n1500;3;0,4\n") == ([0, 1.5], [poses])
    assert read(tmp_path, "t.csv", "time_from_start,b,a\n0,1,2\n1.5,3,0.4\n") == ([0, 1.5], [poses])
    assert read(tmp_path, "poses.csv", "b,a\n1,2\n3,0.4\n") == (None, [poses])


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("t.yaml", "a: 1", "is no JointTrajectory"),
        ("t.yaml", GOAL.replace("[b,", "[c,"), "does not move b"),
        ("t.yaml", GOAL.replace("[3, 9,", "[3,"), "in point 2, positions must be a list of 3"),
        ("t.yaml", GOAL.replace("4e-1", ".nan"), "in point 2, positions must be finite"),
        ("t.yaml", GOAL.replace("sec: 2,", "sec: 0,"), "point 2 is not later"),
        ("t.csv", "a,b\n1,2\n", "at least two points"),
        ("t.csv", "a,b\n1,2\n,3\n4,5\n", "point 2 lacks a number"),
    ],
    ids=range(7),
)
def test_a_bad_file_is_explained(tmp_path, name, text, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, name, text)


@pytest.mark.parametrize("derivatives", [2, 3])
def test_the_path_is_the_spline_of_a_trajectory_controller(derivatives):
    rng = np.random.default_rng(0)
    times, values = np.cumsum(rng.uniform(0.1, 1, 6)), rng.normal(size=(derivatives, 6, 2))
    values[1, [0, -1]] = 0
    path, spline = Path.through(times, values), BPoly.from_derivatives(times, values.swapaxes(0, 1))
    for t in np.linspace(0, path.duration, 40):
        q, v = spline(times[0] + t), spline(times[0] + t, 1)
        assert np.allclose(path.at(t), (q, v))
        assert np.allclose(path.backwards.at(path.duration - t), (q, -v))


def test_sparse_points_are_joined_by_straight_lines_and_dense_ones_by_a_curve():
    path = Path.through(np.array([0.0, 1, 2]), np.array([[[0.0, 0], [1, 2], [3, 2]]]))
    assert all(np.isclose((q := path.at(t)[0])[1], 2 * q[0]) for t in np.linspace(0, 1, 9))
    times = np.linspace(0, np.pi, 60)
    path = Path.through(times, np.cos(times)[None, :, None])
    assert np.allclose(path.at(1.0), [[np.cos(1)], [-np.sin(1)]], atol=2e-3)


@pytest.mark.parametrize(
    ("times", "poses", "words"),
    [
        (None, [0, 3], "takes elbow to 2"),
        ([0, 0.4], [0, 1.9], "/s, beyond"),
        ([0, 1500], [0, 1], "check its times"),
        (None, [1, 1], "moves no joint"),
    ],
)
def test_a_trajectory_beyond_the_limits_is_refused(times, poses, words):
    space = Workspace.of(NodeSettings.pick(SERVO), [])
    with pytest.raises(ValueError, match=words):
        Playback.along(space, times and np.array(times), np.array(poses, float)[None, :, None])


def test_it_tunes_on_the_trajectory_and_starts_only_at_its_first_point():
    bench = Bench()
    assert bench.compare(bench.tune(span=(), path=WAYPOINTS)).ratio < 1 / 3
    q, _ = np.transpose(bench.setpoints)
    assert (q.min(), q.max()) == pytest.approx((-0.1, 0.7), abs=1e-3)
    with pytest.raises(ValueError, match=r"starts at 0\.800; move the robot there"):
        Bench().procedure(span=(), path=(None, WAYPOINTS[1] + 0.5))


@pytest.mark.parametrize(("at", "gap"), [((BEFORE, 4), 0), ((BEFORE, 4), 2), ((LOAD, 15), 0)])
def test_after_an_interruption_it_goes_back_the_way_that_it_came(at, gap):
    def interrupt():
        bench.silent_until, bench.since = bench.now + gap, len(bench.setpoints)
        raise KeyboardInterrupt

    bench = Bench(excitation_std=0)
    with pytest.raises(KeyboardInterrupt):
        bench.procedure((), False, at, interrupt, path=WAYPOINTS).run()
    q, v = np.transpose(bench.setpoints[bench.since :])
    assert q.max() == pytest.approx(0.7, abs=1e-3)
    assert np.gradient(q) * RATE == pytest.approx(v, abs=0.15)
    assert bench.robot.q == pytest.approx(START, abs=2e-3)
    assert bench.now - bench.began[RETURN] < 15
