"""The examples, without the wall clock that their full runs need."""

import importlib
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import gap

from pfdeepo_ros import Controller
from pfdeepo_ros.data import checkpoint
from pfdeepo_ros.export import CompiledLaw, load
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant, PlantSettings

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_learned_gain_is_minus_that_of_dlqr():
    pytest.importorskip("control")
    names = runpy.run_path(str(EXAMPLES / "python_control" / "main.py"))
    problem = names["system"].A, names["system"].B, np.eye(2), 0.1 * np.eye(1)
    assert gap(-names["K"], *problem) == pytest.approx(0, abs=1e-9)
    assert gap(names["controller"].gain, *problem) < 1e-3


@pytest.fixture(scope="module")
def cartpole():
    """The law's gap at 0 and 45 s, and the cart's error in each period."""
    pytest.importorskip("mujoco")
    folder = EXAMPLES / "mujoco_cartpole"
    physics = runpy.run_path(str(folder / "physics.py"))["CartPole"](seed=0)
    swing = runpy.run_path(str(folder / "trajectory.py"))["swing"]
    s = Scenario.load(str(folder / "controller.yaml")).changed({"seed": 1}).controller
    controller, x, gaps, errors = Controller(s), np.ravel(physics.sense(), "F"), {}, []
    for k in range(55 * 50):
        if k in (0, 45 * 50):
            plant = Plant(PlantSettings(4, 1, *physics.linearise(50)))
            gaps[k // 50] = plant.law_gap(controller.law.state_space(), s.q, s.r)
        if k >= 15 * 50:
            controller.update(setpoint=[*swing(max(k / 50 - 45, 0)), 0.0, 0.0])
        if k == 25 * 50:
            physics.add_payload(0.8)
        if k % 250 == 50 and k < 45 * 50:
            physics.tap()
        errors.append(x[0] - controller.setpoint[0])
        u = controller.act(x)
        for _ in range(10):
            physics.step(u[0])
        before, x = x, np.ravel(physics.sense(), "F")
        controller.learn(before, u, x)
        assert abs(x[2]) < 0.3
    return gaps, np.array(errors)


def test_the_cartpole_learns_the_law_of_its_payload(cartpole):
    gaps, _ = cartpole
    assert gaps[0] > 1
    assert gaps[45] < 0.05


def test_the_cartpole_follows_a_step_and_a_trajectory(cartpole):
    _, errors = cartpole
    assert abs(errors[45 * 50]) < 0.04
    assert np.sqrt(np.mean(errors[-250:] ** 2)) < 0.05


def test_the_arm_goes_from_its_urdf_to_c(tmp_path, monkeypatch):
    pytest.importorskip("mujoco")
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    monkeypatch.syspath_prepend(EXAMPLES / "mujoco_arm")
    walk = importlib.import_module("walk")
    s = Scenario.load(str(file := walk.init(tmp_path))).changed({"seed": 0}).controller
    controller, arm, last = Controller(s), walk.Arm(), []

    def step(x, setpoint):
        if last:
            controller.learn(*last, x)
        controller.update(setpoint=setpoint)
        last[:] = x, controller.act(x)
        return last[1]

    def rest(seconds):
        for _ in range(seconds * walk.RATE):
            arm.step(step(arm.x, walk.trajectory(0)))

    first = walk.follow(step, arm)
    rest(1)
    controller.resume()
    rest(walk.LEARN)
    assert walk.follow(step, arm) < first / 2
    rest(1)
    checkpoint.save(checkpoint.Checkpoint(controller.memory(), s.rate), Path(s.checkpoint))
    exported = walk.follow(CompiledLaw(walk.export(file)).step, walk.Arm())
    assert exported < first / 2
    controller = load(s.checkpoint, file)
    assert exported == pytest.approx(walk.follow(step, walk.Arm()), rel=0.02)
    assert "elbow" in (tmp_path / "pid.yaml").read_text()
