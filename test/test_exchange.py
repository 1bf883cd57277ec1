"""The node's end of the exchange, against the compiled controller."""

import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_export_c import C99, RATE, frozen, wave

from pfdeepo_ros import Controller
from pfdeepo_ros.core.status import Mode
from pfdeepo_ros.export import CompiledLaw, c_header, law_file
from pfdeepo_ros.export.exchange import Exchange, Orders

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")

SHAKE, LEASE = Orders(excitation=0.3), RATE // 2


def learned(proven=True, **changes):
    controller, _ = frozen("load model", **changes)
    controller.restore(replace(controller.memory(), proven=proven))
    return controller


@cache
def compiled():
    return CompiledLaw(c_header(Controller(learned().settings), loadable=True), *C99)


class Cell:
    """A joint under the compiled initial law, and a node's exchange for another law."""

    def __init__(self, controller=None):
        self.law, self.joint, self.k = compiled(), frozen("load model")[1], 0
        self.law.load(law_file(Controller(learned().settings)))
        self.law.init([1.0])
        self.law.batch()
        self.exchange, self.sent = Exchange(controller or learned()), []

    def run(self, periods, path=lambda k: [0, 0]):
        for _ in range(periods):
            self.sent.append(self.law.step(self.joint.x, path(self.k)))
            self.joint.step(self.sent[-1])
            self.k += 1
        return self.law.batch()

    def take(self, periods, **how):
        return self.exchange.take(self.run(periods, **how))

    def lead(self, batches, orders=None, keep=True, **how):
        samples = []
        for _ in range(batches):
            samples += self.take(2, **how)
            self.law.order(self.exchange.order(orders, keep))
        return samples[2:]


def test_each_sample_arrives_once_with_its_time_whatever_happens_to_the_batches():
    cell, rng = Cell(), np.random.default_rng(0)
    batches = [cell.run(3, wave) for _ in range(60)]
    arrivals = [0, *sorted(rng.integers(60, size=70), key=lambda k: k + rng.normal())]
    samples = [sample for k in arrivals for sample in cell.exchange.take(batches[k])]
    periods = [3 * k + i for k in np.unique(np.maximum.accumulate(arrivals)) for i in range(3)]
    assert 60 < len(periods) < 150
    assert_allclose([sample.time * RATE for sample in samples], periods, atol=1e-6)
    assert_allclose([sample.periods for sample in samples[1:]], np.diff(periods))
    assert [sample.follows for sample in samples] == [False, *(np.diff(periods) == 1)]
    assert [sample.u for sample in samples] == [cell.sent[k] for k in periods]
    assert_allclose([sample.setpoint for sample in samples], [*map(wave, periods)], atol=1e-6)


@pytest.mark.parametrize(("proven", "keep"), [(True, True), (True, False), (False, True)])
def test_when_the_node_dies_the_noise_ends_and_only_a_kept_law_stays(proven, keep):
    cell = Cell(learned(proven))
    assert all(s.obeys and s.mode is Mode.EXCITE for s in cell.lead(50, SHAKE, keep))
    after = cell.take(2 * LEASE)
    assert (
        [bool(s.noise) for s in after] == [s.led for s in after] == [True] * LEASE + [False] * LEASE
    )
    assert after[-1].obeys == cell.exchange.kept == (proven and keep)


def test_a_node_that_lags_cannot_keep_the_robot_shaking():
    cell = Cell()
    cell.lead(5, SHAKE)
    backlog = [cell.run(2) for _ in range(LEASE)]
    for batch in backlog[:20]:  # it works them off as fast as new ones come
        cell.exchange.take(batch)
        cell.law.order(cell.exchange.order(SHAKE))
        backlog.append(cell.run(2))
    assert not any(s.led or s.noise for s in cell.exchange.take(b"".join(backlog))[-40:])
    assert all(s.led for s in cell.lead(3, SHAKE))


def test_an_order_that_is_overtaken_damaged_or_from_before_a_restart_does_nothing():
    cell = Cell()
    before = cell.run(1)
    cell.exchange.take(before)
    old = cell.exchange.order(SHAKE)
    cell.lead(2)
    new = cell.exchange.order(SHAKE)
    for message in (old, b"", new[:-1], *(new[:k] + b"\xaa" + new[k + 1 :] for k in range(40, 60))):
        cell.law.order(message)
    assert not cell.take(1)[0].noise
    cell.law.init()
    assert cell.take(9)[0].restarted
    cell.law.order(new)
    assert not cell.take(1)[0].led
    assert not cell.exchange.take(before)


def test_a_law_is_sent_until_it_has_arrived():
    cell = Cell()
    cell.take(1)
    lost, again = cell.exchange.order(), cell.exchange.order()
    cell.law.order(again)
    assert cell.take(1)[0].obeys
    assert len(lost) - len(cell.exchange.order()) == len(law_file(learned()))


def test_the_dither_acts_only_outside_gamma_and_within_its_width():
    cell = Cell()
    cell.lead(100)
    orders = Orders(gamma=1, scale=[2e-4, 1], dither=0.3)
    assert not any(s.noise for s in cell.lead(50, orders))
    samples = cell.lead(100, orders, path=lambda k: wave(k - 300))
    assert sum(s.mode is Mode.DITHER for s in samples) > 100
    assert all(bool(s.noise) == (s.mode is Mode.DITHER) for s in samples)
    assert 0 < np.abs([s.noise for s in samples]).max() < 0.3 * np.ptp(cell.sent)


def test_the_excitation_has_its_size_heeds_its_reach_and_can_wait_for_a_pause():
    def shaken(orders, **changes):
        cell = Cell(Controller(replace(learned().settings, **changes)))
        samples = cell.lead(250, orders, path=wave if orders.pause_only else lambda k: [0, 0])
        return np.array([[*s.noise, s.x[0], s.moving] for s in samples]).T

    noise, free, _ = shaken(Orders(excitation=1))
    assert noise.std() == pytest.approx(1, rel=0.1)
    reach = np.abs(free).max() / 2
    assert (
        np.abs(shaken(Orders(excitation=1), excitation_reach=[reach, np.inf])[1]).max()
        < 1.2 * reach
    )
    noise, _, moving = shaken(SHAKE._replace(pause_only=True))
    assert 200 < moving.sum() < 400
    assert np.array_equal(noise == 0, moving)


def test_another_robot_and_other_limits_are_named():
    cell = Cell(Controller(replace(learned().settings, joints=["b"])))
    with pytest.raises(ValueError, match="built for other joints"):
        cell.take(1)
    cell = Cell(learned(u_max=7))
    assert not any(s.led or s.noise for s in cell.lead(5, SHAKE))
    assert "other limits" in cell.exchange.refusal
    with pytest.raises(ValueError, match="whole samples"):
        cell.exchange.take(cell.run(1)[:-1])
