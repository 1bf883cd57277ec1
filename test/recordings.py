"""Logs of simulated rigs, and how a law does on the true plant."""

from pathlib import Path

import numpy as np
from helpers import loop

from pfdeepo_ros.data import Batch, Log


def log_of(X, U, size=5000):
    rows = np.arange(len(X) - 1)
    batches = (Batch(k, X[k], U[k], X[k + 1]) for k in np.split(rows, rows[size::size]))
    states, inputs = (
        tuple(f"{c}{i + 1}" for i in range(v.shape[1])) for c, v in (("x", X), ("u", U))
    )
    return Log(Path("log"), states, inputs, 0, is_bag=False, batches=batches)


def shaken(name, count=1500):
    """Return X, U and the plant of a scenario that runs on its first gain and its noise."""
    controller, plant = loop(name)
    s, rng, X, U = controller.settings, np.random.default_rng(0), [], []
    level = s.u_max / 10 if isinstance(s.excitation_std, str) else s.excitation_std
    for _ in range(count):
        X.append(plant.measurement)
        U.append(s.initial_gain @ X[-1] + level * rng.normal(size=s.n_inputs))
        plant.step(U[-1])
    return np.array(X), np.array(U), (plant, s)


def true_gap(law, rig):
    """Return the gap of a law that may read only the first states."""
    (plant, s), (A, B, C, D) = rig, law.state_space()
    reads = np.eye(D.shape[1], s.n_states)
    return plant.law_gap((A, B @ reads, C, D @ reads), s.q, s.r)
