"""The exported controller on real ros2_control, where it is sourced."""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("controller_manager", reason="ros2_control is not sourced")

from control_msgs.msg import MultiDOFStateStamped
from diagnostic_msgs.msg import DiagnosticArray
from std_msgs.msg import Float64MultiArray, String, UInt8MultiArray

from pfdeepo_ros import Controller
from pfdeepo_ros.cli.main import main
from pfdeepo_ros.core.runtime.load import LoadModel
from pfdeepo_ros.data import checkpoint, parameters
from pfdeepo_ros.export.exchange import Exchange, Orders
from pfdeepo_ros.export.law import id_of, law_file
from pfdeepo_ros.nodes.messages import LATCHED, NEWEST
from pfdeepo_ros.nodes.processes import private_domain
from pfdeepo_ros.scenario import Scenario

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

from exported_controller import NAME, build, load_law, put_in_front, spawn, switch_to_law, tracked
from stack import JOINTS, SOURCE, simulated_arm
from stack_moves import Goals, Tour
from stack_realtime import cell, install

# This is how pid_controller behaves on Humble, on Jazzy before 4.39 and on Kilted before 5.14.
OLD_PID = {"set_current_state_as_first_setpoint": False}


def exported(folder, options, **changes):
    """Build the package of the initial law, as `init` writes one."""
    robot = [str(folder / "robot.yaml"), "--urdf", str(SOURCE / "arm.urdf"), "--joints", *JOINTS]
    assert main(["init", *robot, *options.split()]) == 0
    values = parameters.read(folder / "robot.yaml", ("pfdeepo",), None)["pfdeepo"] | changes
    (folder / "robot.yaml").write_text(parameters.dump({"pfdeepo": values}))
    memory = Controller(Scenario.load(robot[0]).controller).memory()
    checkpoint.save(checkpoint.Checkpoint(memory), folder / "robot.npz")
    with private_domain():  # which also restores the paths that `build` adds to
        build(folder)
        yield folder


def changed(folder, name, **values):
    (file := folder / f"{name}.yaml").write_text(parameters.dump({name: values}))
    return file


def listen(arm, topic, kind=String, qos=LATCHED):
    heard = []
    arm.node.create_subscription(kind, topic, heard.append, qos)
    return heard


class TestOnEfforts:
    @pytest.fixture(scope="class")
    def folder(self, tmp_path_factory):
        options = "--rate 250 --p 60 25 --i 120 50 --d 4 1 --command /effort_controller/commands"
        folder = tmp_path_factory.mktemp("efforts")
        yield from exported(folder, options, fallback_controller="effort_trajectory")

    def test_it_takes_the_arm_without_a_dip_and_follows_a_new_controller(self, folder, tmp_path):
        with simulated_arm(tmp_path, ["pid_controller"]) as arm:
            arm.rest()
            since = time.time()
            switch_to_law(arm, folder, "effort")
            goals = Goals(arm, put_in_front(arm, folder, "effort"))
            arm.rest()
            assert np.ptp(arm.positions(since), axis=0).max() < 0.01
            assert tracked(arm, goals, 2)[0] < 30

    def test_the_users_trajectory_controller_keeps_its_name_and_tolerances(self, folder, tmp_path):
        own = changed(tmp_path, "effort_trajectory", constraints={"elbow": {"trajectory": 0.1}})
        with simulated_arm(tmp_path, ["effort_trajectory"], files=[own]) as arm:
            switch_to_law(arm, folder, "effort_trajectory")
            goals = Goals(arm, put_in_front(arm, folder, "effort_trajectory"))
            assert arm.active() == {NAME, "effort_trajectory"}
            arm.disturb(frozen=True)
            goals.play(Tour([q := arm.positions(time.time())[-1], q + 0.5]), 0)
            arm.wait(lambda: "Position Tolerance: 0.1" in arm.printed)

    def test_it_refuses_a_rate_and_hands_the_arm_back_after_a_runaway(self, folder, tmp_path):
        file = folder / NAME / "controller.yaml"
        with simulated_arm(tmp_path, ["pid_controller"]) as arm:
            assert spawn([NAME], file, changed(tmp_path, NAME, update_rate=100))
            assert "whole multiple" in arm.printed
        with simulated_arm(tmp_path, ["pid_controller"]) as arm:
            late = changed(tmp_path, NAME, fallback_controllers=["pid_controller"], latency=0.1)
            assert not spawn([NAME], file, late)
            heard = listen(arm, f"/{NAME}/status")
            publisher = arm.node.create_publisher(Float64MultiArray, f"/{NAME}/setpoint", 1)
            arm.wait(publisher.get_subscription_count)
            arm.rest()
            arm.manager.switch([NAME], ["pid_controller"])
            arm.wait(lambda: publisher.publish(Float64MultiArray(data=[1, 1, 0, 0])) or heard[1:])
            arm.wait(lambda: arm.active() == {"pid_controller"} and heard[-1].data == "runaway")
        assert "the safe command is sent" in arm.printed


class TestBehindAPid:
    @pytest.fixture(scope="class")
    def folder(self, tmp_path_factory):
        references = [f"/pid_controller/reference:values[{joint}]" for joint in JOINTS]
        wiring = {"command_fields": references, "command_type": "control_msgs/MultiDOFCommand"}
        options = "--rate 100 --interface position --command /position_controller/commands"
        yield from exported(tmp_path_factory.mktemp("behind"), options, **wiring)

    def test_an_old_pid_has_all_its_references_during_and_after(self, folder, tmp_path):
        def newest():
            del heard[:]
            return arm.wait(lambda: heard[2:])[-1].dof_states[0]

        old = changed(tmp_path, "pid_controller", **OLD_PID)
        with simulated_arm(tmp_path, ["pid_controller"], files=[old]) as arm:
            heard = listen(arm, "/pid_controller/controller_state", MultiDOFStateStamped, NEWEST)
            assert np.isnan(newest().reference)
            switch_to_law(arm, folder, "pid")
            assert (state := newest()).error_dot == -state.feedback_dot
            arm.manager.switch([], [NAME])
            arm.unload(NAME)
            assert arm.wait(lambda: np.nan_to_num(newest().reference)) == pytest.approx(
                0.3, abs=0.1
            )

    def test_a_pid_without_velocities_fits_too_and_a_missing_one_is_named(self, folder, tmp_path):
        plain = changed(tmp_path, "pid_controller", reference_and_state_interfaces=["position"])
        with simulated_arm(tmp_path, ["position_controller"], files=[plain]) as arm:
            assert spawn([NAME], folder / NAME / "controller.yaml")
            assert "Load it before this controller" in arm.printed
            arm.load(["pid_controller"])
            assert not spawn([NAME], folder / NAME / "controller.yaml")
            assert len(arm.manager.controllers()[NAME].outputs) == len(JOINTS)

    def test_the_pid_outlasts_a_runaway(self, folder, tmp_path):
        with simulated_arm(tmp_path, ["pid_controller"]) as arm:
            more = changed(tmp_path, NAME, fallback_controllers=["position_controller"])
            assert not spawn([NAME], folder / NAME / "controller.yaml", more)
            assert "fallback_controllers is ignored" in arm.printed


class TestFromInit:
    ROUTE = "position_trajectory"

    @pytest.fixture(scope="class")
    def folder(self, tmp_path_factory):
        with private_domain():
            install(self.ROUTE, folder := tmp_path_factory.mktemp("init"))
            yield folder

    @pytest.fixture
    def lifted(self, folder):
        """A controller whose load model lifts the arm."""
        controller, one = (
            Controller(Scenario.load(str(folder / "robot.yaml")).controller),
            np.ones(2),
        )
        weights = np.outer([0.01, 0, 0, 0, 0, 0, 0, 0], one)
        load = LoadModel(
            np.arange(2), weights, np.outer([0, 1], one), one, np.arange(2, 4), 0 * one
        )
        controller.restore(replace(controller.memory(), load=load))
        return controller

    def law_in(self, arm):
        heard = listen(arm, "/diagnostics", DiagnosticArray, 10)
        ours = arm.wait(lambda: [s for m in heard for s in m.status if s.name == f"/{NAME}"][1:])
        return next(pair.value for pair in ours[-1].values if pair.key == "law")

    def test_a_law_is_loaded_or_refused_and_survives_a_restart(self, folder, tmp_path, lifted):
        (file := tmp_path / "robot.law").write_bytes(law := law_file(lifted))
        (cut := tmp_path / "cut.law").write_bytes(law[:-9])
        with simulated_arm(tmp_path, [self.ROUTE]) as arm:
            switch_to_law(arm, folder, self.ROUTE)
            assert not load_law(arm, file)
            assert "cut short" in load_law(arm, cut)
        with simulated_arm(tmp_path, [self.ROUTE]) as arm:
            switch_to_law(arm, folder, self.ROUTE)
            assert self.law_in(arm) == f"{id_of(law):08x}"
            assert not load_law(arm, "previous")
            assert self.law_in(arm) != f"{id_of(law):08x}"

    def test_it_shakes_on_orders_and_keeps_their_law_when_they_end(self, folder, lifted):
        with cell(self.ROUTE, folder) as (arm, _):
            exchange, samples = Exchange(lifted), []
            orders = arm.node.create_publisher(UInt8MultiArray, f"/{NAME}/orders", 1)

            def answer(batch):
                samples.extend(exchange.take(bytes(batch.data)))
                if sum(sample.led for sample in samples) < 200:
                    orders.publish(UInt8MultiArray(data=exchange.order(Orders(excitation=2e-3))))

            arm.node.create_subscription(UInt8MultiArray, f"/{NAME}/samples", answer, 100)
            arm.wait(lambda: sum(s.led for s in samples) >= 200 and not samples[-1].led)
            assert np.std([s.noise for s in samples if s.led]) > 1e-3
            assert exchange.kept
            assert not samples[-1].noise.any()
            (kept,) = arm.wait(lambda: [*arm.folder.glob("pfdeepo/*.law")])
            assert kept.read_bytes() == law_file(lifted)
