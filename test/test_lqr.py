"""The mathematics, against finite differences, SciPy and the paper's own formulas."""

import numpy as np
import pytest
from helpers import A, B, Q, R, cost, optimum, radius, samples
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core.design import dither, lqr
from pfdeepo_ros.core.linalg import lyapunov

K0 = np.array([[0.05, 0.0, -0.05, 0.02], [0.0, -0.1, 0.0, 0.03]])


def test_the_papers_plant_has_its_known_optimum():
    K = lqr.optimal_gain(A, B, Q, R)
    known = [
        [0.106804, -0.078265, 0.168042, -0.081394],
        [-0.173315, -0.01005, -0.193903, -0.155813],
    ]
    np.testing.assert_allclose(K, known, atol=1e-6)
    assert lqr.cost(A, B, Q, R, K) == pytest.approx(4.491189)
    assert lqr.cost(A, B, Q, R, 0 * K) == pytest.approx(5.417845)


@pytest.mark.parametrize("seed", range(10))
def test_doubling_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 12, size=2)
    a, b = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    a *= 1.3 / radius(a)
    q, r = np.diag(rng.uniform(0.1, 10, n)), np.diag(rng.uniform(0.1, 10, m))
    np.testing.assert_allclose(lqr.optimal_gain(a, b, q, r), optimum(a, b, q, r), atol=1e-8)
    F = a * 0.9999 / 1.3
    np.testing.assert_allclose(lyapunov(F, q), solve_discrete_lyapunov(F.T, q), rtol=1e-6)


def test_instability_has_no_cost_and_no_gain():
    one = np.eye(1)
    assert lqr.cost(one, one, one, one, 0 * one) == np.inf
    assert lqr.optimal_gain(np.diag([1.1, 0.5]), np.array([[0.0], [1.0]]), np.eye(2), one) is None


def test_the_gradient_matches_finite_differences():
    expected = np.zeros_like(K0)
    for index in np.ndindex(*K0.shape):
        h = np.zeros_like(K0)
        h[index] = 1e-6
        expected[index] = (cost(K0 + h) - cost(K0 - h)) / 2e-6
    P = lqr.value(A, B, Q, R, K0)
    np.testing.assert_allclose(lqr.gradient(A, B, R, K0, P), expected, rtol=1e-6)


def one_step(**settings):
    """Return a controller after one step, and Φ and X̄₁ from the whole history."""
    X, U, X1 = samples(30, noise=0.1)
    controller = Controller(Settings(4, 2, initial_gain=K0, safeguard=False, **settings))
    controller.add_data(X[:-1], U[:-1], X1[:-1])
    np.testing.assert_array_equal(controller.gain, K0)
    controller.learn(X[-1], U[-1], X1[-1])
    D = np.hstack((U, X))
    return controller, D.T @ D / 30, X1.T @ D / 30


def test_the_gradient_rule_is_the_papers_step_to_the_letter():
    controller, Phi, X1 = one_step(step_rule="gradient", eta=0.01)
    U0, X0 = Phi[:2], Phi[2:]
    V = np.linalg.solve(Phi, np.vstack((K0, np.eye(4))))
    P = solve_discrete_lyapunov((X1 @ V).T, Q + K0.T @ R @ K0)
    Sigma = solve_discrete_lyapunov(X1 @ V, np.eye(4))
    nabla = 2 * (U0.T @ R @ U0 + X1.T @ P @ X1) @ V @ Sigma
    Pi = np.eye(6) - np.linalg.pinv(X0) @ X0
    np.testing.assert_allclose(controller.gain, U0 @ (V - 0.01 * Pi @ nabla), atol=1e-12)
    assert controller.sigma_min == pytest.approx(np.linalg.svd(Phi)[1][-1])


def test_the_gauss_newton_rule_follows_its_formula():
    controller, Phi, X1 = one_step()
    b, a = np.hsplit(X1 @ np.linalg.inv(Phi), [2])
    P = solve_discrete_lyapunov((a + b @ K0).T, Q + K0.T @ R @ K0)
    G = R + b.T @ P @ b
    expected = K0 - 0.2 * np.linalg.solve(G, G @ K0 + b.T @ P @ a)
    np.testing.assert_allclose(controller.gain, expected, atol=1e-12)


@pytest.mark.parametrize("forgetting", [1, 0.99])
def test_the_running_means_equal_those_of_the_whole_history(forgetting):
    X, U, X1 = samples(600)  # long enough for the load to be restarted on the way
    controller = Controller(Settings(4, 2, gamma=0, forgetting=forgetting))
    controller.add_data(X[:50], U[:50], X1[:50])
    for sample in zip(X[50:], U[50:], X1[50:], strict=True):
        controller.learn(*sample)
    D, weights = np.hstack((U, X)), forgetting ** np.minimum(np.arange(600)[::-1], 550)
    assert controller.memory().data.loads > 1
    np.testing.assert_allclose(controller.memory().data.Phi, D.T * weights @ D / weights.sum())


@pytest.mark.parametrize(
    "settings", [{}, {"safeguard": False}, {"step_rule": "gradient", "eta": 0.01}]
)
def test_without_noise_the_limit_is_the_riccati_solution(settings):
    controller = Controller(Settings(4, 2, **settings))
    for sample in zip(*samples(600, noise=0), strict=True):
        controller.learn(*sample)
    np.testing.assert_allclose(controller.gain, optimum(), atol=1e-7)


def theorem_2(beta):
    """Return the theorem's gain, with our sign, and its H."""
    H = solve_discrete_are(A / beta, B / beta, Q / beta**2, R / beta**2)
    return -np.linalg.solve(R + B.T @ H @ B, B.T @ H @ A), H


@pytest.mark.parametrize(("beta", "known"), [(1, (-0.4726, 2.7661)), (0.9, (-0.2880, 2.5383))])
def test_the_interval_has_its_known_ends(beta, known):
    K, _ = theorem_2(beta)
    assert dither.interval(A, B, Q, R, K, beta) == pytest.approx(known, abs=1e-4)
    assert dither.interval(A, B, Q, R, K, beta, (0.8, 1.2)) == (0.8, 1.2)
    assert dither.interval(A, B, Q, R, K, beta, (0.5, 9)) == pytest.approx(
        (0.5, known[1]), abs=1e-4
    )


def test_a_loop_slower_than_beta_gets_no_dither():
    assert dither.interval(A, B, Q, R, K0, 0.9 * radius(A + B @ K0)) == (1, 1)


@pytest.mark.parametrize("worst_case", [False, True])
@pytest.mark.parametrize("beta", [0.5, 0.9])
def test_theorem_2_bounds_the_state_under_any_dither(beta, worst_case):
    K, H = theorem_2(beta)
    ends, rng = dither.interval(A, B, Q, R, K, beta), np.random.default_rng(0)
    for x0 in rng.normal(size=(20, 4)):
        x = x0
        for k in range(1, 30):
            choices = ends if worst_case else [rng.uniform(*ends)]
            before = x @ H @ x
            x = max(((A + v * B @ K) @ x for v in choices), key=lambda y: y @ H @ y)
            assert x @ H @ x <= beta**2 * before * (1 + 1e-9)
            assert np.linalg.norm(x) <= beta**k * np.linalg.cond(H) ** 0.5 * np.linalg.norm(x0)
    for v in (ends[0] - 0.01, ends[1] + 0.01):  # and the interval is the widest there is
        F = A + v * B @ K
        assert np.linalg.eigvalsh(F.T @ H @ F - beta**2 * H).max() > 0
