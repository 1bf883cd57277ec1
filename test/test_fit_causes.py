"""`pfdeepo fit` on logs that mislead: it vouches for nothing false, and names no false cause."""

import json
import shlex

import numpy as np
import pytest
from helpers import optimum, write_csv
from scipy.signal import lfilter

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.cli.main import main
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.data.fit import causes, verdict
from pfdeepo_ros.scenario import Scenario

A, B = np.array([[1, 0.02], [-0.02, 0.98]]), np.array([[0.002], [0.2]])


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def run(added, K=(0, 0), std=0.003):
    """Return the states and commands of a mass on a spring under u = Kx + added."""
    X, U = np.zeros((len(added) + 1, 2)), np.zeros((len(added), 1))
    for k, e in enumerate(std * noise((len(added), 2), 9) * [0.02, 1]):
        U[k] = added[k] + X[k] @ K
        X[k + 1] = A @ X[k] + B @ U[k] + e
    return X[:-1], U


@pytest.fixture
def fit(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def fit(X, U, options=""):
        write_csv(tmp_path / "log.csv", X, U)
        states = ",".join(f"x{i + 1}" for i in range(X.shape[1]))
        main(shlex.split(f"fit log.csv --states {states} --inputs u1 --json {options}"))
        out, fit.err = capsys.readouterr()
        return json.loads(out)

    return fit


@pytest.mark.parametrize(("late", "held"), [(1, 1), (3, 12)])
def test_a_command_that_is_logged_late_is_named_and_can_be_aligned(fit, late, held):
    X, U = run(np.repeat(np.sign(noise(1200 // held)), held), K=(-1, -0.3))
    X, U = X[late:], U[:-late]
    for stated in (0, held - late):
        lacking = fit(X, U, f"--delay {stated}")["lacking"]
        assert f"logged {late} row" in lacking
        assert lacking.endswith(f"give --delay {-late}")
    result = fit(X, U, f"--delay {-late} --params p.yaml")
    assert result["gain"] == pytest.approx(optimum(A, B, np.eye(2), np.eye(1)), rel=0.02)
    assert Scenario.load("p.yaml").controller.delay == 0


def test_a_late_command_is_found_from_a_position_alone_under_feedback(fit):
    X, U = run(noise(1000), K=(-3, -2))
    assert " -2 " in fit(X[2:, :1], U[:-2])["lacking"]


@pytest.mark.parametrize("stated", [0, 18])
def test_a_square_wave_that_is_logged_late_does_not_pass_with_the_wrong_sign(fit, stated):
    X, U = run((-1.0) ** (np.arange(1000) // 20))
    assert not fit(X[2:], U[:-2], f"--delay {stated}")["vouched"]


def test_a_model_that_predicts_no_better_than_standing_still_is_not_validated(fit):
    U = noise((3000, 1))
    result = fit(lfilter([0, 1], [1, -0.995], 0.3 * U + noise((3000, 1), 1), axis=0), U)
    assert result["prediction_error"][0] > 0.8
    assert "The commands explain too little" in result["lacking"]


@pytest.mark.parametrize(("size", "steps"), [(0.03, 30), (0.6, 30), (0.3, 9), (0.8, 6)])
def test_a_servos_steps_into_its_speed_limit_hide_its_gain(fit, size, steps):
    U, X, (q, v) = np.repeat(size * noise(steps), 2400 // steps), [], (0, 0)
    for goal in U:
        X.append((q, v))
        for _ in range(10):
            v += 0.002 * (np.clip(900 * (goal - q), -150, 150) - 50 * v)
            q += 0.002 * v
    result = fit(X + noise((len(U), 2)) * [1e-3, 1e-2], U[:, None])
    assert result["vouched"] == (size < 0.1)
    assert ("a limit of speed or force" in result["lacking"]) == (size > 0.1)


def test_feedback_is_not_taken_for_a_late_command(fit):
    for added in (0.002 * noise(3000), 0.02 * noise(3000)):
        result = fit(*run(added, K=(-3, -2), std=0.01))
        assert "delay" not in result["lacking"]
    result = fit(*run(0.1 * np.repeat(noise(20), 150), K=(-3, -2), std=0.03))
    assert (result["vouched"], result["warnings"]) == (True, [])


def test_nor_is_a_derivative_of_sensor_noise(fit):
    x, Y, U = np.zeros(2), [0.0], []
    for added, error in noise((2000, 2)) * [0.1, 0.005]:
        Y.append(x[0] + error)
        U.append(added - 5 * Y[-1] - 50 * (Y[-1] - Y[-2]))
        x = A @ x + B[:, 0] * U[-1]
    assert "logged" not in fit(np.c_[Y[1:]], np.c_[U])["lacking"]


def test_a_delay_beyond_every_rival_is_found(fit):
    X, U = run(noise(1000))
    assert fit(X[:-30], U[30:])["lacking"].endswith("give --delay 30")


def test_a_delay_that_predicts_worse_is_not_advised(fit, monkeypatch):
    X, U = run(noise(1000))
    find = verdict.rivals.find  # as a lag or friction can, one step ahead
    monkeypatch.setattr(verdict.rivals, "find", lambda *given: (find(*given)[0], 4))
    lacking = fit(X, U)["lacking"]
    assert "--delay" not in lacking
    assert "cause is not known" in lacking


@pytest.mark.parametrize(
    ("third", "words"),
    [
        (lambda p, v: np.degrees(p).round(2), "x3 follows from x1,"),
        (lambda p, v: p, "x3 follows from x1,"),
        (lambda p, v: (p - 2 * v).astype(np.float32), "x3 follows from x1 and x2"),
        (lambda p, v: np.sin(p / p.max() / 2), "x3 follows from x1,"),
        (lambda p, v: 0 * p, "x3 never changes"),
    ],
)
def test_a_state_that_adds_nothing_is_named(fit, third, words):
    X, U = run(noise(1000))
    result = fit(np.column_stack((X, third(*X.T))), U)
    assert words in result["lacking"]
    assert (result["gain"], "excitation" in result["lacking"]) == (None, False)


def test_a_small_twist_is_a_state(fit):
    X, U = run(noise(1000))
    twist = 1e-3 * lfilter([0, 1], [1, -0.5], U[:, 0] + 0.01 * noise(1000, 1))
    assert fit(np.column_stack((X, X[:, 0] + twist)), U)["vouched"]


@pytest.mark.parametrize(
    "pad",
    [
        lambda rows: np.pad(rows, ((0, 9000), (0, 0))),
        lambda rows: np.pad(rows, ((21_000, 0), (0, 0))),
        lambda rows: np.pad(rows, ((0, 9000), (0, 0)), "edge"),
        lambda rows: np.insert(rows, [500] * 3000, 0, axis=0),
    ],
)
def test_padding_changes_neither_the_gain_nor_the_operating_point(fit, pad):
    u = np.repeat(np.random.default_rng(0).choice([0, 15, 35], 100), 10)
    v = 5 + lfilter([0, 0.16], [1, -0.9], u + 0.5 * noise(1000))
    plain, padded = (fit(*np.hsplit(rows, 2)) for rows in (np.c_[v, u], pad(np.c_[v, u])))
    assert padded["left_out"]["frozen"] > 2900
    for name in ("gain", "setpoint", "feedforward"):
        assert np.ravel(padded[name]) == pytest.approx(np.ravel(plain[name]), rel=0.03)
    assert plain["feedforward"] == pytest.approx([u.mean()], rel=0.05)


def test_no_operating_point_is_made_up_for_a_plant_that_never_rests(fit, tmp_path):
    u = 5 + noise(600)
    x = lfilter([0, 0.1], [1, -1], u + 0.01 * noise(600, 1))
    result = fit(x[:, None], u[:, None], "--params p.yaml")
    assert (result["vouched"], result["setpoint"], result["feedforward"]) == (True, None, None)
    assert "--set setpoint" in fit.err
    assert not (tmp_path / "p.yaml").exists()


def test_a_servo_that_follows_its_goal_is_not_told_to_shake_harder(fit):
    goal = np.sin(np.arange(2000) / 60)
    position = lfilter([0, 0.3], [1, -0.7], goal).round(1) + 0.2 * noise(2000)
    lacking = fit(position[:, None], goal[:, None])["lacking"]
    assert "excitation:" not in lacking
    assert "more noise" not in lacking


@pytest.mark.parametrize(("value", "words"), [(3.0, "ever changes"), (1e200, "too few samples")])
def test_a_log_with_nothing_to_use_is_refused(fit, value, words):
    rows = value * (1 + (value > 9) * noise((200, 3)))
    assert words in fit(*np.hsplit(rows, [2]))["lacking"]


def test_where_nothing_responds_the_cause_is_not_known(fit):
    assert "cause is not known" in fit(run(noise(600))[0], noise((600, 1), 5))["lacking"]


def test_a_law_that_rings_by_itself_is_refused():
    def law(pole):  # u = x + pole·(the last u)
        return Law(np.ones((1, 1)), np.array([[1, pole, 0.0]]), stages=1)

    assert [bool(causes.ringing(law(pole))) for pole in (-1.2, -0.8, 1.05)] == [True, False, False]


@pytest.mark.parametrize("share", [0, 1], ids=["reads 0", "copies the position"])
def test_a_running_controller_blames_a_false_velocity_and_not_the_excitation(share):
    controller = Controller(Settings(2, 1, excitation_std=0.5, seed=0))
    x, reads, reasons = np.zeros(2), np.array([1, share]), set()
    for push in 0.01 * noise(1500):
        u = controller.act(y := x[0] * reads)
        x = A @ x + B @ (u + push)
        controller.learn(y, u, x[0] * reads)
        reasons.add(controller.status.reason.name)
    assert "REDUNDANT" in reasons
    assert not reasons & {"NO_RESPONSE", "SINGULAR"}
