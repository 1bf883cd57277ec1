"""The verdict on a log: good ones pass, and each refusal names its cause."""

import numpy as np
import pytest
from helpers import PLANTS, loop, trajectory
from recordings import log_of, shaken, true_gap

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core.identification.survey import Thread
from pfdeepo_ros.data import LogError
from pfdeepo_ros.data.fit import History, causes, fit
from pfdeepo_ros.data.fit.old_law import logged_law

A, B = np.array([[1, 0.02], [-0.02, 0.99]]), np.array([[0.0], [0.02]])


def noise(count, seed=1):
    return np.random.default_rng(seed).normal(size=count)


def driven(u, force=None, std=0.002):
    """Return the log of a mass on a spring that is commanded u, and pushed by `force`."""
    X, force = np.zeros((len(u), 2)), u if force is None else force
    for k, e in enumerate(std * noise((len(u) - 1, 2), 0) * [0.05, 1]):
        X[k + 1] = A @ X[k] + B[:, 0] * force[k] + e
    return X, u[:, None]


def judged(X, U, **settings):
    controller = Controller(Settings(X.shape[1], U.shape[1], **settings))
    result = fit(controller, log_of(X, U))
    assert (result.margin > 1) == result.vouched == controller.law.learned != bool(result.lacking)
    return result, controller


@pytest.mark.parametrize(
    ("name", "n"),
    [*((name, None) for name in (*PLANTS, "flawed_joint", "flawed_cartpole")), ("flawed_joint", 1)],
)
def test_a_good_log_gives_laws_that_hold_on_the_true_plant(name, n):
    X, U, rig = shaken(name)
    result, controller = judged(X[:, :n], U, q=rig[1].q[:n, :n], r=rig[1].r)
    assert result.vouched
    assert bool(result.history) == name.startswith("flawed")
    assert true_gap(controller.law, rig) < (1 if result.history else 0.05)
    assert true_gap(result.first, rig) < 2


def test_the_controllers_own_run_passes_though_only_its_start_is_shaken():
    (controller, plant), X, U = loop("flawed_joint"), [], []
    for _ in range(4000):
        X.append(plant.measurement)
        U.append(controller.act(X[-1]))
        controller.learn(X[-1], U[-1], plant.step(U[-1]))
    s = controller.settings
    result, fitted = judged(np.array(X), np.array(U), q=s.q, r=s.r)
    assert result.vouched
    assert true_gap(fitted.law, (plant, s)) < 1


@pytest.mark.parametrize("history", ["auto", 0])
def test_a_buzz_does_not_tell_the_delay_and_so_not_the_sign(history):
    u = np.sin(np.arange(3000) * np.pi / 3) + 0.003 * noise(3000)
    result, controller = judged(*driven(u, np.roll(u, 3), std=0.01), history=history)
    assert "too regular to tell the delay" in result.lacking
    assert controller.status.samples == 0


def test_a_delay_beyond_the_history_is_named():
    u = noise(600)
    assert "give --delay 14" in judged(*driven(u, np.roll(u, 14)))[0].lacking


def smooth(count):
    return np.convolve(noise(count + 29), np.hanning(30), "valid") / 3


def test_a_lag_under_smooth_commands_is_not_called_a_delay():
    from scipy.signal import lfilter

    u = smooth(1000)
    x = lfilter([0, 0.05], [1, -0.97], lfilter([0.1], [1, -0.9], u + 0.02 * noise(1000, 2)))
    result, _ = judged((x + 1e-4 * noise(1000, 3))[:, None], u[:, None])
    assert "--delay" not in result.lacking + str(result.warnings)


def test_a_delay_is_named_in_full_though_a_shorter_one_fits_better_than_none():
    u = smooth(1500) + 0.03 * noise(1500, 2)
    result, _ = judged(*driven(u, np.roll(u, 6), std=2e-4))
    assert "give --delay 6" in result.lacking + str(result.warnings)


def test_episodes_of_rejections_are_a_finding_and_lone_glitches_are_not():
    u = noise(3000)
    stuck = np.arange(3000) % 500 >= 420
    result, _ = judged(*driven(u, np.where(stuck, 8, u)), history=0)
    assert "16% of the transitions were rejected, and not as lone glitches" in result.lacking
    X, U = driven(u)
    X[20::30] += noise(X[20::30].shape, 2)
    result, _ = judged(X, U, history=0)
    assert result.vouched
    assert "7% of the transitions were rejected" in result.warnings[0]


def test_rejections_count_even_if_the_final_model_would_keep_them():
    result, _ = judged(*driven(noise(1000)))
    model, _, samples, *_ = result.grounds
    assert "12% of the transitions were rejected" in causes.rejections(0.12, samples, model)


def test_rejected_samples_that_another_model_explains_count_against_the_law():
    burst = np.arange(4000) % 200 >= 194  # large commands act the other way
    u = np.where(burst, 20 * np.sign(noise(4000)), noise(4000))
    result, _ = judged(*driven(u, np.where(burst, -u, u)), history=0)
    assert "the rejected samples kept" in result.lacking


def test_a_plant_that_changes_halfway_is_refused():
    u = noise(3000)
    force = np.where(np.arange(3000) < 1500, u, -0.3 * u)
    assert "second half" in judged(*driven(u, force, std=0.01), history=0)[0].lacking


def test_a_model_that_only_predicts_one_step_is_refused():
    u = noise(6000)
    unrecorded = 0.3 * np.sin(np.arange(6000) / 20) + 0.3 * np.sin(np.arange(6000) / 150)
    result, _ = judged(*driven(u, u + unrecorded, std=0.005), history=1)
    assert "a model that predicts" in result.lacking


def test_the_error_over_the_horizon_is_that_of_the_noise():
    result, _ = judged(
        *trajectory(4000, A=np.array([[0.9]]), B=np.ones((1, 1)), shake=1, noise=0.3)
    )
    decay = 0.9 ** np.arange(1, result.horizon + 1)
    error, motion = 0.09 * (1 - decay**2), 2 * 1.09 * (1 - decay)
    assert result.prediction_error == pytest.approx((error.sum() / motion.sum()) ** 0.5, rel=0.1)


def test_data_that_are_merely_too_few_stay():
    result, controller = judged(*driven(0.03 * noise(300)))
    assert "too little excitation" in result.lacking
    assert controller.status.samples == 299


def test_of_a_long_log_a_bounded_part_is_kept_with_its_lively_stretch():
    u = 0.01 * noise(60_000)
    u[40_600:41_600] *= 100
    samples = judged(*driven(u))[0].grounds.samples
    assert len(samples.z) < 25_000
    assert np.isin(np.arange(40_600, 41_600), samples.times).all()


def test_the_old_law_is_read_from_the_log_only_where_there_was_one():
    X, U, (_, s) = shaken("flawed_cartpole")
    for log, gain in (((X, U), s.initial_gain), (driven(np.repeat(noise(60), 25)), None)):
        result, controller = judged(*log)
        law = logged_law(result.grounds.samples, result.grounds.model, controller.settings)
        assert law is None if gain is None else law.gain == pytest.approx(gain, rel=0.2)


def test_a_log_with_no_transition_tells_how_it_was_read():
    log = log_of(np.zeros((1, 2)), np.zeros((1, 1)))
    log.notes.append("the file was cut short")
    with pytest.raises(LogError, match=r"no two consecutive.*the file was cut short"):
        fit(Controller(Settings(2, 1)), log)


@pytest.mark.parametrize("stages", [0, 3, 12])
def test_a_batch_gets_the_memory_that_single_rows_get(stages):
    X, U = trajectory(400)
    X[100:110], U[100:110], X[300:] = X[100], U[100], X[300:] + 50
    k = np.flatnonzero(np.random.default_rng(0).random(399) > 0.1)
    rows, one, many = (X[k], U[k], X[k + 1]), Thread(4, 2, stages), Thread(4, 2, stages)
    expected = [z for z in map(one.follow, *rows) if z is not None]
    parts = zip(*(np.split(part, [1, 1, 95, 200]) for part in rows), strict=True)
    found = [z[sound] for z, sound in (many.follow_all(*part) for part in parts)]
    np.testing.assert_allclose(np.vstack(found), expected, atol=1e-12)


def drawn(X, U, rate):
    """Return a fit, and the axes of its report by their titles."""
    figure = pytest.importorskip("matplotlib.figure")
    from pfdeepo_ros.cli.fit_report import report

    s, log = Settings(X.shape[1], U.shape[1]), log_of(X, U)
    result = fit(Controller(s), log, history := History(Controller(s)))
    panels = report(log, result, history, "", s, rate).panels
    axes = figure.Figure().subplots(len(panels))
    for panel, ax in zip(panels, axes, strict=True):
        panel(ax)
    return result, {ax.get_title("left").split(",")[0]: ax for ax in axes}


def test_the_report_draws_the_true_plant_in_seconds_and_the_printed_gain():
    X, U = driven(noise(1500))
    result, axes = drawn(X[:, :1] + 1e-4 * noise((1500, 1), 2), U, rate=50)
    assert axes["States"].lines[0].get_xdata()[-1] == pytest.approx(1498 / 50)

    f, degrees = axes["Phase"].lines[0].get_data()
    true = [np.linalg.solve(z * np.eye(2) - A, B)[0, 0] for z in np.exp(2j * np.pi * f / 50)]
    assert len(f) > 100
    assert degrees == pytest.approx(np.degrees(np.unwrap(np.angle(true))), abs=45)

    lines = {
        line.get_label(): line.get_ydata() for line in axes["Response to a unit step in x1"].lines
    }
    F, error = A + B @ np.c_[result.gain, 0], [np.array([-1.0, 0])]
    for _ in range(300):
        error.append(F @ error[-1])
    assert lines["static gain"][:301] == pytest.approx(1 + np.array(error)[:, 0], abs=0.1)
