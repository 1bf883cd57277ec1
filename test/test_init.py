"""`pfdeepo init` on a URDF file."""

import math
import shlex
import shutil
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose

from pfdeepo_ros import Controller
from pfdeepo_ros.cli.main import main
from pfdeepo_ros.data import robot
from pfdeepo_ros.data.robot.pace import require_stable
from pfdeepo_ros.data.robot.route import Route, choose_controller, choose_route
from pfdeepo_ros.data.robot.starter import Wiring
from pfdeepo_ros.export import CompiledLaw, law_file
from pfdeepo_ros.link.controllers import NAMED, Loaded
from pfdeepo_ros.scenario import Scenario

URDF = (Path(__file__).parent / "fixtures" / "arm.urdf").read_text()
EFFORT = "--command /effort_controller/commands"
ELBOW = f"--joints elbow {EFFORT} --p 10"


@pytest.fixture
def init(capsys, tmp_path, monkeypatch):
    """Run the command, and return the settings that it wrote or the error that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0, urdf=URDF, file="robot.yaml"):
        Path("arm.urdf").write_bytes(urdf if isinstance(urdf, bytes) else urdf.encode())
        before = set(tmp_path.iterdir())
        result = main(["init", file, "--urdf", "arm.urdf", *shlex.split(line)])
        run.out, run.err = _, err = capsys.readouterr()
        assert result == code, err
        if code:
            assert set(tmp_path.iterdir()) == before
        return err if code else Scenario.load(file).controller

    return run


def test_the_package_comes_with_the_file_and_takes_its_laws(init):
    s = init(f"{ELBOW} --package elbow_law".replace("/effort_c", "/left/effort_c"))
    assert s.realtime_controller == "/left/elbow_law"
    told = yaml.safe_load(Path("elbow_law/controller.yaml").read_text())["/**/elbow_law"]
    assert told["ros__parameters"]["command_interfaces"] == ["elbow/effort"]
    assert "killed" not in init.err
    if shutil.which("cc"):
        law = CompiledLaw(Path("elbow_law/law.h").read_text(), "-O0")
        law.load(law_file(Controller(s)))
        assert [law.step([x, 0]) for x in (0.5, 0.4)] == pytest.approx([0, 1])


@pytest.mark.parametrize(
    ("folder", "cause"),
    [("Arm-law", "not a valid one"), ("arm.urdf", "exists"), ("no/arm", "not a writable folder")],
)
def test_a_package_that_cannot_be_written_leaves_no_file(init, folder, cause):
    assert cause in init(f"{ELBOW} --package {folder}", 2)


def test_only_the_nodes_own_commands_need_a_forward_controller():
    outputs = ("a/position", "a/velocity", "b/position", "b/velocity")
    loaded = {"moves": Loaded("moves", "JointTrajectoryController", "active", outputs)}
    route = choose_route(loaded, "moves", direct=False)
    assert (route.target.inputs, route.fallback) == (outputs[::2], loaded["moves"])


def test_two_joints_under_effort_commands(init, tmp_path):
    s = init(f"--joints elbow,shoulder {EFFORT} --p 10 40 --i 0,5 --d 1")
    message = SimpleNamespace(name=["shoulder", "elbow"], position=[1, 2], velocity=[3, 4])
    assert [field.read(message) for field in s.state_paths] == [2, 1, 4, 3]
    assert s.command_fields == tuple(f"/effort_controller/commands:data[{k}]" for k in (0, 1))
    # The shoulder's soft limits and its driver's are tighter than its <limit>.
    assert_allclose([s.x_min, s.x_max], [[0.1, -1.8, -3.6, -1.8], [1.9, 1.8, 3.6, 1.8]])
    assert_allclose([s.u_min, s.u_max], [[-18, -27], [18, 27]])
    assert_allclose(s.q.diagonal() ** -0.5, [0.03, 0.03, 0.9, 0.9], rtol=0.003)
    assert_allclose(s.excitation_reach, [0.105, 0.105, np.inf, np.inf])
    assert (s.joints, s.has_integral, s.disk_margin) == (("elbow", "shoulder"), True, 0.6)
    assert_allclose(s.r.diagonal() ** -0.5, s.u_max, rtol=0.003)
    assert s.initial_p.tolist() == [[10, 0, 1, 0], [0, 40, 0, 1]]
    assert s.initial_i.tolist() == [[0, 0, 0, 0], [0, 5, 0, 0]]
    assert s.initial_d is None
    words = s.gamma, s.excitation_std, s.setpoint, s.safe_command
    assert words == ("auto", "auto", "current", "steady")
    assert (s.learning, s.checkpoint) == (False, str(tmp_path / "robot.npz"))
    launch, resume = map(shlex.split, init.out.splitlines()[-2:])
    assert launch[-2:] == ["controller.launch.py", "params_file:=robot.yaml"]
    assert "/pfdeepo/resume" in resume


def test_a_slide_without_a_velocity_sensor_under_velocity_commands(init):
    s = init("--joints slide --command /slide/commands --p 5 --d 0.1")
    assert s.state_fields == ("/joint_states:position[slide]",)
    assert (s.initial_p.item(), s.initial_d.item(), s.safe_command.item()) == (5, 0.1, 0)
    assert_allclose([s.x_min, s.x_max, s.u_max], [[0.02], [0.38], [0.405]])


def test_a_continuous_joint_is_wrapped_and_fenced_by_its_speed(init):
    s = init(f"--joints wrist {EFFORT} --p 1 --max-effort 2 --max-velocity 10")
    assert [field.wrapped for field in s.state_paths] == [True, False]
    assert (s.x_max.tolist(), s.u_max.item()) == ([math.inf, 9], 1.8)


def test_a_continuous_joint_on_positions_needs_no_limits(init):
    urdf = '<robot name="r"><joint name="j" type="continuous"/></robot>'
    s = init("--joints j --command /position_controller/commands", urdf=urdf)
    assert s.state_paths[0].wrapped
    assert s.setpoint_max.tolist() == pytest.approx([4 * math.pi, math.inf])
    assert "'j' is continuous" in init.err


def test_the_folder_can_move_and_a_released_file_keeps_its_meaning(init, tmp_path):
    pytest.importorskip("pinocchio")
    Path("robot/config").mkdir(parents=True)
    init(ELBOW, file="robot/config/robot.yaml")
    Path("robot").rename("moved")
    s = Scenario.load(str(file := Path("moved/config/robot.yaml"))).controller
    assert s.checkpoint == str(tmp_path / "moved/config/robot.npz")
    assert Path(s.urdf).read_text() == URDF
    assert str(tmp_path) not in file.read_text()
    file.write_text(file.read_text().replace('relative_to: "file"', ""))
    assert Scenario.load(str(file)).controller.checkpoint == "robot.npz"


@pytest.mark.parametrize(
    ("interface", "p", "d", "rate", "copied", "least"),
    [
        ("effort", 250, 10, 30, False, 54),
        ("effort", 50, 5, 30, True, 100),
        ("effort", 50, 5, 30, False, 0),
        ("effort", 250, 10, 250, True, 0),
        ("effort", 250, 0, 250, True, 0),
        ("velocity", 100, 0, 100, False, 125),
        ("position", 250, 10, 30, True, 0),
    ],
)
def test_gains_that_need_the_managers_rate_are_refused(interface, p, d, rate, copied, least):
    axes = [
        robot.Axis.of(robot.parse_urdf(URDF, "")["elbow"], interface, robot.Wishes(p, 0, d), True)
    ]
    with pytest.raises(ValueError, match=f"at least {least} Hz") if least else nullcontext():
        require_stable(axes, interface, rate, 1000, copied)


def test_the_head_of_the_active_chain_is_chosen():
    def controller(name, kind, outputs, state="active"):
        return {name: Loaded(name, f"x/{kind}", state, tuple(outputs.split()))}

    loaded = controller("states", "JointStateBroadcaster", "")
    loaded |= controller("hand", "GripperActionController", "finger/position")
    loaded |= controller("idle", "ForwardCommandController", "a/effort", "inactive")
    with pytest.raises(ValueError, match="hand is a x/GripperActionController"):
        choose_controller(loaded)
    loaded |= controller("pid", "PidController", "a/effort")
    assert choose_controller(loaded) == "pid"
    loaded |= controller("moves", "JointTrajectoryController", "pid/a/position")
    assert choose_controller(loaded) == "moves"
    loaded |= controller("base", "DiffDriveController", "l/velocity r/velocity")
    with pytest.raises(ValueError, match="give --controller moves or base"):
        choose_controller(loaded)
    assert choose_controller(loaded, ["a"]) == "moves"
    lone = controller("moves", "JointTrajectoryController", "a/position")
    with pytest.raises(ValueError, match="--inactive -c /left/controller_manager"):
        choose_route(lone, "moves", namespace="/left")


def test_a_wheel_gets_a_speed_loop_unless_a_gain_is_given(init):
    urdf = '<robot name="r"><joint name="j" type="continuous"/></robot>'
    line = "--joints j --command /velocity_controller/commands"
    assert "give --max-velocity" in init(line, 2, urdf)
    s = init(f"{line} --max-velocity 20", urdf=urdf)
    assert (s.state_fields, s.u_max, s.feedforward_gain) == (("/joint_states:velocity[j]",), 20, 1)
    assert init(f"{line} --max-velocity 20 --p 2", urdf=urdf, file="angle.yaml").n_states == 2


def test_position_commands_rest_at_the_setpoint_and_not_at_zero(init):
    line = "--joints elbow --command /forward_position_controller/commands"
    s = init(f"{line} --setpoint 1.2")
    assert Controller(s).act([1.2, 0]) == 1.2
    controller = Controller(init(line, file="current.yaml"))
    assert [controller.act([0.7, 0]), controller.act([0.8, 1]), controller.safe_command] == [
        0.7
    ] * 3
    controller.update(setpoint=[0.9, 0])
    way = [controller.act([0.7, 0])]
    while len(way) < 300:
        way.append(controller.act([way[-1][0], 0]))
    assert way[0] == pytest.approx(0.7, abs=1e-3)
    assert way[-1] == pytest.approx(0.9)
    assert_allclose([s.u_min, s.u_max], [[0], [2]])
    assert_allclose([s.setpoint_min, s.setpoint_max], [[0, -4], [2, 4]])


def test_the_payload_and_a_frankas_torque_rate_are_written(init):
    s = init(f"{ELBOW} --payload 1.5")
    assert (s.payload, s.u_slew) == (1.5, None)
    franka = URDF.replace('"elbow"', '"left_fr3_joint4"')
    assert init(ELBOW.replace("elbow", "left_fr3_joint4"), urdf=franka, file="f.yaml").u_slew == 900


def test_an_option_tightens_a_limit_but_cannot_widen_it(init):
    s = init(f"{ELBOW} --lower -5 --upper 1 --max-effort 500 --positions --tolerance 0.01")
    assert_allclose([s.x_min, s.x_max, s.u_max, s.q[0]], [[0.05], [0.95], [18], [1e4]])


def test_negative_numbers_come_in_any_spelling(init):
    s = init(f"--joints shoulder,elbow {EFFORT} --p 1 --lower -1,-2 --setpoint -1e-1 1")
    assert_allclose([s.x_min[:2], s.setpoint[:2]], [[-0.85, 0.1], [-0.1, 1]])


def test_a_joints_motor_and_encoder_may_be_two_pieces_of_hardware(init):
    urdf = """<robot name="r">
      <joint name="j" type="revolute"><limit lower="-1" upper="1" effort="9" velocity="2"/></joint>
      <ros2_control name="motor" type="actuator"><joint name="j">
        <command_interface name="effort"/><state_interface name="velocity"/>
      </joint></ros2_control>
      <ros2_control name="encoder" type="sensor"><joint name="j">
        <state_interface name="position"/>
      </joint></ros2_control>
    </robot>"""
    s = init("--joints j --command /arm/commands --p 1", urdf=urdf)
    assert (s.n_states, s.u_max.item()) == (2, 8.1)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (EFFORT, "--joints; choose from slide, shoulder, elbow, wrist\n"),
        (f"--joints elbw {EFFORT}", "no joint 'elbw'; choose from slide, shoulder, elbow, wrist"),
        (f"--joints mount {EFFORT}", "'mount' is a fixed joint"),
        (f"--joints thumb {EFFORT}", "'thumb' is a mimic joint"),
        (f"--joints elbow elbow {EFFORT}", "named twice"),
        ("--joints elbow", "--command"),
        ("--joints shoulder --command /arm/commands", "give --interface effort or position"),
        (f"--joints slide {EFFORT}", "'slide' takes velocity"),
        (
            f"--joints wrist {EFFORT} --p 1",
            "no effort and no velocity limit; give --max-effort, --max",
        ),
        (f"--joints wrist {EFFORT} --p 1 --max-effort 1 --positions", "give --lower and --upper"),
        (f"--joints elbow {EFFORT}", "give the PID that holds 'elbow'"),
        (f"{ELBOW} --d 1,2", "--d has 2 numbers"),
        (f"{ELBOW} --d nan", "--d must be finite"),
        (f"{ELBOW} --max-effort 0", "--max-effort must be above 0"),
        (f"{ELBOW} --tolerance 1e-200", "1e-200 is too small"),
        (f"{ELBOW} --lower 3", "position limits of 'elbow' do not overlap"),
        (f"{ELBOW} --setpoint 0", "outside its state limits, 0.1 to 1.9"),
        (f"{ELBOW} --payload -1", "--payload must be at least 0"),
        (f"{ELBOW} --rate 0", "rate must be at least"),
    ],
)
def test_what_is_wrong_or_missing_is_named_and_nothing_is_written(init, line, words):
    assert words in init(line, 2)


@pytest.mark.parametrize(
    ("urdf", "words"),
    [
        ('<robot><xacro:include filename="a"/></robot>', "unexpanded xacro"),
        (URDF.replace('effort="20"', 'effort="${most}"'), "unexpanded xacro"),
        (URDF.replace('effort="20"', 'effort="2,5"'), "'elbow' effort=\"2,5\", not a number"),
        (URDF[:400], "not valid XML"),
        ("<sdf/>", "not a URDF"),
    ],
    ids=range(5),
)
def test_a_description_that_cannot_be_read_is_explained(init, urdf, words):
    assert words in init(ELBOW, 2, urdf)


def test_what_is_passed_over_is_said(init):
    init(f"--joints shoulder {EFFORT} --p 1")
    assert "the position min of 'shoulder' is '{-2*pi}'" in init.err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_urdf_saved_on_windows_is_read(init, encoding):
    assert init(ELBOW, urdf=URDF.replace("\n", "\r\n").encode(encoding)).u_max == 18


@pytest.mark.parametrize("name", ["robot.yaml", "robot.npz"])
def test_no_file_is_overwritten(init, name):
    Path(name).write_text("mine")
    assert f"{name} exists and was left alone" in init(ELBOW, 2)
    assert Path(name).read_text() == "mine"


def test_a_users_names_stay_text(init):
    name, file = 'é: "#1"\u2028\\n*', "my $robot's.yaml"
    urdf = URDF.replace('"elbow"', f"'{name}'")
    s = init(f"--joints {shlex.quote(name)} {EFFORT} --p 1e-7", urdf=urdf, file=file)
    assert s.state_paths[0].steps == (("position", name),)
    assert np.array_equal(s.initial_p, [[1e-7, 0]])
    assert shlex.split(init.out.splitlines()[-2])[-1] == f"params_file:={file}"
    (path, _) = init(f"--joints 2 {EFFORT} --p 1", urdf=URDF.replace('"elbow"', '"2"')).state_paths
    assert path.read(SimpleNamespace(name=["2", "1", "0"], position=[5, 6, 7])) == 5
    assert path.on("/js") == "/js:position['2']"


@pytest.mark.parametrize(("p", "r"), [(1.0, 0.3**-2), (1000.0, (1000 / 20) ** 2)])
def test_a_pid_controller_gets_named_references_that_are_weighed_by_its_gain(p, r, tmp_path):
    joints = robot.parse_urdf(
        """<robot><joint name="1e3" type="revolute">
        <limit lower="-2" upper="2" effort="20" velocity="3"/></joint></robot>""",
        "",
    )
    pid = Loaded("pid", "x/PidController", "active", ("1e3/effort",), ("1e3/position",))
    route = Route(pid, Loaded("moves", "", "active")).with_gains({"1e3": {"p": p}}, joints)
    axes = [robot.Axis.of(joints["1e3"], "position", robot.Wishes(), False)]
    (path := tmp_path / "robot.yaml").write_text(
        robot.starter_file(axes, "position", Wiring("/j", "/pid/reference", 100, route), "c")
    )
    s = Scenario.load(str(path)).controller
    assert (s.command_fields, s.command_type) == (("/pid/reference:values[1e3]",), NAMED)
    assert (s.fallback_controller, s.r.item()) == ("moves", pytest.approx(r, rel=0.01))
