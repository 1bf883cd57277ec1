"""Over DDS: a flawed plant, a runaway, and references."""

import json
import re

import pytest
from probe import ERROR, LATCHED, LOCKSTEP, as_options, vector
from rcl_interfaces.msg import ParameterEvent
from rcl_interfaces.srv import GetParameters
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, String

from pfdeepo_ros.cli.live import split_law
from pfdeepo_ros.cli.main import main
from pfdeepo_ros.data import checkpoint
from pfdeepo_ros.data.logs.recording import matrix_of
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant

BEST_EFFORT = qos_profile_sensor_data
JOINT = {"n_states": 2, "n_inputs": 1, "initial_gain": [-2, -3], "rate": 100, "state_timeout": 60}


def test_the_flawed_joint_is_learned_and_a_demo_and_its_bag_show_that_law(
    ros, tmp_path, capsys, monkeypatch
):
    pytest.importorskip("rosbags")
    monkeypatch.chdir(tmp_path)
    joint, laws = Scenario.load("flawed_joint"), ros.listen("/pfdeepo/law", qos=LATCHED)

    def gap(law):
        system = split_law(matrix_of(law), 2)
        return Plant(joint.plant).law_gap(system, joint.controller.q, joint.controller.r)

    node = ros.start_from("pfdeepo", scenario="flawed_joint", checkpoint="joint.npz", **LOCKSTEP)
    assert gap(ros.wait(lambda: laws)[0]) > 7
    plant = ros.start_from("plant", scenario="flawed_joint", **LOCKSTEP)
    ros.wait(lambda: gap(laws[-1]) < 1)
    node.terminate()
    assert ros.exit_code(node) == 0
    plant.terminate()

    options = as_options({"checkpoint": "joint.npz", **LOCKSTEP})
    assert main(["demo", "flawed_joint", *options, "--duration", "1", "--record", "bag"]) == 0
    out = capsys.readouterr().out
    gaps = re.search(r"([\d.]+)% at the start, ([\d.]+)% at the end", out)
    assert float(gaps[1]) < 100
    assert re.search(r"history [1-9]", out)
    assert main(["report", "bag", "--scenario", "flawed_joint"]) == 0
    assert gaps[0] in capsys.readouterr().out


def test_a_runaway_brings_the_safe_command_until_it_is_resumed(ros, tmp_path):
    values = {
        "initial_gain": [2, 0.25],
        "learning": False,
        "excitation_std": 0,
        "safe_command": 0.01,
        "checkpoint": str(saved := tmp_path / "joint.npz"),
        "checkpoint_period": 0,
    }
    process = ros.start_from("pfdeepo", scenario="flawed_joint", **values)
    plant = ros.start_from("plant", scenario="flawed_joint", initial_state=[0.1, 0])
    status = ros.status(level=ERROR, words="runaway")
    assert (status["phase"], status["mode"]) == ("stop", "safe")
    ros.expect([0.01])
    ros.wait(lambda: "phase: stop" in ros.log(process))
    before, in_control, after = ros.log(process).partition("in control: commanding command")
    assert (bool(in_control), "phase" in before, "phase: excite" in after) == (True, False, False)
    assert ros.wait(lambda: saved.exists() and checkpoint.load(saved)).memory.out_of_bounds

    plant.terminate()
    ros.exit_code(plant)
    ros.repeat("/state", Float64MultiArray, lambda: vector([0.5, 0]))
    ros.status(lambda v: v["error_norm"] == "0.5", ERROR, "runaway")
    assert {m.data[0] for m in ros.more("/command", 10)} == {0.01}
    assert ros.call("/pfdeepo/resume").success
    ros.expect([1])
    assert "runaway" not in ros.status(lambda v: v["phase"] != "stop")["learning"]


def test_references_stream_time_out_and_give_way_to_current(ros):
    def parameter():
        value = ros.call("/pfdeepo/get_parameters", GetParameters, names=["setpoint"]).values[0]
        return value.string_value or list(value.double_array_value)

    now, ramp = {"x": [1.25, 0], "goal": None}, [[k / 200, 0] for k in range(200, 0, -1)]
    fields = ["/goal:position[elbow]", "/goal:velocity[elbow]"]
    ros.start("pfdeepo", **JOINT, setpoint="current", reference_fields=fields)
    events = ros.listen("/parameter_events", ParameterEvent)
    settings = ros.listen("/pfdeepo/settings", String, LATCHED)
    ros.repeat("/state", Float64MultiArray, lambda: vector(now["x"]))
    ros.status(lambda v: v["setpoint"] == "[1.25, 0.0]", words="nothing publishes /goal")
    ros.expect([0])

    ros.repeat("/goal", JointState, lambda: now["goal"], qos=BEST_EFFORT)
    now["goal"] = JointState(name=["elbow"], position=[1.0], velocity=[0.5])
    ros.expect([1])
    now["goal"] = None
    assert ros.set(reference_timeout=0.2).successful
    ros.expect([-0.5])
    assert ros.set(reference_timeout=0).successful

    before = len(events)
    ros.repeat(
        "/pfdeepo/setpoint",
        Float64MultiArray,
        lambda: vector(ramp[-1]) if ramp else None,
        qos=BEST_EFFORT,
    )
    ros.expect([-2.49])
    ros.node.create_timer(0.01, lambda: len(ramp) > 1 and ramp.pop())
    ros.status(lambda v: v["tracking"] == "true")
    ros.wait(lambda: len(ramp) == 1 and parameter() == [1, 0])
    ros.wait(lambda: json.loads(settings[-1].data)["setpoint"] == [1, 0])
    assert len(events) - before < 30

    ramp.clear()
    assert ros.transition("deactivate")
    now["x"] = [-0.5, 0]
    ros.wait(lambda: parameter() == "current")
    assert ros.transition("activate")
    ros.status(lambda v: v["setpoint"] == "[-0.5, 0.0]")
