"""The controllers and the plants that the benchmarks share."""

from dataclasses import replace

import control
import numpy as np
import slycot  # noqa: F401  (loaded now, so that its BLAS is limited too)
from scipy.linalg import solve_discrete_are
from threadpoolctl import threadpool_limits

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant
from pfdeepo_ros.sim.experiment import Policy

threadpool_limits(1)

PLANTS = ("default", "laplacian", "cartpole", "springs")


def riccati_gain(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """Return SciPy's optimal gain, for u = Kx."""
    P = solve_discrete_are(A, B, Q, R)
    return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def random_scenario(number: int, size: tuple[int, int] | None = None) -> Scenario:
    """Draw a Gaussian plant with the default scenario's noise. Odd numbers are unstable."""
    rng = np.random.default_rng([2025, number])
    n = int(rng.integers(2, 21))
    n, m = size or (n, int(rng.integers(1, n // 2 + 2)))
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    radius = rng.uniform(1.01, 1.25) if number % 2 else rng.uniform(0.6, 0.99)
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    # The laziest stabilising gain is a poor one.
    K = riccati_gain(A, B, np.eye(n), 1000 * np.eye(m)) if number % 2 else 0
    plant = {"n_states": n, "n_inputs": m, "a": A, "b": B, "changed_b": None}
    return Scenario.load("default").changed(plant | {"initial_gain": K})


class LeastSquaresLqr:
    """Recursive least squares and `dlqr` on every sample, after the same first excitation."""

    sigma_min = np.nan

    def __init__(self, settings: Settings) -> None:
        n, m = settings.n_states, settings.n_inputs
        self.settings, self.mode = settings, "excite"
        self.gain = self.feedback = settings.initial_gain
        self._BA, self._Psi = np.zeros((n, m + n)), 1e8 * np.eye(m + n)
        self._count, self._rng = 0, np.random.default_rng(settings.seed)

    def act(self, x: Array) -> Array:
        """Return Kx, with noise at first."""
        s, u = self.settings, self.gain.dot(x)
        if self._count < s.excitation_steps:
            return u + s.excitation_std * self._rng.standard_normal(s.n_inputs)
        self.mode = "adapt"
        return u

    def add_data(self, states: Array, inputs: Array, next_states: Array) -> None:
        """Start from the fit to a log, in place of the excitation."""
        D = np.hstack((inputs, states))
        self._Psi = np.linalg.inv(D.T @ D)
        self._BA, self._count = next_states.T @ D @ self._Psi, self.settings.excitation_steps

    def learn(self, x: Array, u: Array, x_next: Array) -> None:
        """Update the fit and solve its Riccati equation."""
        s, d = self.settings, np.concatenate((u, x))
        Psi_d = self._Psi.dot(d)
        weight = Psi_d / (1 + d.dot(Psi_d))
        self._BA += (x_next - self._BA.dot(d))[:, None] * weight
        self._Psi -= Psi_d[:, None] * weight
        self._count += 1
        if self._count >= s.excitation_steps:
            A, B = self._BA[:, s.n_inputs :], self._BA[:, : s.n_inputs]
            try:
                self.gain = self.feedback = -control.dlqr(A, B, s.q, s.r, method="slycot")[0]
            except (ArithmeticError, ValueError):
                return  # the fit has no stabilising solution; keep the gain


def contender(name: str, scenario: Scenario) -> Policy:
    """Build one of CONTENDERS for a scenario."""
    s = scenario.controller
    paper = {"step_rule": "gradient", "eta": 1e-4, "safeguard": False, "v_min": 0.5, "v_max": 1.5}
    if name == "least squares + dlqr":
        return LeastSquaresLqr(s)
    if name == "optimal fixed gain":
        K = riccati_gain(*Plant(scenario.plant).model, s.q, s.r)
        return Controller(replace(s, initial_gain=K, learning=False))
    changes = {
        "pfdeepo": {},
        "paper's PFDeePO": paper,
        "paper's DeePO": paper | {"algorithm": "deepo"},
        "initial fixed gain": {"learning": False},
    }
    return Controller(replace(s, **changes[name]))


CONTENDERS = (
    "pfdeepo",
    "paper's PFDeePO",
    "paper's DeePO",
    "least squares + dlqr",
    "initial fixed gain",
    "optimal fixed gain",
)
