"""`pfdeepo tune --watch` on a servo that goes on with its own work."""

import numpy as np
import pytest
from tuning import START, Bench

from pfdeepo_ros.cli.tune_report import Comparison
from pfdeepo_ros.tune.cycle import Work, like_for_like
from pfdeepo_ros.tune.procedure import LOAD
from pfdeepo_ros.tune.score import Recording
from pfdeepo_ros.tune.tour import Tour, Workspace
from pfdeepo_ros.tune.watch import Watch, WatchPlan

POSES = [START, 0.9, 0.7, -0.3]


def tour(poses, move=1.2, pause=0.8):
    return Tour(np.array(poses)[:, None], move, pause)


class Cell(Bench):
    """The user's program gives the setpoints."""

    def __init__(self, work, **changes):
        super().__init__(**changes)
        self.work, self.shaken, self.phases = work, [], {}

    def ticks(self, seconds):
        Bench.aim(self, setpoint := np.concatenate(self.work(self.now)))
        ticks = super().ticks(seconds)
        if self.loop.mode == "excite":
            self.shaken.append(setpoint[1])
        return ticks

    def aim(self, setpoint):
        raise AssertionError("it commanded a move")

    def watch(self, shakes=False, cycle=0.0):
        def show(phase, done, left):
            self.phases.setdefault(phase, self.now)

        self.plan = WatchPlan(Workspace.of(self.loop.settings, []), shakes, cycle)
        (watch := Watch(self.plan, self, self.ticks(1)[0], show)).run()
        return watch.outcome


def test_it_learns_from_a_cycle_without_shaking():
    cell = Cell(tour(POSES * 40).at)
    outcome = cell.watch()
    assert cell.compare(outcome).ratio < 0.2
    assert 8 < outcome.before.times[-1] < 16
    assert cell.now < 60
    assert (cell.shaken, cell.learning, outcome.remark) == ([], False, "")


def test_if_allowed_it_shakes_in_the_pauses_alone():
    cell = Cell(tour(POSES * 40, pause=1.5).at)
    assert cell.compare(cell.watch(shakes=True)).ratio < 0.2
    assert cell.loop.controller.law.learned
    assert cell.shaken
    assert np.abs(cell.shaken).max() < 0.01


@pytest.mark.parametrize(("later", "failure"), [(1.0, ""), (0.2, "the later moves were slower")])
def test_work_that_never_repeats_is_compared_with_a_caution(later, failure):
    poses = np.random.default_rng(0).uniform(-1, 1, 60) * np.repeat([1, later], [15, 45])
    outcome = Cell(tour([START, *poses]).at).watch(cycle=10)
    assert "did not repeat" in outcome.remark
    assert failure in outcome.failure
    assert bool(failure) == bool(outcome.failure)


def test_a_robot_that_stands_or_is_blocked_ends_it(monkeypatch):
    monkeypatch.setattr("pfdeepo_ros.tune.watch._LONGEST_WAIT", 5)
    assert "for the setpoint to move" in Cell(tour([START, START], 99).at).watch().failure
    monkeypatch.setattr(Cell, "blocked", property(lambda cell: ("elbow",) * (LOAD in cell.phases)))
    cell = Cell(tour(POSES * 40).at)
    assert cell.watch().failure == "elbow did not follow"
    assert not cell.learning


def test_another_share_of_hard_moves_is_no_improvement():
    def recording(poses):
        times = np.arange(0, (moves := tour(poses)).duration, 0.01)
        q, v = np.swapaxes([moves.at(t) for t in times], 0, 1)
        return Recording(times, q, 0.05 * v, q, Work(times, q).parked)

    before, after = recording([0, 1, 0, 1, 0, 0.2, 0]), recording([0, 1, 0, 0.2, 0, 0.2, 0])
    assert after.rms < 0.8 * before.rms
    before, after = like_for_like(before, after, np.array([0]))
    assert after.rms == pytest.approx(before.rms, rel=0.03)


def test_work_without_a_pause_has_no_error_at_rest():
    cell = Cell(lambda t: ([START + 0.4 * np.sin(t)], [0.4 * np.cos(t)]))
    outcome = cell.watch()
    assert "no rest" in Comparison(cell.plan.space, outcome.before, outcome.after).table()
