"""The controller and the plant as two processes over DDS."""

import json
from itertools import count

import numpy as np
import pytest
from helpers import gap, loop
from probe import ERROR, LOCKSTEP, OK, SLOW, WARN, as_options, vector
from std_msgs.msg import Float64, Float64MultiArray

from pfdeepo_ros.cli.main import main
from pfdeepo_ros.data import checkpoint


def converge(ros):
    """Wait for a gain that will last: until 40 samples are screened, a late one can undo it."""
    ros.status(lambda values: int(values["samples"]) > 50 and float(values["margin"]) > 2)
    assert ros.wait(lambda: gap(ros.gain()) < 0.01)


@pytest.mark.parametrize("trigger", ["timer", "state"])
def test_the_gain_converges_and_at_rest_the_command_is_exactly_kx(ros, trigger):
    ros.start_from("pfdeepo", trigger=trigger, state_timeout=0, **SLOW)
    assert gap(ros.gain()) == pytest.approx(0.206, abs=1e-3)
    ros.start_from("plant", **SLOW)
    states, _ = ros.listen("/state"), ros.listen("/command")
    sigma_min = ros.listen("/pfdeepo/sigma_min", Float64)

    def answers():
        K = ros.gain()
        return {tuple(K @ np.array(state.data)) for state in states}

    converge(ros)
    assert ros.set("/plant", kick_probability=0).successful
    ros.status(lambda values: values["mode"] == "hold", words="at rest")
    values = ros.status(lambda values: values["mode"] == "hold")
    commands = ros.more("/command", 100)
    # Each topic has its own queue here, so after a stall the states may be far behind.
    ros.wait(lambda: tuple(commands[-1].data) in answers())
    assert {tuple(command.data) for command in commands} <= answers()
    assert np.std([state.data for state in states[-100:]]) < 0.02
    assert json.loads(values["gain"]) == ros.gain().tolist()
    assert float(values["sigma_min"]) == ros.wait(lambda: sigma_min)[-1].data > 0
    assert float(values["margin"]) > 1

    assert ros.call("/plant/kick").success
    ros.wait(lambda: np.linalg.norm(states[-1].data) > 0.1)


def test_lockstep_repeats_the_simulation_to_the_last_digit(ros):
    deep = "qos_overrides./command.publisher.depth:=10000"  # the loop does not wait for us
    process = ros.start_from("pfdeepo", "-p", deep, **LOCKSTEP)
    commands = ros.listen("/command", qos=10_000)
    ros.wait(lambda: ros.node.count_publishers("/command") and ros.gain().size)
    ros.start_from("plant", **LOCKSTEP)
    ros.wait(lambda: len(commands) > 300)
    (controller, plant), expected, previous = loop(), [], None
    for _ in range(300):  # in the node's order: answer first, then learn
        expected.append(controller.act(x := plant.measurement))
        if previous is not None:
            controller.learn(previous, expected[-2], x)
        previous = x
        plant.step(expected[-1])
    np.testing.assert_array_equal([command.data for command in commands[:300]], expected)
    ros.wait(lambda: "proven law: estimated cost" in ros.log(process))
    assert ros.log(process).index("phase: trial") < ros.log(process).index("proven law")


def test_two_loops_in_two_namespaces_learn_their_own_gains(ros):
    for ns, r in (("/left", 1), ("/right", 50)):
        ros.start_loop(ns=ns, r=r, **LOCKSTEP)
    ros.wait(lambda: gap(ros.gain("/left")) < 0.01)
    a, b = loop()[1].model
    ros.wait(lambda: gap(ros.gain("/right"), a, b, np.eye(4), 50 * np.eye(2)) < 0.002)
    assert gap(ros.gain("/right")) > 0.03


def test_a_killed_plant_brings_the_safe_command_and_a_restarted_one_is_taken_up_again(ros):
    _, plant = ros.start_loop(safe_command=[0.01, -0.01], **SLOW)
    converge(ros)
    plant.kill()
    before = ros.status(level=ERROR, words="nothing arrives on state")
    ros.expect([0.01, -0.01])
    ros.start_from("plant", seed=1, **SLOW)
    after = ros.status(lambda v: int(v["samples"]) > int(before["samples"]) + 20, level=OK)
    assert after["plant_changes"] == "0"
    assert gap(ros.gain()) < 0.01


def test_a_stated_delay_is_learned(ros):
    ros.start_loop(delay=2, **LOCKSTEP)
    converge(ros)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"plant.delay": 1, **LOCKSTEP}, "delay mismatch"),
        ({**SLOW, "plant.rate": 10}, "rate mismatch"),
    ],
)
def test_a_mismatch_shows_in_diagnostics(ros, changes, words):
    ros.start_loop(history=0, **changes)  # a history would take the delay in
    assert ros.status(level=WARN, words=words)


def test_learning_is_frozen_resumed_and_reset_while_it_controls(ros):
    ros.start_loop(learning=False, **LOCKSTEP)
    assert ros.status(lambda v: int(v["ticks"]) > 100, words="frozen")["samples"] == "0"
    assert ros.call("/pfdeepo/resume").success
    converge(ros)
    assert ros.call("/pfdeepo/freeze").success
    frozen = ros.status(words="frozen")
    assert (
        ros.status(lambda v: int(v["ticks"]) > int(frozen["ticks"]) + 100)["samples"]
        == frozen["samples"]
    )
    assert ros.call("/pfdeepo/reset").success
    ros.wait(lambda: not ros.gain().any())


@pytest.mark.parametrize("how", ["periodically", "on request", "at shutdown"])
def test_a_restart_resumes_from_the_checkpoint_with_no_excitation(ros, tmp_path, how):
    path = tmp_path / "robot.npz"
    period = 0.2 if how == "periodically" else 0
    first, _ = ros.start_loop(checkpoint=str(path), checkpoint_period=period, **LOCKSTEP)
    converge(ros)
    assert period or not path.exists()
    if how == "periodically":
        ros.wait(lambda: path.exists() and gap(checkpoint.load(path).memory.gain) < 0.01)
    elif how == "on request":
        assert ros.call("/pfdeepo/save").success
    first.terminate() if how == "at shutdown" else first.kill()
    ros.exit_code(first)
    saved = checkpoint.load(path).memory
    assert gap(saved.gain) < 0.01

    ros.start_loop(checkpoint=str(path), ns="/again", kick_probability=0)
    np.testing.assert_array_equal(ros.gain("/again"), saved.gain)
    modes = ros.heard["/again/pfdeepo/mode"]
    ros.wait(lambda: "hold" in [mode.data for mode in modes])
    assert "excite" not in [mode.data for mode in modes]


def test_a_save_with_no_checkpoint_set_says_so(ros):
    ros.start_from("pfdeepo")
    reply = ros.call("/pfdeepo/save")
    assert (reply.success, "checkpoint set" in reply.message) == (False, True)


def test_a_save_that_fails_is_reported_and_the_loop_goes_on(ros, tmp_path):
    ros.start_from("pfdeepo", checkpoint=str(path := tmp_path / "robot.npz"))
    steps = count()
    ros.repeat("/state", Float64MultiArray, lambda: vector([1e-3 * next(steps), 0, 0, 0]))
    ros.gain()
    path.write_text("someone else's")
    reply = ros.call("/pfdeepo/save")
    assert (reply.success, "robot.npz is corrupt" in reply.message) == (False, True)
    assert ros.status(lambda v: v["mode"] != "safe", words="robot.npz is corrupt")
    assert path.read_text() == "someone else's"


def test_the_demos_bag_and_csv_both_give_the_optimum(tmp_path, capsys, monkeypatch, ros):
    pytest.importorskip("rosbags")
    monkeypatch.chdir(tmp_path)
    options = ["--duration", "5", *as_options(SLOW | {"state_timeout": 0})]
    assert main(["demo", *options, "--record", "bag", "--csv", "run.csv"]) == 0
    assert "20.6% at the start" in capsys.readouterr().out
    assert (tmp_path / "pfdeepo-demo.png").stat().st_size > 50_000
    for log in (["bag"], ["run.csv", "--states", "x1,x2,x3,x4", "--inputs", "u1,u2"]):
        assert main(["fit", *log, "--json"]) == 0
        assert gap(json.loads(capsys.readouterr().out)["gain"]) < 0.01
    assert main(["report", "bag", "--scenario", "default"]) == 0
    assert "20.6% at the start" in (tmp_path / "pfdeepo-report.html").read_text()

    for ns, name in (("/a", "bag"), ("/b", "run.csv")):
        ros.start_from("pfdeepo", ns=ns, initial_data=str(tmp_path / name), **SLOW)
    assert max(gap(ros.gain(ns)) for ns in ("/a", "/b")) < 0.01


def test_a_waiting_plant_starts_a_controller_that_waits_for_its_state(ros):
    ros.start_loop(setpoint="current", safe_command="steady", state_timeout=0)
    assert ros.status(lambda values: int(values["ticks"]) > 100)


def test_the_demo_fails_if_the_loop_does_not_close(tmp_path, capsys):
    arguments = ["demo", "--duration", "2", "--report", str(tmp_path / "r.png")]
    assert main([*arguments, "--set", "a=1e30", "--set", "initial_state=1"]) == 1
    assert "did not close" in capsys.readouterr().err
