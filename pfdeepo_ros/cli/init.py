"""`pfdeepo init`."""

import argparse
import math
import os
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path

from pfdeepo_ros.cli import common, init_package, init_survey
from pfdeepo_ros.cli.init_survey import Found
from pfdeepo_ros.core import rigid_body
from pfdeepo_ros.core.settings.parsing import number
from pfdeepo_ros.data import robot
from pfdeepo_ros.data.robot import wheels
from pfdeepo_ros.data.robot.pace import require_stable
from pfdeepo_ros.export.package import check_name
from pfdeepo_ros.link.controllers import PID

SUMMARY = "write a parameter file for a robot, from the running robot or from its URDF"
EPILOG = """examples:
  pfdeepo init robot.yaml --package src/arm_law
  pfdeepo init robot.yaml --controller pid_controller --command /effort_controller/commands
  pfdeepo init robot.yaml --urdf robot.urdf --joints elbow \\
      --command /effort_controller/commands --p 10 --d 1

The first finds the running robot and its active controller, and also writes a real-time
controller to learn through. With the second file, the node replaces your controller while it
runs. The third needs no running robot.
`init` sends no command to the robot, and never overwrites a file."""

_POSITIVE = ("max_velocity", "max_effort", "tolerance")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    add_robot_arguments(parser, "the new parameter file")
    parser.add_argument(
        "--package", type=Path, metavar="FOLDER", help="also write the real-time controller"
    )


def add_robot_arguments(parser: argparse.ArgumentParser, file: str) -> None:
    """Add those that describe the robot."""
    parser.set_defaults(package=None)
    # Before Python 3.14, argparse takes -1,-2 and -1e-3 for options.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add = parser.add_argument
    add("file", type=Path, help=file)
    add("--controller", type=_topic, metavar="NAME", help="(default: the one that is active)")
    add("--namespace", help="the robot, if several are running or the file has several")
    add("--urdf", type=Path, metavar="FILE", help="(default: ask the running robot)")
    add("--joints", nargs="+", default=[], metavar="NAME", help="in the controller's order")
    add("--command", type=_topic, metavar="TOPIC", help="a forward controller's ~/commands")
    add("--interface", choices=robot.INTERFACES, help="the kind of command (default: detected)")
    add("--state", type=_topic, metavar="TOPIC", help="(default: the robot's joint_states)")
    add("--positions", action="store_true", help="use no measured velocities")
    add("--rate", type=float, metavar="HZ", help="(default: the running robot's, or else 100)")
    add("--payload", default=0.0, metavar="KG", help="the heaviest payload (default: none)")
    add = parser.add_argument_group("one number for all joints, or one for each").add_argument
    for name, what in (
        ("p", "the proportional gain of your present PID, on the position error"),
        ("i", "its integral gain"),
        ("d", "its derivative gain"),
        ("lower", "the lower position limit, if the URDF has none or it is too wide"),
        ("upper", "the upper position limit, likewise"),
        ("max-velocity", "the velocity limit, likewise"),
        ("max-effort", "the effort limit, likewise"),
        ("tolerance", "the acceptable position error (default: 0.03, at most 2%% of the range)"),
        ("setpoint", "the position to hold (default: where the joint is)"),
    ):
        add(f"--{name}", nargs="+", default=[], metavar="X", help=what)
    add = parser.add_argument_group("with a running robot").add_argument
    add("--description", type=_topic, metavar="TOPIC", help="(default: its robot_description)")
    add("--timeout", type=float, default=5, metavar="SECONDS", help="wait for each answer (5)")


def run(args: argparse.Namespace) -> int:
    """Write the file, and say how to go on."""
    write(args)
    if args.package:
        print(
            f"Check the limits in the file, and install the controller as {args.package}/README.md "
            f"says.\nThen, while the robot works:\n"
            f"  {shlex.join(['pfdeepo', 'tune', str(args.file)])} --watch"
        )
        return 0
    print(
        "Check the limits in the file. Then either tune the robot with one command:\n"
        f"  {shlex.join(['pfdeepo', 'tune', str(args.file)])} --span 0.5\n"
        "or start the node, and start learning once the robot holds still:\n"
        f"  {launch_command(args.file)}\n"
        "  ros2 service call /pfdeepo/resume std_srvs/srv/Trigger"
    )
    return 0


def launch_command(file: Path) -> str:
    """Return the shell's line that starts the node on a file."""
    return f"ros2 launch pfdeepo controller.launch.py {shlex.quote(f'params_file:={file}')}"


def write(args: argparse.Namespace) -> None:
    """Write the file, and say what the user should check."""
    path = args.file.absolute()
    if path.suffix not in (".yaml", ".yml"):
        raise ValueError(f"the new file's name must end in .yaml, not '{path.name}'")
    checkpoint = path.with_suffix(".npz")
    for new in (path, checkpoint):  # an old checkpoint would replace the initial law
        common.check_output(new, new=True)
    if args.package:
        common.check_output(args.package, new=True)
        check_name(args.package.name)
    names, payload = _items(args.joints), _number("payload", args.payload, least=0)
    if args.urdf and not args.controller and (args.command or args.joints):
        found = init_survey.read(args, names)
    else:
        found = init_survey.ask(args, names, _number("timeout", args.timeout, above=0))
    wiring, route, interface = found.wiring, found.wiring.route, found.interface
    # A pid_controller's references need not be among the hardware's interfaces.
    if not ((found.base or _behind_pid(found)) and interface in robot.INTERFACES):
        interface = robot.choose_interface(found.joints, wiring.command, interface)
    assert interface
    speeds = _speeds(args, names, found, interface)
    if args.package:
        found = init_package.prepare(args.package, found, bool(speeds))
    if speeds:
        common.create(path, wheels.speed_file(speeds, wiring, checkpoint.name))
        order, notes = ", ".join(speed.name for speed in speeds), []
    else:
        notes = _write_joints(args, names, found, interface, payload)
        order = ", ".join(joint.name for joint in found.joints)

    print(f"wrote {args.file}: {interface} commands for {order}, at {wiring.rate:g} Hz")
    if args.package:
        notes += init_package.write(args.file, args.package, interface, found)
    elif route and route.fallback:
        print(f"The node replaces {route.fallback.name} while it runs, and then switches back.")
    elif route or found.base:
        print(f"Your controller stays active, and the node publishes on {wiring.command}.")
    if interface != "position" and not (found.base or args.package):  # these outlive the node
        common.note(_warning(interface, bool(route and route.fallback)))
    if not found.confirmed:
        common.note(f"check that the controller of {args.command} has exactly the joints {order}")
    for note in dict.fromkeys(notes):
        common.note(note)


def _behind_pid(found: Found) -> bool:
    return bool((route := found.wiring.route) and route.target.kind == PID)


def _speeds(
    args: argparse.Namespace, names: list[str], found: Found, interface: str
) -> list[wheels.Speed]:
    """Return the speeds to control, or none for a position loop, which any --p asks for."""
    topic, joints = found.wiring.state, found.joints
    endless = all(joint.kind == "continuous" for joint in joints)
    looped = args.p or (found.wiring.route and found.wiring.route.gains)
    if not (found.base or (interface == "velocity" and endless and not looped)):
        return []
    if blind := [joint.name for joint in joints if joint.name not in found.with_velocity]:
        raise ValueError(
            f"{topic} has no velocity for {', '.join(blind)}; give them that state_interface"
        )
    if found.base:
        return found.base.speeds(joints, topic, list(_wishes(args, wheels.AXES, {}).values()))
    wishes = _wishes(args, names or [joint.name for joint in joints], {})
    return [wheels.Speed.of_wheel(joint, topic, wishes[joint.name]) for joint in joints]


def _write_joints(
    args: argparse.Namespace, names: list[str], found: Found, interface: str, payload: float
) -> list[str]:
    """Write the file of a position loop, and the robot's URDF. Return what to check."""
    path, wiring, at = args.file.absolute(), found.wiring, found.positions
    theirs = wiring.route.gains if wiring.route and interface != "position" else {}
    wishes, axes = _wishes(args, names or [joint.name for joint in found.joints], theirs), []
    for joint in found.joints:
        name, has_velocity = joint.name, joint.name in found.with_velocity and not args.positions
        axes.append(robot.Axis.of(joint, interface, wishes[name], has_velocity, at.get(name, 0.0)))
    if interface == "position" and found.enforces_limits and not _behind_pid(found):
        # The manager would cut faster commands, and the learner would not know.
        speeds = (joint.limits["velocity"].high for joint in found.joints)
        axes = [replace(axis, slew=speed) for axis, speed in zip(axes, speeds, strict=True)]
    require_stable(axes, interface, wiring.rate, found.update_rate, bool(theirs) and not args.p)
    urdf = args.urdf or args.file.with_suffix(".description.urdf")
    usable = _has_torques(found.description or str(urdf), tuple(axis.name for axis in axes))
    named = path.with_suffix(".npz").name, _relative(urdf, path) * usable
    text = robot.starter_file(axes, interface, wiring, *named, payload)
    saved = urdf.is_file() and urdf.read_bytes() == found.description.encode()
    if found.description and not saved:
        common.check_output(urdf, new=True)
        common.create(urdf, found.description)
    common.create(path, text)

    breaches = [axis.outside(at[axis.name]) for axis in axes if axis.name in at]
    mend = "the node will hold it there and not learn, so move it inside"
    notes = [f"{breach}; {mend}" for breach in breaches if breach]
    notes += [note for axis in axes for note in axis.notes]
    if axes[0].wishes.setpoint is not None:
        notes.append("at activation the joints jump to the file's setpoint; start them near it")
    return notes


def _relative(target: Path, file: Path) -> str:
    """Name a path from the file's folder. One that was given in full, elsewhere, stays so."""
    folder, full = file.resolve().parent, target.parent.resolve() / target.name
    elsewhere = target.is_absolute() and not full.is_relative_to(folder)
    return str(target) if elsewhere else os.path.relpath(full, folder)


def _warning(interface: str, handed_back: bool) -> str:
    if interface == "velocity":
        return "if the node is killed, the robot keeps moving at the last commanded velocity"
    fate = "the last effort stays applied, which can drive an arm into its end stops"
    if handed_back:
        return f"if the node is killed, {fate}"
    return (
        f"when the node stops, even by Ctrl-C, {fate}. To switch back to your own controller "
        "instead, name it with --controller, or as fallback_controller in the file"
    )


def _has_torques(urdf: str, joints: tuple[str, ...]) -> bool:
    """Tell whether the node would accept the URDF, and say what the load model will lack."""
    try:
        if rigid_body.RigidBody.of(urdf, joints) is None:
            common.note(rigid_body.MISSING)
    except ValueError as error:
        common.note(str(error))
        return False
    return True


def _wishes(
    args: argparse.Namespace, names: Sequence[str], theirs: Mapping[str, Mapping[str, float]]
) -> dict[str, robot.Wishes]:
    """The numbers come in the order of --joints, which need not be the controller's."""
    wishes = {name: dict(theirs.get(name, {})) for name in names}
    for key in (field.name for field in fields(robot.Wishes)):
        option, texts = key.replace("_", "-"), _items(getattr(args, key))
        if len(texts) not in (0, 1, len(names)):
            raise ValueError(
                f"--{option} has {len(texts)} numbers; "
                f"give one, or one for each of {', '.join(names)}"
            )
        for name, text in zip(names, texts * len(names), strict=False):
            wishes[name][key] = _number(option, text, above=0 if key in _POSITIVE else -math.inf)
    return {name: robot.Wishes(**values) for name, values in wishes.items()}


def numbers(option: str, words: list[str], **bounds: float) -> list[float]:
    """Read an option's numbers, which commas or spaces separate."""
    return [_number(option, text, **bounds) for text in _items(words)]


def _items(words: list[str]) -> list[str]:
    return [item for word in words for item in common.split(word)]


def _number(option: str, value: object, **bounds: float) -> float:
    try:
        return number(value, **bounds)
    except ValueError as error:
        raise ValueError(f"--{option} {error}") from None


def _topic(text: str) -> str:
    if not re.fullmatch(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", text, re.ASCII):
        raise argparse.ArgumentTypeError(f"'{text}' is not a ROS name")
    return "/" + text.lstrip("/")
