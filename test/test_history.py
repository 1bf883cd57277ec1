"""A law with history, on plants whose measured state is not the whole."""

import pickle
from concurrent.futures import Executor, Future

import numpy as np
import pytest
from helpers import PLANTS, loop, optimum, radius
from rigs import AUTOS, BEST, drive, fixed, gravity, quiet, rig, score, with_pid
from scipy.signal import lfilter

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core import thresholds
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.survey import Survey
from pfdeepo_ros.core.stages import Stages, steps
from pfdeepo_ros.data import checkpoint
from pfdeepo_ros.sim import simulate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def _learned():
    controller, plant = rig()
    drive(controller, plant, 9)
    return pickle.dumps((controller, plant))


@pytest.fixture
def learned(_learned):
    return pickle.loads(_learned)


def test_the_stages_are_a_chain_of_filters():
    z = np.random.default_rng(0).normal(size=(200, 2))
    stages, expected = Stages(1, 1, 12), z
    stages.rows[0, 1] = z[0, 1]
    for k in range(199):
        stages.push(z[k, :1], z[k + 1, 1:])
    for row, a in zip(stages.rows[1:], thresholds.POLES, strict=True):
        expected = lfilter([0, 1 - a], [1, -a], expected, axis=0)
        np.testing.assert_allclose(row, expected[-1], atol=1e-12)


def test_uneven_steps_leave_the_past_of_a_ramp_evenly_spaced():
    stages, t = Stages(1, 1, 4), 0.0
    for periods in np.random.default_rng(0).choice([0.5, 1, 1.5, 2, 3.2], 60):
        for fraction, x in steps(np.array([t]), np.array([t := t + periods]), periods):
            stages.push([0], x, fraction)
    np.testing.assert_allclose(stages.rows[:, 1], t - np.arange(5))


@pytest.mark.parametrize("settings", [{}, AUTOS], ids=["by hand", "auto"])
@pytest.mark.parametrize(("name", "most"), [("flawed_joint", 0.9), ("flawed_cartpole", 1.2)])
def test_with_five_flaws_it_rivals_the_best_static_gain(name, most, settings):
    controller, plant = rig(name, **settings)
    x, _, modes = drive(controller, plant, 20)
    assert np.abs(x / controller.settings.x_max).max() < 0.5
    assert np.sum(modes == "excite") < 15 * controller.settings.rate
    assert (controller.status.history > 0, controller.status.fallbacks) == (True, 0)
    best = score(fixed(name, BEST[name]), name)
    assert score(controller, name) < most * best
    first = score(fixed(name, controller.settings.initial_gain), name)
    assert score(fixed(name, controller.gain), name) <= (first if "cart" in name else 1.3 * best)


@pytest.mark.parametrize("name", BEST)
def test_positions_alone_are_enough(name):
    controller, plant = rig(name)
    controller, first = with_pid(controller), with_pid(controller)
    drive(controller, plant, 16)
    assert controller.gain.shape == (1, len(plant.measurement) // 2)
    assert score(controller, name) < score(first, name) / 3


@pytest.mark.parametrize("name", PLANTS)
def test_where_x_is_the_whole_state_auto_is_the_papers_law(name):
    auto, none = (simulate(*loop(name, history=history), 800) for history in ("auto", 0))
    np.testing.assert_array_equal(auto.trace.commands.values, none.trace.commands.values)
    assert auto.final_gap < 0.05


@pytest.mark.parametrize(("stated", "true"), [(0, 1), (0, 3), (1, 2)])
def test_a_delay_that_was_not_stated_is_learned_to_its_optimum_and_named(stated, true):
    controller, plant = loop("laplacian", pfdeepo__delay=stated, plant__delay=true)
    outcome = simulate(controller, plant, 1500, sigma_min=False)
    assert (outcome.destabilised, controller.status.best_delay) == (False, true)
    assert outcome.final_gap < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_with_exact_sensors_a_tap_from_rest_is_not_taken_for_a_huge_force(seed):
    exact = {"encoder_step": 0, "velocity_filter": 0, "friction": 0, "dead_time": 0}
    controller, plant = rig("flawed_cartpole", seed, **exact)
    drive(controller, plant, 30)
    s = controller.settings
    assert plant.law_gap(controller.law.state_space(), s.q, s.r) < 0.1


def test_a_history_that_is_mere_sensor_noise_is_set_aside():
    controller, plant = loop("springs", measurement_std=0.002, kick_probability=0)
    orders = set()
    for _ in range(30):
        simulate(controller, plant, 20, sigma_min=False)
        orders.add(controller.status.model.order)
    assert (max(orders) > 0, controller.status.model.order) == (True, 0)
    assert plant.gap(controller.feedback, controller.settings.q, controller.settings.r) < 0.01


def test_first_samples_that_were_too_quiet_do_not_judge_all_the_rest():
    controller = Controller(Settings(1, 1, excitation_std=1, excitation_steps=200, seed=0))
    rng, x = np.random.default_rng(1), np.zeros(1)
    for k in range(400):
        u = controller.act(x)
        before, x = x, 0.9 * x + u + rng.normal() * (1e-4 if k < 30 else 0.3)
        controller.learn(before, u, x)
    assert (controller.law.learned, controller.status.changes) == (True, 0)
    assert controller.status.rejected < 40


@pytest.mark.parametrize(("history", "follows_the_model"), [(2, False), (0, True)])
def test_a_gain_that_stands_no_trial_never_opposes_the_first(history, follows_the_model):
    s = Settings(1, 1, initial_gain=0.01, history=history, r=0.1)
    rng, x, rows = np.random.default_rng(0), np.zeros(1), []
    for u in rng.normal(size=(500, 1)):
        rows.append((x, u, x := 0.8 * x + u + 0.01 * rng.normal()))
    controller = Controller(s)
    controller.add_data(*map(np.array, zip(*rows, strict=True)))
    assert controller.solve()
    assert controller.feedback[0, 0] < 0
    assert (controller.gain[0, 0] < 0) == follows_the_model


def test_a_stated_history_is_used_and_0_keeps_the_gain_static():
    for history in (0, 3):
        controller, plant = rig(history=history)
        drive(controller, plant, 7)
        assert controller.feedback.shape == (1, 2 + 3 * history)
        assert score(controller) < 1.3 * score(fixed("flawed_joint", BEST["flawed_joint"]))


def test_the_samples_that_wait_do_not_grow_with_the_data():
    rows = np.random.default_rng(0).normal(size=(10**5 + 400, 6))
    survey = Survey(Data.empty(1, 1, 1).plus(rows[400:]), 1, fixed=True, delay=0)
    for z in rows[:400]:
        survey.add(z, accepted=True)
    assert survey.data.count > 10**5


def test_under_auto_the_memory_fits_the_size_limit():
    assert [Settings(n, 20).longest_history for n in (2, 50, 150)] == [9, 2, 0]
    with pytest.raises(ValueError, match="history must be at most 2"):
        Settings(50, 20, history=3)


def test_learning_goes_on_and_at_rest_nothing_is_added(learned):
    controller, plant = learned
    before = controller.status.samples
    assert "dither" in drive(controller, plant, 6)[2]
    assert controller.status.samples > before
    drive(controller, quiet(plant), 2)
    twin = pickle.loads(pickle.dumps(controller))
    twin.update(learning=False)
    rested = 0
    for _ in range(100):
        u = controller.act(x := plant.measurement)
        if controller.mode != "hold":
            break
        np.testing.assert_array_equal(u, twin.act(x))
        controller.learn(x, u, plant.step(u))
        rested += 1
    assert rested > 50


def test_the_state_space_form_is_the_law_that_runs(learned):
    pid = Controller(Settings(2, 1, initial_p=[3, 1], initial_i=[2, 0], initial_d=[1, 0], delay=2))
    for controller in (learned[0], pid):
        controller.update(learning=False, u_min=None, u_max=None, trim=False)
        controller.activate()
        controller.act(np.zeros(2))
        A, B, C, D = controller.law.state_space()
        w = np.zeros(len(A))
        for x in np.random.default_rng(0).normal(0, 0.01, (50, 2)):
            np.testing.assert_allclose(controller.act(x), C @ w + D @ x, atol=1e-9)
            w = A @ w + B @ x


def test_the_first_pid_has_ros2_controls_sign_and_units_and_does_not_wind_up():
    s = Settings(1, 1, initial_p=3, initial_i=2, initial_d=0.5, rate=10, setpoint=1, u_max=50)
    controller, x = Controller(s), np.random.default_rng(0).normal(size=30)
    e = 1 - x
    expected = 3 * e + 2 * np.cumsum(e) / 10 + 0.5 * np.diff(e, prepend=e[0]) * 10
    np.testing.assert_allclose([controller.act([value])[0] for value in x], expected)
    for _ in range(2000):
        controller.act([-1.0])
    assert [controller.act([2.0])[0] for _ in range(3)][-1] < 45
    with pytest.raises(ValueError, match="initial_p cannot be combined with initial_gain"):
        Settings(1, 1, initial_gain=-1, initial_p=1)


@pytest.mark.parametrize("changes", [{"initial_i": 3}, {"initial_i": 3, "trim": False}, {}])
def test_the_handover_from_a_pid_has_no_bump_under_gravity(changes):
    controller, plant = rig(kick=0)
    controller = with_pid(controller, initial_p=4, initial_d=0.4, learning=False, **changes)
    sag = abs(drive(controller, plant, 8, gravity)[0][-1, 0])
    controller.resume()
    x, u, modes = drive(controller, plant, 7, gravity)
    handover = np.flatnonzero(modes == "excite")[-1] + 1
    assert controller.status.history
    assert np.abs(x[handover:, 0]).max() < max(abs(x[handover, 0]), sag) + 0.02
    assert abs(u[handover, 0] - 1.5 * np.cos(x[handover, 0])) < 0.5
    assert abs(x[-1, 0]) < 0.01


def test_rows_that_chain_form_a_history_and_shuffled_ones_do_not():
    shaker, plant = rig(excitation_steps=1000)
    x = [plant.measurement]
    u = [(u := shaker.act(x[-1]), x.append(plant.step(u)))[0] for _ in range(900)]
    rows, order = (np.array(x[:-1]), np.array(u), np.array(x[1:])), np.arange(900)
    for kept, chained in ((order, True), (order[order % 20 > 0], True), (order * 7 % 900, False)):
        controller = rig()[0]
        for part in np.array_split(kept, 3):
            controller.add_data(*(column[part] for column in rows))
        assert (controller.status.model.order > 0) == chained
        if chained:
            assert controller.solve()
            assert score(controller) < score(fixed("flawed_joint", BEST["flawed_joint"]))


def test_a_checkpoint_keeps_the_history(learned, tmp_path):
    controller, plant = learned
    checkpoint.save(checkpoint.Checkpoint(controller.memory()), path := tmp_path / "c.npz")
    copy, static = rig()[0], rig(history=0)[0]
    for one in (copy, static):
        one.restore(checkpoint.load(path).memory)
    np.testing.assert_array_equal(copy.feedback, controller.feedback)
    np.testing.assert_array_equal(static.feedback, controller.gain)
    assert copy.status.margin == pytest.approx(controller.status.margin)
    assert "excite" not in drive(copy, plant, 3)[2]


def test_lag_is_learned_to_the_riccati_solution_of_the_plant_with_its_hidden_state():
    a, b = np.array([[0.95, 0.5], [0, 0.7]]), np.array([[0.0], [0.3]])
    controller = Controller(Settings(1, 1, excitation_std=1, r=0.1, seed=0))
    rng, x = np.random.default_rng(1), np.zeros(2)
    for _ in range(600):
        u = controller.act(y := x[:1])
        x = a @ x + b @ (u + 1e-3 * rng.normal())
        controller.learn(y, u, x[:1])
    A, B, C, D = controller.law.state_space()
    F = np.block([[a + b @ D @ np.eye(1, 2), b @ C], [B @ np.eye(1, 2), A]])
    K = optimum(a, b, np.diag([1.0, 0]), 0.1 * np.eye(1))
    poles = np.linalg.eigvals(F)
    assert radius(F) < 1
    assert all(np.abs(poles - pole).min() < 0.01 for pole in np.linalg.eigvals(a + b @ K))


class Slow(Executor):
    """Does each job only when told to."""

    def __init__(self):
        self.jobs = []

    def submit(self, job, *arguments):
        self.jobs.append((future := Future(), job, arguments))
        return future

    def finish(self):
        while self.jobs:
            future, job, arguments = self.jobs.pop()
            future.set_result(job(*arguments))


def test_with_an_executor_no_call_waits_for_the_learner_and_it_learns_all_the_same():
    inline, plant = rig()
    controller = Controller(inline.settings, executor := Slow())
    drive(controller, plant, 1)
    assert (controller.status.samples, len(executor.jobs)) == (0, 1)
    for _ in range(60):
        executor.finish()
        drive(controller, plant, 0.13)
    assert score(controller) < score(fixed("flawed_joint", BEST["flawed_joint"]))
