"""One owner of the load: integral action, switches without a bump, and the monitor."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from joint import STEP, Joint, rms

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core.design import lqr
from pfdeepo_ros.core.status import Reason

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def _tuned():
    return pickle.dumps(Joint().tuned())


@pytest.fixture
def tuned(_tuned):
    return pickle.loads(_tuned)


@pytest.mark.parametrize(
    ("changes", "has"),
    [
        ({}, False),
        ({"initial_i": 1}, True),
        ({"initial_i": 1, "integral": False}, False),
        ({"initial_i": 1, "safeguard": False}, False),
        ({"urdf": "<robot/>", "joints": ["j"]}, True),
        ({"integral": True}, True),
    ],
)
def test_auto_gives_an_integral_to_those_who_had_one_or_have_a_urdf(changes, has):
    assert Settings(1, 1, **changes).has_integral == has


def test_a_frozen_law_takes_up_a_new_load_and_its_margins_count_the_integral(tuned):
    controller = tuned.controller
    controller.update(learning=False)
    assert abs(tuned.run(4, push=lambda t: -1.5)[0][-1]) < 2 * STEP
    A = controller.law.state_space()[0]
    assert np.abs(np.linalg.eigvals(A) - 1).min() < 1e-9
    with_it = controller.status.margins.disk
    without = replace(controller.status, law=controller.law.integrating(None)).margins.disk
    assert 0.3 <= with_it != without


def test_the_state_space_form_has_the_integral_that_runs(tuned):
    memory = replace(tuned.controller.memory(), deadband=0.0, held=None)
    controller = Controller(replace(tuned.controller.settings, setpoint=0, learning=False))
    controller.restore(replace(memory, target=memory.asked))
    controller.act(np.zeros(2))
    A, B, C, D = controller.law.state_space()
    w = np.zeros(len(A))
    for x in np.random.default_rng(0).normal(1e-4, 1e-4, (50, 2)):
        np.testing.assert_allclose(controller.act(x), C @ w + D @ x, atol=1e-9)
        w = A @ w + B @ x


def test_an_overload_winds_nothing_up_and_condemns_no_law(tuned):
    tuned.controller.update(u_max=1.9, learning=False)
    sag = tuned.run(0.8)[0].min()
    tuned.controller.update(u_max=6)
    assert tuned.run(3)[0].max() < -0.4 * sag
    assert tuned.controller.status.fallbacks == 0


def test_against_friction_the_integral_comes_to_rest():
    joint = Joint(friction=0.15, excitation_reach=[0.1, np.inf]).tuned()
    joint.controller.update(setpoint=[0.3 + STEP / 2, 0])  # between two counts
    joint.run(20)
    error, u = joint.run(40)
    assert (np.ptp(error), np.ptp(u) < 1e-9) == (0, True)


def restart(joint):
    old = joint.controller
    joint.controller = Controller(replace(old.settings, setpoint="current", learning=False))
    joint.controller.restore(old.memory())


def glitch(joint):
    joint.controller.act([joint.x[0], 15])
    joint.controller.activate()


SWITCHES = {
    "reset": lambda joint: (joint.controller.reset(), joint.controller.update(learning=False)),
    "freeze": lambda joint: joint.controller.update(learning=False),
    "start over": lambda joint: (joint.controller.start_over(), SWITCHES["freeze"](joint)),
    "new weights": lambda joint: joint.controller.update(r=1.0),
    "fence": glitch,
    "restart": restart,
}


@pytest.mark.parametrize("switch", SWITCHES)
@pytest.mark.parametrize("integral", [True, False])
def test_no_switch_lets_go_of_the_load(switch, integral, tuned):
    joint = tuned if integral else Joint(integral=False).tuned()
    joint.run(2)
    pose = joint.q
    SWITCHES[switch](joint)
    for _ in range(30):
        joint.run(0.1)
        assert abs(joint.q - pose) < 0.02


def test_steady_holds_a_joint_that_sags_on_p_and_d_and_so_does_a_restart():
    joint = Joint(initial_i=None)
    joint.run(4)
    assert joint.controller.safe_command == pytest.approx(2 * np.cos(pose := joint.q), rel=0.01)
    restart(joint)
    joint.run(3)
    assert joint.q == pytest.approx(pose, abs=0.01)


def test_the_droop_of_a_base_in_motion_is_no_load_once_it_stands():
    controller = Controller(Settings(1, 1, initial_p=1, feedforward_gain=1, setpoint=1))
    for _ in range(200):
        controller.act([0.98])
    controller.update(setpoint="current")
    assert controller.act([0.0]) == 0


def test_it_takes_over_from_a_given_command():
    controller = Controller(Settings(1, 1, initial_p=3, setpoint=1, safe_command="steady"))
    controller.activate([0.7])
    assert controller.safe_command == 0.7
    assert controller.act([0.9]) == pytest.approx(0.7)


def test_a_heater_ends_where_its_pi_held_it():
    told = {"initial_p": 0.1, "initial_i": 0.001, "u_min": 0, "u_max": 1, "x_min": 10, "x_max": 110}
    autos = {"gamma": "auto", "excitation_std": "auto", "learning": False, "seed": 0}
    controller = Controller(Settings(1, 1, rate=1, r=4, setpoint=55, **told, **autos))
    rng, (element, bed), y = np.random.default_rng(0), (20, 20), [20.0]
    for k in range(4000):
        controller.update(learning=True) if k == 1200 else None
        u = controller.act(before := y)
        element += (120 * u[0] + 20 - element) / 250
        bed += (element - bed) / 20
        controller.learn(before, u, y := [bed + 0.03 * rng.normal()])
    assert (controller.law.learned, bed) == (True, pytest.approx(55, abs=0.1))


def test_a_shaking_floor_never_alters_the_users_law(tuned):
    tuned.run(4, push=lambda t: 3 * np.sin(35 * t))
    tuned.run(5)
    tuned.controller.act([0, 15])
    np.testing.assert_array_equal(tuned.controller.feedback, Joint().controller.feedback)


def test_the_monitor_runs_while_frozen_and_says_why_nothing_new_is_tried(tuned):
    controller = tuned.controller
    controller.update(learning=False)
    tuned.run(6, strength=4)
    assert (controller.law.learned, controller.status.reason) == (False, Reason.TAKEN_BACK)
    assert rms(tuned.run(2, strength=4)[0]) < 0.002
    controller.resume()
    tuned.run(25, strength=4, push=lambda t: 0.3 * (t % 2 < 0.02))
    assert (controller.law.learned, controller.status.proven) == (True, True)


def test_weights_that_ask_for_a_softer_law_than_the_users_keep_the_users():
    joint = Joint(q=[1, 0.1], r=1, initial_p=[12, 1], initial_i=[60, 0])
    joint.controller.resume()
    joint.run(16)
    assert not joint.controller.law.learned
    assert joint.controller.status.reason in (Reason.SOFTER, Reason.NO_BETTER)


def test_a_law_that_is_saved_in_its_trial_resumes_it():
    joint = Joint().tuned(until="trial")
    restart(joint)
    assert (joint.controller.phase, joint.controller.memory().proven) == ("trial", False)
    joint.run(2.1)
    assert (joint.controller.phase, joint.controller.memory().proven) == ("run", True)


@pytest.mark.parametrize("size", ["auto", 1.0])
def test_the_shaking_keeps_within_its_reach(size):
    peaks = []
    for reach in (None, [0.08, np.inf]):
        joint = Joint(excitation_std=size, excitation_reach=reach)
        joint.controller.resume()
        peaks.append(np.abs(joint.run(12, until="trial")[0]).max())
        assert joint.controller.law.learned
    assert peaks[1] < 0.08 < peaks[0]


def test_a_joint_that_begins_outside_the_fence_stays_there_until_it_is_sent_inside():
    joint = Joint(x_min=[0.1, -14], learning=True)
    assert abs(joint.q) < 0.01
    assert (joint.controller.status.reason, joint.controller.mode) == (
        Reason.STARTED_OUTSIDE,
        "hold",
    )
    joint.controller.update(setpoint=[0.5, 0])
    joint.run(2)
    assert joint.controller.mode == "excite"


@pytest.mark.parametrize("threaded", [False, True])
def test_a_fault_in_the_learner_freezes_learning_and_keeps_the_law(tuned, monkeypatch, threaded):
    with ThreadPoolExecutor(1) as executor:
        controller = Controller(tuned.controller.settings, executor if threaded else None)
        controller.restore(tuned.controller.memory())
        tuned.controller, law = controller, controller.feedback
        monkeypatch.setattr(lqr, "optimal_gain", lambda *_: 1 / 0)
        controller.update(r=1.0)
        for _ in range(20):
            tuned.run(0.01)
            executor.submit(int).result()  # so that the job is done
    assert (controller.status.reason, controller.feedback is law) == (Reason.FAULT, True)
    assert "ZeroDivisionError" in controller.status.event
    assert abs(tuned.run(1)[0]).max() < 0.01


def test_at_its_true_rate_the_users_d_keeps_its_size():
    controller = Controller(Settings(1, 1, initial_p=0, initial_d=2, rate=100))
    controller.start_over(rate=25)
    assert [controller.act([k / 25])[0] for k in range(3)][-1] == pytest.approx(-2)
