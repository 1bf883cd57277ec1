import numpy as np
import pytest
from helpers import final_gap, loop
from scipy.integrate import solve_ivp
from scipy.signal import StateSpace

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.sim import Plant, PlantSettings, simulate

SPRING = np.array([[0, 1], [-4, -0.2]]), np.array([[0], [1]])


def test_a_continuous_plant_is_held_exactly():
    plant = Plant(PlantSettings(2, 1, *SPRING, continuous=True, rate=2, initial_state=[1, 0]))
    exact = solve_ivp(lambda t, x: SPRING[0] @ x + [0, 3], (0, 0.5), [1, 0], rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(plant.step([3]), exact.y[:, -1], atol=1e-8)


def test_noise_and_kicks_follow_the_seed_and_not_the_commands():
    def disturbances(seed, u):
        plant = Plant(PlantSettings(1, 1, 0, 1, noise_std=0.01, kick_probability=0.1, seed=seed))
        return np.array([plant.step([u])[0] - u for _ in range(2000)])

    w = disturbances(1, 0)
    np.testing.assert_allclose(disturbances(1, 5), w, atol=1e-12)
    assert not np.allclose(disturbances(2, 0), w)
    assert np.abs(w[:20]).max() < 0.05
    assert np.mean(np.abs(w) > 0.05) == pytest.approx(0.095, abs=0.02)


def test_measurement_noise_leaves_the_state_alone():
    plant = Plant(PlantSettings(1, 1, 1, 1, measurement_std=0.5, seed=0))
    assert np.std([plant.step([0]) for _ in range(2000)]) == pytest.approx(0.5, rel=0.1)
    assert not plant.state.any()


def test_set_kicks_a_delay_and_a_change():
    plant = Plant(PlantSettings(1, 1, 0, 1, kick_steps=[6], delay=1, change_step=3, changed_b=10))
    states = [plant.step([u])[0] for u in (1, 2, 3, 0, 0, 0)]
    assert states[:5] == [0, 1, 2, 30, 0]
    assert states[5] != 0


def test_a_diverging_run_ends_as_a_result():
    outcome = simulate(*loop(a=3, learning=False), 2000)
    assert (outcome.destabilised, outcome.cost, outcome.final_gap) == (True, np.inf, np.inf)


def test_a_state_space_serves_as_a_plant():
    system = StateSpace(*SPRING, np.eye(2), np.zeros((2, 1)))
    with pytest.raises(ValueError, match="needs rate"):
        Plant.from_state_space(system)
    plant = Plant.from_state_space(system.to_discrete(0.1), noise_std=1e-3, seed=0)
    np.testing.assert_allclose(plant.model[0], Plant.from_state_space(system, rate=10).model[0])
    controller = Controller(Settings(2, 1, excitation_std=1, seed=0))
    simulate(controller, plant, 300)
    assert final_gap(controller, plant) < 0.01
