"""`pfdeepo export`, the PID that it writes, and the systems for python-control."""

import math
import shlex
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml
from helpers import loop, radius
from numpy.testing import assert_allclose
from scipy.signal import cont2discrete

from pfdeepo_ros import Controller, Settings, analysis, extras
from pfdeepo_ros.cli.main import main
from pfdeepo_ros.core.design import search
from pfdeepo_ros.core.design.margins import margins
from pfdeepo_ros.core.reason import Reason
from pfdeepo_ros.data import checkpoint, parameters
from pfdeepo_ros.data.store import Store
from pfdeepo_ros.export import CompiledLaw, load
from pfdeepo_ros.export.joints import PidJoint, joints_of, pairings
from pfdeepo_ros.export.pid import NoPidError, Pid, best_pid, model_of
from pfdeepo_ros.export.pid_file import pid_file
from pfdeepo_ros.export.source import wired
from pfdeepo_ros.link.loop import ControlLoop
from pfdeepo_ros.link.wiring import NodeSettings

RATE = 100
# [position, velocity, force]: a mass behind a motor that lags by 20 ms.
A, B, *_ = cont2discrete(
    (np.array([[0, 1, 0], [0, -1, 20], [0, 0, -50.0]]), np.eye(3)[:, 2:] * 50, np.eye(3), 0),
    1 / RATE,
)
NAME = "el: #'bow"
ROBOT = {
    "rate": RATE,
    "state_fields": [f"wrap(/js:position[{NAME}])", f"/js:velocity[{NAME}]"],
    "command_fields": ["/velocity_controller/commands:data[0]"],
    "q": [100.0, 1.0],
    "r": 0.1,
    "u_min": -8.0,
    "u_max": 8.0,
    "initial_gain": [-2.0, -0.5],
    "gamma": 0.0,
    "excitation_std": 1.0,
    "seed": 0,
}
SIZES = {"n_states": 2, "n_inputs": 1, "state_fields": None, "command_fields": None}


@cache
def learned(delay=0):
    told = {name: value for name, value in ROBOT.items() if not name.endswith("_fields")}
    controller = Controller(Settings(2, 1, **told, delay=delay))
    x, rng, queue = np.zeros(3), np.random.default_rng(0), [np.zeros(1)] * delay
    for _ in range(700):
        queue.append(controller.act(y := x[:2]))
        x = A @ x + B @ (u := queue.pop(0)) + rng.normal(size=3) * [1e-5, 1e-3, 0]
        controller.learn(y, u, x[:2])
    assert controller.law.stages
    return controller


@pytest.fixture
def export(tmp_path, monkeypatch, capsys):
    """Run the command on a controller's checkpoint, and return all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0, controller=None, params="robot.yaml", latency=None, **changes):
        values = {name: v for name, v in (ROBOT | changes).items() if v is not None}
        Path("robot.yaml").write_text(parameters.dump({"pfdeepo": values}))
        controller = controller or learned()
        saved = checkpoint.Checkpoint(
            controller.memory(), controller.settings.rate, latency=latency
        )
        checkpoint.save(saved, Path("robot.npz"))
        result = main(["export", "robot.npz", "--params", params, *shlex.split(line)])
        printed = "".join(capsys.readouterr())
        assert result == code, printed
        return printed

    return run


def written():
    return yaml.safe_load(Path("pid.yaml").read_text())["pid_controller"]["ros__parameters"]


def run_pid(p, i, d, measured, load=0.0):
    """Return the cost and the last error after a tap, by control_toolbox's sums."""
    x, last, total, cost = np.array([0, 1.0, 0]), 0.0, 0.0, 0.0
    for _ in range(3000):
        u = -p * x[0] + total - d * (x[1] if measured else (x[0] - last) * RATE)
        total, last = total - i * x[0] / RATE, x[0]
        cost += 100 * x[0] ** 2 + x[1] ** 2 + 0.1 * u**2
        x = A @ x + B[:, 0] * (u - load)
    return cost, x[0]


def test_the_pid_is_near_the_best_on_the_true_plant_and_carries_a_load(export):
    assert "times as much as the full law" in export("--c law.h --pid pid.yaml")
    values = written()
    assert (values["dof_names"], values["command_interface"]) == ([NAME], "velocity")
    assert values["update_rate"] == RATE
    gains = values["gains"][NAME]
    assert [gains[f"{term}_clamp_max"] for term in "ui"] == [8, 8]
    assert gains["angle_wraparound"] is True
    pid = *(gains[term] for term in "pid"), len(values["reference_and_state_interfaces"]) == 2
    best = min(run_pid(p, 0, d, True)[0] for p in (5, 10, 15, 20) for d in (1, 1.5, 2, 3))
    assert run_pid(*pid)[0] < 1.3 * best < run_pid(2, 0, 0.5, True)[0]
    assert abs(run_pid(*pid, load=1)[1]) < 1e-4
    assert "pfdeepo_step" in Path("law.h").read_text()


@pytest.mark.parametrize(("low", "high", "clamps"), [(2, 8, [0, 8]), (-8, -2, [-8, 0])])
def test_the_integrals_clamps_include_0_as_control_toolbox_demands(low, high, clamps):
    pid = Pid((PidJoint("a", "position", 0, 1),), *np.ones((3, 1)))
    text = pid_file(pid, NodeSettings(2, 1, u_min=low, u_max=high, safe_command=low), "effort")
    gains = yaml.safe_load(text)["pid_controller"]["ros__parameters"]["gains"]["a"]
    assert [gains["i_clamp_min"], gains["i_clamp_max"]] == clamps
    assert [gains["u_clamp_min"], gains["u_clamp_max"]] == [low, high]


def test_named_joints_get_the_states_that_the_law_gave_them():
    states = ["/js:velocity[b]", "/js:position[a]", "/js:position[b]"]
    s = NodeSettings(3, 2, state_fields=states, joints=["b", "a"])
    expected = PidJoint("b", "position", 2, 0), PidJoint("a", "position", 1, None)
    assert list(pairings(s, joints_of(s, Controller(s).memory().data))) == [expected]


def test_without_field_paths_the_data_tell_a_velocity_from_a_position(export):
    assert "check dof_names" in export("--pid pid.yaml --interface effort", **SIZES)
    assert (written()["dof_names"], written()["command_interface"]) == (["joint1"], "effort")
    joints = joints_of(wired(learned().settings), learned().memory().data)
    assert [(joint.state, joint.derivative) for joint in joints] == [(0, 1)]


@pytest.mark.parametrize(
    ("paths", "gain", "expected"),
    [
        (
            "feedback.positions[a] feedback.positions[b] feedback.velocities[b] "
            "feedback.velocities[a]",
            0,
            [("a", "position", 0, 3), ("b", "position", 1, 2)],
        ),
        (
            "position[a] effort[a] velocity[b] effort[b]",
            0,
            [("a", "position", 0, None), ("b", "velocity", 2, None)],
        ),
        (
            "position[a] position[b] velocity[a] velocity[b]",
            [[0, -5, 0, -1], [-5, 0, -1, 0]],
            [("b", "position", 1, 3), ("a", "position", 0, 2)],
        ),
        (
            "twist.linear.x twist.angular.z",
            [[-1, -1], [-1, 1]],
            [(None, "velocity", 0, None), (None, "velocity", 1, None)],
        ),
    ],
)
def test_the_paths_and_the_first_law_tell_which_joint_a_command_drives(paths, gain, expected):
    s = NodeSettings.pick({"state_fields": paths.split(), "n_inputs": 2, "initial_gain": gain})
    assert list(pairings(s, joints_of(s, Controller(s).memory().data))) == [tuple(expected)]


def test_a_position_commands_feedforward_acts_on_the_position(export):
    export("--pid pid.yaml", feedforward_gain=[1.0, 0.0])
    assert written()["reference_and_state_interfaces"] == ["position"]
    assert written()["gains"][NAME]["feedforward_gain"] == 1
    assert written()["enable_feedforward"] is True


def test_a_pid_on_a_pid_controllers_references_does_not_command_efforts(export):
    fields = [f"/my_pid/reference:values[{NAME}]"]
    printed = export("--pid pid.yaml", command_fields=fields, feedforward_gain=[1.0, 0.0])
    assert written()["command_interface"] == "position"
    assert "do not use its gains in place of" in printed


def restored(memory, **changes):
    controller = Controller(replace(learned().settings, learning=False, **changes))
    controller.restore(memory)
    return controller


def test_a_law_with_integral_action_gives_a_pid_that_carries_a_load(export):
    memory = replace(learned().memory(), integral=np.array([[-0.1, 0]]))
    assert (controller := restored(memory)).law.integrates
    assert "times as much as the full law" in export("--pid pid.yaml", 0, controller)
    pid = (written()["gains"][NAME][term] for term in "pid")
    assert abs(run_pid(*pid, len(written()["reference_and_state_interfaces"]) == 2, 1)[1]) < 1e-4


def test_a_stiffer_pid_is_found_where_the_data_vouch_for_no_soft_one(monkeypatch):
    least, objection = 1.2 * best_pid(learned()).p.item(), search.objection

    def unsure_of_soft_laws(model, law, s):
        return Reason.UNCERTAIN if -law.gain[0, 0] < least else objection(model, law, s)

    monkeypatch.setattr(search, "objection", unsure_of_soft_laws)
    assert least < best_pid(learned()).p.item() < 2 * least


def test_after_a_law_was_taken_back_the_pid_keeps_the_gain_margin_of_the_one_in_force():
    s, model = learned().settings, model_of(learned())
    gentle = search.boldest(model, s, 20).law
    memory = replace(learned().memory(), feedback=gentle.feedback, stages=gentle.stages)
    bold, careful = (
        margins(model, best_pid(restored(replace(memory, caution=caution))).law(s), s.r).gain
        for caution in (1, 10)
    )
    assert bold < margins(model, gentle, s.r).gain <= careful


def test_a_pid_that_pushes_against_the_first_law_is_refused():
    with pytest.raises(NoPidError, match="opposite sign to the initial law"):
        best_pid(restored(learned().memory(), initial_gain=[2.0, 0.5]))


def test_one_pid_controller_cannot_read_a_position_and_a_velocity():
    controller, plant = loop(
        state_fields=["position[a]", "velocity[a]", "velocity[b]", "effort[b]"]
    )
    for _ in range(300):
        u = controller.act(x := plant.measurement)
        controller.learn(x, u, plant.step(u))
    with pytest.raises(NoPidError, match="the same state interface"):
        best_pid(controller)


def test_no_pid_balances_a_cartpole_but_the_header_is_written(export):
    controller, plant = loop("cartpole")
    for _ in range(600):
        u = controller.act(x := plant.measurement)
        controller.learn(x, u, plant.step(u))
    assert controller.memory().vouched
    assert "no PID per joint" in export("--c law.h --pid pid.yaml", 1, controller, "cartpole")
    assert (Path("law.h").exists(), Path("pid.yaml").exists()) == (True, False)


def test_before_learning_there_is_the_first_law_and_no_pid(export):
    printed = export("--c law.h --pid pid.yaml", 1, Controller(learned().settings))
    assert "the initial law" in printed
    assert "learn first" in printed


@pytest.mark.parametrize(
    ("line", "changes", "words"),
    [
        ("", {}, "say what to write"),
        ("--c a --pid ./a", {}, "its own file"),
        ("--c law.h --pid robot.yaml", {}, "robot.yaml exists and was left alone"),
        ("--controller robot.yaml", {}, "robot.yaml exists and was left alone"),
        ("--controller 'a$(b)'", {}, "lower-case letters, digits and single underscores"),
        ("--controller pluginlib", {}, "is taken"),
        ("--controller a", SIZES, "data[0] names none"),
        ("--controller a", {"command_fields": ["/c/commands:data[0]"]}, "give --interface"),
        ("--controller a --joints b c", {}, "name the 1 joints"),
        ("--controller a", {"feedforward": 1e50}, "beyond single precision"),
        ("--c law.h", {"rate": 50}, "was made with rate 100.0, not 50"),
        ("--c law.h", {"feedforward": 1e50}, "beyond single precision"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(export, line, changes, words):
    assert words in export(line, 2, **changes)
    assert {path.name for path in Path().iterdir()} == {"robot.npz", "robot.yaml"}


def controller_file():
    nodes = yaml.safe_load(Path("arm/controller.yaml").read_text())
    return {name.removeprefix("/**/"): node["ros__parameters"] for name, node in nodes.items()}


def test_the_package_holds_the_users_names_as_text_and_in_its_parameters_alone(export):
    name = 'a"*/ <b> ${c} @name@ &\\ é: #'
    states = [f"/js:{what}[{name}]" for what in ("position", "velocity")]
    proven = restored(replace(learned().memory(), proven=True))
    assert "NOT PROVEN" not in export("--controller arm/", 0, proven, state_fields=states)
    law, trajectory = controller_file().values()
    assert law["state_interfaces"] == [f"{name}/position", f"{name}/velocity"]
    assert law["command_interfaces"] == [f"{name}/velocity"]
    assert (trajectory["joints"], trajectory["command_joints"]) == ([name], [f"arm/{name}"])
    assert ElementTree.parse("arm/package.xml").findtext("name") == "arm"
    assert ElementTree.parse("arm/plugin.xml").find("class").get("name") == law["type"]
    named = {path.name for path in Path("arm").iterdir() if "<b>" in path.read_text("utf-8")}
    assert named == {"controller.yaml", "law.h"}


@pytest.mark.parametrize(
    ("command", "more", "expected"),
    [
        (f"/ns/my_pid/reference:values[{NAME}]", {}, f"my_pid/{NAME}/position"),
        ("/forward/commands:data[0]", {"feedforward_gain": [1.0, 0.0]}, f"{NAME}/position"),
        ("/effort_controller/commands:data[0]", {"joints": ["1e3"]}, "1e3/effort"),
    ],
)
def test_the_controller_writes_what_the_law_was_learned_on(export, command, more, expected):
    export("--controller arm", command_fields=[command], **more)
    assert controller_file()["arm"]["command_interfaces"] == [expected]


@pytest.mark.parametrize("behind", [False, True])
def test_the_package_depends_on_the_controllers_that_it_chains(export, behind):
    pid = {"command_fields": [f"/my_pid/reference:values[{NAME}]"]}
    export("--controller arm", **pid if behind else {})
    needs = {tag.text for tag in ElementTree.parse("arm/package.xml").iter("exec_depend")}
    assert ("joint_trajectory_controller" in needs, "pid_controller" in needs) == (True, behind)
    assert controller_file()["arm"].get("pid_controller") == ("my_pid" if behind else None)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_a_law_file_fits_the_loadable_header_and_the_controller(export):
    export("--law a.law --c a.h --loadable --controller arm")
    assert Path("a.h").read_text() == Path("arm/law.h").read_text()
    CompiledLaw(Path("a.h").read_text(), "-O0").load(Path("a.law").read_bytes())


def test_the_users_trajectory_controller_is_rerouted_and_keeps_all_else(export):
    export("--controller arm", fallback_controller="moves", interpolate=True)
    changed = yaml.safe_load(Path("arm/trajectory.yaml").read_text())["/**/moves"]
    assert set(changed["ros__parameters"]) == {"joints", "command_joints", "command_interfaces"}
    assert "spawner moves -p $share/trajectory.yaml" in Path("arm/README.md").read_text()
    assert "trajectory.yaml" in Path("arm/CMakeLists.txt").read_text()
    assert list(controller_file()) == ["arm", "arm_trajectory"]
    assert controller_file()["arm"]["interpolate"]


def test_the_latency_is_measured_while_learning_and_outlives_a_restart(tmp_path):
    def saved_after(ticks, **changes):
        told = {"rate": RATE, "gamma": 0, "excitation_std": 1, "checkpoint": tmp_path / "a.npz"}
        store = Store(node := ControlLoop(NodeSettings(1, 1, **told, **changes)))
        store.load()
        for k in range(ticks):
            stamp = SimpleNamespace(sec=9, nanosec=k * 10**7)
            state = SimpleNamespace(data=np.ones(1) + k, header=SimpleNamespace(stamp=stamp))
            node.on_message("state", state, now := 9.001 + k / RATE)
            node.time_command(now + (0.005 if k == 3 else 0.0005))
            node.learn()
        store.close()
        return checkpoint.load(store.path).latency

    assert saved_after(9, learning=False) is None
    assert saved_after(9) == saved_after(0) == pytest.approx(0.001 + 0.0005 + 0.001)


@pytest.mark.parametrize(
    ("latency", "added", "words"), [(0.0025, 0.0025, ""), (None, 0, "no latency"), (9, 0, "clock")]
)
def test_the_controller_adds_a_latency_that_can_be_true(export, latency, added, words):
    assert words in export("--controller arm", latency=latency)
    assert controller_file()["arm"]["latency"] == added


def test_a_joint_without_a_drive_is_named_by_the_user_and_keeps_its_setpoint(export):
    controller = Controller(Settings(2, 1, rate=RATE))
    states = ["/js:position[pole]", "/js:position[cart]"]
    assert "--joints" in export("--controller arm", 2, controller, state_fields=states)
    export("--controller arm --joints cart", 0, controller, state_fields=states)
    law, trajectory = controller_file().values()
    assert (law["held_states"], trajectory["command_interfaces"]) == ([False, True], ["position"])


def test_a_law_that_was_saved_on_trial_is_called_unproven_everywhere(export):
    on_trial = restored(replace(learned().memory(), proven=False))
    assert "NOT PROVEN" in export("--controller arm --c law.h", 0, on_trial)
    for name in ("law.h", "arm/law.h", "arm/README.md", "arm/package.xml", "arm/controller.yaml"):
        assert "NOT PROVEN" in Path(name).read_text("utf-8")
    assert "#define PFDEEPO_PROVEN 0" in Path("law.h").read_text()


def test_a_law_keeps_the_period_of_its_data_and_the_place_where_it_stood(export):
    export("--c law.h", setpoint="current")
    memory = learned().memory()
    there = memory.asked._replace(x=np.array([0.5, 0]))
    saved = checkpoint.Checkpoint(replace(memory, asked=there, target=there), RATE, 0.0125)
    checkpoint.save(saved, Path("robot.npz"))
    controller = load("robot.npz", "robot.yaml")
    assert (controller.settings.rate, controller.setpoint.tolist()) == (80, [0.5, 0])


@pytest.mark.parametrize("delay", [0, 2])
def test_python_control_gets_the_law_that_acts_and_the_plant_that_answers(delay):
    control = pytest.importorskip("control")
    frozen = Controller(replace(learned(delay).settings, learning=False, trim=False))
    frozen.restore(learned(delay).memory())
    law, model = analysis.law_system(frozen), analysis.model_system(frozen)
    assert law.dt == model.dt == 1 / RATE
    X = np.vstack(([0, 0], 0.01 * np.random.default_rng(0).normal(size=(30, 2))))
    commands = control.forced_response(law, U=X.T).outputs.ravel()
    assert_allclose(commands, [frozen.act(x)[0] for x in X], atol=1e-9)
    z = np.exp(2j * math.pi * 2 / RATE)
    assert_allclose(model(z), np.linalg.solve(z * np.eye(3) - A, B)[:2] / z**delay, rtol=0.03)
    assert radius(control.feedback(model, law, sign=1).A) < 1


def test_a_missing_model_or_library_is_named(monkeypatch):
    with pytest.raises(ValueError, match="no model yet"):
        analysis.model_system(Controller(learned().settings))
    monkeypatch.setattr(extras, "find_spec", lambda _: None)
    with pytest.raises(extras.MissingExtraError, match=r"\[control\]"):
        analysis.law_system(learned())
