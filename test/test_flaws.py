"""The plant's flaws, and the cost of a law with memory on them."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import A, B, Q, R, gap, loop, optimum
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from pfdeepo_ros.data import parameters
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant, PlantSettings, simulate
from pfdeepo_ros.sim.linear import predictor, static

# Two coupled joints: both angles, then both rates.
ARM_A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-9, 4, -0.5, 0], [4, -6, 0, -0.3]])
ARM_B = np.array([[0, 0], [0, 0], [10, -3], [-3, 20]])
ARM = PlantSettings(
    4, 2, ARM_A, ARM_B, continuous=True, rate=100, positions=[0, 1], velocities=[2, 3]
)
COMMANDS = np.repeat(np.random.default_rng(0).normal(size=(8, 2)), 4, axis=0)


def drive(settings):
    plant = Plant(settings)
    return np.array([plant.step(u) for u in COMMANDS])


def integrated(s):
    late = s.dead_time + s.delay / s.rate
    slew = np.where(s.slew_rate > 0, s.slew_rate, np.inf)

    def slope(t, z, u):
        x, force = z[:4], np.where(s.motor_lag > 0, z[4:], u)
        rubbing = s.friction * np.tanh(x[2:] / s.slip_speed)
        following = np.clip((u - force) / np.maximum(s.motor_lag, 1e-9), -slew, slew)
        return [*ARM_A @ x + ARM_B @ (force - rubbing), *following]

    z, states = np.zeros(6), []
    for k in range(len(COMMANDS)):
        edges = (k + np.array([0, late * s.rate % 1, 1])) / s.rate
        for span in (edges[:2], edges[1:]):
            sent = int(np.floor((span.mean() - late) * s.rate))
            u = COMMANDS[sent] * (sent >= 0)
            u = np.sign(u) * np.maximum(np.abs(u) - s.deadband, 0)
            z = solve_ivp(slope, span, z, args=(u,), rtol=1e-9, atol=1e-11).y[:, -1]
        states.append(z[:4])
    return np.array(states)


@pytest.mark.parametrize(
    ("flaws", "tolerance"),
    [
        ({"motor_lag": [0.02, 0]}, 1e-7),
        ({"dead_time": 0.0137, "delay": 1}, 1e-7),
        ({"dead_time": 0.003, "motor_lag": 0.015, "deadband": [0.3, 0.1]}, 1e-7),
        ({"friction": [0.2, 0.1], "slip_speed": 0.05, "dead_time": 0.004}, 1e-2),
        ({"slew_rate": [20, 0], "motor_lag": 0.01}, 1e-3),
    ],
)
def test_the_drive_follows_its_differential_equation(flaws, tolerance):
    s = replace(ARM, **flaws)
    exact = integrated(s)
    np.testing.assert_allclose(drive(s), exact, atol=tolerance)
    assert np.abs(drive(ARM) - exact).max() > 10 * tolerance


def test_stiff_friction_stops_the_motion_without_chatter():
    s = PlantSettings(1, 1, 0, 50, True, 10, 1, velocities=[0], friction=1, slip_speed=1e-6)
    plant = Plant(s)
    speeds = np.array([plant.step([0])[0] for _ in range(5)])
    assert speeds.min() >= -1e-12
    assert speeds[-1] < 1e-9


@pytest.mark.parametrize(("window", "seconds"), [(0, 0.02), (5, 0), (3, 0.01)])
def test_velocities_are_filtered_differences_of_encoder_counts(window, seconds):
    s = replace(
        ARM, encoder_step=[1e-3, 2e-3, 0, 0], velocity_window=window, velocity_filter=seconds
    )
    angles = np.round(drive(ARM)[:, :2] / [1e-3, 2e-3]) * [1e-3, 2e-3]
    span, keep = max(window, 1), np.exp(-0.01 / seconds) if seconds else 0
    mean = lfilter(np.ones(span) / span, 1, np.diff(angles, axis=0, prepend=0) * 100, axis=0)
    rates = lfilter([1 - keep], [1, -keep], mean, axis=0)
    np.testing.assert_allclose(drive(s), np.hstack((angles, rates)), atol=1e-12)


def test_hidden_states_move_but_are_not_published():
    positions = replace(ARM, n_states=2, n_hidden=2, measurement_std=0, velocity_filter=0.1)
    np.testing.assert_array_equal(drive(positions), drive(ARM)[:, :2])


def test_force_noise_enters_through_b_and_kicks_come_regularly():
    plant = Plant(PlantSettings(2, 1, 0, [3, 0], force_std=0.1, kick=[0, 1], kick_every=7, seed=0))
    x = np.array([plant.step([0]) for _ in range(1000)])
    assert x[:, 0].std() == pytest.approx(0.3, rel=0.1)
    assert (np.flatnonzero(x[:, 1]) + 1).tolist() == list(range(7, 1000, 7))


def simulated_cost(s, law, Q, R, steps=1500):
    """Kick each state of a plant at rest in turn, and add up what it costs."""
    total, (F, G, H, J) = 0.0, law
    for kick in np.diag(s.kick / s.kick.max())[s.kick > 0]:
        plant, w = Plant(replace(s, load=kick)), np.zeros(len(F))
        y = plant.step(np.zeros(s.n_inputs))
        plant.settings = plant.settings.changed(load=0)
        for _ in range(steps):
            x, u, w = plant.state[: s.n_states], H @ w + J @ y, F @ w + G @ y
            total += x @ Q @ x + u @ R @ u
            y = plant.step(u)
    return total


def test_the_cost_of_a_pid_is_what_the_flawed_plant_makes_it_pay():
    flaws = {"motor_lag": [0.02, 0], "dead_time": 0.014, "velocity_filter": 0.01}
    s = replace(ARM, **flaws, velocity_window=2, kick=[0.1, 0, 1, 0.5])
    # It integrates the rates as well, which leaves two modes that never decay.
    I = -np.array([[3, 0, 0.1, 0], [0, 3, 0, 0]])
    pid = np.eye(4), np.eye(4) / 100, I, -np.array([[2, 0, 0.6, 0], [0, 2, 0, 0.4]])
    cost = Plant(s).linearisation.cost(pid, Q, R, s.kick)
    assert cost == pytest.approx(simulated_cost(s, pid, Q, R), rel=1e-6)
    assert 0 < Plant(s).law_gap(pid, Q, R) < np.inf
    assert Plant(s).law_gap((*pid[:3], 20 * pid[3]), Q, R) == np.inf


def test_a_hidden_angle_may_drift_but_a_weighted_one_may_not():
    wheel = {"continuous": True, "positions": [1], "velocities": [0], "velocity_window": 5}
    s = PlantSettings(1, 1, [[-10, 0], [1, 0]], [10, 0], n_hidden=1, kick=[1, 0], **wheel)
    one, law = np.eye(1), static([[-0.5]])
    (a, _), (b, _) = Plant(s).model
    best = optimum(a[None, :1], b[None], one, one)
    least = (1 + best**2) / (1 - (a[0] + b * best) ** 2)
    expected = simulated_cost(s, law, one, one, 300) / least.item() - 1
    assert Plant(s).law_gap(law, one, one) == pytest.approx(expected, rel=1e-4)
    seen = Plant(replace(s, n_states=2, n_hidden=0, measurement_std=0))
    assert seen.gap([[-0.5, 0]], np.eye(2), one) == np.inf


def test_the_optimal_predictor_has_no_gap_under_its_delay():
    K, plant = optimum(), Plant(PlantSettings(4, 2, A, B, delay=2))
    law = predictor(K @ np.hstack((A @ A, A @ B, B)), 4)
    assert plant.law_gap(law, Q, R) == pytest.approx(0, abs=1e-9)
    assert plant.law_gap(static(K), Q, R) > 0.01
    assert plant.gap(K / 2, Q, R) == pytest.approx(gap(K / 2, A, B, Q, R))


def test_the_flawless_optimum_is_found_out_on_the_flawed_joint():
    controller, plant = loop("flawed_joint")
    K = optimum(*plant.model, controller.settings.q, controller.settings.r)
    assert simulate(*loop("flawed_joint", initial_gain=K, learning=False), 1).destabilised


@pytest.mark.parametrize("name", parameters.scenarios())
def test_every_shipped_scenario_holds_its_plant_with_the_first_gain(name):
    outcome = simulate(*loop(name, learning=False), 500, sigma_min=False)
    assert not outcome.destabilised
    assert 0 < outcome.final_gap < np.inf
    scenario = Scenario.load(name)
    assert PlantSettings.pick(
        scenario.for_ros("plant") | {"wait_for_command": False}
    ).as_dict() == (scenario.plant.as_dict())


def test_the_nodes_share_only_names_that_mean_the_same():
    shared = PlantSettings.fields().keys() & NodeSettings.fields().keys()
    assert shared == {"n_states", "n_inputs", "rate", "delay", "seed"}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"n_hidden": -1}, "^n_hidden must be at least 0"),
        ({"n_hidden": 1}, "^a must be 5×5"),
        ({"continuous": False, "motor_lag": 0.1}, "^motor_lag .* continuous"),
        ({"velocities": [2, 4]}, "^velocities must name different states from 0 to 3"),
        ({"velocities": None, "friction": 1}, "^friction needs velocities"),
        ({"positions": [0], "velocity_filter": 1}, "^velocity_filter needs positions"),
    ],
)
def test_a_flaw_that_cannot_be_simulated_is_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        replace(ARM, **changes)
