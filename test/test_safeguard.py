"""A seeded share of the benchmarks, the certificate, and the hard cases."""

from itertools import pairwise

import numpy as np
import pytest
from helpers import PLANTS, A, B, final_gap, gap, loop, optimum, radius, samples, trajectory

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core.design import certificate
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.status import Reason
from pfdeepo_ros.sim import Plant, PlantSettings, simulate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def run(controller, plant, steps=3000):
    """Simulate, and check every gain on the plant that the run ends with, independently."""
    outcome = simulate(controller, plant, steps, sigma_min=False)
    a, b = plant.model
    assert max(radius(a + b @ K) for K in outcome.trace.gains.values) < 1
    assert not outcome.destabilised
    return outcome.trace


def custom(a, b, plant=None, **settings):
    (n, m), plant = np.shape(b), {"noise_std": 0.01, "kick_probability": 0.04, **(plant or {})}
    controller = Controller(Settings(n, m, **{"excitation_std": 0.1, "seed": 0, **settings}))
    return controller, Plant(PlantSettings(n, m, a, b, seed=0, **plant))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", PLANTS)
def test_the_default_learns_every_plant_and_notices_no_change(name, seed):
    controller, plant = loop(name, seed)
    run(controller, plant)
    assert final_gap(controller, plant) < 0.01
    assert controller.status.changes == 0
    assert not controller.status.trim_command.any()


@pytest.mark.parametrize(("excitation", "noise"), [(0.03, 0), (1, 2), (0.03, 2)])
@pytest.mark.parametrize("name", PLANTS)
def test_poor_data_never_destabilise(name, excitation, noise):
    controller, plant = loop(name)
    for seed in range(2):
        changes = {
            "excitation_std": excitation * controller.settings.excitation_std,
            "measurement_std": noise * plant.settings.noise_std,
        }
        run(*loop(name, seed, **changes), 1500)


@pytest.mark.parametrize("seed", range(4))
def test_sensor_noise_ten_times_the_process_noise_does_not_drop_the_pole(seed):
    controller, plant = loop("cartpole", seed, measurement_std=0.01)
    run(controller, plant, 2000)
    assert controller.status.model.echo > 0.15
    assert controller.status.unreached is None


def test_without_the_safeguard_the_cartpole_is_destabilised():
    runs = [simulate(*loop("cartpole", seed, safeguard=False), 300) for seed in range(10)]
    assert any(outcome.destabilised for outcome in runs)


@pytest.mark.parametrize("seed", range(6))
def test_random_plants(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 13), rng.integers(1, 4)
    a, b = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    a *= (0.8, 1.1)[seed % 2] / radius(a)
    controller, plant = custom(a, b, initial_gain=optimum(a, b, np.eye(n), 1000 * np.eye(m)))
    run(controller, plant, 2000)
    assert final_gap(controller, plant) < 0.01


@pytest.mark.parametrize("name", ["default", "cartpole"])
def test_a_change_is_noticed_and_learned(name):
    controller, plant = loop(name, change_step=3000)
    run(controller, plant, 6000)
    assert controller.status.changes == 1
    assert final_gap(controller, plant) < 0.01


def test_a_change_that_breaks_the_gain_is_recovered_from():
    changed = {"change_step": 500, "changed_b": -1}
    controller, plant = custom([[1.05]], [[1]], changed, initial_gain=-0.3)
    simulate(controller, plant, 1500)
    assert final_gap(controller, plant) < 0.01


def test_after_a_change_the_dither_alone_relearns():
    controller, plant = loop(excitation_std=0, change_step=500)
    controller.add_data(*samples(100))
    run(controller, plant)
    assert controller.status.changes == 1
    assert final_gap(controller, plant) < 0.01


@pytest.mark.parametrize("wanted", [0.3, 0.95, 1.05, 5])
@pytest.mark.parametrize("seed", range(3))
def test_the_certificate_is_the_h_infinity_norm_on_a_dense_grid(seed, wanted):
    X, U, X1 = samples(60, seed=seed)
    D = np.hstack((U, X)) - np.hstack((U, X)).mean(axis=0)
    BA = np.linalg.lstsq(D, X1, rcond=None)[0].T
    E = X1 - X1.mean(axis=0) - D @ BA.T
    KI = np.vstack((K := 2.5 * optimum(), np.eye(4)))
    left = np.linalg.cholesky(np.linalg.inv(D.T @ D)).T @ KI
    right = np.linalg.cholesky(E.T @ E / 53)
    z = np.exp(1j * np.linspace(0, np.pi, 2000))[:, None, None]
    peak = np.linalg.norm(left @ np.linalg.inv(z * np.eye(4) - BA @ KI) @ right, 2, (1, 2)).max()
    c = 5 / (1 - (4 / 53) ** 0.5)

    controller = Controller(Settings(4, 2))
    controller.add_data(
        X, U, np.hstack((U, X)) @ BA.T + E / (c * peak * wanted)
    )  # residuals scaled to suit
    model = controller.status.model
    assert certificate.margin(model, Loop.close(model, Law.static(K))) == pytest.approx(
        wanted, rel=0.01
    )
    assert certificate.validates(model, Loop.close(model, Law.static(K))) == (wanted > 1)


@pytest.mark.parametrize("size", [0.5, 1e6, 1e90, 1e300])
@pytest.mark.parametrize("online", [False, True])
def test_kicks_and_glitches_stay_out_of_the_data_even_at_the_start(size, online):
    X, U, X1 = samples(200)
    X1[[3, 10, 11, 150]] += size * np.random.default_rng(1).choice([-1, 1], (4, 4))
    X[[20, 100], 0] += size * 10
    controller = Controller(Settings(4, 2))
    if online:
        for sample in zip(X, U, X1, strict=True):
            controller.learn(*sample)
    else:
        controller.add_data(X, U, X1)
    assert controller.status.rejected == 6
    np.testing.assert_allclose(controller.status.model.A, A, atol=0.004)


def test_rejection_is_told_in_words():
    controller, plant = loop()
    simulate(controller, plant, 100)
    x = np.ones(4)
    controller.learn(x, controller.act(x), 9 * x)
    assert "samples rejected" in controller.status.reason


def test_forgetting_follows_a_slow_drift():
    def follow(forgetting):
        controller, rng = (
            Controller(Settings(4, 2, forgetting=forgetting)),
            np.random.default_rng(1),
        )
        for k, (x, u, _) in enumerate(zip(*samples(3000), strict=True)):
            b = B * (1 - k / 5000)
            controller.learn(x, u, A @ x + b @ u + 0.3 * rng.normal(size=4))
        return gap(controller.gain, A, b)

    assert follow(0.995) < follow(1) / 5


def test_a_long_rest_erases_nothing_despite_forgetting():
    controller, plant = loop(forgetting=0.98, kick_probability=0)
    simulate(controller, plant, 200)
    before = controller.sigma_min, controller.status.margin, controller.gain.tolist()
    simulate(controller, plant, 20_000, sigma_min=False)
    assert (controller.sigma_min, controller.status.margin, controller.gain.tolist()) == before


def test_forgetting_with_no_excitation_does_not_blow_up():
    controller, plant = loop(forgetting=0.97, gamma=0, v_min=1)
    run(controller, plant)
    assert final_gap(controller, plant) < 0.05


@pytest.mark.parametrize("name", ["default", "cartpole"])
def test_units_do_not_matter(name):
    controller, plant = loop(name)
    s, p, T = controller.settings, plant.settings, np.array([1e-3, 1e3, 1, 1e3])
    scaled = loop(
        name,
        a=T[:, None] * p.a / T,
        b=T[:, None] * p.b,
        noise_std=T * p.noise_std,
        kick=T * p.kick,
        q=T**-2,
        state_scale=T,
        initial_gain=s.initial_gain / T,
    )
    simulate(controller, plant, 1500)
    simulate(*scaled, 1500)
    np.testing.assert_allclose(scaled[0].gain * T, controller.gain, rtol=1e-5)


@pytest.mark.parametrize(
    ("a", "b", "plant", "settings"),
    [
        pytest.param(A, B, {"noise_std": 0}, {}, id="no noise"),
        pytest.param(A, B, {"noise_std": [0, 0.01, 0, 0]}, {}, id="noise on one state"),
        pytest.param([[0.9]], [[1]], {}, {}, id="one state"),
        pytest.param([[0.9, 0.1], [0, 0.8]], [[1, 0, 1], [0, 1, 1]], {}, {}, id="more inputs"),
        pytest.param(A, B, {}, {"u_min": -0.05, "u_max": 0.08}, id="saturation"),
        pytest.param([[0.9, 0.3], [0, 0.7]], [[1], [0]], {}, {}, id="uncontrollable, stable"),
        pytest.param(
            A,
            B,
            {"noise_std": 1e58, "kick": 1e60},
            {"excitation_std": 1e59, "gamma": 1e59},
            id="huge",
        ),
        pytest.param(
            A,
            B,
            {"noise_std": 1e-32, "kick": 1e-30},
            {"excitation_std": 1e-31, "gamma": 1e-31},
            id="tiny",
        ),
    ],
)
def test_hard_cases_that_end_in_a_working_controller(a, b, plant, settings):
    controller, plant = custom(a, b, plant, **settings)
    run(controller, plant, 1000)
    assert final_gap(controller, plant) < 0.01
    assert controller.status.changes == 0


@pytest.mark.parametrize("level", [0, 0.5])
@pytest.mark.parametrize("safeguard", [True, False])
def test_a_constant_state_is_told_in_words(level, safeguard):
    controller, x = Controller(Settings(2, 1, excitation_std=1, safeguard=safeguard)), np.ones(2)
    for _ in range(400):
        controller.learn(level * x, controller.act(level * x), level * x)
    assert not controller.gain.any()
    assert "too little excitation" in controller.status.reason


@pytest.mark.parametrize("safeguard", [True, False])
def test_an_unstable_uncontrollable_mode_is_told_in_words(safeguard):
    a, b = np.diag([1.2, 0.5]), np.array([[0.0], [1.0]])
    controller = Controller(Settings(2, 1, safeguard=safeguard))
    for sample in zip(*samples(200, a, b), strict=True):
        controller.learn(*sample)
    assert not controller.gain.any()
    assert controller.status.reason is Reason.UNSTABLE
    assert controller.status.margin == 0


@pytest.mark.parametrize("name", ["cartpole", "springs"])
def test_a_braked_robot_keeps_its_gain_for_the_release(name):
    controller, plant = loop(name, u_min=-20, u_max=20)
    simulate(controller, plant, 1000, sigma_min=False)
    stuck = np.random.default_rng(1).normal(0.1, 1e-4, (1000, len(plant.state)))
    for x, x_next in pairwise(stuck):
        controller.learn(x, controller.act(x), x_next)
    assert controller.status.reason is Reason.NO_RESPONSE
    assert final_gap(controller, plant) < 0.01
    run(controller, plant)
    assert final_gap(controller, plant) < 0.01


def test_huge_states_give_finite_commands_and_are_not_learned():
    controller = Controller(Settings(4, 2, initial_gain=100 * optimum(), safeguard=False))
    x = np.array([1.7e308, -1.7e308, 1.7e308, 0])
    u = controller.act(x)
    assert np.isfinite(u).all()
    controller.learn(x, u, x)
    assert (controller.status.samples, controller.status.rejected) == (0, 1)


def test_a_log_gives_an_unstable_plant_its_first_gain_only_if_it_is_good_enough():
    a, b = loop("cartpole")[1].model
    for count, enough in ((15, False), (2000, True)):
        controller = Controller(Settings(4, 1))
        controller.add_data(*samples(count, a, b, noise=0.002))
        assert controller.solve() == enough
        assert (radius(a + b @ controller.gain) < 1) == enough


def test_a_gently_nonlinear_plant_without_noise_is_not_taken_for_a_changing_one():
    controller, x = Controller(Settings(1, 1, excitation_std=0.01, gamma=0.02)), np.zeros(1)
    for k in range(2000):
        u = controller.act(x)
        x, before = 0.95 * x + 0.1 * u - 0.002 * x**3 + (k % 200 == 199), x
        controller.learn(before, u, x)
    assert controller.status.changes == 0


def test_a_log_that_mostly_rests_on_quantised_sensors_keeps_its_motion():
    X, U = trajectory(300, noise=0)
    X, U = (np.vstack((np.zeros((3000, M.shape[1])), M)) for M in (X.round(2), U))
    controller = Controller(Settings(4, 2))
    controller.add_data(X[:-1], U[:-1], X[1:])
    assert controller.solve()
    assert gap(controller.gain) < 1e-3


def test_a_hundred_states():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(100, 100)) / 12, rng.normal(size=(100, 10))
    controller = Controller(Settings(100, 10))
    controller.add_data(*samples(1500, a, b))
    for sample in zip(*samples(35, a, b, seed=1), strict=True):
        controller.learn(*sample)
    assert gap(controller.gain, a, b, np.eye(100), np.eye(10)) < 0.01


def test_steps_taken_in_strides_cover_the_same_ground():
    """A tiny η keeps the shadow near the gain, where it strides if the safeguard is on."""
    moved = []
    for safeguard in (True, False):
        start = 0.5 * optimum()
        s = Settings(4, 2, initial_gain=start, eta=1e-4, gamma=0, safeguard=safeguard, v_min=1)
        controller = Controller(s)
        controller.add_data(*samples(500, noise=1e-6))
        for sample in zip(*samples(101, noise=1e-6, seed=1), strict=True):
            controller.learn(*sample)
        moved.append(controller.gain - start)
    assert np.linalg.norm(moved[1]) > 1e-3
    np.testing.assert_allclose(*moved, atol=1e-3 * np.linalg.norm(moved[1]))
