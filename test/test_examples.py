"""The examples, without the wall clock that their full runs need."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from helpers import gap

from pfdeepo_ros import Controller
from pfdeepo_ros.scenario import Scenario

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_learned_gain_is_minus_that_of_dlqr():
    pytest.importorskip("control")
    names = runpy.run_path(str(EXAMPLES / "python_control" / "main.py"))
    problem = names["system"].A, names["system"].B, np.eye(2), 0.1 * np.eye(1)
    assert gap(-names["K"], *problem) == pytest.approx(0, abs=1e-9)
    assert gap(names["controller"].gain, *problem) < 1e-3


def test_the_cartpoles_parameter_file_learns_and_follows_a_step_and_a_payload():
    pytest.importorskip("mujoco")
    folder = EXAMPLES / "mujoco_cartpole"
    physics = runpy.run_path(str(folder / "physics.py"))["CartPole"](seed=0)
    s = Scenario.load(str(folder / "controller.yaml")).changed({"seed": 1}).controller
    controller, x = Controller(s), np.ravel(physics.sense(), "F")
    assert gap(controller.gain, *physics.linearise(50), s.q, s.r) > 1
    for k in range(45 * 50):
        if k == 15 * 50:
            controller.update(setpoint=[0.5, 0, 0, 0])
        if k == 25 * 50:
            physics.add_payload(0.8)
        if k % 250 == 50:
            physics.tap()
        u = controller.act(x)
        for _ in range(10):
            physics.step(u[0])
        before, x = x, np.ravel(physics.sense(), "F")
        controller.learn(before, u, x)
        assert abs(x[2]) < 0.3
    assert gap(controller.gain, *physics.linearise(50), s.q, s.r) < 0.05
    assert abs(x[0] - 0.5) < s.gamma
