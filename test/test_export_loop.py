"""What the exported controller does in an update, as plain C++ without ros2_control."""

import ctypes
import math
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pfdeepo_ros import Controller
from pfdeepo_ros.core.runtime.load import LoadModel
from pfdeepo_ros.export import CompiledLaw, law_file
from pfdeepo_ros.export.interfaces import Interfaces
from pfdeepo_ros.export.package import package_files
from pfdeepo_ros.link.ramp import Ramp
from pfdeepo_ros.link.wiring import NodeSettings

pytestmark = pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")

DOOR = """#include <new>
#include "loop.hpp"
using namespace pfdeepo_export_arm;
static Loop loop;
static Mailbox<States> box;
static Ring<int> ring;
extern "C" {
const char *configure(double rate, double latency, double ramps) {
  return (new (&loop) Loop)->configure(rate, latency, ramps > 0, 0);
}
double start(double x, double left, double lead) {
  return loop.start({float(x)}, {float(x)}, {float(left)}, lead > 0)[0];
}
double update(double x, double dt) { return loop.update({float(x)}, {kMissing}, dt)[0]; }
double follow(double x, double r, double dt) { return loop.update({float(x)}, {float(r)}, dt)[0]; }
double load(const char *file, unsigned long size) {
  static pfdeepo_law law;
  const int refusal = pfdeepo_read(&law, file, size);
  return loop.loaded.put(law), refusal;
}
double push(double value) { return ring.put(int(value)), value; }
double pop() { int value = -1; return ring.take(value), value; }
double stop() { return loop.stop()[0]; }
double put(double r) { return box.put({float(r)}), r; }
double take() { const States *r = box.take(); return r ? (*r)[0] : -1; }
}
"""
PID = {"initial_p": 8, "initial_i": 10, "initial_d": 1, "feedforward": 3, "safe_command": "steady"}
SERVO = {"initial_gain": 0, "feedforward_gain": 1, "joints": ["a"], "safe_command": "steady"}


def settings(law):
    return NodeSettings(1, 1, rate=100, setpoint="current", learning=False, **law)


def built(folder, law):
    controller = Controller(settings(law))
    interfaces = Interfaces([("a", "position")], [("a", "effort")], "")
    for name, text in (package_files(controller, "arm", interfaces, 0) | {"a.cpp": DOOR}).items():
        (folder / name).write_text(text)
    flags = "-std=c++17 -O1 -Wall -Wextra -Wconversion -Werror -fPIC -fno-stack-protector"
    subprocess.run(["c++", *flags.split(), "-c", "a.cpp"], cwd=folder, check=True)
    subprocess.run(["c++", "-shared", "a.o", "-o", "a.so"], cwd=folder, check=True)
    return folder


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return built(tmp_path_factory.mktemp("arm"), PID)


@pytest.fixture(scope="module")
def servo(tmp_path_factory):
    return caller(built(tmp_path_factory.mktemp("servo"), SERVO))


@pytest.fixture
def call(folder):
    return caller(folder)


def caller(folder):
    library = ctypes.CDLL(str(folder / "a.so"))

    def call(name, *numbers):
        function = getattr(library, name)
        function.restype = ctypes.c_char_p if name == "configure" else ctypes.c_double
        return function(*map(ctypes.c_double, [*numbers, 0]))  # a flag that is left out is off

    call.load = lambda file: library.load(file, ctypes.c_ulong(len(file)))
    return call


def test_it_calls_nothing_that_allocates_or_locks(folder):
    called = subprocess.check_output(["nm", "-uj", "a.o"], cwd=folder, text=True).split()
    assert set(called) <= {"_GLOBAL_OFFSET_TABLE_", "round", "ceil", "memset", "memcpy", "memmove"}


@pytest.mark.parametrize(
    ("rate", "latency", "fault"),
    [
        (0, 0, b"multiple"),
        (50, 0, b"multiple"),
        (250, 0, b"multiple"),
        (500, -1e-3, b"latency"),
        (500, math.nan, b"latency"),
        (500, 4, b"latency"),
    ],
)
def test_a_rate_or_a_latency_that_does_not_fit_is_refused(call, rate, latency, fault):
    assert fault in call("configure", rate, latency)


@pytest.mark.parametrize(("latency", "updates"), [(0, 0), (1e-4, 1), (4e-3, 2), (13e-3, 7)])
def test_it_steps_at_the_laws_rate_and_delays_to_the_next_update(call, folder, latency, updates):
    assert call("configure", 500, latency) is None
    law, x = CompiledLaw((folder / "law.h").read_text(), "-O0"), np.sin(np.arange(60) / 9)
    law.init([1.5])
    expected = [1.5] * updates + [u for at in x[::5] for u in [law.step(at).item()] * 5]
    found = [call("start", x[0], 1.5)] + [call("update", at, 2e-3) for at in x[1:]]
    assert_allclose(found, expected[:60], atol=1e-4)


def test_an_overrun_does_not_pass_for_a_faster_motion(call):
    call("configure", 100, 0)
    call("start", 0, 1.5)
    slope, integral = 1.0, 10 * 0.03 / 100
    assert call("update", 0.03, 0.03) == pytest.approx(1.5 - 8 * 0.03 - slope - integral)


@pytest.mark.parametrize(("left", "first"), [(1.5, 1.5), (0, 3), (math.nan, 3)])
def test_it_goes_on_from_a_command_that_held_the_robot_or_else_from_the_load(call, left, first):
    call("configure", 100, 0)
    assert call("start", 0.7, left) == call("update", 0.7, 0.01) == first
    assert call("update", 0.8, 0.01) < first == call("stop")


def test_it_ramps_as_the_node_does(call):
    def commands(ramps):
        call("configure", 500, 0, ramps)
        return [call("start", 0, 1.5)] + [call("update", k**2 / 1e3, 2e-3) for k in range(1, 50)]

    stairs, ramp = commands(False), Ramp(0.01)
    node = [ramp.step(k / 500, None if k % 5 else np.array([u])) for k, u in enumerate(stairs)]
    lines = np.interp(np.arange(50), np.arange(4, 50, 5), stairs[::5])
    assert_allclose(commands(True), lines, atol=1e-4)
    assert_allclose([u[0] for u in node[5:]], lines[5:])


PATH = 0.1 * (1 - np.cos(np.arange(501) / 250))


def modelled(constant=0.0, latency=0.0, **changes):
    """Return a law whose load model is a constant."""
    controller = Controller(settings(SERVO | changes))
    weights, one = np.r_[constant, np.zeros(7)][:, None], np.ones(1)
    load = LoadModel(np.array([0]), weights, np.zeros((2, 1)), one, np.array([-1]), 0 * one)
    controller.restore(replace(controller.memory(), load=load))
    return law_file(controller, latency)


def test_without_a_law_every_position_passes_untouched(servo):
    servo("configure", 500, 0)
    assert servo("start", 0.49, 0.5, True) == 0.5
    wild = np.float32(np.random.default_rng(0).normal(size=99))
    assert [servo("follow", 0, r, 2e-3) for r in wild] == wild.tolist()
    assert servo("follow", 0, math.nan, 2e-3) == servo("stop") == wild[-1]


@pytest.mark.parametrize("lead", [False, True])
@pytest.mark.parametrize(("latency", "late"), [(0, 0), (0.02, 2)])
def test_a_law_from_the_node_follows_setpoints_as_late_as_it_learned_to(servo, lead, latency, late):
    servo("configure", 100, 0)
    servo.load(modelled(latency=latency))
    servo("start", 0, math.nan, lead)
    path = PATH[::5]
    found = [servo("follow", path[k], path[k + lead], 0.01) for k in range(100)]
    assert_allclose(
        found[20:], path[20 - late : 100 - late], atol=2e-4
    )  # a period's travel is 2e-3


def test_a_law_learned_through_it_keeps_the_timing_of_the_users_chain(servo):
    servo("configure", 500, 0)
    servo.load(modelled(realtime_controller="arm"))
    servo("start", 0, math.nan, True)
    found = [servo("follow", PATH[k], PATH[k + 1], 2e-3) for k in range(500)]
    assert_allclose(found[100:], PATH[101:], atol=5e-5)  # an update's travel is 4e-4


def test_an_overrun_does_not_pass_for_a_jolt_of_the_reference(servo):
    servo("configure", 500, 0)
    servo.load(modelled(realtime_controller="arm"))
    servo("start", 0, math.nan, True)
    seconds = np.full(500, 2e-3)
    seconds[[200, 301, 402]] = 6e-3, 22e-3, 4e-3
    path = 0.5 * (1 - np.cos(2 * np.cumsum(seconds)))
    ahead = 0.5 * (1 - np.cos(2 * (np.cumsum(seconds) + 2e-3)))
    found = [servo("follow", *update) for update in zip(path, ahead, seconds, strict=True)]
    assert_allclose(found[100:], ahead[100:], atol=3e-4)  # an update's travel is 2e-3


def test_a_refitted_load_model_leaves_nothing_of_the_old_one(servo):
    servo("configure", 100, 0)
    servo("start", 0, math.nan)
    for constant in (0.02, 0.01):
        servo.load(modelled(constant))
        assert [servo("follow", 0, 0, 0.01) for _ in range(99)][-1] == pytest.approx(constant, 1e-3)


def test_a_law_with_another_timing_comes_in_without_a_step(servo):
    servo("configure", 500, 0, True)
    servo("start", 0, math.nan, True)
    found = [servo("follow", PATH[k], PATH[k + 1], 2e-3) for k in range(300)]
    servo.load(modelled(latency=0.03))
    found += [servo("follow", PATH[k], PATH[k + 1], 2e-3) for k in range(300, 500)]
    assert np.abs(np.diff(found, 2)).max() < 4e-4
    assert PATH[500] - found[-1] > 5e-3


def test_a_robot_that_was_jogged_while_stopped_is_held_where_it_is_now(servo):
    servo("configure", 100, 0)
    servo("start", 0.5, 0.51)
    assert servo("start", 1.2, servo("stop")) == pytest.approx(1.21)


def test_the_newest_setpoint_is_taken_once(call):
    for count in (1, 3, 2, 1, 4):
        sent = [call("put", count + k) for k in range(count)]
        assert [call("take"), call("take")] == [sent[-1], -1]


def test_a_full_ring_keeps_its_order_and_drops_the_newest(call):
    for count in (3, 1100, 5):
        sent = [call("push", k) for k in range(count)]
        assert list(iter(lambda: call("pop"), -1)) == sent[:1024]
