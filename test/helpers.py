"""Plants, and answers from SciPy that owe nothing to the code under test."""

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from pfdeepo_ros import Controller
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant

PLANTS = ("default", "laplacian", "cartpole", "springs")
A, B = Plant(Scenario.load("default").plant).model
Q, R = np.eye(4), np.eye(2)


def optimum(A=A, B=B, Q=Q, R=R):
    P = solve_discrete_are(A, B, Q, R)
    return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def radius(F):
    return np.abs(np.linalg.eigvals(F)).max()


def cost(K, A=A, B=B, Q=Q, R=R):
    F = A + B @ K
    return np.trace(solve_discrete_lyapunov(F.T, Q + K.T @ R @ K)) if radius(F) < 1 else np.inf


def gap(K, *problem):
    return cost(np.asarray(K), *problem) / cost(optimum(*problem), *problem) - 1


def loop(name="default", seed=0, **changes):
    """Return a scenario's controller and plant; `plant__x` sets x on the plant alone."""
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    scenario = Scenario.load(name).changed({"seed": seed, **changes})
    return Controller(scenario.controller), Plant(scenario.plant)


def final_gap(controller, plant):
    return gap(controller.gain, *plant.model, controller.settings.q, controller.settings.r)


def samples(count, A=A, B=B, noise=0.01, seed=0):
    """Return independent transitions (X, U, X⁺), one per row."""
    rng = np.random.default_rng(seed)
    X, U = rng.normal(size=(count, len(A))), rng.normal(size=(count, B.shape[1]))
    return X, U, X @ A.T + U @ B.T + noise * rng.normal(size=X.shape)


def trajectory(count, A=A, B=B, K=None, shake=0.3, noise=0.01, delay=0, seed=0):
    """Return consecutive states and commands (X, U)."""
    rng, (n, m) = np.random.default_rng(seed), B.shape
    X, U = np.zeros((count + 1, n)), np.zeros((count, m))
    for k in range(count):
        U[k] = shake * rng.normal(size=m) + (0 if K is None else K @ X[k])
        X[k + 1] = A @ X[k] + B @ U[k - delay] * (k >= delay) + noise * rng.normal(size=n)
    return X[:-1], U


def write_csv(path, X, U, times=None):
    names = [f"x{i + 1}" for i in range(X.shape[1])] + [f"u{i + 1}" for i in range(U.shape[1])]
    times = np.arange(len(X)) / 100 if times is None else times
    table = np.column_stack((times, X, U))
    np.savetxt(path, table, delimiter=",", header=",".join(["time_s", *names]), comments="")
    return path
