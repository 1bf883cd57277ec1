"""Field paths, alignment and timing, with made-up clocks and no ROS."""

import math
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import final_gap, loop
from scipy.spatial.transform import Rotation

from pfdeepo_ros.data.store import Store
from pfdeepo_ros.link.assembler import Assembler
from pfdeepo_ros.link.fields import Field, FieldError
from pfdeepo_ros.link.health import Health, Level
from pfdeepo_ros.link.loop import ControlLoop
from pfdeepo_ros.link.wiring import NodeSettings

START = 1000.0


@dataclass
class Quaternion:
    x: float = 0.0
    y: float = 0.0
    z: float = 0.0
    w: float = 0.0


@dataclass
class Reading:
    name: list = field(default_factory=list)
    position: list = field(default_factory=list)
    velocity: list = field(default_factory=list)
    orientation: Quaternion = field(default_factory=Quaternion)


def message(values, stamp=None):
    header = stamp and SimpleNamespace(
        stamp=SimpleNamespace(sec=int(stamp), nanosec=stamp % 1 * 1e9)
    )
    return SimpleNamespace(data=np.array(values, dtype=float), header=header)


def read(path, content):
    return Field.parse(path, "state").read(content)


def test_joints_are_found_by_name_in_each_message():
    assert read("/j:position[b]", Reading(["a", "b"], [1.0, 2.0])) == 2
    assert read("/j:position[b]", Reading(["b", "a"], [1.0, 2.0])) == 1


@pytest.mark.parametrize("seed", range(5))
def test_angles_agree_with_scipy(seed):
    rotation = Rotation.random(random_state=seed)
    content = Reading(orientation=Quaternion(*(-2 * rotation.as_quat())))
    angles = [read(f"orientation.{name}", content) for name in ("roll", "pitch", "yaw")]
    np.testing.assert_allclose(angles, rotation.as_euler("xyz"))


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("positon[a]", "no 'positon' in Reading, which has name, position, velocity, orientation"),
        ("orientation.heading", "x, y, z, w, roll, pitch, yaw"),
        ("orientation", "not a number"),
        ("orientation.yaw", "quaternion is zero"),
        ("orientation.x[0]", "not a list"),
        ("position", r"add \[index\]"),
        ("position[c]", "'c' is missing; the message names a, b"),
        ("position[2]", "only 2 entries"),
        ("velocity[a]", "'velocity' is empty"),
        ("name[0]", "text"),
    ],
)
def test_a_wrong_path_is_told_with_what_exists(path, words):
    with pytest.raises(FieldError, match=words):
        read(path, Reading(["a", "b"], [1.0, 2.0]))


def assemble(events):
    """Feed (arrival, topic, stamp) events whose value is their stamp."""
    assembler = Assembler([Field.parse(f"{topic}:data[0]", "") for topic in "ab"], 0.02)
    found = [assembler.feed(topic, message([t], t), now) for now, topic, t in sorted(events)]
    return np.array([sample.x for sample in found if sample])


def test_topics_of_one_rate_are_paired_by_stamp_even_if_they_start_out_of_step():
    times = START + 0.02 * np.arange(50)
    x = assemble([(t, "a", t) for t in times[1:]] + [(t + 0.005, "b", t) for t in times])
    assert len(x) == 49
    np.testing.assert_array_equal(x[:, 0], x[:, 1])


def test_a_fast_topic_gives_its_message_nearest_to_the_slow_ones_stamp():
    fast, slow = START + 0.002 * np.arange(500), START + 0.02 * np.arange(48)
    x = assemble([(t, "a", t) for t in fast] + [(t + 0.015, "b", t) for t in slow])
    assert len(x) == 48
    np.testing.assert_allclose(x[:, 0] - x[:, 1], 0, atol=1e-9)


class World:
    """A plant on its own clock, a free-running timer, and a control loop between them."""

    def __init__(self, state_rate=100, phase=0.5, stamped=False, node=(), **changes):
        controller, self.plant = loop(**changes)
        fields = [f"data[{i}]" for i in range(4)] if stamped else None
        values = controller.settings.as_dict() | {"state_fields": fields} | dict(node)
        self.loop = ControlLoop(NodeSettings.pick(values))
        self.health = Health(self.loop)
        self.state_rate, self.phase, self.stamped = state_rate, phase, stamped
        self.now, self.u, self.sent, self.learned, self.truth = START, np.zeros(2), [], [], set()
        self.lead = self.driver_lead = lambda time: 0.0  # of each wall clock over the steady one
        self.loop.start(START)
        learn = self.loop.controller.learn

        def note_and_learn(x, u, x_next, periods):
            self.learned += [(x, u, x_next)] * (periods == 1)
            learn(x, u, x_next, periods)

        self.loop.controller.learn = note_and_learn

    def run(self, seconds, network=lambda k: [1e-4], substeps=1):
        """`network(k)` gives the delays after which state k arrives: none if it is lost."""
        count, period = round(seconds * self.state_rate), 1 / self.loop.settings.rate
        events = [(self.now + k / self.state_rate, 0, k) for k in range(count)]
        events += [(t + d, 1, k) for t, _, k in events for d in network(k)]
        events += [
            (self.now + (k + self.phase) * period, 2, k) for k in range(int(seconds / period))
        ]
        states = {}
        for time, kind, k in sorted(events):
            if kind == 0:
                x = self.plant.measurement
                if k % substeps == 0:
                    self.plant.step(self.u)
                    self.truth.add((*x, *self.plant.applied, *self.plant.measurement))
                stamp = time + self.driver_lead(time)
                states[k] = message(self.plant.measurement, stamp if self.stamped else None)
            elif kind == 1:
                if self.send(self.loop.on_message("state", states[k], time, self.lead(time))):
                    self.loop.learn()
            elif kind == 2:
                self.send(self.loop.on_timer(time))
        self.now += seconds
        return self

    def send(self, u):
        if u is not None:
            self.u = u
            self.sent.append(u)
        return u is not None

    def assert_learned_only_truth(self, at_least):
        assert len(self.learned) >= at_least
        assert all((*x, *u, *x_next) in self.truth for x, u, x_next in self.learned)
        assert final_gap(self.loop.controller, self.plant) < 0.01

    def diagnose(self):
        return self.health.assess(self.health.snapshot())


@pytest.mark.parametrize("phase", [0, 0.005, 0.01, 0.3, 0.5, 0.99])
def test_no_phase_of_the_timer_spoils_or_loses_data(phase):
    world = World(phase=phase).run(5)
    world.assert_learned_only_truth(499)
    assert len(world.sent) == 500
    assert world.diagnose()[0] is Level.OK


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("stamped", [False, True])
@pytest.mark.parametrize("trigger", ["timer", "state"])
def test_lost_late_and_repeated_states_are_counted_and_never_learned(trigger, stamped, delay):
    fates = [[], [0.004], [0.0098], [1e-4, 2e-4], [1e-4]]
    picks = np.random.default_rng(0).choice(5, 2000, p=[0.1, 0.02, 0.02, 0.02, 0.84])
    if not stamped:  # by arrival alone, a whole period late and then lost looks like on time
        picks[1:][picks[:-1] == 2] = 4
    world = World(trigger=trigger, stamped=stamped, delay=delay).run(20, lambda k: fates[picks[k]])
    world.assert_learned_only_truth(700)
    values = world.diagnose()[2]
    assert all(int(values[key]) > 20 for key in ("repeated", "skipped", "late"))


def test_of_fast_states_one_per_period_is_answered():
    world = World(state_rate=1000, stamped=True).run(5, substeps=10)
    world.assert_learned_only_truth(495)
    assert len(world.sent) == 500


@pytest.mark.parametrize("state_rate", [25, 50, 70])
def test_slow_states_are_learned_at_their_own_period_while_commands_keep_the_rate(state_rate):
    world = World(state_rate).run(20)
    world.assert_learned_only_truth(18 * state_rate)
    assert len(world.sent) == pytest.approx(2000, rel=0.1)
    level, text, _ = world.diagnose()
    assert level is Level.WARN
    assert f"rate mismatch: the states allow {state_rate} Hz" in text


def test_an_unstated_delay_is_learned_as_history_or_else_shows_in_diagnostics():
    world = World(plant__delay=2).run(8)
    level, _, values = world.diagnose()
    order = world.loop.controller.status.model.order
    assert (level, values["best_delay"], order) == (Level.OK, "2", 2)
    level, text, values = World(delay=2, plant__delay=0).run(2).diagnose()
    assert (level, values["best_delay"]) == (Level.WARN, "0")
    assert "delay mismatch" in text


def test_commands_that_nobody_hears_do_not_use_up_the_excitation():
    world = World()
    for k in range(700):
        world.loop.on_message("state", message([k * 1e-6, 0, 0, 0]), START + k / 100)
        world.loop.learn(heard=False)
    world.now += 7
    world.run(3).assert_learned_only_truth(290)


def test_a_stuck_sensor_is_named():
    world = World()
    for k in range(20):
        world.loop.on_message("state", message([1, 2, 3, 4]), START + k / 100)
        world.loop.learn()
    assert "a sensor is stuck" in world.diagnose()[1]


def test_a_gain_does_not_outlive_its_period():
    world = World().run(2)
    assert world.loop.controller.gain.any()
    world.state_rate = 50
    assert not world.run(0.7).loop.controller.gain.any()


def test_only_a_quaternions_yaw_is_wrapped_unasked():
    paths = ["pose.orientation.yaw", "rates.yaw", "yaw", "wrap(rates.yaw)"]
    assert [Field.parse(path, "").wrapped for path in paths] == [True, False, False, True]


def test_silence_brings_the_safe_command_within_the_limits_until_states_return():
    world = World(safe_command=[0.5, 9], u_max=2).run(1)
    world.run(0.2, lambda k: [])
    assert world.loop.mode != "safe"
    world.run(0.1, lambda k: [])
    assert (world.loop.mode, world.u.tolist()) == ("safe", [0.5, 2])
    assert world.diagnose()[0] is Level.ERROR
    world.run(1).assert_learned_only_truth(190)
    assert world.diagnose()[0] is not Level.ERROR


def test_a_repeated_command_obeys_new_limits():
    world = World().run(0.1)
    world.loop.update(u_min=-1e-4, u_max=1e-4)
    world.run(0.05, lambda k: [])
    assert np.abs(world.u).max() == 1e-4


def test_a_clock_that_jumps_back_loses_one_transition():
    world = World(stamped=True).run(2)
    world.now = 5.0
    world.run(2).assert_learned_only_truth(398)


@pytest.mark.parametrize(("age", "words"), [(3, r"+3 s old"), (-3, "-3 s old")])
def test_stamps_from_another_time_are_not_fresh(age, words):
    control = World(stamped=True).loop
    assert control.on_message("state", message([0] * 4, START - age), START) is None
    control.on_timer(START + 1)
    assert words in control.fault


@pytest.mark.parametrize("timeout", [None, 3600, 0])
@pytest.mark.parametrize("step", [-1e9, -8, -0.1, 0.1, 8])
def test_a_step_of_the_wall_clock_costs_no_state_even_one_in_flight(step, timeout):
    world = World(stamped=True, node={"state_timeout": timeout})
    world.lead = world.driver_lead = lambda time: 1.7e9 + step * (time > START + 1.00005)
    world.run(2.5).assert_learned_only_truth(249)
    assert len(world.sent) == 250


@pytest.mark.parametrize("timeout", [3600, 0])
def test_a_step_back_of_the_drivers_clock_alone_costs_one_transition(timeout):
    world = World(stamped=True, node={"state_timeout": timeout})
    world.driver_lead = lambda time: -8 * (time > START + 1.005)
    world.run(2).assert_learned_only_truth(198)


def test_stamps_of_another_clock_are_passed_over_on_request():
    refusing, willing = (World(stamped=True, node={"use_stamps": use}) for use in (True, False))
    refusing.driver_lead = willing.driver_lead = lambda time: -900
    assert "use_stamps" in refusing.run(0.5).diagnose()[1]
    willing.run(2).assert_learned_only_truth(199)


@pytest.mark.parametrize("trigger", ["timer", "state", "lockstep"])
@pytest.mark.parametrize("timeout", [3600, 0])
def test_missing_states_show_long_before_the_timeout(timeout, trigger):
    world = World(node={"state_timeout": timeout, "trigger": trigger})
    for _ in range(2):  # before the first state, and after the last
        level, text, _ = world.run(0.3, lambda k: []).diagnose()
        assert (level, world.loop.mode == "safe") == (Level.ERROR, False)
        assert "nothing arrives on state" in text
        assert world.run(1).diagnose()[0] is not Level.ERROR


def test_one_invalid_state_shows_in_the_next_report():
    world = World().run(2)
    world.loop.on_message("state", message([0, math.nan, 0, 0]), world.now)
    level, text, _ = world.run(0.1).diagnose()
    assert level is Level.WARN
    assert "1 since the last report; the last: state:data[1] is NaN" in text
    assert world.run(0.1).diagnose()[0] is Level.OK


def test_with_no_timeout_the_last_command_stands_until_one_is_set():
    world = World(node={"state_timeout": 0}, safe_command=9).run(0.1)
    np.testing.assert_array_equal(world.u.copy(), world.loop.on_timer(START + 1e6))
    world.loop.update(state_timeout=1)
    assert world.loop.on_timer(START + 1e6).tolist() == [9, 9]


def test_an_angle_takes_the_short_way_and_its_seam_is_no_transition():
    control = ControlLoop(
        NodeSettings(1, 1, state_fields=["wrap(data[0])"], initial_gain=-1, setpoint=3, v_min=1)
    )
    commands = []
    for k, angle in enumerate([-3.0, -0.2, -0.1]):
        commands += list(control.on_message("state", message([angle]), START + k / 50))
        control.learn()
    assert commands == pytest.approx([6 - math.tau, 3.2 - math.tau, 3.1])
    assert control.controller.status.samples == 1


@pytest.mark.parametrize("restarted", [False, True])
def test_slow_states_do_not_multiply_the_users_d(restarted, tmp_path):
    s = NodeSettings(
        1, 1, rate=100, initial_p=2, initial_d=0.5, learning=False, checkpoint=str(tmp_path / "c")
    )

    def last_command(control, ticks):
        for k in range(1 - ticks, 1):  # at one unit a second, up to the setpoint
            u = control.on_message("state", message([0.03 * k]), START + 0.03 * k)
            control.learn()
        return u

    u = last_command(control := ControlLoop(s), 100)
    if restarted:
        Store(control).close()
        Store(control := ControlLoop(s)).load()
        u = last_command(control, 10)
    assert u == pytest.approx([-0.5])


def test_a_fault_in_the_learner_is_an_error_and_control_goes_on(monkeypatch):
    def broken(*arguments, **options):
        raise ZeroDivisionError("a bug")

    world = World().run(2)
    gain = world.loop.controller.gain
    monkeypatch.setattr("pfdeepo_ros.core.worker.Worker.work", broken)
    level, text, _ = world.run(1).diagnose()
    assert (level, len(world.sent)) == (Level.ERROR, 300)
    assert "a bug" in text
    np.testing.assert_array_equal(world.loop.controller.gain, gain)
