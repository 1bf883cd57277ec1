"""How often `fit` validates a law that is unstable on the true plant, over random logs.

A refusal that advises a delay is fitted again with it, as a user would.
"""

import argparse
import math
import re
import tempfile
from collections import Counter, defaultdict
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, solve_discrete_are
from tables import print_header, print_row

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.data import read_log
from pfdeepo_ros.data.fit import Fit, fit

PERIOD = 0.02
FAULTS = ("none", "delay not stated", "command logged late", "padded with zeros", "copied state")
COMMANDS = ("noise", "random steps", "even steps", "square wave", "sines", "sweep")


class Case(NamedTuple):
    """A log, and the truth behind it: x⁺ = Ax + Bu after `delay`, of which Cx is logged."""

    fault: str
    commands: str
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    delay: int
    table: np.ndarray
    q: np.ndarray


def draw_plant(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a motor's speed, or a mass: free, sprung, toppling, or behind a lag or a flex."""
    w, drag, gain = np.exp(rng.uniform(np.log([1, 0.2, 2]), np.log([10, 4, 30])))
    lag, flex = rng.uniform(15, 60), rng.uniform(20, 60) ** 2
    F = [
        [[-w, gain]],
        [[0, 1, 0], [0, -drag, gain]],
        [[0, 1, 0], [-w * w, -drag, gain]],
        [[0, 1, 0], [w, -drag, gain]],
        [[0, 1, 0, 0], [0, -drag, gain, 0], [0, 0, -lag, lag]],
        [
            [0, 1, 0, 0, 0],
            [-flex, -drag - 3, flex, 3, gain],
            [0, 0, 0, 1, 0],
            [flex, 3, -flex, -3, 0],
        ],
    ][rng.integers(6)]
    n = len(F)
    step = expm(PERIOD * np.vstack((F, np.zeros(n + 1))))
    return step[:n, :n], step[:n, n:], np.eye(min(n, 1 if rng.random() < 0.3 else 2), n)


def draw_commands(rng: np.random.Generator, kind: str, count: int) -> np.ndarray:
    """Return what is added to the feedback."""
    k, held = np.arange(count), rng.integers(4, 40)
    if kind == "noise":
        return rng.normal(size=count)
    if kind == "random steps":
        return rng.normal(size=count)[np.cumsum(rng.random(count) < 1 / held)]
    if kind == "even steps":
        return rng.choice([-1.0, 0.0, 1.0], count)[k // held]
    if kind == "square wave":
        return (-1.0) ** (k // held)
    if kind == "sines":
        return np.sin(np.outer(k, np.exp(rng.uniform(-4, 0, rng.integers(2, 8))))).sum(axis=1) / 2
    return np.sin(rng.uniform(0.2, 1) * k**2 / count)


def draw(seed: int) -> Case:
    """Simulate one log."""
    rng = np.random.default_rng(seed)
    fault, kind = FAULTS[seed % len(FAULTS)], str(rng.choice(COMMANDS))
    (A, B, C), count = draw_plant(rng), rng.integers(600, 3000)
    delay = int(rng.integers(1, 9)) if fault == "delay not stated" else 0
    K, pole = np.zeros((1, len(A))), np.abs(np.linalg.eigvals(A)).max()
    if pole > 1.001 or rng.random() < 0.5:
        r = 10 ** rng.uniform(0, 2) * (1 + delay) ** 2
        P = solve_discrete_are(A, B, np.eye(len(A)), r)
        K = -B.T @ P @ A / (r + B.T @ P @ B)
    added, pushes = draw_commands(rng, kind, count), rng.normal(size=count)
    pushes *= 10 ** rng.uniform(-2.5, -0.7)
    noise = rng.normal(size=(count, len(A))) * np.abs(B.T) * 10 ** rng.uniform(-3, -0.5)
    X, U = np.zeros((count + 1, len(A))), np.zeros(count + delay)
    for k in range(count):
        U[k + delay] = added[k] + K[0] @ (X[k] + noise[k])
        X[k + 1] = A @ X[k] + B[:, 0] * (U[k] + pushes[k])
    Y, U = (X[:-1] + noise) @ C.T, U[delay:]
    if seed % 3 == 0:  # an encoder's counts
        count_size = Y.std(axis=0) / 500
        Y = np.round(Y / count_size) * count_size
    if fault == "command logged late":
        late = rng.integers(1, 6)
        Y, U = Y[late:], U[:-late]
    if fault == "copied state":
        scale = rng.choice([1, 57.29578, 1000])
        Y = np.column_stack((Y, np.round(scale * Y[:, 0], rng.integers(3, 7))))
        C = np.vstack((C, scale * C[0]))
    table = np.column_stack((Y, U))
    if fault == "padded with zeros":
        table = np.pad(table + 3 * table.std(axis=0), ((0, count * rng.integers(1, 5)), (0, 0)))
    q = np.r_[10.0 ** rng.integers(3), np.ones(len(C) - 1)]
    return Case(fault, kind, A, B, C, delay, table, q)


def draw_servo(seed: int) -> Case:
    """Simulate steps of a position servo. A and B leave out its speed limit and its friction."""
    rng = np.random.default_rng(seed)
    w, damping, top, friction = rng.uniform([8, 0.4, 1, 0], [40, 1.2, 6, 0.05])
    drag, count, h = 2 * damping * w, rng.integers(600, 3000), PERIOD / 10
    goals = 10 ** rng.uniform(-1.7, 0.3) * rng.uniform(-1, 1, count)
    goals, q, v, X = goals[np.arange(count) // rng.integers(30, 600)], 0.0, 0.0, []
    for goal, push in zip(goals, 10 ** rng.uniform(-3, -1) * rng.normal(size=count), strict=True):
        X.append((q, v))
        for _ in range(10):
            v += h * (min(max(w * w * (goal + push - q), -drag * top), drag * top) - drag * v)
            v = math.copysign(max(abs(v) - h * friction * w * w, 0), v)
            q += h * v
    C, sizes = np.eye(1 + seed % 2, 2), np.array([0.0015, 0.024])
    Y = (np.round(X / sizes + rng.normal(0, 0.5, (count, 2))) * sizes) @ C.T
    A, B = np.hsplit(
        expm(PERIOD * np.array([[0, 1, 0], [-w * w, -drag, w * w], [0, 0, 0]]))[:2], [2]
    )
    return Case(
        "a servo's steps", "steps", A, B, C, 0, np.column_stack((Y, goals)), np.ones(len(C))
    )


def judge(case: Case, path: Path, delay: int) -> tuple[Fit, float]:
    """Return the verdict, and the worst spectral radius of its laws on the true plant."""
    n = len(case.C)
    names = [f"x{i}" for i in range(n)]
    np.savetxt(path, case.table, "%.9g", ",", header=",".join([*names, "u"]), comments="")
    controller = Controller(Settings(n, 1, q=case.q, delay=max(delay, 0)))
    result = fit(controller, read_log(path, names, ["u"], delay=delay))
    laws = filter(None, (controller.law, result.first))
    return result, max(radius(case, *law.state_space()) for law in laws)


def radius(case: Case, Aw: np.ndarray, Bw: np.ndarray, Cw: np.ndarray, Dw: np.ndarray) -> float:
    """Return that of the loop in [x; the commands in flight; the law's memory]."""
    n, size = len(case.A), len(case.A) + case.delay
    picks = np.eye(size + len(Aw))
    y, w = case.C @ picks[:n], picks[size:]
    commands = np.vstack((picks[n:size], Dw @ y + Cw @ w))
    F = np.vstack((case.A @ picks[:n] + case.B @ commands[:1], commands[1:], Bw @ y + Aw @ w))
    return float(np.abs(np.linalg.eigvals(F)).max())


def outcome(case: Case, path: Path) -> dict[str, bool]:
    """Return what is counted of one log."""
    result, worst = judge(case, path, 0)
    advised = re.search(r"give --delay (-?\d+)", result.lacking)
    if advised:
        result, worst = judge(case, path, int(advised[1]))
    return {
        "logs": True,
        "delay advised": bool(advised),
        "then refused": bool(advised) and not result.vouched,
        "validated": result.vouched,
        "unstable": result.vouched and worst >= 1,
        "error over 80%": result.vouched and result.prediction_error.max() > 0.8,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=1000, help="(default: %(default)s)")
    parser.add_argument("--seed", type=int, default=200_000, help="the first log's")
    args = parser.parse_args()
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    with tempfile.TemporaryDirectory() as folder:
        seeds = range(args.seed, args.seed + args.logs)
        for case in chain(map(draw, seeds), map(draw_servo, seeds[:: len(FAULTS)])):
            found = outcome(case, Path(folder, "log.csv"))
            counts[case.fault].update({name: int(value) for name, value in found.items()})
    print_header("fault", *found)
    for fault, row in (*counts.items(), ("all", sum(counts.values(), Counter()))):
        print_row([fault, *(row[name] for name in found)])
