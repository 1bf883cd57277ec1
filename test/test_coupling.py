"""Joints that share a motor, in the node's fit and in that of a log."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import write_csv

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.cli.main import main
from pfdeepo_ros.core.identification.load import LoadEstimator
from pfdeepo_ros.data import checkpoint

SETTINGS = Settings(6, 3, rate=50, joints=["a", "b", "c"])
MOTORS = {  # each row gives a motor's speed from the joints'
    "separate": np.eye(3),
    "wrist": np.array([[1, 0, 0], [0, 1, 0], [0, 1, 1]]),
    "differential": np.array([[1, 1, 0], [1, -1, 0], [0, 0, 1]]),
}


def motion(t):
    speeds = np.array([[0.7, 1.1, 0.9], [1.9, 2.3, 2.9]])
    angles = speeds * t[:, None, None]
    parts = np.sin(angles), speeds * np.cos(angles), -(speeds**2) * np.sin(angles)
    return [part[:, 0] + 0.3 * part[:, 1] for part in parts]


def torques(kind, v, a):
    N = MOTORS[kind]
    return (0.1 * a @ N.T + 0.3 * v @ N.T + 0.5 * np.sign(v @ N.T)) @ N


def fitted(kind, data=None):
    q, v, a = motion(np.arange(1501) / 50)
    X, U = np.hstack((q, v)), torques(kind, v, a)
    U += np.random.default_rng(0).normal(0, 0.05, U.shape)
    estimator = LoadEstimator(SETTINGS, np.arange(3), data)
    for z in np.hstack((np.ones((1500, 1)), U[:-1], X[:-1], X[1:])):
        estimator.add(z, 1.0)
    return estimator


def saved(estimator, path):
    memory = replace(Controller(SETTINGS).memory(), load=estimator.model())
    checkpoint.save(checkpoint.Checkpoint(replace(memory, load_data=estimator.data)), path)


@pytest.mark.parametrize(
    ("kind", "coupled"), [("separate", []), ("wrist", [1, 2]), ("differential", [0, 1])]
)
def test_only_a_shared_motor_is_fitted_and_it_predicts_other_moves(kind, coupled, tmp_path):
    saved(fitted(kind), path := tmp_path / "c.npz")
    model = checkpoint.load(path).memory.load
    found = [] if model.coupling is None else np.flatnonzero(model.coupling.any(axis=0)).tolist()
    assert found == coupled
    q, v, a = motion(np.linspace(100, 130, 200))
    errors = [model.command(None, *x) for x in zip(q, v, a, strict=True)] - torques(kind, v, a)
    assert np.median(np.abs(errors), axis=0).max() < 0.12


@pytest.mark.parametrize("kind", MOTORS)
def test_a_log_is_validated_unless_its_inputs_are_in_another_order(kind, tmp_path, capsys):
    q, v, a = motion(t := np.arange(1500) / 50)
    log = write_csv(tmp_path / "log.csv", q, torques(kind, v, a), t)
    words = ["fit", str(log), "--states", "x1,x2,x3", "--joints", "a,b,c", "--inputs"]
    assert main([*words, "u1,u2,u3"]) == 0
    assert ("a motor that is shared" in capsys.readouterr().out) == (kind != "separate")
    assert main([*words, "u2,u3,u1"]) == 1
    assert "Give --inputs 'u1,u2,u3'" in capsys.readouterr().out


@pytest.mark.parametrize("columns", [10, 20])
def test_the_load_data_of_an_older_checkpoint_go_on_learning(tmp_path, columns):
    saved(fitted("separate"), path := tmp_path / "c.npz")
    newer = {"load_gears", "load_rivals" if columns == 10 else ""}
    old = {k: v for k, v in np.load(path).items() if k not in newer}
    np.savez(path, **old | {"load_gram": old["load_gram"][:, :columns, :columns]})
    data = checkpoint.load(path).memory.load_data
    q, v, a = motion(np.array([40.0]))
    for model in (data.model(np.arange(3), SETTINGS), fitted("separate", data).model()):
        found = model.command(None, q[0], v[0], a[0])
        np.testing.assert_allclose(found, torques("separate", v, a)[0], atol=0.03)
