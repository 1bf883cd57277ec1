"""The examples, without the wall clock that their full runs need."""

import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import gap
from tuning import Bench

from pfdeepo_ros import Controller
from pfdeepo_ros.cli.main import main as pfdeepo
from pfdeepo_ros.data import checkpoint
from pfdeepo_ros.export import CompiledLaw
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


def test_the_arm_is_tuned_from_its_urdf_and_goes_on_to_c(tmp_path):
    pytest.importorskip("mujoco")
    pytest.importorskip("pinocchio")
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    physics = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "mujoco_arm" / "physics.py")))
    file, header = str(tmp_path / "arm.yaml"), tmp_path / "law.h"
    robot = ["--urdf", str(physics.URDF), "--joints", *physics.JOINTS]
    assert pfdeepo(["init", file, *robot, "--command", "/position_controller/commands"]) == 0
    (arm := physics.Arm()).holding = np.array(physics.POSE)
    values = Scenario.load(file).values["pfdeepo"]
    bench = Bench(arm, values, state_fields=None, n_states=12, seed=0)
    outcome = bench.tune()
    assert bench.compare(outcome).ratio < 1 / 3

    saved = tmp_path / "arm.npz"
    checkpoint.save(checkpoint.Checkpoint(bench.loop.controller.memory(), physics.RATE), saved)
    assert pfdeepo(["export", str(saved), "--params", file, "--c", str(header)]) == 0
    law, errors = CompiledLaw(header.read_text()), []
    for setpoint in outcome.after.references:
        errors.append(arm.angles - setpoint[:6])
        arm.step(law.step(arm.x, setpoint))
    assert np.mean(np.square(errors)) < np.mean(outcome.before.rms[:6] ** 2) / 3**2
