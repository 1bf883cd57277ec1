"""The manual's steps on real ros2_control, where it is sourced."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("controller_manager", reason="ros2_control is not sourced")

from pfdeepo_ros.data.parameters import dump
from pfdeepo_ros.export.joints import PidJoint
from pfdeepo_ros.export.pid import Pid
from pfdeepo_ros.export.pid_file import pid_file
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.nodes.processes import private_domain
from pfdeepo_ros.scenario import Scenario

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

from handover import ROUTES, node_on
from stack import simulated_arm
from stack_realtime import PFDEEPO


@pytest.mark.parametrize("route", ["pid", "effort", "position_trajectory"])
def test_the_robot_ends_where_it_was_and_under_its_own_controller(route, tmp_path):
    active, inactive, options = ROUTES[route]
    with (
        private_domain(),
        simulated_arm(tmp_path, active, inactive) as arm,
        node_on(arm, active[-1], options) as run,
    ):
        assert arm.active() == set(inactive or active) or "no longer in control" in run.log
        run.node.send_signal(signal.SIGINT)
        assert run.node.wait() == 0
        assert arm.active() == set(active)
        arm.rest()
        assert np.abs(arm.positions(time.time())[-1] - arm.positions(run.since)[0]).max() < 0.02
    assert "Traceback" not in run.log
    assert "DoF name" not in (tmp_path / "manager.txt").read_text()


def test_a_robot_that_somebody_stops_stays_stopped_and_resumes_where_it_is(tmp_path):
    active, inactive, options = ROUTES["position_trajectory"]
    with (
        private_domain(),
        simulated_arm(tmp_path, active, [*inactive, "pid_controller"]) as arm,
        node_on(arm, active[-1], options) as run,
    ):
        arm.manager.switch([], inactive)  # as UR's controller_stopper does
        arm.wait(lambda: "does not start a stopped robot" in run.log or arm.active())
        assert not arm.active()
        arm.manager.switch(["pid_controller"], [])  # somebody jogs the arm
        arm.manager.connect(pid := arm.manager.controllers()["pid_controller"])
        arm.wait(
            lambda: arm.manager.refer(pid, [0.8, 0.2]) or arm.positions(time.time())[-1, 0] > 0.7
        )
        arm.rest()
        since = time.time()
        arm.manager.switch(inactive, ["pid_controller"])
        arm.wait(lambda: run.log.count("in control: commanding") == 2)
        arm.rest()
        assert np.ptp(arm.positions(since), axis=0).max() < 0.05


@pytest.mark.parametrize(("name", "slew"), [("position_controller", 8), ("pid_controller", None)])
def test_init_takes_over_the_limit_that_the_manager_puts_on_positions(name, slew, tmp_path):
    enforcing, file = tmp_path / "enforcing.yaml", str(tmp_path / "robot.yaml")
    enforcing.write_text(dump({"controller_manager": {"enforce_command_limits": True}}))
    with private_domain(), simulated_arm(tmp_path, [name], files=[enforcing]):
        subprocess.run([*PFDEEPO, "init", file, "--timeout", "60"], check=True)
    assert np.all(Scenario.load(file).controller.u_slew == slew)


def test_the_spawner_loads_an_exported_pid_as_it_is(tmp_path):
    pid = Pid((PidJoint("1e3", "position", 0, 1),), *np.ones((3, 1)))
    text = pid_file(pid, NodeSettings(2, 1, rate=100, u_min=1, u_max=5, safe_command=1), "effort")
    (file := tmp_path / "pid.yaml").write_text(text.replace("\npid_controller:", "\nexported:"))
    with private_domain(), simulated_arm(tmp_path, ["position_controller"]) as arm:
        spawner = [sys.executable, "-m", "controller_manager.spawner", "exported", "--inactive"]
        subprocess.run([*spawner, "-p", file], check=True)
        exported = arm.manager.controllers()["exported"]
    assert (exported.state, exported.outputs) == ("inactive", ("1e3/effort",))
