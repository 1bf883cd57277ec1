"""`pfdeepo fit` and `show` on joints whose commands follow from their motion by formula."""

import json
import shlex
from xml.etree import ElementTree

import numpy as np
import pytest

from pfdeepo_ros.cli.main import main
from pfdeepo_ros.data.logs.bag import write_bag
from pfdeepo_ros.export.source import load

pytest.importorskip("pinocchio")

URDF = """<robot name="r"><link name="base"/>
  <link name="arm"><inertial><origin xyz="0 0 -0.3"/><mass value="1"/>
    <inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial></link>
  <joint name="j" type="revolute"><parent link="base"/><child link="arm"/><axis xyz="0 1 0"/>
    <limit lower="-3" upper="3" effort="20" velocity="9"/></joint></robot>"""
FIT = "fit log.csv --states q --inputs u --urdf r.urdf --joints j"
TRUTH = {"armature": 0.2, "damping": 0.4, "friction": 0.3}
T = np.arange(3000) / 100


def motion(t):
    w, size = np.array([0.7, 2.3]), np.array([1.2, 0.5])
    sin, cos = np.sin(np.outer(t, w)), np.cos(np.outer(t, w))
    return sin @ size, cos @ (size * w), -sin @ (size * w * w)


def torque(t, mass=1.0):
    q, v, a = motion(t)
    return mass * (0.09 * a + 0.3 * 9.81 * np.sin(q)) + 0.2 * a + 0.4 * v + 0.3 * np.sign(v)


Q, V, _ = motion(T)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r.urdf").write_text(URDF)

    def run(line, code=0, **columns):
        if columns:
            columns = {"time": T, "q": Q} | columns
            table = np.column_stack(list(columns.values()))
            np.savetxt("log.csv", table, "%.9g", ",", header=",".join(columns), comments="")
        assert main(shlex.split(line)) == code
        out, err = capsys.readouterr()
        return err if code == 2 else json.loads(out) if "--json" in line else out

    return run


def test_a_lag_and_a_payload_do_not_pass_for_the_joints_own_parameters(run):
    found = run(f"{FIT} --json --params p.yaml --checkpoint c.npz", u=torque(T + 0.02, mass=1.5))
    assert found["parameters"] == {"j": pytest.approx(TRUTH, rel=0.05)}
    for name, value in TRUTH.items():
        assert abs(found["parameters"]["j"][name] - value) < found["uncertainties"]["j"][name] < 0.1
    assert found["command_lag"]["value"] == pytest.approx(0.02, abs=0.002)
    assert abs(found["payload"]["value"] - 0.5) < found["payload"]["uncertainty"] < 0.35
    line = ElementTree.fromstring(*found["mujoco"]).attrib
    assert (line["name"], float(line["frictionloss"])) == ("j", pytest.approx(0.3, rel=0.05))

    assert run("show c.npz --params p.yaml --json")["parameters"] == found["parameters"]
    assert all(part in run("show c.npz") for part in ("±", "kg·m²", "N·m·s/rad", "payload"))


def test_what_the_data_cannot_tell_apart_is_said(run):
    way = np.tanh(30 * np.sin(T))  # one speed, in either direction
    q, noise = np.cumsum(way) / 100 - 1.5, np.random.default_rng(0).normal(0, 0.02, len(T))
    u = 0.29 * np.gradient(way, T) + 0.3 * 9.81 * np.sin(q) + 0.4 * way + 0.3 * np.sign(way)
    assert "cannot tell the damping from friction on j" in run(FIT, q=q, u=u + noise)


@pytest.mark.parametrize(
    ("u", "words"),
    [
        (Q + torque(T) / 50, "is a position, not a torque"),
        (motion(T + 0.02)[1], "is a velocity, not a torque"),
        (12 * torque(T), "not a torque in N·m: it is about 12 times"),
    ],
)
def test_a_command_that_is_no_torque_gives_no_parameters(run, u, words):
    found = run(f"{FIT} --json", u=u)
    assert words in found["parameter_notes"][0]
    assert (found["parameters"]["j"], found["mujoco"]) == (dict.fromkeys(TRUTH), [])


def test_a_speed_loops_acceleration_is_not_taken_for_a_velocity(run):
    fields = "--set state_fields=['/joint_states:velocity[j]']"
    u = 0.4 * V + 0.2 * motion(T)[2]
    found = run(f"{FIT} {shlex.join(fields.split())} --json", q=4 * V, u=u)
    assert found["parameters"]["j"] == dict.fromkeys(TRUTH)
    assert "the states are velocities" in found["parameter_notes"][0]


def test_a_model_that_explains_little_is_not_validated(run):
    unlogged = 3 * torque(T).std() * np.sin(3.7 * T)
    found = run(f"{FIT} --json", 1, u=torque(T) + unlogged)
    assert 0 < found["load_explained"][0] < 0.5
    assert "a model that predicts the command of j" in found["lacking"]


def advice(text):
    """Return the option that a refusal tells the user to give."""
    return " ".join(shlex.split(text[text.index("ive --") + 4 :].split("\n")[0])[:2]).rstrip(".")


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        ({"q": np.degrees(Q), "u": torque(T)}, "", "not radians"),
        ({"u": np.round(500 * torque(T)) % 65536}, "--scale u=0.002", "16-bit register"),
        ({"u": np.round(500 * torque(T)) % 65536 / 500}, "", "wraps below 0"),
    ],
)
def test_a_wrong_unit_is_refused_and_the_advice_mends_it(run, columns, options, words):
    refusal = run(f"{FIT} {options}", 1, **columns)
    assert words in refusal
    found = run(f"{FIT} {options} {advice(refusal)} --json")
    assert found["parameters"]["j"] == pytest.approx(TRUTH, rel=0.05)


def test_the_advice_on_degrees_covers_position_commands(run):
    refusal = run(FIT, 1, q=np.degrees(Q), u=np.degrees(Q + torque(T) / 50))
    assert "stiffness is about 50" in run(f"{FIT} {advice(refusal)}")


@pytest.mark.parametrize(
    ("kind", "scale", "offset", "words"),
    [
        ("position", 180 / np.pi, 0, "the factor deg"),
        ("position", 1, 1.57, "× q + 1.57"),
        ("position", -1, 0, "u is about -1.0"),
        ("effort", 1000, 0, "is limited to 18"),
    ],
)
def test_commands_in_another_unit_than_the_robots_are_refused(
    run, tmp_path, kind, scale, offset, words
):
    u, pid = (torque(T), "--p 10 --d 1") if kind == "effort" else (Q + torque(T) / 50, "")
    init = f"init robot.yaml --urdf r.urdf --joints j --command /{kind}/commands --rate 100 {pid}"
    run(init, u=scale * u + offset)
    fit = "fit log.csv --states q --inputs u --robot robot.yaml"
    assert words in run(fit, 1)
    assert not (tmp_path / "robot.npz").exists()
    assert "the file's rate" in run(f"{fit} --scale u={1 / scale} --offset u={-offset} --time none")


def test_counts_take_a_scale_and_an_offset(run):
    assert "not radians" in run(FIT, 1, q=2048 - 1000 * Q, u=torque(T))
    found = run(f"{FIT} --scale q=-0.001 --offset q=2.048 --json")
    assert found["parameters"]["j"] == pytest.approx(TRUTH, rel=0.05)
    assert "'p' is none of the states and inputs" in run(f"{FIT} --scale p=2", 2)
    assert "--scale takes a form such as" in run(f"{FIT} --scale q=furlong", 2)


def test_the_time_column_sets_the_rate(run):
    t = np.cumsum(np.random.default_rng(0).choice([0.01, 0.01, 0.012], len(T)))
    found = run(f"{FIT} --json", time=t, q=motion(t)[0], u=torque(t))
    assert found["rate"] == pytest.approx(1 / np.diff(t).mean(), abs=0.05)
    assert found["parameters"]["j"] == pytest.approx(TRUTH, rel=0.05)
    assert "not at --rate 100" in run(f"{FIT} --rate 100", 2)
    assert "does not suit --rate 70" in run(f"{FIT} --rate 70", 2, time=1e3 * T, u=torque(T))
    assert run(f"{FIT} --rate 100 --json")["parameters"]["j"] == pytest.approx(TRUTH, rel=0.05)


def messages(goals):
    typesys = pytest.importorskip("rosbags.typesys")
    store = typesys.get_typestore(typesys.Stores.LATEST)

    def new(kind, *fields):
        return store.types[kind.replace("/", "/msg/")](*fields)

    for k in range(len(T)):
        time = 10**9 + k * 10**7
        header = new("std_msgs/Header", new("builtin_interfaces/Time", *divmod(time, 10**9)), "")
        state = new("sensor_msgs/JointState", header, ["j"], Q[[k]], V[[k]], np.zeros(0))
        layout = new("std_msgs/MultiArrayLayout", [], 0)
        command = new("std_msgs/Float64MultiArray", layout, goals[[k]])
        for topic, message in (("/joint_states", state), ("/position/commands", command)):
            time, kind = time + 10**5, message.__msgtype__
            yield topic, kind, time, store.serialize_cdr(message, kind)


@pytest.mark.parametrize("log", ["bag", "log.csv --states q --inputs u"])
def test_the_robots_file_gives_every_setting_and_gets_its_checkpoint(run, tmp_path, log):
    goals = Q + torque(T) / 50
    run("init robot.yaml --urdf r.urdf --joints j --command /position/commands --rate 100", u=goals)
    before = (tmp_path / "robot.yaml").read_text()
    if log == "bag":
        write_bag(tmp_path / "bag", messages(goals))
    assert "Validated" in run(f"fit {log} --robot robot.yaml")
    assert (tmp_path / "robot.yaml").read_text() == before

    controller, sent = load("robot.npz", "robot.yaml"), []
    for x in np.column_stack((Q, V))[:600]:
        controller.update(setpoint=x)
        sent.append(controller.act(x)[0])
    assert np.median(np.abs(sent - goals[:600])[300:]) < 0.1 * np.median(np.abs(goals - Q))

    saved = (tmp_path / "robot.npz").read_bytes()
    run(f"fit {log} --robot robot.yaml --scale '*=0.5'")
    assert (tmp_path / "robot.npz").read_bytes() == saved
