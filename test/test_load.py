"""The load model: its terms, its fit, its trial and its checkpoint."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from joint import DAMPING, INERTIA, URDF, Joint, rms, work

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core import rigid_body
from pfdeepo_ros.core.identification.load import LoadEstimator
from pfdeepo_ros.core.runtime.load import TERMS
from pfdeepo_ros.core.runtime.reference import Reference
from pfdeepo_ros.data import checkpoint

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
needs_pinocchio = pytest.mark.skipif(not rigid_body.has_pinocchio(), reason="no Pinocchio")


def link(name, mass):
    tensor = 'ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"'
    body = f'<origin xyz="0.3 0 0"/><mass value="{mass}"/><inertia {tensor}/>'
    return f'<link name="{name}"><inertial>{body}</inertial></link>'


def hinge(name, parent, at):
    ends = f'<parent link="{parent}"/><child link="{name}"/><origin xyz="{at} 0 0"/>'
    return f'<joint name="{name}" type="continuous">{ends}<axis xyz="0 -1 0"/></joint>'


@needs_pinocchio
def test_the_torques_are_those_of_the_textbooks_two_link_arm():
    links = '<link name="base"/>' + link("a", 2) + link("b", 1) + link("locked", 0.5)
    joints = hinge("a", "base", 0) + hinge("b", "a", 0.3) + hinge("locked", "b", 0)
    body = rigid_body.RigidBody(f'<robot name="r">{links}{joints}</robot>', ("b", "a"))
    q, v, a = np.random.default_rng(0).normal(0, 2, (3, 2))

    def textbook(m1, m2, g=9.81, l=0.3):
        c, s = np.cos(q[1]), np.sin(q[1])
        M = l * l * np.array([[m1 + 2 * m2 * (1 + c), m2 * (1 + c)], [m2 * (1 + c), m2]])
        coriolis = m2 * l * l * s * np.array([-v[1] * (2 * v[0] + v[1]), v[0] ** 2])
        weight = g * l * (m2 * np.cos(q.sum()) + np.array([(m1 + m2) * np.cos(q[0]), 0]))
        return (M @ a + coriolis + weight)[::-1]

    expected = textbook(2, 1.5), textbook(2, 1.5, g=0), textbook(0, 1)
    np.testing.assert_allclose(body.torques(q[::-1], v[::-1], a[::-1]), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"urdf": URDF}, "joints is needed with urdf"),
        ({"joints": ["a", "b"]}, "joints must name 1 different joints"),
        ({"urdf": "absent.urdf", "joints": ["j"]}, "urdf cannot be read from absent.urdf"),
        ({"excitation_reach": 0}, "excitation_reach must be above 0"),
        pytest.param({"urdf": URDF, "joints": ["k"]}, "'k', but urdf has j", marks=needs_pinocchio),
        pytest.param({"urdf": "<a/>", "joints": ["j"]}, "check_urdf", marks=needs_pinocchio),
    ],
)
def test_a_bad_description_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        Controller(Settings(2, 1, **changes))


def test_without_pinocchio_it_says_so_and_uses_the_other_terms(monkeypatch):
    monkeypatch.setattr(rigid_body, "has_pinocchio", lambda: False)
    joint = Joint(0, 0.2, urdf=URDF, joints=["j"], excitation_std=0, learning=True)
    joint.run(12, work)
    status = joint.controller.status
    assert "pip install pin" in status.notice
    assert status.load.weights[TERMS.index("friction")] == pytest.approx(0.2, rel=0.3)


@pytest.mark.parametrize("changes", [{}, {"initial_i": None, "joints": ["j"]}], ids=["PID", "PD"])
def test_ordinary_work_gives_the_true_friction_and_inertia_with_no_shaking(changes):
    joint = Joint(gravity=0, friction=0.2, excitation_std=0, **changes)
    before = rms(joint.run(12, work)[0])
    joint.controller.resume()
    joint.run(12, work)
    assert rms(joint.run(12, work)[0]) < before / 3
    status = joint.controller.status
    found = dict(zip(TERMS, status.load.weights[:, 0], strict=True))
    terms = found["friction"], found["damping"], found["rotor"]
    assert terms == pytest.approx((0.2, DAMPING, INERTIA), rel=0.15)
    assert status.load.lag == pytest.approx(0.005, rel=0.1)  # a backward difference
    assert (status.shaken, status.law.learned, status.fallbacks) == (0, False, 0)


@pytest.fixture(scope="module")
def _worker():
    pytest.importorskip("pinocchio")
    joint = Joint(friction=0.2, urdf=URDF, joints=["j"], excitation_reach=[0.1, np.inf])
    first = rms(joint.run(12, work)[0])
    joint.tuned().run(24, work)
    return pickle.dumps((joint, first))


@pytest.fixture
def worker(_worker):
    """A joint that has learned a law and a load model, and its PID's error."""
    return pickle.loads(_worker)


def test_with_the_urdf_it_tracks_far_better_though_the_mass_is_wrong(worker):
    joint, first = worker
    joint.controller.update(learning=False)
    assert rms(joint.run(12, work)[0]) < first / 20
    status = joint.controller.status
    assert status.load.weights[TERMS.index("urdf")] + status.load.weights[
        -1
    ] / 0.7 == pytest.approx(2 / (0.7 * 9.81 * 0.25), rel=0.05)
    assert (status.load_explained > 0.95, status.fallbacks, status.changes) == (True, 0, 0)


def test_a_first_load_model_stands_trial():
    joint = Joint(gravity=0, friction=0.2, excitation_std=0, learning=True)
    joint.run(12, work, until="trial")
    assert (joint.controller.status.load is None, joint.controller.status.proven) == (False, False)


def test_a_load_model_that_makes_things_worse_goes_even_while_frozen(worker):
    controller = worker[0].controller
    memory = controller.memory()
    wrong = memory.load._replace(weights=-memory.load.weights * (np.arange(8) > 1)[:, None])
    controller.update(learning=False)
    controller.restore(replace(memory, load=wrong))
    controller.activate([worker[0].u])
    worker[0].run(12, work)
    assert controller.status.load is None
    assert "load model tracked worse" in controller.status.event


def test_a_restart_in_another_pose_holds_it_and_answers_as_before(worker, tmp_path):
    joint, _ = worker
    memory = joint.controller.memory()
    checkpoint.save(checkpoint.Checkpoint(memory), path := tmp_path / "c.npz")
    saved = checkpoint.load(path).memory
    np.testing.assert_array_equal(saved.load_data.gram, memory.load_data.gram)
    commands = []
    for one in (memory, saved):
        controller = Controller(replace(joint.controller.settings, setpoint="current"))
        controller.restore(one)
        commands.append([controller.act([1.0 + 0.01 * k, 0.0])[0] for k in range(5)])
    np.testing.assert_array_equal(*commands)
    assert commands[0][0] == pytest.approx(2 * np.cos(1.0), abs=0.21)  # within its friction
    with pytest.raises(ValueError, match="needs the URDF's torques"):
        Controller(replace(controller.settings, urdf=None)).restore(saved)


def test_noise_on_a_reference_at_rest_does_not_rattle_the_friction_term():
    reference, rng, found = Reference(np.zeros(2), np.zeros(2), 100), np.random.default_rng(0), []
    for _ in range(300):
        reference.advance(rng.normal(0, [1e-4, 1e-2]), 1)
        found.append(reference.derivatives()[0, 0])
    assert np.count_nonzero(found[20:]) < 5


def test_a_position_is_not_taken_for_the_rate_of_another_that_happens_to_move_that_fast():
    reference, speeds = Reference(np.array([0, 0.7]), np.zeros(2), 100), []
    for t in np.arange(1, 200) / 100:
        reference.advance(np.array([work(t)[0], 0.7]), 1)
        speeds.append(reference.derivatives()[0, 0] - work(t)[1])
    assert np.abs(speeds[10:]).max() < 0.002


@pytest.mark.parametrize("late", [1.4, 1 - 1e-9])
def test_one_late_period_shifts_no_later_command_against_its_state(late):
    def damping(periods):
        estimator, t = LoadEstimator(s, np.array([0])), np.cumsum(periods) / s.rate
        q = np.sin(t) + 0.3 * np.sin(2.7 * t)
        u = q + 0.03 * (np.cos(t) + 0.81 * np.cos(2.7 * t))
        for k, length in enumerate(periods[1:]):
            estimator.add(np.array([1, u[k], q[k], q[k + 1]]), length)
        return estimator.model().weights[TERMS.index("damping"), 0]

    s = Settings(1, 1, rate=100, joints=["a"], feedforward_gain=1)
    assert damping(np.r_[1, late, np.ones(2000)]) == pytest.approx(damping(np.ones(2002)), 0.01)
