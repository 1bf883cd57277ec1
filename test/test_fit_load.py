"""`pfdeepo fit --urdf` on a pendulum that a PD carries through its work."""

import json
import shlex

import numpy as np
import pytest
from helpers import write_csv

from pfdeepo_ros.cli.main import main
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.export.source import load

URDF = """<robot name="r"><link name="base"/>
  <link name="arm"><inertial><origin xyz="0 0 -0.3"/><mass value="1"/>
    <inertia ixx="0.01" iyy="0.01" izz="0.01" ixy="0" ixz="0" iyz="0"/></inertial></link>
  <joint name="j" type="revolute"><parent link="base"/><child link="arm"/><axis xyz="0 1 0"/>
    <limit lower="-3" upper="3" effort="20" velocity="9"/></joint></robot>"""
FIT = "fit log.csv --states x1,x2 --inputs u1 --urdf r.urdf --joints j"


def torque(q, v):
    """The true arm is heavier than its URDF, and has friction."""
    return 4 * np.sin(q) + 0.2 * v + 0.3 * np.tanh(v / 0.02)


@pytest.fixture(scope="module")
def work():
    q, v, rows = 0.0, 0.0, []
    for t in np.arange(3000) / 100:
        u = 30 * (1.5 * np.sin(0.7 * t) + 0.5 * np.sin(2.3 * t) - q) - 2 * v
        rows.append([round(q, 4), v, u])
        for _ in range(5):
            v += 0.002 * (u - torque(q, v)) / 0.15
            q += 0.002 * v
    return np.hsplit(np.array(rows), [2])


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    pytest.importorskip("pinocchio")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r.urdf").write_text(URDF)

    def fit(X, U, options="", code=0, line=FIT):
        write_csv(tmp_path / "log.csv", X, U)
        assert main(shlex.split(f"{line} {options}")) == code
        out, err = capsys.readouterr()
        return err if code == 2 else json.loads(out) if "--json" in options else out

    return fit


def test_the_files_hold_the_true_load_and_the_users_law(fit, work):
    result = fit(*work, "--json --set initial_p=[30,2] --params p.yaml --checkpoint c.npz")
    assert result["load_explained"][0] > 0.99
    assert (result["gain"], result["warnings"]) == (None, [])
    controller = load("c.npz", "p.yaml")
    assert controller.feedback.tolist() == [[-30, -2]]
    assert controller.settings.setpoint == "current"
    for q, v, a in ((1.5, 1, 0), (-0.7, -0.5, 3)):
        command = controller.status.load.command(RigidBody(URDF, ("j",)), *np.c_[[q, v, a]])
        assert command == pytest.approx(torque(q, v) + 0.15 * a, abs=0.1)


def test_the_share_is_that_of_a_part_that_the_fit_has_not_seen(fit, work, tmp_path):
    X, U = work
    U = np.where(np.arange(3000)[:, None] < 2300, U, -U)
    assert "predicts the command of j" in fit(X, U, "--checkpoint c.npz", code=1)
    assert not (tmp_path / "c.npz").exists()


def test_what_is_missing_is_named(fit, work):
    assert "give your PID" in fit(*work)
    assert "enough motion of j" in fit(0 * work[0], work[1], code=1)
    assert "urdf has j" in fit(*work, "k", code=2, line=FIT[:-2])
    assert "joints is needed" in fit(*work, code=2, line=FIT[:-11])
