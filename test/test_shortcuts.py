"""What is done for speed gives the answers of the plain way."""

import numpy as np
import pytest
from helpers import A, B, optimum, samples
from scipy import linalg as scipy_linalg

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core import linalg
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.runtime.holding import Holding


@pytest.mark.parametrize(("size", "count"), [(5, 1), (5, 40), (150, 700)])
def test_stacking_rows_in_pieces_gives_the_factor_of_all(size, count):
    rng = np.random.default_rng(size)
    old, rows = rng.normal(size=(2 * size, size)), rng.normal(size=(count, size))
    factor, ridge = linalg.triangular(old), np.diag(rng.random(size))
    for found, added in (
        (linalg.stack(factor, rows), rows),
        (linalg.stack(factor, ridge, True), ridge),
    ):
        assert not np.tril(found, -1).any()
        np.testing.assert_allclose(found.T @ found, old.T @ old + added.T @ added, atol=1e-9)


@pytest.mark.parametrize("size", [1, 2, 7])
def test_norms_and_blocks_agree_with_numpy_and_scipy(size):
    real, imaginary = np.random.default_rng(size).normal(size=(2, 9, size, size))
    M = real + 1j * imaginary
    np.testing.assert_allclose(linalg.spectral_norms(M), np.linalg.norm(M, 2, axis=(1, 2)))
    blocks = real[0], real[1][:, :1], real[2][:1]
    np.testing.assert_array_equal(linalg.block_diag(*blocks), scipy_linalg.block_diag(*blocks))


@pytest.mark.parametrize("length", [1, 2, 24])
def test_the_cost_of_recorded_kicks_is_that_of_a_simulation(length):
    kicks, K = np.random.default_rng(length).normal(size=(length, 4, 3)), optimum()
    x, cost = np.zeros((4, 3)), 0.0
    for k in range(length + 200):
        x = (A + B @ K) @ x + (kicks[k] if k < length else 0)
        cost += np.sum(x**2) + np.sum((K @ x) ** 2)
    loop = Loop(A, B, K, np.zeros((4, 4)), None, 0, kicks)
    assert loop.cost(np.eye(4), np.eye(2)) == pytest.approx(cost)


def test_a_block_of_the_holding_command_is_its_mean_whatever_is_shifted_meanwhile():
    holding, rng = Holding(2, 1, rate=1), np.random.default_rng(0)
    holding.retime(100)  # blocks of 40 periods
    u, error, lost = rng.normal(size=(200, 1)), rng.normal(size=(200, 2)), np.array([0.3])
    for k in range(200):
        if k == 17:
            holding.shift(lost)
        holding.add(u[k], np.ones(1) - lost * (k >= 17), error[k], np.array([0.1, 0.2]))
    expected = np.hstack((u - 1 + lost, error + np.array([0.1, 0.2])))[:40].mean(axis=0)
    np.testing.assert_allclose(holding.oldest, expected)


@pytest.mark.parametrize(("delta", "most"), [(10, 7), (0, None)])
def test_small_steps_are_taken_together_and_lead_to_the_same_gain(delta, most):
    controller = Controller(Settings(4, 2, gamma=0, delta=delta, seed=0))
    controller.add_data(*samples(400, noise=1e-6))
    rng, changes = np.random.default_rng(0), []
    for k in range(1, 101):
        x, before = rng.normal(size=4), controller.feedback
        u = controller.act(x)
        controller.learn(x, u, A @ x + B @ u)
        if controller.feedback is not before:
            changes.append(k)
            # Near the optimum, each Gauss-Newton step covers the share η = 0.2 of the way.
            left = np.linalg.norm(controller.gain - optimum()) / np.linalg.norm(optimum())
            assert left == pytest.approx(0.8**k, abs=0.03)
    if most is None:
        assert changes[:8] == list(range(1, 9))
    else:
        assert changes[:4] == [1, 3, 7, 15]
        assert len(changes) <= most
