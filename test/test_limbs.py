"""A large robot is learned limb by limb, and is one controller to its user."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.limbs.limb import limbs_of
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.data import checkpoint

pytest.importorskip("pinocchio")

RATE, M = 100, 9
PARENTS = None, 0, 1, None, 3, 4, None, 6, 7
JOINTS = tuple(f"j{k}" for k in range(M))
OWN = np.kron(np.eye(3), np.ones((3, 3))).astype(bool)
MOBILITY = np.linalg.inv(0.1 * np.eye(M) + 0.02 * OWN + 0.001)


def urdf(parents=PARENTS):
    inertia = '<inertia ixx="1" iyy="1" izz="1" ixy="0" ixz="0" iyz="0"/>'
    parts = [
        f'<link name="l{k}"><inertial><mass value="1"/>{inertia}</inertial></link>'
        f'<joint name="j{k}" type="continuous"><axis xyz="0 0 1"/>'
        f'<parent link="l{parent}"/><child link="l{k}"/></joint>'
        for k, parent in enumerate(parents)
    ]
    return f'<robot name="r"><link name="lNone"/>{"".join(parts)}</robot>'


def settings(**changes):
    one = np.eye(M)
    pid = {"initial_p": np.hstack((8 * one, one)), "initial_i": np.hstack((10 * one, 0 * one))}
    told = {"q": [1000] * M + [1] * M, "r": 0.1, "gamma": "auto", "excitation_std": 0.5}
    return Settings(
        2 * M, M, rate=RATE, seed=0, joints=JOINTS, **pid | told | {"urdf": urdf()} | changes
    )


def run(controller, seconds, push=0.0, works=1.0):
    """Return the positions of joints whose motors lag."""
    rng, x, torque, path = np.random.default_rng(0), np.zeros(2 * M), np.zeros(M), []
    for _ in range(round(seconds * RATE)):
        u = controller.act(before := x)
        torque += 0.4 * (u * works - torque)
        v = x[M:] + MOBILITY @ (torque + push - 0.1 * x[M:] + rng.normal(0, 0.01, M)) / RATE
        x = np.concatenate((x[:M] + v / RATE + rng.normal(0, 1e-5, M), v + rng.normal(0, 1e-3, M)))
        controller.learn(before, u, x)
        path.append(x[:M])
    return np.array(path)


@cache
def learned():
    run(controller := Controller(settings()), 9)
    controller.update(learning=False)
    return controller


def test_limbs_are_the_chains_between_forks_unless_the_settings_tie_them():
    def found(s):
        return [
            limb.inputs.tolist() for limb in limbs_of(s, RigidBody.of(s.urdf, JOINTS), Law.first(s))
        ]

    assert found(settings(urdf=urdf((None, 0, 1, 2, 3, 1, 5, 6, None)))) == [
        [0, 1],
        [2, 3, 4],
        [5, 6, 7],
        [8],
    ]
    assert not found(settings(urdf=urdf((None, *range(M - 1)))))
    assert not found(settings(r=np.eye(M) + 0.1))


def test_each_limb_gets_a_stiffer_law_of_its_own():
    controller = copy.deepcopy(learned())
    status = controller.status
    assert (status.phase, status.proven, status.fallbacks) == ("run", True, 0)
    assert not controller.gain[~np.tile(OWN, 2)].any()
    assert status.margins.disk > 0.3
    ours, pid = (run(c, 2, push=0.2) for c in (controller, Controller(settings(learning=False))))
    assert (np.abs(ours).max(axis=0) < 0.3 * np.abs(pid).max(axis=0)).all()


def test_a_checkpoint_brings_back_the_models_with_no_more_shaking(tmp_path):
    checkpoint.save(checkpoint.Checkpoint(learned().memory()), path := tmp_path / "c.npz")
    checkpoint.load(path).restore(restored := Controller(settings()), path)
    z = np.exp(1j * np.array([0.03, 0.3]))
    assert_allclose(*(c.status.model.response(z) for c in (restored, learned())), atol=1e-4)
    run(restored, 3)
    assert (restored.status.shaken, restored.phase) == (0, "run")
    assert_allclose(restored.feedback, learned().feedback)


def test_a_limb_whose_drives_are_off_keeps_its_pid_and_lets_the_others_learn():
    controller = Controller(replace(settings(), excitation_limit=500))
    run(controller, 8.1, works=np.arange(M) < 6)
    assert controller.status.proven
    assert_allclose(controller.gain[6:], -controller.settings.initial_p[6:])
    assert (controller.gain.diagonal()[:6] < -16).all()


def test_the_urdf_is_read_once(tmp_path):
    (path := tmp_path / "r.urdf").write_text(urdf())
    controller = Controller(settings(urdf=str(path)))
    path.unlink()
    controller.reset()
    controller.restore(learned().memory())
    assert controller.law.learned
