"""Learning on a fixed-base humanoid: one arm, both arms, and its whole body.

It is PAL Robotics' Talos, with the flaws of arms.py and a PID of 25 rad/s on each joint's own
inertia. It settles, shakes until it has a law, and then makes four moves while it may still learn,
and four frozen. The CPU time is that of the controller from the switch on to the end of the trial.
"""

import argparse
import time

import mujoco
import numpy as np
from arms import MOVE, PAUSE, SETTLE, Law, Ours, moves, stay
from hardware.arm import Arm, Pid, Spec
from tables import print_header, print_row


def _chain(name: str, home: list[float]) -> dict[str, float]:
    return {f"{name}_{k}_joint": q for k, q in enumerate(home, 1)}


_LEFT = _chain("arm_left", [0, 0.8, 0, -1.1, 0, 0, 0])
_RIGHT = _chain("arm_right", [0, -0.8, 0, -1.1, 0, 0, 0])
_TRUNK = _chain("torso", [0, 0.25]) | _chain("head", [0.25, 0])
_LEGS = _chain("leg_left", [0.3, 0, -0.5, 1, -0.3, 0]) | _chain(
    "leg_right", [-0.3, 0, -0.5, 1, -0.3, 0]
)
POSES = {len(pose): pose for pose in (_LEFT, _LEFT | _RIGHT, _TRUNK | _LEFT | _RIGHT | _LEGS)}


def humanoid(pose: dict[str, float]) -> Spec:
    """Return it with all other joints fixed."""

    def spec(joints: list[str], *parts: object) -> Spec:
        rotor, friction, damping, pid = parts or (0.0, 0.0, 0.0, None)
        file, home = "talos_data/robots/talos_reduced.urdf", [pose[name] for name in joints]
        return Spec(file, joints, home, 0.25, rotor, friction, damping, 2e-5, 250, 0, pid)

    model = spec(list(pose)).model()
    bare, data = spec([model.joint(k).name for k in range(model.njnt)]), mujoco.MjData(model)
    data.qpos[:], effort = bare.home, bare.limits("effort")
    mujoco.mj_forward(model, data)
    inertia = data.M[model.M_rowadr + model.M_rownnz - 1] + (rotor := 0.01 * effort)
    pid = np.outer([2 * 25**2 / 3, 25**3 / 10, 25], inertia)
    return spec(bare.joints, rotor, 0.02 * effort, 0.03 * effort, pid)


def track(spec: Spec, arm: Arm, law: Law) -> float:
    """Return the RMS error in mrad of the frozen moves."""
    for learning in (True, False):
        squares = []
        for reference in moves(spec, 4 * (MOVE + PAUSE), learning):
            squares.append((arm.q - reference[0]) ** 2)
            arm.step(law(arm.x, reference, learning), False)
    return 1e3 * np.sqrt(np.mean(squares))


def settled(spec: Spec, law: Law) -> Arm:
    """Return the robot after the hand that held it has let go."""
    arm = Arm(spec, 0, SETTLE / 4)
    for reference in stay(spec, SETTLE // 2):
        arm.step(law(arm.x, reference, False), False)
    return arm


def measure(joints: int) -> list[object]:
    """Return a row of the table."""
    spec, spent = humanoid(POSES[joints]), 0.0
    ours, pid = Ours(spec, 0, {}), Pid(spec, spec.users_pid())
    arm, controller = settled(spec, ours), ours.controller
    for reference in stay(spec, 60):
        start = time.process_time()
        u = ours(arm.x, reference, True)
        spent += time.process_time() - start
        arm.step(u, False)
        if ours.shaken and controller.phase == "run":
            break
    errors = track(spec, settled(spec, pid), pid), track(spec, arm, ours)
    law, first = controller.law, controller.settings.initial_i
    learned = (~np.isclose(law.integral * spec.rate, -first).all(axis=1)).sum()
    figures = f"{ours.shaken:.1f}", f"{spent:.1f}", learned, controller.status.fallbacks
    return [joints, *figures, *(f"{error:.3g}" for error in errors)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--joints", nargs="+", type=int, choices=POSES, default=list(POSES))
    titles = "shaking, s", "CPU, s", "joints with a new law", "rollbacks"
    print_header("joints", *titles, "the PID's error, mrad", "pfdeepo's")
    for count in parser.parse_args().joints:
        print_row(measure(count))
