"""Setpoints, loads and delays."""

import numpy as np
import pytest
from helpers import PLANTS, B, final_gap, gap, loop, optimum, samples

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.sim import simulate


def settle(controller, plant, steps=1500):
    """Stop the kicks, and return the mean state and the share of rest at the end."""
    plant.settings = plant.settings.changed(kick_probability=0)
    outcome = simulate(controller, plant, steps, sigma_min=False)
    assert not outcome.destabilised
    trace = outcome.trace
    return trace.states.values[-1000:].mean(axis=0), np.mean(trace.modes.values[-1000:] == "hold")


def test_the_command_is_feedforward_plus_gain_times_error():
    controller = Controller(Settings(2, 1, initial_gain=[2, 3], setpoint=[1, 1], feedforward=5))
    assert controller.act([2, 1]).tolist() == [7]


@pytest.mark.parametrize("safeguard", [True, False])
def test_setpoint_changes_do_not_poison_the_data(safeguard):
    controller, plant = loop(safeguard=safeguard, kick_probability=0)
    for setpoint in np.random.default_rng(0).uniform(-2, 2, (10, 4)):
        simulate(controller, plant, 100)
        controller.update(setpoint=setpoint)
    assert final_gap(controller, plant) < 1e-3
    assert (controller.status.rejected, controller.status.changes) == (0, 0)


def test_a_setpoint_that_needs_a_force_is_reached():
    controller, plant = loop("springs")
    simulate(controller, plant, 1000)
    controller.update(setpoint=(setpoint := [0.2, 0.3, 0.4, 0, 0, 0]))
    x, rest = settle(controller, plant)
    assert np.linalg.norm(x - setpoint) < 0.025
    assert rest > 0.9


@pytest.mark.parametrize("start", [0, 1500])
@pytest.mark.parametrize(
    ("name", "force"),
    [("default", 0.5), ("laplacian", 0.2), ("springs", 1), ("cartpole", 2), ("cartpole", 0.2)],
)
def test_an_unknown_load_is_cancelled_and_biases_nothing(name, force, start):
    controller, plant = loop(name)
    if start:
        simulate(controller, plant, start, sigma_min=False)
    plant.settings = plant.settings.changed(load=force * plant.model[1].sum(axis=1))
    simulate(controller, plant, 2000, sigma_min=False)
    x, rest = settle(controller, plant)
    assert np.linalg.norm(x) < controller.settings.gamma
    assert rest > 0.8
    assert final_gap(controller, plant) < 0.01
    assert controller.status.changes == 0


def test_a_sensor_offset_that_no_input_can_cancel_still_closes_the_gate():
    controller, plant = loop()
    offset, modes = np.array([0.5, -0.3, 0.2, 0.4]), []
    for _ in range(2000):
        x = plant.measurement + offset
        u = controller.act(x)
        controller.learn(x, u, plant.step(u) + offset)
        modes.append(controller.mode)
    assert modes[-500:].count("hold") > 400
    assert gap(controller.gain) < 1e-3
    assert np.linalg.norm(controller.status.trim_state) > 0.1


def test_trim_can_be_turned_off():
    controller, plant = loop(trim=False, load=B.sum(axis=1))
    _, rest = settle(controller, plant)
    assert rest == 0
    assert final_gap(controller, plant) < 0.01


@pytest.mark.parametrize(("name", "delay"), [("default", 1), ("laplacian", 3), ("springs", 2)])
def test_a_known_delay_is_learned_and_predicted_over(name, delay):
    controller, plant = loop(name, delay=delay)
    assert not simulate(controller, plant, 3000, sigma_min=False).destabilised
    assert final_gap(controller, plant) < 0.01

    # Independently: the Riccati solution of the plant with the commands in flight as states.
    (a, b), s = plant.model, controller.settings
    n, m = b.shape
    big_a = np.eye(n + m * delay, k=m)
    big_a[:n] = np.hstack((a, b, np.zeros((n, m * (delay - 1)))))
    big_q = np.diag(np.r_[s.q.diagonal(), np.zeros(m * delay)])
    expected = optimum(big_a, np.eye(n + m * delay)[:, -m:], big_q, s.r)
    assert np.linalg.norm(controller.feedback - expected) < 0.05 * np.linalg.norm(expected)


@pytest.mark.parametrize(("stated", "true"), [(0, 1), (0, 3), (1, 0), (3, 1), (1, 2)])
@pytest.mark.parametrize("name", ["default", "laplacian", "springs"])
def test_a_wrong_delay_that_no_history_takes_in_is_named_and_moves_no_gain(name, stated, true):
    history = 0 if stated < true else "auto"
    controller, plant = loop(name, pfdeepo__delay=stated, plant__delay=true, history=history)
    assert not simulate(controller, plant, 1000, sigma_min=False).destabilised
    assert (controller.status.best_delay, controller.status.reason.name) == (true, "DELAY")
    np.testing.assert_array_equal(controller.gain, controller.settings.initial_gain)
    assert controller.memory().data.count == 0


@pytest.mark.parametrize("true", [0, 1])
@pytest.mark.parametrize("name", PLANTS)
def test_the_delay_is_found_though_three_states_in_ten_are_lost(name, true):
    controller, plant = loop(name, plant__delay=true)
    arrives, u = np.random.default_rng(0).random(701) > 0.3, controller.settings.feedforward
    for k in range(700):
        x = plant.measurement
        u = controller.act(x) if arrives[k] else u
        x_next = plant.step(u)
        if arrives[k] and arrives[k + 1]:
            controller.learn(x, u, x_next)
    assert controller.status.best_delay == true


@pytest.mark.parametrize("name", PLANTS)
def test_sensor_noise_is_not_taken_for_a_delay(name):
    controller, plant = loop(name, measurement_std=0.02 if name in PLANTS[:2] else 0.002)
    for _ in range(20):
        simulate(controller, plant, 50, sigma_min=False)
        assert controller.status.best_delay == 0


def loaded(**changes):
    controller, plant = loop(load=0.5 * B.sum(axis=1), **changes)
    settle(controller, plant, 300)
    return controller


def test_a_corrected_feedforward_is_not_added_to_the_trim():
    controller, (restarted, _) = loaded(), loop(feedforward=-0.5)
    restarted.restore(controller.memory())
    controller.update(feedforward=-0.5)
    for one in (controller, restarted):
        np.testing.assert_allclose(one.act(np.zeros(4)), -0.5, atol=0.02)


def test_a_breach_of_the_bounds_keeps_the_trim_and_outlasts_a_restart():
    controller, (restarted, _) = loaded(x_max=50), loop()
    controller.act([99, 0, 0, 0])
    restarted.restore(controller.memory())
    for one in (controller, restarted):
        np.testing.assert_allclose(one.act(np.ones(4)), -0.5, atol=0.02)
        assert one.status.reason.name == "OUT_OF_BOUNDS"


def test_a_delay_that_comes_to_light_late_brings_back_the_initial_gain():
    controller, plant = loop(plant__delay=1, excitation_std=0, algorithm="deepo", history=0)
    controller.add_data(*samples(100, noise=0.3))
    assert controller.solve()
    simulate(controller, plant, 300)
    assert controller.status.best_delay == 1
    assert not controller.gain.any()
