"""The steps of the example that need no ROS."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from physics import JOINTS, POSE, RATE, URDF, Arm, Array

from pfdeepo_ros.cli.main import main as pfdeepo

COMMANDS = "/effort_controller/commands"
FIRST_PID = "--p 20,8 --i 20,8 --d 2,0.5"
"""The only numbers that were chosen by hand."""
SETTLE, LEARN, MOVE = 5, 15, 8  # s
_SWING, _CYCLES = np.array([0.5, -0.6]), np.array([2, 3])  # rad, and how often in a move


def init(folder: Path) -> Path:
    """Write the parameter file from the URDF."""
    robot = ["--urdf", str(URDF), "--joints", *JOINTS, "--command", COMMANDS]
    if pfdeepo(["init", str(file := folder / "arm.yaml"), *robot, *FIRST_PID.split()]):
        raise SystemExit(1)
    return file


def export(file: Path) -> str:
    """Write the header and the PID beside the parameter file, and return the header."""
    header, pid = file.with_name("law.h"), file.with_name("pid.yaml")
    given = [str(file.with_suffix(".npz")), "--params", str(file)]
    if pfdeepo(["export", *given, "--c", str(header), "--pid", str(pid)]):
        raise SystemExit(1)
    return header.read_text()


def trajectory(t: float) -> Array:
    """Return the setpoint t seconds into a move, which starts and ends at rest in POSE."""
    speed = math.tau * _CYCLES / MOVE
    angle = speed * t * (0 < t < MOVE)
    return np.r_[POSE + _SWING * (1 - np.cos(angle)) / 2, _SWING * speed * np.sin(angle) / 2]


def rms(errors: list[Array]) -> float:
    """Return the RMS over all joints and periods."""
    return float(np.sqrt(np.mean(np.square(errors))))


def follow(step: Callable[[Array, Array], Array], arm: Arm) -> float:
    """Let a law take hold of the arm and make the move. Return the RMS error of the true angles."""
    errors = []
    for k in range(-SETTLE * RATE, MOVE * RATE):
        setpoint = trajectory(k / RATE)
        errors.append(arm.angles - setpoint[: len(JOINTS)])
        arm.step(step(arm.x, setpoint))
    return rms(errors[SETTLE * RATE :])
