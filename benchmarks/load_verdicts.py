"""How often `fit --urdf` validates a load model that does not predict, over random two-link arms.

A saved model is wrong if, on new moves, it explains under half of a joint's true torque.
"""

import argparse
import io
import json
import os
import tempfile
from collections import Counter, defaultdict
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
from tables import print_header, print_row

from pfdeepo_ros.cli.main import main
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.data import checkpoint

FAULTS = ("none", "shared motor", "unlogged force", "wrong column", "degrees", "unsigned register")
NAMES = "armature", "damping", "friction"
FIT = "fit log.csv --states a,b --inputs u,w --urdf arm.urdf --joints a b --json --checkpoint c.npz"
RATE, LAG, ENCODER = 100, 0.01, 1e-4


def urdf(masses: np.ndarray) -> str:
    """Describe two links of 0.3 m in a vertical plane."""
    parts = ['<link name="base"/>']
    for name, parent, at, mass in zip("ab", ("base", "a"), (0, -0.3), masses, strict=True):
        parts.append(
            f'<link name="{name}"><inertial><origin xyz="0 0 -0.15"/><mass value="{mass}"/>'
            f'<inertia ixx="0" iyy="{mass * 0.0075}" izz="0" ixy="0" ixz="0" iyz="0"/></inertial>'
            f'</link><joint name="{name}" type="revolute"><parent link="{parent}"/>'
            f'<child link="{name}"/><origin xyz="0 0 {at}"/><axis xyz="0 1 0"/>'
            '<limit lower="-3" upper="3" effort="99" velocity="9"/></joint>'
        )
    return f'<robot name="arm">{"".join(parts)}</robot>'


def moves(poses: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return q, q̇ and q̈ on a way from pose to pose in 2 s each."""
    k, s = (t // 2).astype(int), t[:, None] % 2 / 2
    way = poses[k + 1] - poses[k]
    q = poses[k] + way * s**3 * (10 - 15 * s + 6 * s * s)
    return q, way * 15 * (s * (1 - s)) ** 2, way * 15 * s * (1 - s) * (1 - 2 * s)


def outcome(seed: int) -> tuple[str, dict[str, int], np.ndarray]:
    """Return a log's fault, what is counted, and each parameter's relative error and ±."""
    rng, fault = np.random.default_rng(seed), FAULTS[seed % len(FAULTS)]
    masses = rng.uniform(0.3, 2, 2)
    body = RigidBody(urdf(masses * rng.uniform(0.85, 1.15, 2)), ("a", "b"))
    truth = 10 ** rng.uniform([[-1.7], [-1], [-1]], [[-0.5], [0.3], [0.3]], (3, 2))
    motors = np.array([[1, 0], [fault == "shared motor", 1]])

    def torques(q: np.ndarray, v: np.ndarray, a: np.ndarray) -> np.ndarray:
        own = truth[:, None] * [a @ motors.T, v @ motors.T, np.sign(v @ motors.T)]
        return own.sum(axis=0) @ motors + [body.torques(*x)[0] for x in zip(q, v, a, strict=True)]

    poses, t = rng.uniform(-1, 1, (50, 2)), np.arange(rng.integers(20, 60) * RATE) / RATE
    Q, U = ENCODER * np.round(moves(poses, t)[0] / ENCODER), torques(*moves(poses, t + LAG))
    U += 0.05 * U.std(axis=0) * rng.normal(size=U.shape)
    if fault == "unlogged force":
        U += U.std(axis=0) * rng.uniform(1, 10) * moves(rng.uniform(-1, 1, (50, 2)), 1.3 * t)[0]
    elif fault == "wrong column":
        U = U[:, ::-1]
    elif fault == "degrees":
        Q = np.degrees(Q)
    elif fault == "unsigned register":
        U = np.round(100 * U) % 65536 / 100
    Path("arm.urdf").write_text(urdf(masses))
    np.savetxt("log.csv", np.c_[t, Q, U], "%.9g", ",", header="time_s,a,b,u,w", comments="")
    with redirect_stdout(out := io.StringIO()), redirect_stderr(io.StringIO()):
        validated, wrong, errors = main(FIT.split()) == 0, False, np.zeros((0, 2, len(NAMES)))
    if validated:
        load = checkpoint.load(Path("c.npz")).memory.load
        body_told = RigidBody(urdf(masses), ("a", "b"))
        new = moves(rng.uniform(-1, 1, (50, 2)), np.arange(0.05, 60, 0.1))
        true = torques(*new)
        misses = true - [load.command(body_told, *x) for x in zip(*new, strict=True)]
        wrong = ((misses**2).mean(axis=0) > 0.5 * true.var(axis=0)).any()
    if validated and fault == "none" and "parameters" in (found := json.loads(out.getvalue())):
        told = [
            [list(found[key][j].values()) for key in ("parameters", "uncertainties")] for j in "ab"
        ]
        errors = np.abs(np.array(told, float) / truth.T[:, None] - [[1], [0]])
    return fault, {"logs": 1, "validated": int(validated), "wrong": int(wrong)}, errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=300, help="(default: %(default)s)")
    parser.add_argument("--seed", type=int, default=300_000, help="the first log's")
    args = parser.parse_args()
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    joints = []
    for seed in range(args.seed, args.seed + args.logs):
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            fault, found, errors = outcome(seed)
        counts[fault].update(found)
        joints += list(errors)
    print_header("fault", *found)
    for fault, row in counts.items():
        print_row([fault, *(row[name] for name in found)])
    print_header("parameter", "joints", "median error", "median ±", "within 10%", "within the ±")
    for name, (error, doubt) in zip(NAMES, np.transpose(joints), strict=False):
        medians = (f"{np.median(shares):.1%}" for shares in (error, doubt))
        print_row([name, len(error), *medians, (error < 0.1).sum(), (error < doubt).sum()])
