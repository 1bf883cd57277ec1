"""The exported controller on real ros2_control, where it is sourced."""

import sys
from pathlib import Path

import pytest

pytest.importorskip("controller_manager", reason="ros2_control is not sourced")

from std_msgs.msg import Float64MultiArray, String

from pfdeepo_ros import Controller
from pfdeepo_ros.cli.main import main
from pfdeepo_ros.data import checkpoint, parameters
from pfdeepo_ros.nodes.messages import LATCHED
from pfdeepo_ros.nodes.processes import private_domain
from pfdeepo_ros.scenario import Scenario

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

from exported_controller import NAME, Tour, build, spawn, switched
from stack import JOINTS, SOURCE, simulated_arm


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The built package of a PID on efforts, as `init` writes one."""
    folder = tmp_path_factory.mktemp("exported")
    options = "--rate 250 --p 60 25 --i 120 50 --d 4 1 --command /effort_controller/commands"
    robot = [str(folder / "robot.yaml"), "--urdf", str(SOURCE / "arm.urdf"), "--joints", *JOINTS]
    assert main(["init", *robot, *options.split()]) == 0
    memory = Controller(Scenario.load(robot[0]).controller).memory()
    checkpoint.save(checkpoint.Checkpoint(memory), folder / "robot.npz")
    with private_domain():  # which also restores the paths that `build` adds to
        build(folder)
        yield folder


def test_it_takes_the_arm_without_a_dip_and_follows_a_trajectory_controller(folder):
    with switched("effort", folder, [NAME, f"{NAME}_trajectory"]) as (arm, moved):
        assert moved < 0.01
        assert Tour(arm, 2, 0).send(f"{NAME}_trajectory") < 30


def test_it_refuses_a_rate_and_hands_the_arm_back_after_a_runaway(folder, tmp_path):
    def changed(**values):
        (tmp_path / "more.yaml").write_text(parameters.dump({NAME: values}))
        return tmp_path / "more.yaml"

    with simulated_arm(tmp_path, ["pid_controller"]) as arm:
        assert spawn(folder, [NAME], changed(update_rate=100))
        assert "whole multiple" in (tmp_path / "manager.txt").read_text()
    with simulated_arm(tmp_path, ["pid_controller"]) as arm:
        assert not spawn(
            folder, [NAME], changed(fallback_controllers=["pid_controller"], latency=0.1)
        )
        heard = []
        arm.node.create_subscription(String, f"/{NAME}/status", heard.append, LATCHED)
        publisher = arm.node.create_publisher(Float64MultiArray, f"/{NAME}/setpoint", 1)
        arm.wait(publisher.get_subscription_count)
        arm.rest()
        arm.manager.switch([NAME], ["pid_controller"])
        arm.wait(lambda: publisher.publish(Float64MultiArray(data=[1, 1, 0, 0])) or heard[1:])
        arm.wait(lambda: arm.active() == {"pid_controller"} and heard[-1].data == "runaway")
    assert "the safe command is sent" in (tmp_path / "manager.txt").read_text()
