"""The gates, the phases and the public interface."""

import doctest
import pickle
import subprocess
import sys

import numpy as np
import pytest
from helpers import A, B, final_gap, gap, loop, optimum, samples, trajectory

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core import controller as controller_module
from pfdeepo_ros.core.settings import definition as settings_module
from pfdeepo_ros.core.status import Reason
from pfdeepo_ros.sim import simulate

FAR = np.array([1.0, -1.0, 0.5, 0.2])


def trained(**settings):
    controller = Controller(Settings(4, 2, seed=0, **settings))
    controller.add_data(*samples(100))
    assert controller.solve()
    return controller


def step(controller, x):
    u = controller.act(x)
    controller.learn(x, u, A @ x + B @ u)
    return u


def test_at_rest_the_command_is_exactly_kx_and_nothing_is_learned():
    controller = trained()
    before = pickle.dumps(controller.memory())
    for x in 0.02 * np.random.default_rng(0).uniform(-1, 1, (50, 4)):
        np.testing.assert_array_equal(step(controller, x), controller.gain @ x)
        assert controller.mode == "hold"
    assert pickle.dumps(controller.memory()) == before


def test_the_gain_adapts_until_its_steps_fall_to_delta_and_is_then_dithered():
    controller = Controller(Settings(4, 2, delta=0.01, safeguard=False, seed=0))
    controller.add_data(*samples(100))
    change, modes = np.inf, set()
    for x in samples(40, seed=1)[0]:
        K = controller.gain
        u = step(controller, x)
        assert controller.mode == ("adapt" if change > 0.01 else "dither")
        assert np.array_equal(u, K @ x) == (controller.mode == "adapt")
        change = np.linalg.norm(controller.gain - K, 2)
        modes.add(controller.mode)
    assert modes == {"adapt", "dither"}


def test_the_dither_is_one_factor_symmetric_about_one():
    controller = trained(v_min=0.9, v_max=1.5)
    step(controller, 0 * FAR)
    v = np.array([controller.act(FAR) / (controller.gain @ FAR) for _ in range(2000)])
    np.testing.assert_allclose(v[:, 0], v[:, 1])
    assert (v.min(), v.mean(), v.max()) == pytest.approx((0.9, 1, 1.1), abs=0.005)
    controller.update(beta=0.01)
    np.testing.assert_array_equal(controller.act(FAR), controller.gain @ FAR)


def test_the_gates_see_scaled_states():
    controller = trained(state_scale=[100, 1, 1, 1])
    controller.act([5, 0, 0, 0])
    assert controller.mode == "hold"
    controller.act([0, 0.2, 0, 0])
    assert controller.mode != "hold"


def test_excite_gathers_for_its_least_length_and_ends_near_the_optimum():
    controller, plant = loop(kick_probability=0)
    trace = simulate(controller, plant, 200).trace
    assert list(np.flatnonzero(trace.modes.values == "excite")) == list(range(60))
    assert trace.commands.values[:60].std() == pytest.approx(0.1, rel=0.2)
    assert trace.gains.times[1] == 0.6
    assert final_gap(controller, plant) < 0.01


def test_excite_is_bounded_even_if_nothing_is_ever_learned():
    controller = Controller(Settings(4, 2, excitation_std=1))
    assert sum(controller.act(np.zeros(4)).any() for _ in range(1000)) == 600


def test_more_excitation_starts_the_phase_again_only_where_it_is_lacking():
    controller, plant = loop(forgetting=0.97, gamma=0, v_min=1)
    simulate(controller, plant, 100)
    controller.update(excitation_std=0.2)
    controller.act(FAR)
    assert controller.mode != "excite"
    simulate(controller, plant, 1500)
    assert "too little excitation" in controller.status.reason
    controller.update(excitation_std=0.3)
    controller.act(FAR)
    assert controller.mode == "excite"


def test_the_plant_is_never_shaken_unasked():
    controller, plant = loop(excitation_std=0)
    assert not simulate(controller, plant, 500).trace.commands.values.any()
    assert "too little excitation" in controller.status.reason


def test_a_good_log_spares_the_plant_the_excitation():
    controller = Controller(Settings(4, 2, excitation_std=1))
    controller.add_data(*samples(100))
    assert not controller.act(np.zeros(4)).any()


def test_deepo_always_probes_and_learns():
    controller, plant = loop(algorithm="deepo", kick_probability=0)
    trace = simulate(controller, plant, 1000).trace
    assert set(trace.modes.values[60:]) == {"probe"}
    assert final_gap(controller, plant) < 1e-3


def test_lemma_3_fixed_feedback_gives_a_singular_phi():
    X, U = trajectory(200, K=optimum(), shake=0, noise=1)
    controller = Controller(Settings(4, 2))
    controller.add_data(X[:-1], U[:-1], X[1:])
    assert controller.sigma_min < 1e-25
    assert not controller.solve()
    assert controller.status.reason is Reason.SINGULAR


def test_lemma_4_and_theorem_1_sigma_min_decays_without_probing_but_not_under_pfdeepo():
    def sigma_min(**changes):
        return simulate(*loop("paper", **changes), 2000).trace.sigma_min.values

    unprobed, gated = sigma_min(algorithm="deepo", probe_std=0), sigma_min()
    assert unprobed[-1] == pytest.approx(unprobed[200] / 10, rel=0.15)
    assert gated[-1] == gated[50] > 0


def test_theorem_1_the_dither_alone_keeps_phi_of_full_rank():
    def decay(width):
        controller = trained(v_min=1 - width, v_max=1 + width)
        before = controller.sigma_min
        for x in 10 * samples(5000, seed=1)[0]:
            step(controller, x)
        return controller.sigma_min / before

    assert decay(0) < 0.03
    assert decay(0.2) > 0.05


def test_the_papers_settings_rest_quietly_but_do_not_learn():
    controller, plant = loop("paper")
    trace = simulate(controller, plant, 108).trace
    assert np.abs(trace.states.values[23]).max() > 1
    assert trace.states.values[50:].std() < 0.015
    assert final_gap(controller, plant) == pytest.approx(0.2063, abs=1e-3)


def test_commands_keep_to_limits_that_change_live():
    controller = trained(u_min=[-0.01, -np.inf], u_max=0.02)
    np.testing.assert_array_equal(controller.act(100 * FAR)[0], 0.02)
    controller.update(u_max=0.005)
    assert controller.act(100 * FAR).max() == 0.005
    assert controller.act(-100 * FAR)[0] == -0.01


def test_new_weights_lead_to_their_own_optimum():
    controller, plant = loop()
    simulate(controller, plant, 300)
    controller.update(r=30)
    assert final_gap(controller, plant) > 0.1
    simulate(controller, plant, 1000)
    assert final_gap(controller, plant) < 1e-3


def test_freeze_resume_and_reset():
    controller, plant = loop(learning=False)
    assert not simulate(controller, plant, 200).trace.commands.values.any()
    controller.resume()
    simulate(controller, plant, 200)
    assert gap(controller.gain) < 0.01
    controller.reset()
    assert (controller.status.samples, controller.mode, controller.gain.any()) == (
        0,
        "excite",
        False,
    )


def test_leaving_the_bounds_stops_excite_and_restores_the_initial_gain_until_resumed():
    controller = trained(x_max=2, excitation_std=1)
    assert not controller.act([0, 3, 0, 0]).any()
    for x in samples(50)[0] / 5:
        assert not step(controller, x).any()
    assert controller.status.reason is Reason.OUT_OF_BOUNDS
    controller.resume()
    for x in samples(50)[0] / 5:
        step(controller, x)
    assert gap(controller.gain) < 0.01

    shaking = Controller(Settings(4, 2, x_min=-1, excitation_std=1))
    assert shaking.act(0 * FAR).any()
    assert not shaking.act(5 * FAR).any()
    assert not shaking.act(0 * FAR).any()


@pytest.mark.parametrize(
    "call",
    [
        lambda c: c.act([1, 2, 3]),
        lambda c: c.act([np.nan, 0, 0, 0]),
        lambda c: c.act(np.eye(2)),
        lambda c: c.act(["1", "2", "3", "4"]),
        lambda c: c.act(None),
        lambda c: c.learn(FAR, [1], FAR),
        lambda c: c.learn(FAR, [1, 1], [np.inf, 0, 0, 0]),
        lambda c: c.add_data(np.ones((5, 4)), np.ones((4, 2)), np.ones((5, 4))),
        lambda c: c.add_data(np.ones((4, 5)), np.ones((2, 5)), np.ones((4, 5))),
        lambda c: c.add_data(np.ones((5, 4)), np.ones((5, 2)), np.full((5, 4), np.nan)),
        lambda c: c.update(gamma=1, delta=-1),
        lambda c: c.update(n_states=3),
        lambda c: c.update(gama=1),
    ],
)
def test_a_bad_argument_changes_nothing(call):
    controller = trained()
    before = pickle.dumps(controller)
    with pytest.raises(ValueError, match=r"must|cannot|finite|did you mean 'gamma'"):
        call(controller)
    assert pickle.dumps(controller) == before


def test_the_gain_handed_out_is_a_copy():
    controller = trained()
    controller.gain[:] = 9
    assert gap(controller.gain) < 1e-3


def test_memory_does_not_grow_with_the_data():
    controller, plant = loop(gamma=0)
    sizes = []
    for _ in range(2):
        simulate(controller, plant, 1500, sigma_min=False)
        sizes.append(len(pickle.dumps(controller)))
    assert sizes[1] < min(sizes[0] + 5000, 30_000)  # the samples alone take 130 kB


def test_the_library_needs_neither_ros_nor_an_extra():
    code = (
        "import sys, pfdeepo_ros.sim, pfdeepo_ros.data; from pfdeepo_ros import *;"
        "print([m for m in ('rclpy', 'matplotlib', 'rosbags') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


@pytest.mark.parametrize("module", [controller_module, settings_module])
def test_docstring_examples(module):
    failed, tried = doctest.testmod(module)
    assert tried > failed == 0
