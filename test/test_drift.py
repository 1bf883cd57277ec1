"""Gears as they are: friction that fools the model, drifts and sticks, and a payload."""

import copy
from functools import cache

import numpy as np
import pytest
from small_arm import RATE, Arm, move, play, settings, stay, tour, tuned

from pfdeepo_ros import Controller
from pfdeepo_ros.core.design.margins import law_response
from pfdeepo_ros.core.identification.load import LoadEstimator

INERTIA = np.array([[0.2, 0.04], [0.04, 0.1]])


class Geared(Arm):
    """The small arm with much friction, which sticks."""

    def __init__(self):
        super().__init__("effort")
        self.friction = 0.8

    def step(self, u):
        dt, mobility = 0.25 / RATE, np.linalg.inv(INERTIA)
        for _ in range(4):
            self._torque += 0.3 * (np.clip(u, -10, 10) - self._torque)
            depth = np.maximum(self.q - self.walls, 0)
            net = self._torque - self._gravity() - 0.1 * self.v - 100 * depth
            v = self.v + dt * mobility @ (net + 0.005 * self._rng.normal(size=2))
            most = dt * self.friction * mobility.diagonal()
            self.v = v - np.clip(v, -most, most)
            self.q = self.q + dt * self.v
        self.x = np.r_[self.q, self.v] + self._rng.normal(size=4) * [2e-5, 2e-5, 2e-3, 2e-3]


@cache
def _geared():
    controller, arm = Controller(settings("effort")), Geared()
    play(controller, arm, stay([0, 0], 4))
    controller.resume()
    play(controller, arm, np.vstack((stay([0, 0], 10), tour(10, 1))))
    assert controller.law.learned
    controller.update(learning=False)
    return controller, arm


def geared():
    return copy.deepcopy(_geared())


def error(controller, arm, setpoints):
    return np.sqrt(np.mean((play(controller, arm, setpoints)[0][:-1] - setpoints[1:, :2]) ** 2))


def test_the_law_damps_the_joints_without_their_friction():
    w = np.geomspace(3, 150, 200)
    s, z = 1j * w[:, None, None], np.exp(1j * w / RATE)
    position = np.linalg.inv(INERTIA * s**2 + 0.1 * s * np.eye(2)) * np.exp(-0.011 * s)
    loop = law_response(geared()[0].law, z) @ np.concatenate((position, s * position), axis=1)
    assert np.linalg.norm(np.linalg.inv(np.eye(2) - loop), 2, axis=(1, 2)).max() < 2.5


@pytest.mark.parametrize("learning", [False, True])
def test_it_follows_friction_that_falls_by_a_third(learning):
    errors = []
    for friction in (0.8, 0.53):
        controller, arm = geared()
        controller.update(learning=learning)
        arm.friction = friction
        play(controller, arm, tour(3, 2))
        errors.append(error(controller, arm, tour(4, 3)))
    assert errors[1] < 1.25 * errors[0]


def test_a_contact_leaves_no_trace_in_the_next_moves():
    errors = []
    for wall in (np.inf, 0.3):
        controller, arm = geared()
        arm.walls[1] = wall
        play(controller, arm, move([0, 0], [0.3, 0.6], 1.5, 1))
        assert bool(controller.status.blocked) == (wall < 1)
        assert abs(controller._runtime.contact.drift.factor[1]) < 0.15
        arm.walls[1] = np.inf
        play(controller, arm, stay([0.3, 0.6], 2.5))
        errors.append(error(controller, arm, move([0.3, 0.6], [0, 0], 1.5)))
    assert errors[1] < 1.5 * errors[0]


@pytest.mark.parametrize("robot", [geared, lambda: tuned("servo")], ids=["sticking", "servo"])
def test_it_comes_to_rest_at_its_setpoint_and_stays(robot):
    controller, arm = robot()
    q = play(controller, arm, move([0, 0], [0.4, -0.3], 0.8, 22))[0]
    assert np.abs(q[-RATE:].mean(axis=0) - [0.4, -0.3]).max() < controller.law.deadband[0] / 3
    assert np.ptp(q[-3 * RATE :], axis=0).max() < 2e-4


def test_the_fit_does_not_mix_samples_from_before_and_after_a_change():
    estimator, t = LoadEstimator(settings("effort"), np.arange(2)), np.arange(5001)[:, None] / RATE
    X = np.hstack((np.sin(t * [0.9, 1.3]), np.cos(t * [0.9, 1.3]) * [0.9, 1.3]))
    U = np.where(t < 20, 1, 0.5) * np.sign(X[:, 2:]) + 0.3 * X[:, 2:]
    U, found = U + np.random.default_rng(0).normal(0, 0.05, U.shape), []
    for k, z in enumerate(np.hstack((np.ones((5000, 1)), U[:-1], X[:-1], X[1:]))):
        if estimator.add(z, 1.0) and k > 10 * RATE:
            found.append(estimator.model().dry_friction)
    assert np.minimum(abs(np.array(found) - 1), abs(np.array(found) - 0.5)).max() < 0.06
    assert found[-1] == pytest.approx([0.5, 0.5], abs=0.05)
