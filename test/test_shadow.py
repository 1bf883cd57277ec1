"""The node's loop and `pfdeepo tune` behind the compiled real-time controller."""

import shutil
from operator import itemgetter

import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline
from test_playback import WAYPOINTS
from test_watch import POSES, Cell, tour
from tuning import RATE, SERVO, START, Servo

from pfdeepo_ros import Controller
from pfdeepo_ros.core.status import Phase
from pfdeepo_ros.export import CompiledLaw, c_header
from pfdeepo_ros.export.shadow import ShadowLoop
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.tune.link import Tick
from pfdeepo_ros.tune.procedure import BEFORE, LOAD

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")

VALUES = SERVO | {"realtime_controller": "/law", "realtime_orders": "observe"}


class Wire:
    """A share of the messages is lost, as many hold up the rest, and as many come again later."""

    def __init__(self, faults, seed):
        self._faults, self._rng = faults, np.random.default_rng(seed)
        self._under_way, self._stalled = [], 0.0

    def carry(self, message, now):
        """Take a message, if there is one, and return those that arrive now."""
        lost, late, repeated = self._rng.random(3) < self._faults
        stall, echo = now + self._rng.uniform(0, 0.3, 2)
        self._stalled = max(self._stalled, stall * late)
        times = [max(now, self._stalled)] * (not lost) + [echo] * int(repeated)
        queue = sorted(
            self._under_way + [(t, message) for t in times if message], key=itemgetter(0)
        )
        self._under_way = [item for item in queue if item[0] > now]
        return [data for t, data in queue if t <= now]


class Realtime(Cell):
    """The compiled controller runs the servo, and the node is at the other end of two wires."""

    def __init__(self, work=lambda t: ([START], [0.0]), faults=0.0, **changes):
        super().__init__(work)
        self.loop, self.robot = ShadowLoop(NodeSettings.pick(VALUES | changes)), Servo()
        self.law = CompiledLaw(
            c_header(Controller(NodeSettings.pick(VALUES)), loadable=True), "-O0"
        )
        self._up, self._down = Wire(faults, 0), Wire(faults, 1)

    @property
    def diagnostics(self):
        return super().diagnostics | self.loop.details

    def run(self, periods):
        """Go on without the node, and return the errors."""
        errors = []
        for _ in range(periods):
            self.now += 1 / RATE
            self.path.append(x := self.robot.step(self._u))
            self._u = self.law.step(x, setpoint := np.concatenate(self.work(self.now)))
            errors.append(x[0] - setpoint[0])
        return np.array(errors)

    def ticks(self, seconds):
        ticks, deadline, loop = [], self.now + seconds, self.loop
        while not ticks and self.now < deadline:
            self.run(2)
            for batch in self._up.carry(self.law.batch(), self.now):
                ticks += [Tick.of(row, 2) for row in loop.on_batch(batch, self.now)]
            for order in self._down.carry(loop.order(), self.now):
                self.law.order(order)
        return ticks

    def play(self, times, positions, velocities):
        q, v = self.work(start := self.now)
        spline = CubicHermiteSpline(np.r_[0, times], [q, *positions], [v, *velocities])
        self.work = lambda t: (spline(since := min(t - start, times[-1])), spline(since, 1))

    def pose(self):
        return np.array([self.robot.q])

    def error(self):
        """Return the RMS error in a cycle, once the node has been gone for a while."""
        self.run(RATE)
        return np.sqrt(np.mean(self.run(8 * RATE) ** 2))


@pytest.mark.parametrize(("faults", "keep"), [(0.0, False), (0.05, True)])
def test_a_watched_law_outlasts_the_node_only_if_it_is_kept(faults, keep):
    cell = Realtime(tour(POSES * 40).at, faults, excitation_std=0)
    stock = cell.error()
    assert cell.compare(cell.watch()).ratio < 0.2
    assert not cell.loop.controller.status.fallbacks
    if keep:
        cell.change(realtime_orders="keep")
        for _ in range(10):
            cell.ticks(1)
    assert cell.diagnostics["realtime_kept"] == str(keep).lower()
    assert cell.error() < 0.2 * stock if keep else cell.error() == pytest.approx(stock, rel=0.05)


def test_a_node_that_knows_nothing_leaves_the_controller_alone():
    cell = Realtime(realtime_orders="keep")
    assert cell.ticks(1)
    assert cell.loop.order() is None
    cell.learn(True)
    for _ in range(2):
        cell.ticks(1)
    assert cell.loop.led


def test_a_law_for_other_limits_ends_the_tuning():
    cell = Realtime(tour(POSES * 40).at, u_max=1.9)
    assert "/law refuses the law, because it was made for another" in cell.watch(cycle=3).failure


@pytest.mark.parametrize("phase", [Phase.EXCITE, Phase.TRIAL])
def test_a_node_that_dies_before_its_law_is_proven_leaves_the_robot_as_it_was(phase):
    cell = Realtime(faults=0.05, realtime_orders="keep", learning=True)
    while not (cell.phase is phase and cell.loop.controller.status.shaken > 0.5):
        cell.ticks(1)
        assert cell.now < 30
    assert np.abs(cell.run(RATE)).max() < SERVO["excitation_reach"][0]
    cell.run(5 * RATE)  # the bias of the law on trial fades
    assert cell.robot.commands[-RATE:] == pytest.approx([START] * RATE, abs=1e-3)


def test_a_tour_goes_through_the_trajectory_controller():
    cell = Realtime(faults=0.05)
    outcome = cell.tune()
    assert cell.compare(outcome).ratio < 0.2
    assert cell.loop.controller.law.learned
    assert cell.robot.q == pytest.approx(START, abs=2e-3)


def test_an_interrupted_trajectory_is_retraced():
    def interrupt():
        cell.path.clear()
        raise KeyboardInterrupt

    cell = Realtime(excitation_std=0)
    with pytest.raises(KeyboardInterrupt):
        cell.procedure((), False, (BEFORE, 4), interrupt, path=WAYPOINTS).run()
    q, v = np.transpose(cell.path)
    assert (q.max(), q[-1]) == pytest.approx((0.7, START), abs=0.03)
    assert np.abs(np.diff(v)).max() < 0.2


def test_a_tour_that_starts_late_and_runs_slowly_is_waited_for():
    def play(times, positions, velocities):
        q, v = np.hstack((np.array(cell.work(cell.now))[:, None], [positions, 0.7 * velocities]))
        Realtime.play(cell, 2 + np.r_[0, times / 0.7], q, v)

    cell = Realtime(excitation_std=0)
    cell.play = play
    assert cell.compare(cell.tune(shakes=False)).ratio < 0.2
    assert cell.robot.q == pytest.approx(START, abs=2e-3)


def test_a_tuning_that_has_fallen_behind_does_not_make_the_robot_jump():
    def interrupt():
        cell.path.clear()
        cell.run(2 * RATE)  # these samples wait, and then trickle in
        cell.law.batch = lambda: b"".join(cell.law._samples.popleft() for _ in range(2))
        raise KeyboardInterrupt

    cell = Realtime(excitation_std=0)
    with pytest.raises(KeyboardInterrupt):
        cell.procedure(shakes=False, at=(BEFORE, 4), then=interrupt).run()
    assert np.abs(np.array(cell.path)[:, 1]).max() < 1.5


def test_a_paused_robot_or_trajectory_controller_stops_it():
    cell = Realtime()
    outcome = cell.tune(at=(LOAD, 1), then=cell.robot.brake)
    assert outcome.failure.startswith("elbow did not follow")
    assert np.abs(cell.run(RATE)[-1]) < 1e-3
    cell = Realtime()
    cell.play = lambda *points: None
    assert "it must be active" in cell.tune().failure


def test_the_node_takes_the_controllers_word_on_a_block_and_a_breach():
    cell = Realtime(tour(POSES * 40).at, excitation_std=0)
    cell.watch()
    cell.robot.brake()
    seen = [(cell.law.blocked, cell.blocked) for _ in range(2 * RATE) if cell.ticks(1)]
    assert set(seen) == {((), ()), ((0,), ("elbow",))}
    cell.robot.low, cell.robot.high = 2.01, 2.02
    for _ in range(RATE):
        cell.ticks(1)
    assert cell.loop.controller.status.load is None
    assert "until it is activated again" in cell.loop.problem
