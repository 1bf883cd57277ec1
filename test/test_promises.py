"""The promises of docs/method.md, in any order of calls, faults, late results and restarts."""

import pickle
from concurrent.futures import Future
from dataclasses import replace

import numpy as np
import pytest
from joint import URDF, Joint, work

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core.status import Reason
from pfdeepo_ros.data import CheckpointError, checkpoint
from pfdeepo_ros.export import CompiledLaw, c_header

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TRIAL = 200


class Late:
    """An executor whose results are ready only after so many questions."""

    def __init__(self, delay):
        self.delay = delay

    def submit(self, job, *arguments):
        future, asked = Future(), iter(range(self.delay))
        future.set_result(job(*arguments))
        future.done = lambda: next(asked, None) is None
        return future


@pytest.fixture(scope="module")
def _worked():
    joint = Joint(friction=0.1).tuned()
    joint.run(12, work)
    assert joint.controller.status.load is not None
    return pickle.dumps(joint)


@pytest.fixture
def joint(_worked):
    """It has a proven law and a proven load model."""
    return pickle.loads(_worked)


def restart(joint, memory, executor=None, **changes):
    s = replace(joint.controller.settings, setpoint="current", **changes)
    joint.controller = Controller(s, executor)
    joint.controller.restore(memory)
    return joint.controller


def through_a_file(memory, folder):
    checkpoint.save(checkpoint.Checkpoint(memory), folder / "robot.npz")
    return checkpoint.load(folder / "robot.npz").memory


class Witness:
    """Keeps its own account of what has run on the robot, and checks the promises on it."""

    def __init__(self, joint, folder, rng):
        self.joint, self.folder, self.rng = joint, folder, rng
        self.law = joint.controller.feedback.tobytes()
        self.tried, self.rejected = {self.law: TRIAL}, set()
        self.rollbacks, self.stopped, self.heard = 0, False, True

    def run(self, seconds, path=None, **faults):
        joint, start = self.joint, self.joint.time
        for _ in range(round(100 * seconds)):
            if path:
                joint.controller.follow(path(joint.time - start))
            if self.stopped:  # somebody holds it
                joint.q = joint.v = 0.0
            joint.run(0.01, **faults)
            law = joint.controller.feedback.tobytes()
            self.tried[law] = self.tried.get(law, 0) + self.heard
            if not self.heard:
                joint.controller.unheard()
            self.check()

    def check(self):
        status = self.joint.controller.status
        law = status.feedback.tobytes()
        if status.fallbacks > self.rollbacks and law != self.law:
            self.rejected |= set() if "oscillated" in status.event else {self.law}
        self.law, self.rollbacks = law, status.fallbacks
        assert status.reason is not Reason.FAULT, status.event
        assert status.phase == "stop" or not self.stopped
        self.stopped = status.phase == "stop"
        if status.law.learned:
            assert status.outlook is not None
            assert not status.proven or self.tried.get(law, 0) >= TRIAL - 2
            assert law not in self.rejected

    def restart(self):
        memory = through_a_file(self.joint.controller.memory(), self.folder)
        restart(self.joint, memory, [None, Late(3), Late(60)][self.rng.integers(3)])
        self.rollbacks = 0

    def unplug(self):
        self.heard = False
        self.run(2.5)
        self.heard = True

    def run_away(self):
        for k in range(100):
            self.joint.controller.act([1.6 * 1.05**k, 0])
            if self.joint.controller.phase == "stop":
                return

    def resume(self):
        self.joint.controller.resume()
        self.stopped, self.rejected = False, set()

    def solve(self):
        self.joint.controller.solve()
        self.rejected.clear()

    def meddle(self):
        c, rng = self.joint.controller, self.rng
        deeds = [
            lambda: self.run(rng.uniform(0, 3)),
            lambda: self.run(3, work),
            lambda: self.run(1.5, push=lambda t: 2 * np.sin(30 * t)),
            lambda: self.run(1, strength=rng.choice([0.4, 3])),
            lambda: c.update(learning=not c.settings.learning),
            lambda: c.update(r=rng.uniform(0.01, 1)),
            lambda: (c.update(r=rng.uniform(0.01, 1)), self.unplug()),
            lambda: c.update(setpoint=[rng.uniform(-0.3, 0.3), 0]),
            lambda: c.update(excitation_std=rng.choice([0.2, 0.6])),
            lambda: c.act([0, 15]),
            lambda: c.activate([self.joint.u]),
            lambda: c.restore(c.memory()),
            lambda: rng.random() < 0.4 and rng.choice([c.reset, c.start_over, self.run_away])(),
            *(self.resume, self.resume, self.resume, self.solve, self.restart),
        ]
        deeds[rng.integers(len(deeds))]()
        self.check()
        self.run(0.2)


@pytest.mark.parametrize("seed", range(4))
def test_no_order_of_events_breaks_a_promise_or_drops_the_joint(joint, tmp_path, seed):
    witness = Witness(joint, tmp_path, np.random.default_rng(seed))
    witness.restart()
    witness.run(0.1)
    for _ in range(30):
        witness.meddle()
        assert abs(joint.q) < 1.3


def test_the_monitor_hears_again_once_a_vibration_has_ended(joint):
    joint.controller.update(learning=False)
    joint.run(12, push=lambda t: 5 * np.sin(25 * t))
    assert "so it is back" in joint.controller.status.event
    joint.run(30)
    assert joint.controller.law.learned
    joint.controller.update(u_min=1, u_max=3)
    joint.run(1, push=lambda t: 2 * (joint.torque - 2) + 0.5 * (t % 1 < 0.02), until="fallback")
    assert joint.controller.phase == "fallback"


@pytest.mark.parametrize("keeps_outlook", [True, False], ids=["version 4", "older"])
def test_a_law_saved_after_a_change_of_plant_is_monitored_and_unproven(tmp_path, keeps_outlook):
    limits = {"u_min": -5, "u_max": 5, "gamma": 0, "history": 0, "seed": 0}
    s = Settings(1, 1, initial_gain=-0.05, r=0.01, excitation_std=0.3, **limits)
    controller, x, rng = Controller(s), np.zeros(1), np.random.default_rng(1)
    for k in range(2000):
        (a, b, noise), u = (0.9, 1, 0.01) if k < 800 else (0.2, 0.5, 0.2), controller.act(x)
        controller.learn(x, u, x := a * x + b * u + noise * rng.normal())
        if controller.status.changes:
            break
    memory = through_a_file(controller.memory(), tmp_path)
    frozen = Controller(replace(s, learning=False))
    frozen.restore(memory if keeps_outlook else replace(memory, outlook=None))
    assert (frozen.law.learned, frozen.status.proven) == (True, False)
    for act in (CompiledLaw(c_header(frozen)).step, frozen.act):
        x = np.full(1, 0.01)
        for _ in range(400):
            x = 0.9 * x + 2.6 * act(x)
        assert abs(x[0]) < 0.01


def test_only_resume_ends_a_stop_and_then_holds_the_robot_where_it_is(tmp_path):
    fenced = {"u_min": -20, "u_max": 20, "x_min": -1, "x_max": 1, "learning": False}
    controller = Controller(s := Settings(1, 1, initial_p=10, setpoint="current", **fenced))
    fresh = controller.memory()
    for x in (0, *1.05 * 1.02 ** np.arange(200)):
        controller.act([x])
    (restarted := Controller(s)).restore(through_a_file(controller.memory(), tmp_path))
    for deed in (controller.reset, controller.start_over, lambda: controller.restore(fresh)):
        deed()
        assert (controller.act([0.9]), controller.phase) == (0, "stop")
    assert (restarted.act([0.9]), restarted.phase) == (0, "stop")
    controller.resume()
    assert (controller.act([0.9]), controller.mode) == (pytest.approx(0, abs=0.01), "hold")


def test_a_trial_waits_while_nobody_hears_the_commands(joint):
    controller = restart(joint, replace(joint.controller.memory(), proven=False))
    for _ in range(2 * TRIAL):
        joint.run(0.01)
        controller.unheard()
    assert controller.phase == "trial"
    joint.run(2.05)
    assert controller.status.proven


@pytest.mark.parametrize("delay", [40, 90, 150])
def test_a_late_fit_does_not_bring_back_a_rejected_load_model(joint, delay):
    memory = joint.controller.memory()
    gram = 100 * memory.load_data.gram
    gram[:, 8, 1:8] *= -3  # the command's products with all terms but the constant
    gram[:, 1:8, 8] *= -3
    wrong = replace(memory.load_data, gram=gram, unseen=np.array([[0], [1e9]]))
    controller = restart(joint, replace(memory, load_data=wrong), Late(delay), gamma=1e9)
    start = joint.time
    while not controller.status.fallbacks and joint.time < start + 30:
        controller.follow(work(joint.time - start))
        joint.run(0.01)
    assert "load model tracked worse" in controller.status.event
    for _ in range(delay + 10):
        joint.run(0.01)
        assert controller.status.load is None


ARM = {"joints": ["a", "b"], "initial_p": [[1, 0], [0, 1]], "setpoint": [0.4, -1.3]}


@pytest.mark.parametrize(
    ("learned", "used", "words"),
    [
        ({}, {"joints": ["b", "a"]}, r"joints \[a, b\], not \[b, a\]; list them"),
        ({}, {"feedforward_gain": 1}, "are efforts or rates, and .* these are positions"),
        ({"feedforward_gain": 1}, {}, "are positions, and .* these are efforts"),
    ],
)
def test_a_checkpoint_of_another_robot_is_refused(tmp_path, learned, used, words):
    memory = through_a_file(Controller(Settings(2, 2, **ARM | learned)).memory(), tmp_path)
    older = [] if "joints" in used else [replace(memory, origin=None)]
    for one in (memory, *older):
        Controller(Settings(2, 2, **ARM | learned, feedforward=0.1)).restore(one)
        with pytest.raises(CheckpointError, match=f"robot.npz does not suit.*{words}"):
            checkpoint.Checkpoint(one).restore(
                Controller(Settings(2, 2, **ARM | used)), "robot.npz"
            )


def test_a_urdf_may_change_its_text_but_not_its_masses(tmp_path):
    pytest.importorskip("pinocchio")
    s = Settings(2, 1, joints=["j"], urdf=URDF)
    memory = through_a_file(Controller(s).memory(), tmp_path)
    Controller(replace(s, urdf=URDF.replace("<link", "<!-- new --><link"))).restore(memory)
    with pytest.raises(ValueError, match="other masses or links"):
        Controller(replace(s, urdf=URDF.replace("0.7", "0.9"))).restore(memory)


def test_a_mirrored_trial_counts_only_while_its_law_is_in_force(joint):
    mirror = Controller(joint.controller.settings)
    mirror.restore(replace(joint.controller.memory(), proven=False))
    joint.controller.update(learning=False)
    for in_force in (False, True):
        for _ in range(TRIAL + 5):
            x = joint.x
            joint.run(0.01)
            mirror.mirror(x, [joint.u], [0], in_force=in_force)
        assert mirror.status.proven == in_force
    mirror.failed("oscillated")
    assert (mirror.phase, mirror.law.learned) == ("fallback", False)
