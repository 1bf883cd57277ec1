"""What the exported controller does in an update, as plain C++ without ros2_control."""

import ctypes
import math
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pfdeepo_ros import Controller
from pfdeepo_ros.export import CompiledLaw
from pfdeepo_ros.export.interfaces import Interfaces
from pfdeepo_ros.export.package import package_files
from pfdeepo_ros.link.ramp import Ramp
from pfdeepo_ros.link.wiring import NodeSettings

pytestmark = pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")

DOOR = """#include "loop.hpp"
using namespace pfdeepo_export_arm;
static Loop loop;
static Mailbox box;
extern "C" {
const char *configure(double rate, double latency, double ramps) {
  loop = {};
  return loop.configure(rate, latency, ramps > 0);
}
double start(double x, double left, double lead) {
  return loop.start({float(x)}, {float(x)}, {float(left)}, lead > 0)[0];
}
double update(double x, double dt) { return loop.update({float(x)}, {kMissing}, dt)[0]; }
double follow(double x, double r, double dt) { return loop.update({float(x)}, {float(r)}, dt)[0]; }
double stop() { return loop.stop()[0]; }
double put(double r) { return box.put({float(r)}), r; }
double take() { const States *r = box.take(); return r ? (*r)[0] : -1; }
}
"""
PID = {"initial_p": 8, "initial_i": 10, "initial_d": 1, "feedforward": 3, "safe_command": "steady"}
SERVO = {"initial_gain": 0, "feedforward_gain": 1, "safe_command": "steady"}


def built(folder, law):
    controller = Controller(NodeSettings(1, 1, rate=100, setpoint="current", **law))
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


@pytest.mark.parametrize("lead", [False, True])
def test_a_setpoint_for_the_next_update_is_not_followed_early(servo, lead):
    servo("configure", 100, 0)
    servo("start", 0, math.nan, lead)
    path = 0.1 * (1 - np.cos(np.arange(101) / 50))
    found = [servo("follow", path[k], path[k + lead], 0.01) for k in range(100)]
    assert_allclose(found, path[:100], atol=2e-4)  # a period's travel is up to 2e-3


def test_a_robot_that_was_jogged_while_stopped_is_held_where_it_is_now(servo):
    servo("configure", 100, 0)
    servo("start", 0.5, 0.51)
    assert servo("start", 1.2, servo("stop")) == pytest.approx(1.21)


def test_the_newest_setpoint_is_taken_once(call):
    for count in (1, 3, 2, 1, 4):
        sent = [call("put", count + k) for k in range(count)]
        assert [call("take"), call("take")] == [sent[-1], -1]
