"""The time of `update` and the manager's memory, for seven joints at 1 kHz on mock hardware.

The law steps in every update, with its longest history and the URDF's torques. A reader takes the
samples, and the law is loaded anew once in each cycle of work. The joints may be very fast,
because the mock's velocity is a difference of commands, which spikes after an overrun.
"""

import argparse
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from exported_controller import (
    NAME,
    compile_package,
    load_law,
    put_in_front,
    switch_to_law,
    update_time,
)
from stack import simulated_arm
from stack_moves import Goals, Tour
from stack_realtime import PFDEEPO
from std_msgs.msg import UInt8MultiArray
from tables import print_header, print_row

from pfdeepo_ros import Controller
from pfdeepo_ros.core.runtime.load import TERMS, LoadModel
from pfdeepo_ros.data.parameters import dump
from pfdeepo_ros.export import law_file
from pfdeepo_ros.export.exchange import Exchange
from pfdeepo_ros.nodes.processes import private_domain
from pfdeepo_ros.scenario import Scenario

JOINTS, RATE, ROUTE = [f"joint{k}" for k in range(1, 8)], 1000, "position_trajectory"
LINK = """<link name="{k}"><inertial><origin xyz="0.02 0 0.1"/><mass value="2"/>
<inertia ixx=".02" iyy=".02" izz=".01" ixy="0" ixz="0" iyz="0"/></inertial></link>
<joint name="joint{k}" type="revolute"><parent link="{before}"/><child link="{k}"/>
<origin xyz="0 0 0.2" rpy="1.57 0 0"/><axis xyz="0 0 1"/>
<limit lower="-2.8" upper="2.8" effort="80" velocity="30"/></joint>"""
DRIVE = """<joint name="{}"><command_interface name="position"/>
<state_interface name="position"/><state_interface name="velocity"/></joint>"""
URDF = """<robot name="seven"><link name="0"/>{}<ros2_control name="mock" type="system"><hardware>
<plugin>mock_components/GenericSystem</plugin><param name="calculate_dynamics">true</param>
</hardware>{}</ros2_control></robot>"""


def robot(folder: Path) -> dict:
    """Write the robot's files, and return them as arguments of `simulated_arm`."""
    links = "".join(LINK.format(k=k + 1, before=k) for k in range(len(JOINTS)))
    (urdf := folder / "seven.urdf").write_text(
        URDF.format(links, "".join(map(DRIVE.format, JOINTS)))
    )
    nodes = {
        "controller_manager": {"update_rate": RATE},
        "joint_state_broadcaster": {"joints": JOINTS, "interfaces": ["position", "velocity"]},
        ROUTE: {"joints": JOINTS, "speed_scaling.state_interface": ""},
    }
    (file := folder / "seven.yaml").write_text(dump(nodes).replace("/**/", ""))
    return {"files": [file], "urdf": urdf}


def learned(folder: Path) -> Controller:
    """Return a law for servos that reach each command in one period, with a small load model."""
    s, m = Scenario.load(str(folder / "robot.yaml")).controller, len(JOINTS)
    controller, rng = Controller(s), np.random.default_rng(0)
    u = 1e-3 * rng.normal(size=(5000, m))
    x = np.hstack((u, RATE * np.diff(u, axis=0, prepend=0))) + rng.normal(
        size=(5000, 2 * m)
    ) * np.repeat([1e-5, 1e-2], m)
    controller.add_data(x[:-1], u[1:], x[1:])
    assert controller.solve(), controller.status.reason
    weights, one, index = np.full((len(TERMS), m), 1e-6), np.ones(m), np.arange(m)
    load = LoadModel(index, weights, np.outer([-2, 2], one), 0.01 * one, m + index, 0 * one)
    controller.restore(replace(controller.memory(), load=load, proven=True))
    return controller


def main() -> None:
    """Print a row for each tenth of the time."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60)
    seconds = 60 * parser.parse_args().minutes
    with tempfile.TemporaryDirectory() as scratch, private_domain():
        files = robot(folder := Path(scratch))
        with simulated_arm(folder, [ROUTE], **files):
            init = ["init", "robot.yaml", "--package", NAME, "--rate", str(RATE), "--timeout", "30"]
            subprocess.run([*PFDEEPO, *init], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        compile_package(folder)
        (law := folder / "robot.law").write_bytes(law_file(controller := learned(folder)))
        with simulated_arm(folder, [ROUTE], **files) as arm:
            arm.manager.switch([], ["joint_state_broadcaster"])
            switch_to_law(arm, folder, ROUTE)
            goals, exchange = (
                Goals(arm, put_in_front(arm, folder, ROUTE), JOINTS),
                Exchange(controller),
            )
            batches: list[UInt8MultiArray] = []
            arm.node.create_subscription(UInt8MultiArray, f"/{NAME}/samples", batches.append, 1)
            poses, start = np.outer([0, 1, -1, 0], np.linspace(0.2, 0.8, len(JOINTS))), time.time()
            print_header("minutes", "status", "update, µs", "resident memory, MB")
            for row in range(1, 11):
                while time.time() < start + row * seconds / 10:
                    assert not load_law(arm, "none") + load_law(arm, law)
                    goals.play(tour := Tour(poses), tour.end)
                batches.clear()
                status = exchange.take(bytes(arm.wait(lambda: batches)[-1].data))[-1].status
                memory = psutil.Process(arm.pid).memory_info().rss / 1e6
                print_row(
                    [f"{(time.time() - start) / 60:.0f}", status, update_time(arm), f"{memory:.2f}"]
                )


if __name__ == "__main__":
    main()
