"""A setpoint that moves."""

import pickle

import numpy as np
import pytest
from rigs import drive, fixed, quiet, rig

from pfdeepo_ros import Controller, Settings

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def _learned():
    controller, plant = rig()
    drive(controller, plant, 9)
    drive(controller, quiet(plant), 1)
    return pickle.dumps((controller, plant))


@pytest.fixture
def learned(_learned):
    return lambda: pickle.loads(_learned)


def sine(hertz, seconds=6):
    w, t = 2 * np.pi * hertz, np.arange(100 * seconds) / 100
    return 0.3 * np.column_stack((np.sin(w * t), w * np.cos(w * t)))


def follow(controller, plant, references, every=1, load=0.0, given=None):
    """Return the RMS error of the true angle over the second half, and all commands."""
    errors, commands = [], []
    for k, r in enumerate(references):
        if not k % every:
            controller.update(setpoint=r if given is None else given[k])
        x, u, _ = drive(controller, plant, 0.01, lambda u, plant: u + load)
        errors.append(x[0, 0] - r[0])
        commands.append(u[0, 0])
    return np.sqrt(np.mean(np.square(errors[len(errors) // 2 :]))), np.array(commands)


@pytest.mark.parametrize(("hertz", "share"), [(0.1, 0.5), (0.5, 0.1), (2, 0.1)])
def test_a_sine_is_followed_far_better_than_by_the_first_gain(learned, hertz, share):
    controller, plant = learned()
    first = follow(fixed("flawed_joint", [-2, -0.25]), rig(kick=0)[1], sine(hertz))[0]
    assert follow(controller, plant, sine(hertz))[0] < share * first
    status = controller.status
    assert (status.tracking, status.changes, status.fallbacks) == (True, 0, 0)


def test_a_motion_that_begins_at_full_speed_is_caught_up_with_at_once(learned):
    assert follow(*learned(), sine(0.5)[:60])[0] < 0.015


def test_it_tracks_frozen_and_with_a_reference_that_comes_less_often(learned):
    controller, plant = learned()
    controller.update(learning=False)
    assert follow(controller, plant, sine(0.5))[0] < 0.006
    assert follow(controller, plant, sine(0.5), every=4)[0] < 0.02


def test_jitter_in_the_timing_of_a_reference_with_rates_does_little_harm(learned):
    exact, k = sine(0.5, 8), np.arange(800)
    late = exact[np.maximum(k - (np.random.default_rng(0).random(800) < 0.3), 0)]
    error, commands = follow(*learned(), exact, given=late)
    assert error < 0.012
    assert np.abs(commands[400:]).max() < 1.2


def test_a_load_is_cancelled_and_learning_goes_on_while_it_tracks(learned):
    controller, plant = learned()
    before = controller.status.samples
    assert follow(controller, plant, sine(0.5, 12), load=1.0)[0] < 0.008
    assert controller.status.samples > before + 100
    controller.update(setpoint=[0.1, 0])
    x = drive(controller, plant, 3, lambda u, plant: u + 1.0)[0]
    assert (controller.status.tracking, x[-1, 0]) == (False, pytest.approx(0.1, abs=0.008))


def test_a_step_is_met_by_the_feedback_alone(learned):
    controller, plant = learned()
    controller.update(learning=False, trim=False)
    controller.activate()
    A, B, C, D = controller.law.state_space()
    controller.update(setpoint=(r := np.array([0.05, 0])))
    w = np.tile([0, *plant.measurement - r], len(A) // 3)
    for _ in range(100):
        controller.update(setpoint=r)
        u = controller.act(x := plant.measurement)
        np.testing.assert_allclose(u, C @ w + D @ (x - r), atol=1e-9)
        w = A @ w + B @ (x - r)
        plant.step(u)


def test_neither_noise_nor_a_step_in_a_stream_gives_more_than_the_feedback_would(learned):
    def feedback_alone(references):
        controller, plant = learned()
        commands = []
        A, B, C, D = controller.law.state_space()
        w = np.zeros(len(A))
        for r in references:  # the whole memory is counted from the newest setpoint
            commands.append(
                u := C @ (w - np.tile([0, *r], len(A) // 3)) + D @ (plant.measurement - r)
            )
            w = (
                A @ w
                + B @ plant.measurement
                + np.eye(len(A))[0] * (u - C @ w - D @ plant.measurement)
            )
            plant.step(u)
        return np.abs(commands[100:]).max()

    noise = np.random.default_rng(0).normal(0, 0.003, (400, 2)) * [1, 0]
    step = np.outer(np.arange(400) > 250, [0.1, 0])
    for references in (noise, noise + sine(0.1, 4) * [1, 0], step + sine(0.1, 4) * [1, 0]):
        ours = np.abs(follow(*learned(), references)[1][100:]).max()
        assert ours < 1.1 * feedback_alone(references)


def test_the_first_pid_differences_the_error_of_a_moving_setpoint():
    controller = Controller(Settings(1, 1, initial_p=1, initial_d=2, rate=10))
    for k in range(10):
        controller.update(setpoint=[0.1 * k])
        u = controller.act([0.1 * k])
    assert u == pytest.approx(0)


def test_current_holds_the_state_met_at_each_activation():
    s = Settings(1, 1, initial_gain=-2, setpoint="current", feedforward_gain=1, learning=False)
    controller = Controller(s)
    assert [controller.act([x])[0] for x in (1.25, 1.5)] == [1.25, 0.75]
    controller.activate()
    assert (controller.act([3.0])[0], controller.setpoint[0]) == (3, 3)


@pytest.mark.parametrize("bad", [[np.nan, 0.0], [2.0, 0.0], [0.0, 0.0, 0.0]])
def test_a_bad_reference_is_refused_and_the_last_stands(bad):
    controller = rig()[0]
    controller.update(setpoint=[0.5, 0.0])
    with pytest.raises(ValueError, match=r"^setpoint must"):
        controller.update(setpoint=bad)
    assert controller.settings.setpoint.tolist() == controller.setpoint.tolist() == [0.5, 0]
