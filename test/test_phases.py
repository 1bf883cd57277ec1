"""The autos, the trial, the floor, the fence, and the causes that are named."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import final_gap, loop, radius, samples
from rigs import AUTOS, drive, flexible, gravity, quiet, rig, score, with_pid

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core.monitor.oscillation import Rails
from pfdeepo_ros.core.status import Reason
from pfdeepo_ros.sim import Plant, PlantSettings, simulate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def gap(controller, plant):
    s = controller.settings
    return plant.law_gap(controller.law.state_space(), s.q, s.r)


@pytest.mark.parametrize(
    ("given", "words"), [({"x_max": 1}, "needs u_min"), ({"u_min": 0, "u_max": 1}, "state limits")]
)
def test_auto_excitation_asks_for_what_it_lacks(given, words):
    with pytest.raises(ValueError, match=words):
        Settings(1, 1, excitation_std="auto", **given)


def test_the_autos_start_gently_and_end_at_rest_though_the_sensors_read_a_constant():
    controller, plant = rig(kick=0, force_std=0, **AUTOS)
    _, u, modes = drive(controller, plant, 10)
    start = np.argmax(modes == "excite")
    assert start > 50
    assert not u[:start].any()
    assert np.abs(u[start : start + 10]).max() < 0.25 < np.abs(u).max()
    assert set(modes[-200:]) == {"hold"}
    status = controller.status
    assert status.history
    assert status.error_norm < status.gamma < 10


def test_each_input_is_shaken_only_as_far_as_it_needs():
    bounds = {"u_min": -10, "u_max": 10, "x_min": -1000, "x_max": 1000}
    controller = Controller(Settings(2, 2, seed=0, **bounds, **AUTOS))
    plant = Plant(PlantSettings(2, 2, 0.8, [0.3, 3], noise_std=0.01, seed=0))
    drive(controller, plant, 8)
    weak, strong = controller.status.excitation_std
    assert weak > 5 * strong
    assert final_gap(controller, plant) < 0.01


def test_a_heater_at_a_fifth_of_a_hertz():
    model = {"continuous": True, "rate": 0.2, "motor_lag": 40, "encoder_step": 0.1, "seed": 0}
    plant = Plant(PlantSettings(1, 1, -1 / 150, 0.6 / 150, force_std=0.3, **model))
    bounds = {"u_min": 0, "u_max": 100, "x_min": -5, "x_max": 60, "rate": 0.2, "seed": 0}
    s = Settings(1, 1, r=0.01, setpoint=25, initial_p=2, initial_i=0.01, **bounds, **AUTOS)
    x, _, modes = drive(controller := Controller(s), plant, 5000)
    assert x.max() < 40
    assert abs(x[-100:].mean() - 25) < 0.5
    assert np.mean(modes[-100:] == "hold") > 0.8
    assert controller.law.learned


@pytest.mark.parametrize("settings", [{}, AUTOS], ids=["by hand", "auto"])
def test_commands_without_effect_neither_spend_the_excitation_nor_let_it_grow(settings):
    controller, plant = rig(kick=0, **settings)
    _, u, modes = drive(controller, plant, 30, lambda u, plant: 0 * u)
    assert controller.status.reason is Reason.NO_RESPONSE
    assert np.mean(modes[-1000:] == "excite") < 0.5
    assert u.std() < 0.5
    x = drive(controller, plant, 20)[0]
    assert np.abs(x[:, 0]).max() < 0.5
    assert controller.status.changes == 0
    assert score(controller) < score(rig()[0]) / 3


def test_false_alarms_cannot_make_the_shaking_endless():
    lengths = {"excitation_steps": 100, "excitation_limit": 150}
    controller = Controller(Settings(1, 1, "deepo", excitation_std=0.1, seed=0, **lengths))
    x = np.zeros(1)
    rng, modes = np.random.default_rng(1), []
    for k in range(6000):
        u = controller.act(x)
        before, x = x, (0.6, -0.6)[k // 500 % 2] * x + u + 1e-3 * rng.normal()
        controller.learn(before, u, x)
        modes.append(controller.mode)
    assert controller.status.changes >= 10
    assert modes.count("excite") == 4 * 150
    assert "excite" not in modes[-1000:]


def lied_to(lie, noise=0.003, **changes):
    """Return the flawed joint under a law that passed the check on a log of another plant."""
    controller, plant = rig(excitation_std=0, **changes)
    flawless = Plant(PlantSettings(2, 1, [0, 1, 0, -0.6], [0, lie], continuous=True, rate=100))
    controller.add_data(*samples(2000, *flawless.model, noise=noise))
    assert controller.solve()
    assert gap(controller, plant) == np.inf
    return controller, plant


@pytest.mark.parametrize(("lie", "r"), [(20, 0.001), (3, 0.01), (-20, 10)])
def test_the_trial_alone_saves_a_rig_from_a_law_that_passed_the_check(lie, r):
    controller, plant = lied_to(lie, r=r)
    bad = controller.feedback
    x = drive(controller, plant, 3)[0]
    assert controller.feedback is not bad
    assert "taken back" in controller.status.event
    x = np.vstack((x, drive(controller, plant, 30)[0]))
    assert np.abs(x / controller.settings.x_max).max() < 1
    assert score(controller) < 1.15 * score(rig(r=r)[0])


def test_a_run_for_the_fence_is_no_noise_however_much_of_it_the_model_expects():
    fence = {"x_min": [-1, -15], "x_max": [1, 15]}
    controller, plant = lied_to(-20, noise=0.05, r=1000, gamma=1e6, kick=0, **fence)
    plant.state = np.array([0.2, 0])
    x = drive(controller, plant, 2)[0]
    assert "ran for the fence" in controller.status.event
    assert np.abs(x[:, 0]).max() < 1


def test_a_stable_law_that_costs_more_is_taken_back():
    controller, plant = rig(excitation_std=0, initial_gain=[-5.8, -1.3], eta=1e-9, history=3)
    drive(lazy := rig(r=30, history=3)[0], rig(kick=0)[1], 6)
    controller.restore(lazy.memory())
    assert gap(rig(initial_gain=[-5.8, -1.3])[0], plant) < gap(controller, plant) < np.inf
    drive(controller, plant, 14)
    assert "cost more" in controller.status.event
    assert score(controller) < 1.15 * score(rig(initial_gain=[-5.8, -1.3])[0])


@pytest.mark.parametrize(("r", "stays"), [(30, False), (0.1, True)])
def test_where_no_new_law_passes_one_that_the_model_finds_worse_than_the_first_goes(r, stays):
    controller, plant = rig(r=r, kick=0, history=3)
    drive(controller, plant, 8)
    stiff, tapped = rig(initial_gain=[-5.8, -1.3], history=3)
    first = gap(stiff, tapped)
    stiff.restore(controller.memory())
    assert (gap(stiff, tapped) < first) == stays
    stiff.update(disk_margin=1.9)
    drive(stiff, plant, 0.05)
    assert stiff.law.learned == stays


@pytest.mark.parametrize("seed", [1, 16, 42])
def test_a_history_that_shows_late_brings_the_shaking_back_and_ends_the_false_trim(seed):
    """For its first 30 samples, the link passes for a load on a whole state."""
    controller, plant = flexible(seed, friction=0.02, slip_speed=0.05)
    drive(controller, plant, 0.2)
    assert controller.law.learned
    drive(controller, plant, 1.5)
    assert not controller.status.trim_command.any()
    assert np.mean(drive(controller, plant, 2)[2] == "excite") > 0.5


def test_a_static_gain_serves_where_every_optimal_law_is_too_fragile():
    controller, plant = flexible(dead_time=0.0025, kick=[0, 0, 0, 1.5], kick_every=400)
    first = gap(controller, plant)
    drive(controller, plant, 13)
    assert controller.status.model.order > controller.law.stages == 0
    assert gap(controller, plant) < first / 10


def test_it_tries_again_more_gently_and_only_a_few_times():
    controller, plant = lied_to(-20, r=10)
    controller.update(gamma=1e9)  # no new sample corrects the lie
    sizes = []
    for _ in range(400):
        drive(controller, plant, 0.25)
        if controller.phase == "trial":
            sizes.append(np.linalg.norm(controller.gain))
    assert sizes == sorted(sizes, reverse=True)
    assert 1 <= controller.status.fallbacks <= 4
    assert not controller.law.learned


def test_hard_taps_do_not_condemn_a_good_law():
    controller, plant = rig()
    drive(controller, plant, 4.5)
    assert controller.phase == "trial"
    for size in [9, -9, 0, 9, 9, -5, 0, 0, 9]:
        plant.state = plant.state + np.eye(len(plant.state))[1] * size
        drive(controller, quiet(plant), 0.6)
    assert (controller.status.fallbacks, controller.status.changes) == (0, 0)


def test_three_kicks_in_quick_succession_are_no_oscillation():
    controller, plant = loop("springs", 39)
    assert simulate(controller, plant, 1500, sigma_min=False).final_gap < 0.01
    assert controller.status.fallbacks == 0


def test_a_law_is_acquitted_if_the_shaking_comes_from_outside():
    controller, plant = rig(kick=0)
    drive(controller, plant, 7)
    drive(controller, plant, 25, lambda u, plant: u + 1.5 * np.sin(plant.steps / 8))
    assert controller.law.learned
    assert controller.status.fallbacks <= 1


def test_a_tiny_r_gives_the_boldest_law_above_the_floor_and_the_margins_are_true():
    margins = {}
    for floor in ("auto", 0.8):
        controller, plant = rig(r=1e-6, disk_margin=floor, friction=0)
        drive(controller, plant, 5)
        margins[floor] = found = controller.status.margins
        A, B, C, D = controller.law.state_space()
        for share, stable in ((0.75, True), (1.25, False)):
            law = A, B, share * found.gain * C, share * found.gain * D
            assert (plant.law_gap(law, np.eye(2), np.eye(1)) < np.inf) == stable
    assert 0.27 < margins["auto"].disk < 0.7
    assert 0.75 < margins[0.8].disk < 1.1


def test_the_margins_agree_with_python_control():
    control = pytest.importorskip("control")
    controller, plant = loop("cartpole", delay=1)
    simulate(controller, plant, 1500, sigma_min=False)
    model, found = controller.status.model, controller.status.margins
    G = control.ss(model.A, model.B, np.eye(4), 0, 1) * control.tf(1, [1, 0], 1)
    L = -control.ss(*controller.law.state_space(), 1) * G
    w = np.geomspace(1e-3, np.pi, 5000)
    gains, phases, _, _, at, _ = control.stability_margins(control.frd(L, w), returnall=True)
    assert found.gain == pytest.approx(gains[gains > 1].min(), rel=0.01)
    assert found.lower_gain == pytest.approx(gains[gains < 1].max(), rel=0.01)
    assert found.phase == pytest.approx(np.abs(phases).min(), rel=0.01)
    assert found.delay == pytest.approx((np.radians(phases % 360) / at).min(), rel=0.01)
    assert found.disk == pytest.approx(
        1 / np.abs(1 / (1 + L(np.exp(1j * w))) - 0.5).max(), rel=0.01
    )


@pytest.mark.parametrize("name", ["flawed_joint", "flawed_cartpole"])
def test_a_payload_that_falls_off_is_met_inside_the_fence_and_learned_anew(name):
    controller, plant = rig(name, **AUTOS)
    drive(controller, plant, 17)
    x = drive(controller, plant, 20, lambda u, plant: 3.5 * u)[0]
    assert np.abs(x / controller.settings.x_max).max() < 1
    status = controller.status
    assert "times as hard" in status.event
    assert (status.changes, status.margin > 1, status.reason.needs_attention) == (1, True, False)


def test_a_proven_law_that_oscillates_on_a_plant_that_no_longer_fits_is_learned_anew():
    controller, plant = rig(seed=2, kick=0)
    drive(controller, plant, 8)
    plant.state, late = np.array([0.005, 0]), later(2)
    drive(controller, plant, 14, lambda u, plant: 1.5 * late(u, plant))
    assert "oscillated" in controller.status.event
    assert (controller.status.changes, controller.law.learned) == (1, True)
    assert controller.memory().caution == 1


def test_the_same_on_a_whole_state():
    controller, plant = loop("laplacian", change_step=600, changed_b=3.5, x_min=-30, x_max=30)
    simulate(controller, plant, 599, sigma_min=False)
    assert radius(plant.model[0] + 3.5 * controller.gain) > 1
    assert np.abs(simulate(controller, plant, 900).trace.states.values).max() < 30
    assert final_gap(controller, plant) < 0.01


def test_the_first_samples_after_a_change_may_move_the_gain_but_not_the_trim():
    controller = Controller(Settings(1, 1, excitation_std=1, excitation_steps=60, gamma=0, seed=0))
    rng, x, seen = np.random.default_rng(1), np.zeros(1), set()
    for k in range(400):
        u = controller.act(x)
        before, x = x, (0.6 * x if k < 200 else 2 - 0.6 * x) + u + 1e-3 * rng.normal()
        controller.learn(before, u, x)
        if (status := controller.status).changes:
            seen.add((status.samples >= 60, status.gain[0, 0] > 0, abs(status.trim_command[0]) > 1))
    assert {(False, True, False), (True, True, True)} <= seen
    assert not any(trimmed and not gathered for gathered, _, trimmed in seen)


def test_a_runaway_gets_the_safe_command_until_learning_is_resumed():
    controller, plant = rig(initial_gain=[2, -0.25], learning=False, safe_command=0.125)
    x, u, modes = drive(controller, plant, 4)
    stop = np.argmax(modes == "safe")
    assert 1.5 < abs(x[stop, 0]) < 6
    assert set(u[stop:, 0]) == {0.125}
    assert (controller.phase, controller.status.reason) == ("stop", Reason.RUNAWAY)
    controller.resume()
    controller.act([0.0, 0.0])
    assert controller.mode != "safe"


@pytest.mark.parametrize("start", [[4, 0], [1.4, 14], [0, 30]])
def test_a_robot_on_its_way_back_is_left_alone(start):
    controller, plant = rig(initial_state=start)
    x, _, modes = drive(controller, plant, 6)
    assert set(modes[50:]) == {"hold"}
    assert (controller.status.reason, abs(x[-1, 0]) < 0.3) == (Reason.OUT_OF_BOUNDS, True)


def test_a_robot_that_stays_outside_is_stopped():
    controller = rig()[0]
    modes = [(controller.act([1.6, 0]), controller.mode)[1] for _ in range(500)]
    assert 200 < modes.index("safe") < 450


def test_steady_is_the_command_that_holds_the_robot():
    controller, plant = rig(kick=0, safe_command="steady", feedforward=1)
    assert controller.safe_command == 1
    drive(controller, plant, 8, gravity)
    assert controller.safe_command == pytest.approx(1.5, abs=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_a_long_move_under_gravity_is_no_change_of_plant(seed):
    controller, plant = rig(seed=seed, feedforward=1.5, **(AUTOS if seed % 2 else {}))
    drive(controller, plant, 9, gravity)
    controller.update(setpoint=[1.2, 0])
    modes = drive(controller, plant, 9, gravity)[2]
    assert (controller.status.changes, controller.status.fallbacks) == (0, 0)
    assert "excite" not in modes
    assert drive(controller, quiet(plant), 4, gravity)[0][-1, 0] == pytest.approx(1.2, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("lag", [0.5, 1.0])
def test_the_sideways_position_of_a_differential_drive_is_named(seed, lag):
    first = [[-1, 0, 0, 0, 0], [0, 0, -1, 0, 0]]
    controller = Controller(Settings(5, 2, initial_gain=first, excitation_std=0.2, seed=seed))
    rng, x = np.random.default_rng(seed), np.zeros(5)
    for _ in range(1500):
        u = controller.act(x)
        speeds = x[3:] + lag * (u - x[3:]) + 0.003 * rng.normal(size=2)
        moved = 0.02 * np.array([x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), x[4]])
        before, x = x, np.r_[x[:3] + moved, speeds]
        controller.learn(before, u, x)
    status = controller.status
    assert (status.reason, status.unreached, status.changes) == (Reason.UNREACHED, 1, 0)
    assert controller.mode != "excite"


@pytest.mark.parametrize("name", ["flawed_joint", "default"])
def test_a_live_weight_takes_effect_at_rest_through_the_trial(name):
    controller, plant = rig(kick=0) if name in "flawed_joint" else loop(kick_probability=0)
    drive(controller, plant, 9)
    s, before = controller.settings, controller.feedback
    controller.update(r=100 * s.r)
    assert set(drive(controller, plant, 0.03)[2]) == {"hold"}
    assert (controller.phase, controller.feedback is before) == ("trial", False)
    fresh = Controller(replace(s, r=100 * s.r))
    drive(fresh, plant, 6)
    assert gap(controller, plant) < gap(fresh, plant) + 0.05


def later(periods):
    """Return a push that makes the commands act some periods late."""
    queue = [np.zeros(1)] * periods
    return lambda u, plant: (queue.append(u), queue.pop(0))[1]


@pytest.mark.parametrize("meddling", ["setpoint", "feedforward"])
def test_an_unstable_law_is_caught_whatever_is_updated_meanwhile(meddling):
    controller, plant = rig()
    drive(controller, plant, 7)
    push, loud = later(4), 0
    for k in range(800):
        values = {"setpoint": [0.1 * np.sin(k / 30), 0.0], "feedforward": 1e-6 * k}
        if meddling == "setpoint" or not k % 4:
            controller.update(**{meddling: values[meddling]})
        loud += abs(drive(controller, plant, 0.01, push)[1][0, 0]) > 3
    assert controller.status.fallbacks
    assert loud < 150


def test_a_stop_outlasts_a_new_period_and_a_wound_up_integral_is_not_steady():
    controller, plant = rig(learning=False, safe_command="steady")
    controller = with_pid(controller, initial_p=-2, initial_i=-3)
    _, u, modes = drive(controller, plant, 4)
    assert (modes[-1], abs(u[-1, 0]) < 0.02) == ("safe", True)
    controller.start_over()
    assert drive(controller, plant, 0.01)[2] == ["safe"]


def test_a_frozen_law_waits_with_its_new_weights_and_a_breach_does_not_lose_it():
    controller, plant = rig(kick=0)
    drive(controller, plant, 7)
    controller.update(learning=False)
    frozen = controller.feedback
    controller.update(r=3)
    drive(controller, plant, 0.1)
    assert controller.feedback is frozen
    controller.act([2, 0])
    assert not controller.law.learned
    controller.activate()
    controller.resume()
    drive(controller, plant, 0.1)
    assert (controller.law.learned, controller.phase) == (True, "trial")


def test_a_reset_hands_a_pids_integral_on():
    controller = Controller(Settings(1, 1, initial_p=1, initial_i=5))
    assert [controller.act([0.5])[0] for _ in range(50)][-1] == pytest.approx(-3)
    controller.reset()
    assert controller.act([0.0]) == pytest.approx(-2.5)


@pytest.mark.parametrize("history", ["auto", 6])
def test_a_checkpoint_of_a_shorter_history_ends_in_a_watched_law_too(history):
    controller, plant = rig(history=4, **AUTOS)
    drive(controller, plant, 8)
    (other := rig(history=history, **AUTOS)[0]).restore(controller.memory())
    assert ("excite" in drive(other, plant, 8)[2]) == (history == 6)
    assert other.status.margin > 1
    drive(other, plant, 4, later(4))
    assert other.status.fallbacks


@pytest.mark.parametrize(("stays", "caught"), [([9, 20, 7, 30], True), ([30, 20, 9], False)])
def test_flips_from_limit_to_limit_need_not_be_regular(stays, caught):
    sides = [side for k, stay in enumerate(stays) for side in [(-1) ** k] * stay + [0] * 8]
    rails = Rails(6)
    assert any(rails.add(side) for side in [*sides, *[0] * 100, *sides[:30]]) == caught
