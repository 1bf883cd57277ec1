"""The C header, beside the frozen Python controller."""

import copy
import importlib
import math
import shutil
import subprocess
from collections import deque
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from helpers import loop
from numpy.testing import assert_allclose

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core.runtime.load import LoadModel
from pfdeepo_ros.data import checkpoint
from pfdeepo_ros.export import CompiledLaw, c_header
from pfdeepo_ros.link.wiring import NodeSettings

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")

STRICT = "-Wall -Wextra -Werror -pedantic -Wconversion -Wshadow -Wdouble-promotion -Wfloat-equal"
C99 = ["-std=c99", "-O0", *STRICT.split()]
RATE = 100
PID = {"initial_p": [[8, 0]], "initial_i": [[10, 0]], "initial_d": [[1, 0]]}
KINDS = {  # the settings, the motor's lag and the load
    "pid": (PID | {"learning": False}, 0.7, 1),
    "gain": ({"initial_gain": [[-8, -1]], "history": 0}, 0, 0),
    "history": (PID, 0.7, 1),
    "delay": (PID | {"delay": 2, "feedforward": 0.3, "feedforward_gain": [[2, 0.1]]}, 0.7, 1),
    "no integral": (PID | {"integral": False}, 0.7, 1),
    "load model": (PID | {"joints": ["a"]}, 0.7, 1),
    "untrimmed": (PID | {"trim": False, "feedforward": 1}, 0.7, 1),
    "unguarded": ({"initial_gain": [[-8, -1]], "history": 0, "safeguard": False}, 0, 0),
}


class Joint:
    """A sprung joint under a load, whose motor lags."""

    def __init__(self, lag, load, delay=0, place=0.0):
        self._lag, self._load, self._place = lag, load, place
        self._queue, self._force = [load] * delay, load
        self._rng, self.x = np.random.default_rng(0), np.array([place, 0.0])

    def step(self, u):
        self._queue.append(u[0])
        self._force += (1 - self._lag) * (self._queue.pop(0) - self._force)
        (q, v), noise = self.x, self._rng.normal(size=2) * [1e-5, 1e-3]
        v += (10 * (self._force - self._load) - 30 * (q - self._place) - v) / RATE
        self.x = np.array([q + v / RATE, v]) + noise
        return self.x


def settings(**changes):
    limits = {"u_min": -6, "u_max": 6, "q": [100, 1], "r": 0.1, "gamma": 0, "excitation_std": 1}
    return NodeSettings(2, 1, rate=RATE, seed=0, **limits | changes)


@cache
def learned(kind, place=0.0):
    if kind == "load model":
        weights = np.array([[0.1, 3, 0.1, 0.1, 0.05, 0, 0, 0]]).T
        parts = [0], weights, [[-0.2], [0.3]], [0.02], [1], [0.01]
        return replace(learned("history"), load=LoadModel(*map(np.array, parts)))
    changes, lag, load = KINDS[kind]
    controller = Controller(s := settings(**changes, setpoint=[place, 0]))
    joint = Joint(lag, load, s.delay, place)
    for _ in range(900):
        u = controller.act(x := joint.x)
        controller.learn(x, u, joint.step(u))
    assert controller.law.learned == s.learning
    assert bool(controller.law.stages) == bool(lag)
    return controller.memory()


def frozen(kind, place=0.0, **more):
    changes, lag, load = KINDS[kind]
    s = settings(**changes | {"learning": False, "setpoint": [place, 0]} | more)
    controller = Controller(s)
    controller.restore(learned(kind, place))
    return controller, Joint(lag, load, s.delay, place)


@cache
def compiled(kind):
    return CompiledLaw(c_header(frozen(kind)[0]), *C99)


def wave(k):
    t = np.clip(k - 30, 0, 250) / RATE
    return [0.2 * (1 - math.cos(3 * t)), 0.6 * math.sin(3 * t) * (t < 2.5)]


SETPOINTS = {
    "constant": lambda k: [0, 0],
    "steps": lambda k: [[0, 0.9, 0.001, -0.3][k // 100], 0],
    "moving": wave,
    "moving, sent at a third of the rate": lambda k: wave(k - k % 3),
    "moving, with no velocity": lambda k: [wave(k)[0], 0],
    "moving and noisy": lambda k: wave(k) + np.random.default_rng(k).normal(size=2) * 1e-4,
}


def commands(step, joint, setpoint, effect=lambda k, u: u):
    sent = []
    for k in range(400):
        sent.append(step(joint.x, np.float32(setpoint(k))))
        joint.step(effect(k, sent[-1]))
    return np.array(sent)


def python_step(controller):
    def step(x, r):
        controller.update(setpoint=r)
        return controller.act(x)

    return step


@pytest.mark.parametrize("setpoint", SETPOINTS)
@pytest.mark.parametrize("kind", KINDS)
def test_it_closes_the_loop_as_python_does(kind, setpoint):
    (controller, joint), law = frozen(kind), compiled(kind)
    law.init()
    expected = commands(python_step(controller), joint, SETPOINTS[setpoint])
    assert_allclose(commands(law.step, frozen(kind)[1], SETPOINTS[setpoint]), expected, atol=2e-3)
    assert setpoint != "steps" or (np.abs(expected).max() == 6) != bool(controller.settings.joints)


@pytest.mark.parametrize("kind", ["pid", "gain", "delay", "load model"])
def test_it_goes_on_from_a_given_command_without_a_bump(kind):
    (controller, joint), law = frozen(kind), compiled(kind)
    controller.activate([1.5])
    law.init([1.5])
    joint.x = np.add(joint.x, [0.05, 0])
    found = commands(law.step, copy.deepcopy(joint), wave)
    assert found[0] == pytest.approx(1.5, abs=1e-6)
    assert_allclose(found, commands(python_step(controller), joint, wave), atol=2e-3)
    with pytest.raises(ValueError, match="command has 2 entries, not 1"):
        law.init([1, 2])


def until_fallback(controller, law, joint, setpoint, effect):
    """Run both on Python's loop. Return their commands, and in which periods they fell back."""
    pairs, step = [], python_step(controller)

    def both(x, r):
        pairs.append([*step(x, r), *law.step(x, r), not controller.law.learned, law.status != "ok"])
        return pairs[-1][:1]

    commands(both, joint, setpoint, lambda k, u: effect(k, np.array(u)))
    return np.array(pairs).T


@pytest.mark.parametrize(("push", "status"), [(2, "out_of_bounds"), (9, "runaway")])
@pytest.mark.parametrize(
    ("kind", "i"), [("no integral", 10), ("load model", 10), ("load model", 0)]
)
def test_beyond_the_fence_the_pid_takes_over_and_a_runaway_is_stopped(kind, i, push, status):
    fence = {"x_min": [-0.5, -9], "x_max": [0.41, 9], "safe_command": "steady"}
    controller, joint = frozen(kind, initial_i=[[i, 0]], **fence)
    law = CompiledLaw(c_header(controller), *C99)

    def pushed(k, u):
        joint.x = np.add(joint.x, [0.05 * (k == 130), 0])
        return u + push * (k > 130) * (1 + (push > 6) * (k - 130) / 50)

    python, c, *fallen = until_fallback(controller, law, joint, wave, pushed)
    assert (law.status, controller.status.reason.name.lower()) == (status, status)
    assert fallen[0].argmax() == fallen[1].argmax() == 131
    assert_allclose(c, python, atol=2e-3)
    law.init()
    assert law.status == "ok"


@pytest.mark.parametrize(
    ("setpoint", "factor", "periods"), [("constant", 3, 8), ("moving", 3, 8), ("steps", 25, 0)]
)
@pytest.mark.parametrize("kind", ["no integral", "load model"])
def test_an_oscillation_brings_the_pid_back_when_python_does(kind, setpoint, factor, periods):
    (controller, joint), law = frozen(kind), compiled(kind)
    law.init()
    late = deque([1.0] * periods)

    def stronger_and_later(_, u):
        late.append(1 + factor * (u[0] - 1))
        return [late.popleft()]

    python, c, *fallen = until_fallback(
        controller, law, joint, SETPOINTS[setpoint], stronger_and_later
    )
    assert law.status == "oscillated"
    assert 0 < fallen[0].argmax() == fallen[1].argmax() < 300
    assert_allclose(c, python, atol=2e-3)


@pytest.mark.parametrize("kind", ["untrimmed", "no integral"])
@pytest.mark.parametrize("place", [-0.1, 0.5])
def test_what_held_a_robot_becomes_its_load_where_python_takes_it_for_that(kind, place):
    controller, _ = frozen(kind, setpoint="current")
    controller.restore(replace(learned(kind), held=np.array([0.7, -0.1, 0])))
    law = CompiledLaw(c_header(controller), *C99)
    assert_allclose(law.step([place, 0]), controller.act([place, 0]), atol=1e-4)


def test_a_robot_that_starts_outside_the_fence_stays_where_it_is():
    controller = Controller(settings(**PID, x_min=-1, x_max=1, setpoint="current", learning=False))
    law = CompiledLaw(c_header(controller), *C99)
    for x, status in ((1.5, "ok"), (1.55, "ok"), (1.65, "out_of_bounds")):
        assert_allclose(law.step([x, 0]), controller.act([x, 0]), atol=1e-4)
        assert law.status == status


def tree(rng):
    """A branched robot with oblique axes, each kind of joint, and one that is not driven."""

    def numbers(scale):
        return " ".join(map(str, scale * rng.normal(size=3)))

    parts = ['<link name="0"/>']
    kinds = "revolute", "prismatic", "revolute", "continuous", "revolute"
    for k, (kind, parent) in enumerate(zip(kinds, (0, 1, 2, 3, 1), strict=True), 1):
        parts.append(
            f'<link name="{k}"><inertial><origin xyz="{numbers(0.2)}" rpy="{numbers(1)}"/>'
            f'<mass value="{k}"/><inertia ixx=".3" iyy=".2" izz=".4" ixy="0" ixz="0" iyz="0"/>'
            f'</inertial></link><joint name="j{k}" type="{kind}"><parent link="{parent}"/>'
            f'<child link="{k}"/><origin xyz="{numbers(0.3)}" rpy="{numbers(1)}"/>'
            f'<axis xyz="{numbers(1)}"/><limit lower="-9" upper="9" effort="9" velocity="9"/>'
            "</joint>"
        )
    return f'<robot name="tree">{"".join(parts)}</robot>'


@pytest.mark.parametrize("joints", [["j4", "j1", "j5", "j2"], ["j3"]])
def test_the_urdfs_torques_are_pinocchios_and_shared_motors_are_pythons(joints):
    pytest.importorskip("pinocchio")
    rng, m = np.random.default_rng(0), len(joints)
    controller = Controller(NodeSettings(2 * m, m, rate=RATE, urdf=tree(rng), joints=joints))
    span, slip = np.outer([-2, 2], np.ones(m)), np.full(m, 0.5)
    load = LoadModel(np.arange(m), rng.normal(size=(8, m)), span, slip, m + np.arange(m), 0 * slip)
    load = load._replace(coupling=rng.normal(size=(8, m)))
    controller.update(learning=False)
    controller.restore(replace(controller.memory(), load=load))
    law, step = CompiledLaw(c_header(controller), *C99, "-O2"), python_step(controller)
    speed = rng.uniform(0.5, 1, m)
    for t in np.arange(700) / RATE:
        r = np.float32(np.r_[2 - 2 * np.cos(speed * t), 2 * speed * np.sin(speed * t)])
        assert_allclose(law.step(r, r), u := step(r, r), atol=2e-3, rtol=1e-4)
    assert np.abs(u).max() > 1


def test_a_cortex_m4_gives_the_commands_of_the_host(monkeypatch):
    if not (shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")):
        pytest.skip("there is no Arm compiler, or no QEMU")
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    controller, joint = frozen("load model", x_max=9)
    law, rows = CompiledLaw(header := c_header(controller), *C99), []
    expected = commands(lambda x, r: (rows.append([*x, *r]), law.step(x, r))[1], joint, wave)
    run = importlib.import_module("cortex_m").on_target(header, np.array(rows))
    assert run.commands.tolist() == expected.tolist()
    assert 100 < run.instructions.min() < run.instructions.max() < 5000


def test_a_law_from_a_version_1_checkpoint_is_exported():
    controller, plant = loop(learning=False)
    controller.restore(checkpoint.load(Path(__file__).parent / "fixtures/checkpoint-v1.npz").memory)
    law = CompiledLaw(c_header(controller), *C99)
    assert controller.law.learned
    for _ in range(100):
        assert_allclose(law.step(x := plant.measurement), u := controller.act(x), atol=1e-5)
        plant.step(u)


def test_only_the_code_that_a_law_uses_is_written():
    parts = "pfdeepo_tanh", "pfdeepo_screw", "pfdeepo_trend", "pfdeepo_swings", "pfdeepo_misfit"
    for kind, used in (("pid", []), ("gain", [3, 4]), ("load model", [0, 3])):
        header = c_header(frozen(kind)[0])
        assert [k for k, part in enumerate(parts) if part in header] == used


def test_far_from_the_origin_it_adds_no_rounding_to_that_of_its_arguments():
    controller, joint = frozen("history", 3000.0)
    law, step = CompiledLaw(c_header(controller)), python_step(controller)
    for k in range(400):
        x, r = np.float32(joint.x), np.float32(np.add(wave(k), [3000, 0]))
        joint.step(u := step(x, r))
        assert_allclose(law.step(x, r), u, atol=2e-3)


def test_whole_turns_of_an_angle_change_nothing():
    controller, joint = frozen("history", state_fields=["wrap(/a:data[0])", "/a:data[1]"])
    law, rng = CompiledLaw(c_header(controller), *C99), np.random.default_rng(0)

    def turned(v):
        return v + np.array([math.tau * rng.integers(-1, 2), 0])

    found = commands(lambda x, r: law.step(turned(x), r + np.array([math.tau, 0])), joint, wave)
    shifted = np.float32(math.tau)  # the sum is rounded, and Python must get that noise too
    expected = commands(
        lambda x, r: python_step(controller)(x, [(r[0] + shifted) - shifted, r[1]]),
        frozen("history")[1],
        wave,
    )
    assert_allclose(found[40:], expected[40:], atol=5e-3)


@pytest.mark.parametrize("flags", [[], ["-ffinite-math-only"]])
def test_a_lost_state_is_bridged_and_then_brings_the_safe_command(flags):
    controller, joint = frozen("delay", safe_command=0.5, state_timeout=0.05)
    law = CompiledLaw(c_header(controller), *flags)
    assert law.step([math.nan, 0]) == 0.5
    law.init()
    for k in range(60):
        if k % 10 > 6:
            controller.coast(u := law.step([[math.nan, 0], [0, math.inf], [1e30, 0]][k % 3]))
        else:
            assert_allclose(u := law.step(joint.x), controller.act(joint.x), atol=1e-3)
        joint.step(u + math.sin(k))
    last = law.step(joint.x)
    assert [law.step([math.nan, 0]) for _ in range(7)] == [last] * 5 + [0.5] * 2
    controller.activate()
    controller.coast(np.array([0.5]))
    assert_allclose(law.step(joint.x), controller.act(joint.x), atol=1e-3)


def test_without_a_usable_setpoint_it_holds_the_first_state_or_the_last_setpoint():
    servo = {"feedforward_gain": [[1, 0]], "setpoint": "current", "safe_command": "steady"}
    s = replace(settings(**servo, x_min=-1, x_max=1), learning=False)
    law = CompiledLaw(c_header(Controller(s)), *C99)
    assert [law.step([0.5, 0]), law.step([0.7, 0]), law.step([0, 0], [0.25, 0])] == [0.5, 0.5, 0.25]
    assert [law.step([0, 0], r) for r in ([math.nan, 0], [2, 0], None)] == [0.25] * 3
    assert [law.step([math.nan, 0]) for _ in range(40)] == [0.25] * 40


def test_before_the_first_state_only_a_position_command_is_left_unwritten(tmp_path):
    held = {"setpoint": "current", "safe_command": "steady", "feedforward": 0.25}
    servo = CompiledLaw(c_header(Controller(settings(**held, feedforward_gain=[[1, 0]]))), *C99)
    assert servo.step([math.nan, 0]) == 0
    header = c_header(Controller(settings(**held)))
    assert CompiledLaw(header, *C99).step([math.nan, 0]) == 0.25
    (tmp_path / "law.h").write_text(header)
    (tmp_path / "user.c").write_text(
        '#include "law.h"\n'
        "float run(pfdeepo_state *s, float *x) { float u; pfdeepo_step(s, x, 0, &u); return u; }\n"
    )
    subprocess.run(["cc", *C99, "-O2", "-c", "user.c"], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("language", "kind"),
    [(["cc", "-std=c99"], "load model"), (["c++", "-xc++", "-std=c++11"], "no integral")],
)
def test_any_names_compile_without_a_warning_and_need_no_library(tmp_path, language, kind):
    if not shutil.which(language[0]):
        pytest.skip("there is no C++ compiler")
    names = ["a */ #error x /* $rate é\\", "b??/\n#error y\r*\\\n/ \u202e"]
    controller, _ = frozen(kind, x_max=9, state_fields=[f"/j:position[{name}]" for name in names])
    (tmp_path / "law.h").write_text(c_header(controller), "ascii")
    (tmp_path / "unused.c").write_text('#include "law.h"\n#include "law.h"\n')
    (tmp_path / "used.c").write_text(
        '#include "law.h"\n'
        "void run(pfdeepo_state *s, float *v) { pfdeepo_init(s); pfdeepo_step(s, v, v, v); }\n"
    )
    build = [*language, *STRICT.split(), "-O2", "-ffreestanding", "-fno-stack-protector", "-c"]
    subprocess.run([*build, "unused.c", "used.c"], cwd=tmp_path, check=True)
    assert not subprocess.check_output(["nm", "-u", "used.o"], cwd=tmp_path)


@pytest.mark.parametrize("gap", [1, 8])
def test_lost_states_in_a_move_are_no_jump_of_the_error(gap):
    """The robot follows a ramp exactly, so a PD controller has nothing to correct."""
    s = Settings(2, 1, rate=100, initial_p=[10, 0], initial_d=[2, 0], learning=False)
    controller = Controller(s)
    law = CompiledLaw(c_header(controller), *C99)
    for k in range(100):
        ramp = np.array([0.005 * k, 0.5])
        controller.update(setpoint=ramp)
        if 99 - gap <= k < 99:
            controller.coast(law.step([math.nan, 0], ramp))
        else:
            commands = controller.act(ramp), law.step(ramp, ramp)
    assert_allclose(commands, 0, atol=1e-3)


def test_within_the_sensors_noise_both_rest_as_quietly_as_the_pid_and_wake_for_a_load():
    told = {"initial_p": 0.5, "initial_i": 2, "u_min": -9, "u_max": 9, "q": 100, "r": 0.1}
    s = NodeSettings(1, 1, rate=RATE, seed=0, excitation_std=1, **told)
    rng = np.random.default_rng(0)

    def run(act, loads):
        x, path = 0.0, []
        for load, noise in zip(loads, np.random.default_rng(1).normal(0, 0.01, 9999), strict=False):
            path.append(x := x + 0.05 * (act(np.float32([x + noise]))[0] + load - x))
        return np.array(path)

    controller, x = Controller(s), rng.normal(0, 0.01, 1)
    true = 0.0
    for _ in range(1200):
        true += 0.05 * ((u := controller.act(x))[0] - true)
        controller.learn(x, u, x := true + rng.normal(0, 0.01, 1))
    loads, law = np.repeat([0, 0.3], [1500, 200]), CompiledLaw(c_header(controller), *C99)
    frozen = Controller(replace(s, learning=False))
    frozen.restore(controller.memory())
    pid, ours = run(Controller(replace(s, learning=False)).act, loads), run(frozen.act, loads)
    assert_allclose(run(law.step, loads), ours, atol=1e-5)
    assert ours[700:1500].std() < 1.05 * pid[700:1500].std()
    assert np.abs(ours[1500:]).max() < 0.5 * np.abs(pid[1500:]).max()
