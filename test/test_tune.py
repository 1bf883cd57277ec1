"""The tuning's moves, order and verdict, on the node's own loop and a simulated servo."""

import errno
import math
import re
import shlex
import shutil
from dataclasses import replace

import numpy as np
import pytest
from tuning import RATE, SERVO, START, Bench

from pfdeepo_ros import files
from pfdeepo_ros.cli.tune_report import Comparison, describe_plan
from pfdeepo_ros.cli.tune_result import pending_result
from pfdeepo_ros.data import checkpoint
from pfdeepo_ros.data.checkpoint import Checkpoint
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.tune.procedure import AFTER, BEFORE, LOAD, RETURN, SHAKING
from pfdeepo_ros.tune.score import Recording, objection, unproven
from pfdeepo_ros.tune.tour import Workspace


@pytest.fixture(scope="module")
def tuned():
    bench = Bench()
    return bench, bench.tune()


def test_it_learns_a_law_and_a_load_and_ends_at_the_start(tuned):
    bench, outcome = tuned
    assert list(bench.began) == [BEFORE, SHAKING, LOAD, AFTER, RETURN]
    comparison, status = bench.compare(outcome), bench.loop.controller.status
    assert comparison.ratio < 1 / 3
    assert not comparison.objection
    assert status.law.learned
    assert status.load is not None
    assert not bench.learning
    assert bench.robot.q == pytest.approx(START, abs=2e-3)
    assert bench.now == pytest.approx(sum(bench.plan.seconds.values()), rel=0.2)


def test_both_tours_are_the_same_and_all_moves_are_smooth_and_within_the_span(tuned):
    bench, outcome = tuned
    count = min(len(outcome.before.times), len(outcome.after.times))
    assert outcome.before.references[:count] == pytest.approx(outcome.after.references[:count])
    q, v = np.transpose(bench.setpoints)
    assert (q.min(), q.max()) == pytest.approx((START - 0.4, START + 0.4), abs=1e-3)
    assert np.abs(np.array(bench.robot.commands) - START).max() <= 0.5 + 1e-3
    assert np.abs(v).max() == pytest.approx(bench.plan.space.speeds[0], rel=0.01)
    assert np.gradient(q) * RATE == pytest.approx(v, abs=0.01)


@pytest.mark.parametrize("name", ["tour.html", "tour.png"])
def test_the_report_keeps_a_name_as_text(tuned, name, tmp_path):
    pytest.importorskip("matplotlib")
    _, outcome = tuned
    space = Workspace.of(NodeSettings.pick(SERVO | {"joints": ["<b>$\\x$"]}), [0.5])
    comparison = Comparison(space, outcome.before, outcome.after)
    comparison.draw(tmp_path / name, "title", comparison.table())
    page = (tmp_path / name).read_bytes()
    assert page.startswith(b"\x89PNG") or (b"&lt;b&gt;" in page and b"<b>" not in page)


def test_without_shaking_it_learns_the_load_alone():
    bench = Bench(excitation_std=0)
    assert bench.compare(bench.tune(shakes=False)).ratio < 1 / 3
    assert SHAKING not in bench.began
    assert not bench.loop.controller.law.learned


def test_without_a_span_it_stays_within_the_reach_and_says_so():
    bench = Bench()
    assert not bench.compare(bench.tune(span=())).objection
    assert np.abs(np.array(bench.path)[:, 0] - START).max() < 0.1
    assert LOAD not in bench.began
    assert "cannot learn the load" in describe_plan(bench.plan)


@pytest.mark.parametrize(
    ("at", "error"),
    [
        ((BEFORE, 5), KeyboardInterrupt),
        ((SHAKING, 2), KeyboardInterrupt),
        ((LOAD, 3.2), ZeroDivisionError),
        ((AFTER, 5), KeyboardInterrupt),
    ],
)
def test_an_interruption_brakes_and_ends_at_the_start(at, error):
    def interrupt():
        raise error

    bench = Bench()
    with pytest.raises(error):
        bench.procedure(at=at, then=interrupt).run()
    assert bench.robot.q == pytest.approx(START, abs=2e-3)
    assert not bench.learning
    assert bench.now - bench.began[RETURN] < 8
    q, v = np.transpose(bench.setpoints)
    assert np.abs(q - START).max() < 0.501
    assert np.abs(np.diff(v)).max() < 0.1


def test_a_gap_repeats_the_phase():
    bench = Bench(excitation_std=0)

    def gap():
        bench.silent_until = bench.now + 2

    outcome = bench.tune(shakes=False, at=(BEFORE, 5), then=gap)
    assert bench.compare(outcome).ratio < 1 / 3
    assert np.diff(outcome.before.times).max() == pytest.approx(1 / RATE)
    assert outcome.before.times[-1] == pytest.approx(12, abs=0.05)


def test_without_states_the_robot_is_not_moved():
    bench = Bench()
    outcome = bench.tune(at=(BEFORE, 3), then=lambda: setattr(bench, "silent_until", math.inf))
    assert "lost control at elbow = " in outcome.failure
    assert outcome.distance > 0.15
    assert abs(bench.robot.q - START) == pytest.approx(outcome.distance, abs=0.1)


def test_a_breach_of_the_fence_ends_it():
    bench = Bench()
    outcome = bench.tune(at=(SHAKING, 2), then=lambda: setattr(bench.robot, "v", 12))
    assert "left [x_min, x_max]" in outcome.failure
    assert outcome.after is None


def assert_stopped_gently(bench, outcome, push):
    """The robot is named, was pushed by no more than this, and stays put once it is free."""
    robot, there = bench.robot, bench.robot.q
    assert outcome.blocked
    assert outcome.failure == f"elbow did not follow, at elbow = {there:.3f}"
    assert np.abs(np.array(robot.commands) - np.array(bench.path)[:, 0]).max() < push
    assert np.abs(np.array(robot.commands) - START).max() <= 0.5 + 1e-3
    robot.low, robot.high, last = -math.inf, math.inf, bench.loop.stop()
    assert max(abs(robot.step(last)[0] - there) for _ in range(RATE)) < 0.03


@pytest.mark.parametrize("at", [(BEFORE, 0), (BEFORE, 4.8), (SHAKING, 2), (LOAD, 1), (AFTER, 5)])
def test_a_paused_robot_stops_it_in_every_phase(at):
    bench = Bench()
    assert_stopped_gently(bench, bench.tune(at=at, then=bench.robot.brake), 0.3)
    assert bench.now - bench.began[at[0]] - at[1] < 5


@pytest.mark.parametrize("phase", [BEFORE, LOAD])
def test_an_obstacle_is_met_once(phase):
    bench = Bench()
    outcome = bench.tune(at=(phase, 0), then=lambda: setattr(bench.robot, "low", START - 0.22))
    assert_stopped_gently(bench, outcome, 0.2)
    since = round(bench.began[phase] * RATE)
    assert np.count_nonzero(np.diff(np.array(bench.path)[since:, 0] < START - 0.219)) == 1


def test_an_obstacle_on_the_way_back_stops_it_too():
    def interrupt():
        bench.robot.brake()
        raise KeyboardInterrupt

    bench = Bench()
    procedure = bench.procedure(at=(BEFORE, 3.5), then=interrupt)
    with pytest.raises(KeyboardInterrupt):
        procedure.run()
    assert procedure.outcome.blocked
    assert "elbow did not follow" in procedure.outcome.stranded


def test_a_pause_shows_in_small_moves_and_the_user_can_allow_more_error():
    bench = Bench()
    assert bench.tune(span=[0.05], at=(BEFORE, 0), then=bench.robot.brake).blocked
    assert bench.now < 10
    bench = Bench(excitation_std=0)
    bench.robot.low = START - 0.2
    assert bench.tune(shakes=False, max_error=[0.5]).before is not None


def test_a_velocity_listed_first_gets_the_velocities():
    fields = ["/j:velocity[elbow]", "/j:position[elbow]"]
    s = NodeSettings(2, 1, state_fields=fields, joints=["elbow"], feedforward_gain=[0, 1])
    space = Workspace.of(s, [0.5])
    assert space.servo
    assert space.setpoint(np.zeros(2), np.array([0.3]), np.array([1.0])).tolist() == [1.0, 0.3]


def test_a_start_outside_the_fence_is_refused():
    with pytest.raises(ValueError, match=r"outside its fence.*move it inside"):
        Bench(x_max=[0.2, 6]).procedure()


def test_the_tours_keep_clear_of_the_fence_and_its_speed():
    fields = [f"/j:{kind}[{joint}]" for kind in ("position", "velocity") for joint in "ab"]
    fence = {"x_min": [-1, -1, -9, -0.2], "x_max": [1, 1, 9, 0.2], "joints": ["a", "b"]}
    space = Workspace.of(NodeSettings(4, 2, state_fields=fields, **fence), [0.5, 3])
    assert space.velocities.tolist() == [2, 3]
    home = np.array([0.95, 0.0])
    for tour in (space.test(home), space.training(home, np.random.default_rng(0))):
        q, v = np.swapaxes([tour.at(t) for t in np.linspace(0, tour.duration, 2000)], 0, 1)
        assert q.max(axis=0) == pytest.approx([0.95, 0.9])
        assert q.min(axis=0) == pytest.approx([0.45, -0.9])
        assert np.abs(v[:, 1]).max() <= 0.1
        assert q[-1] == pytest.approx(home)


def recording(errors, commands=None):
    errors = np.outer(np.ones(8), errors)
    return Recording(np.arange(8), 0 * errors, errors, commands, np.ones(8, bool))


@pytest.mark.parametrize(
    ("before", "after", "verdict"),
    [
        ([10, 10], [1, 11], ""),
        ([10, 0.1], [1, 0.5], ""),
        ([10, 10], [9.5, 9.5], "0.95 times"),
        ([10, 2], [1, 4], "of b has grown"),
        ([0, 0], [0, 0], "1 times"),
    ],
)
def test_the_verdict(before, after, verdict):
    said = objection(recording(before), recording(after), np.ones(2), ["a", "b"])
    assert verdict in said
    assert bool(said) == bool(verdict)


def test_only_what_was_learned_proven_and_is_stable_is_a_result(tuned):
    memory = tuned[0].loop.controller.memory()

    def doubt(**changes):
        (controller := Bench().loop.controller).restore(replace(memory, **changes))
        return unproven(controller.status)

    assert not doubt()
    assert "trial" in doubt(proven=False)
    assert "x_max" in doubt(out_of_bounds=True)
    assert "not stable" in doubt(feedback=50 * memory.feedback)
    assert "monitor" in doubt(data=Bench().loop.controller.memory().data, deep=None)
    assert "neither" in unproven(Bench().loop.controller.status)


def test_a_rollback_on_the_way_back_undoes_the_result(monkeypatch):
    bench = Bench(excitation_std=0)
    outcome = bench.tune(
        shakes=False, at=(RETURN, -1), then=lambda: monkeypatch.setattr(Bench, "rollbacks", 1)
    )
    assert "after the second test" in outcome.failure


def test_a_rest_that_has_become_worse_is_told(tuned):
    bench, outcome = tuned
    assert not bench.compare(outcome).remarks()
    errors = np.where(outcome.after.parked[:, None], 0.03, outcome.after.errors)
    comparison = Comparison(bench.plan.space, outcome.before, outcome.after._replace(errors=errors))
    assert not comparison.objection
    (remark,) = comparison.remarks()
    assert re.fullmatch(r"The error at rest has grown for elbow \(\d+ → 30\)\.", remark)


@pytest.mark.parametrize("room", [0, 1])
def test_a_full_disk_loses_neither_the_table_nor_a_file(tuned, room, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    (bench, outcome), write, written = tuned, files.write, []

    def write_to_disk(path, content, **options):
        if path.parent == tmp_path and len(written) >= room:
            raise OSError(errno.ENOSPC, "No space left on device")
        written.extend([path] * (path.parent == tmp_path))
        write(path, content, **options)

    checkpoint.save(Checkpoint(Bench().loop.controller.memory()), path := tmp_path / "robot.npz")
    old = path.read_bytes()
    monkeypatch.setattr(files, "write", write_to_disk)
    with pending_result(path) as result:
        checkpoint.save(Checkpoint(bench.loop.controller.memory()), result.copy)
        said = result.conclude(bench.plan.space, outcome, tmp_path / "page.html", "")
    assert "RMS error" in said
    assert "Kept" not in said
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [old]
    for line in re.findall(r"mv .*", said):
        shutil.move(*shlex.split(line)[-2:])
    result.copy.parent.rmdir()
    assert checkpoint.load(path).memory.learned
    assert "RMS error" in (tmp_path / "page.html").read_text()


def test_a_result_that_is_kept_comes_with_what_is_known_of_the_joints(tuned, tmp_path):
    bench, outcome = tuned
    with pending_result(tmp_path / "robot.npz") as result:
        checkpoint.save(Checkpoint(bench.loop.controller.memory()), result.copy)
        said = result.conclude(bench.plan.space, outcome, None, "")
    assert re.search(r"Kept.*the command is a position, not a torque", said, re.S)


def test_a_result_that_the_node_could_not_save_is_not_kept(tuned, tmp_path):
    with pending_result(tmp_path / "robot.npz") as result:
        said = result.conclude(tuned[0].plan.space, tuned[1], None, "")
    assert "RMS error" in said
    assert "Not kept: the node could not save" in said
    assert not result.copy.parent.exists()


def test_the_noise_leaves_out_the_motion():
    commands = 5 * np.sin(np.arange(5000) / 100) + np.random.default_rng(0).normal(0, 0.1, 5000)
    assert recording([0], commands).noise == pytest.approx(0.1, rel=0.05)
