"""The tuning's moves, order and verdict, on the node's own loop and a simulated servo."""

import math
from dataclasses import replace

import numpy as np
import pytest
from tuning import RATE, SERVO, START, Bench

from pfdeepo_ros.cli.tune_report import Comparison, describe_plan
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
    assert (q.min(), q.max()) == pytest.approx((START - 0.5, START + 0.5), abs=1e-3)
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


def test_a_servo_is_sent_back_though_its_states_never_return():
    bench = Bench()
    outcome = bench.tune(at=(BEFORE, 3), then=lambda: setattr(bench, "silent_until", math.inf))
    assert outcome.failure
    assert "way back" in outcome.stranded
    assert outcome.distance > 0.2
    assert bench.robot.q == pytest.approx(START, abs=0.03)  # it sags


def test_a_breach_of_the_fence_ends_it():
    bench = Bench()
    outcome = bench.tune(at=(SHAKING, 2), then=lambda: setattr(bench.robot, "v", 15.0))
    assert "left [x_min, x_max]" in outcome.failure
    assert outcome.after is None
    assert bench.robot.q == pytest.approx(START, abs=2e-3)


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


def test_only_what_was_learned_and_proven_is_a_result(tuned):
    memory = tuned[0].loop.controller.memory()
    assert not unproven(memory)
    assert "trial" in unproven(replace(memory, proven=False))
    assert "x_max" in unproven(replace(memory, out_of_bounds=True))
    assert "neither" in unproven(Bench().loop.controller.memory())


def test_the_noise_leaves_out_the_motion():
    commands = 5 * np.sin(np.arange(5000) / 100) + np.random.default_rng(0).normal(0, 0.1, 5000)
    assert recording([0], commands).noise == pytest.approx(0.1, rel=0.05)
