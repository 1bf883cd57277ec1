"""`pfdeepo init`."""

import argparse
import math
import re
import shlex
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

from pfdeepo_ros.cli import common
from pfdeepo_ros.core.settings.parsing import number
from pfdeepo_ros.data import robot
from pfdeepo_ros.extras import require

SUMMARY = "write a robot's first parameter file, from its URDF or from the running robot"
EPILOG = """examples:
  pfdeepo init robot.yaml --urdf robot.urdf --joints elbow \\
      --command /effort_controller/commands --p 10 --d 1
  pfdeepo init arm.yaml --command /arm_controller/commands --p 40,15 --d 4,1

Without --urdf it asks the running robot, and sends it no command. It never overwrites a file."""

_DEFAULT_RATE = 100.0  # that of ros2_control's controller manager
_HIGHEST_RATE = 250.0  # of those chosen for a running robot
_POSITIVE = ("max_velocity", "max_effort", "tolerance")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    # Before Python 3.14, argparse takes -1,-2 and -1e-3 for options.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add = parser.add_argument
    add("file", type=Path, help="the new parameter file")
    add("--urdf", type=Path, metavar="FILE", help="(default: ask the running robot)")
    add("--joints", nargs="+", default=[], metavar="NAME", help="in the controller's order")
    add("--command", type=_topic, metavar="TOPIC", help="a forward controller's ~/commands")
    add("--interface", choices=robot.INTERFACES, help="what it takes, if nothing else tells")
    add("--state", type=_topic, default="/joint_states", metavar="TOPIC", help="(%(default)s)")
    add("--positions", action="store_true", help="use no measured velocities")
    add("--rate", type=float, metavar="HZ", help="(default: the running robot's, or else 100)")
    add = parser.add_argument_group("one number for all joints, or one for each").add_argument
    for name, what in (
        ("p", "the PID that holds the joint now, on its position error"),
        ("i", "its integral gain"),
        ("d", "its derivative gain"),
        ("lower", "the lowest position, where the URDF has none or allows too much"),
        ("upper", "the highest position, likewise"),
        ("max-velocity", "likewise"),
        ("max-effort", "likewise"),
        (
            "tolerance",
            "the position error that is worth a full command (0.03, or 2%% of the range)",
        ),
        ("setpoint", "the position to hold (default: where the joint is)"),
    ):
        add(f"--{name}", nargs="+", default=[], metavar="X", help=what)
    add = parser.add_argument_group("with a running robot").add_argument
    add(
        "--description",
        type=_topic,
        default="/robot_description",
        metavar="TOPIC",
        help="(%(default)s)",
    )
    add("--timeout", type=float, default=5, metavar="SECONDS", help="for each answer (5)")


class _Found(NamedTuple):
    """What is known of the robot."""

    joints: list[robot.Joint]
    interface: str | None
    with_velocity: set[str]
    rate: float
    positions: dict[str, float]
    """Where the joints are, if the robot is running."""
    confirmed: bool = False
    """Whether the controller itself listed these joints."""


def run(args: argparse.Namespace) -> int:
    """Write the file, and say how to go on."""
    path = args.file.absolute()
    if path.suffix not in (".yaml", ".yml"):
        raise ValueError(f"the new file's name must end in .yaml, not '{path.name}'")
    checkpoint = path.with_suffix(".npz")
    for new in (path, checkpoint):  # an old checkpoint would take the place of the first law
        common.check_output(new, new=True)
    names = _items(args.joints)
    found = _read(args, names) if args.urdf else _ask(args, names)
    interface = robot.choose_interface(found.joints, args.command, found.interface)

    axes = []
    for joint, wishes in zip(found.joints, _wishes(args, names, found.joints), strict=True):
        has_velocity = joint.name in found.with_velocity and not args.positions
        axes.append(robot.Axis.of(joint, interface, wishes, has_velocity))
    rate = found.rate if args.rate is None else args.rate
    urdf = str(args.urdf.absolute()) if args.urdf else ""
    text = robot.starter_file(axes, interface, args.state, args.command, rate, checkpoint, urdf)
    common.create(path, text)

    order = ", ".join(axis.name for axis in axes)
    print(f"wrote {args.file}: {interface} commands for {order}, at {rate:g} Hz")
    if not found.confirmed:
        common.note(f"check that the controller behind {args.command} lists just: {order}")
    for axis in axes:
        if axis.name in found.positions and (breach := axis.outside(found.positions[axis.name])):
            common.note(f"{breach}; move it inside before you start")
    for note in dict.fromkeys(note for axis in axes for note in axis.notes):
        common.note(note)
    if axes[0].wishes.setpoint is not None:
        common.note(
            "at activation the joints go straight to the file's setpoint; start them near it"
        )
    print(
        "Start it on the first law, and once the robot holds still, let it learn:\n"
        f"  ros2 launch pfdeepo controller.launch.py {shlex.quote(f'params_file:={args.file}')}\n"
        "  ros2 service call /pfdeepo/resume std_srvs/srv/Trigger"
    )
    return 0


def _read(args: argparse.Namespace, names: list[str]) -> _Found:
    joints = robot.choose_joints(robot.read_urdf(args.urdf), names)
    if not args.command:
        raise ValueError("name the topic, as in --command /effort_controller/commands")
    for joint in joints:
        if joint.states and "position" not in joint.states:
            raise ValueError(f"the URDF gives '{joint.name}' no position state_interface")
    with_velocity = {j.name for j in joints if "velocity" in j.states or not j.states}
    return _Found(joints, args.interface, with_velocity, _DEFAULT_RATE, {})


def _ask(args: argparse.Namespace, names: list[str]) -> _Found:
    require("ros", "init without --urdf")
    from pfdeepo_ros.nodes.survey import surveying

    with surveying(_number("timeout", args.timeout, above=0)) as survey:
        described = robot.parse_urdf(survey.description(args.description), args.description)
        if names:
            robot.choose_joints(described, names)
        theirs, interface = survey.receiver(args.command)
        if theirs and names and set(theirs) != set(names):
            raise ValueError(
                f"each message on {args.command} commands {', '.join(theirs)}; "
                f"name just those, or start a controller for {', '.join(names)}"
            )
        if interface and args.interface not in (None, interface):
            raise ValueError(f"{args.command} takes {interface} commands, not {args.interface}")
        joints = robot.choose_joints(described, theirs or names)
        positions, with_velocity, rate = survey.readings(args.state, theirs or names)
    interface = interface or args.interface
    return _Found(joints, interface, with_velocity, _share_of(rate), positions, bool(theirs))


def _share_of(measured: float) -> float:
    """Return a control rate that divides the round number behind a measured one."""
    rounded = (float(f"{measured:.{digits}g}") for digits in (1, 2, 3))
    rate = next(rate for rate in rounded if math.isclose(rate, measured, rel_tol=0.02))
    return rate / math.ceil(rate / _HIGHEST_RATE)


def _wishes(
    args: argparse.Namespace, names: list[str], joints: list[robot.Joint]
) -> list[robot.Wishes]:
    """The numbers come in the order of --joints, which need not be the controller's."""
    names = names or [joint.name for joint in joints]
    wishes: dict[str, dict[str, float]] = {name: {} for name in names}
    for key in (field.name for field in fields(robot.Wishes)):
        option, texts = key.replace("_", "-"), _items(getattr(args, key))
        if len(texts) not in (0, 1, len(names)):
            raise ValueError(
                f"--{option} has {len(texts)} numbers; "
                f"give one, or one for each of {', '.join(names)}"
            )
        for name, text in zip(names, texts * len(names), strict=False):
            wishes[name][key] = _number(option, text, 0 if key in _POSITIVE else -math.inf)
    return [robot.Wishes(**wishes[joint.name]) for joint in joints]


def _items(words: list[str]) -> list[str]:
    return [item for word in words for item in common.split(word)]


def _number(option: str, value: object, above: float) -> float:
    try:
        return number(value, above=above)
    except ValueError as error:
        raise ValueError(f"--{option} {error}") from None


def _topic(text: str) -> str:
    if not re.fullmatch(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", text, re.ASCII):
        raise argparse.ArgumentTypeError(f"'{text}' is not the name of a topic")
    return "/" + text.lstrip("/")
