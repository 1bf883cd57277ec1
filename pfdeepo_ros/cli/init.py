"""`pfdeepo init`."""

import argparse
import math
import re
import shlex
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from pfdeepo_ros.cli import common
from pfdeepo_ros.core import rigid_body
from pfdeepo_ros.core.settings.parsing import number
from pfdeepo_ros.data import robot
from pfdeepo_ros.data.robot.route import Route, choose_route
from pfdeepo_ros.extras import require
from pfdeepo_ros.link.controllers import PID

if TYPE_CHECKING:
    from pfdeepo_ros.nodes.survey import Survey

SUMMARY = "write a parameter file for a robot, from the running robot or from its URDF"
EPILOG = """examples:
  pfdeepo init robot.yaml --controller pid_controller
  pfdeepo init robot.yaml --controller pid_controller --command /effort_controller/commands
  pfdeepo init robot.yaml --urdf robot.urdf --joints elbow \\
      --command /effort_controller/commands --p 10 --d 1

With the first file, your controller stays active and the node sends it references. With the
second, the node replaces your controller while it runs. The third needs no running robot.
`init` sends no command to the robot, and never overwrites a file."""

_DEFAULT_RATE = 100.0  # that of ros2_control's controller manager
_HIGHEST_RATE = 250.0  # the highest rate that is chosen for a running robot
_REFERENCE_RATE = 125.0  # the robot closes the fast loop itself, and a slower node is late less
_POSITIVE = ("max_velocity", "max_effort", "tolerance")


def add_arguments(parser: argparse.ArgumentParser, file: str = "the new parameter file") -> None:
    """Add the options."""
    # Before Python 3.14, argparse takes -1,-2 and -1e-3 for options.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add = parser.add_argument
    add("file", type=Path, help=file)
    add("--controller", type=_topic, metavar="NAME", help="the robot's present controller")
    add("--urdf", type=Path, metavar="FILE", help="(default: ask the running robot)")
    add("--joints", nargs="+", default=[], metavar="NAME", help="in the controller's order")
    add("--command", type=_topic, metavar="TOPIC", help="a forward controller's ~/commands")
    add("--interface", choices=robot.INTERFACES, help="the kind of command (default: detected)")
    add("--state", type=_topic, default="/joint_states", metavar="TOPIC", help="(%(default)s)")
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
    add(
        "--description",
        type=_topic,
        default="/robot_description",
        metavar="TOPIC",
        help="(%(default)s)",
    )
    add("--timeout", type=float, default=5, metavar="SECONDS", help="wait for each answer (5)")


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
    command: str = ""
    route: Route | None = None
    description: str = ""
    """The running robot's URDF."""


def run(args: argparse.Namespace) -> int:
    """Write the file, and say how to go on."""
    write(args)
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
    names, payload = _items(args.joints), _number("payload", args.payload, least=0)
    found = _read(args, names) if args.urdf and not args.controller else _ask(args, names)
    route, interface = found.route, found.interface
    # A pid_controller's references need not be among the hardware's interfaces.
    if not (route and route.target.kind == PID and interface in robot.INTERFACES):
        interface = robot.choose_interface(found.joints, found.command, interface)
    assert interface

    axes = []
    for joint, wishes in zip(found.joints, _wishes(args, names, found), strict=True):
        has_velocity = joint.name in found.with_velocity and not args.positions
        axes.append(robot.Axis.of(joint, interface, wishes, has_velocity))
    rate = found.rate if args.rate is None else args.rate
    urdf = args.urdf.absolute() if args.urdf else path.with_suffix(".description.urdf")
    usable = _has_torques(found.description or str(urdf), tuple(axis.name for axis in axes))
    text = robot.starter_file(
        axes,
        interface,
        args.state,
        found.command,
        rate,
        checkpoint,
        str(urdf) * usable,
        route,
        payload,
    )
    saved = urdf.is_file() and urdf.read_bytes() == found.description.encode()
    if found.description and not saved:
        common.check_output(urdf, new=True)
        common.create(urdf, found.description)
    common.create(path, text)

    order = ", ".join(axis.name for axis in axes)
    print(f"wrote {args.file}: {interface} commands for {order}, at {rate:g} Hz")
    if route and route.fallback:
        print(f"The node replaces {route.fallback.name} while it runs, and then switches back.")
    elif route:
        print(f"{route.target.name} stays active, and the node publishes on {found.command}.")
    if interface != "position":
        common.note(_warning(interface, bool(route and route.fallback)))
    if not found.confirmed:
        common.note(f"check that the controller of {args.command} has exactly the joints {order}")
    for axis in axes:
        if axis.name in found.positions and (breach := axis.outside(found.positions[axis.name])):
            common.note(f"{breach}; the node will hold it there and not learn, so move it inside")
    for note in dict.fromkeys(note for axis in axes for note in axis.notes):
        common.note(note)
    if axes[0].wishes.setpoint is not None:
        common.note("at activation the joints jump to the file's setpoint; start them near it")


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


def _read(args: argparse.Namespace, names: list[str]) -> _Found:
    joints = robot.choose_joints(robot.read_urdf(args.urdf), names)
    if not args.command:
        raise ValueError(
            "give --controller, or the command topic, as in --command /effort_controller/commands"
        )
    for joint in joints:
        if joint.states and "position" not in joint.states:
            raise ValueError(f"the URDF gives '{joint.name}' no position state_interface")
    with_velocity = {j.name for j in joints if "velocity" in j.states or not j.states}
    return _Found(joints, args.interface, with_velocity, _DEFAULT_RATE, {}, command=args.command)


def _ask(args: argparse.Namespace, names: list[str]) -> _Found:
    require("ros", "init without --urdf")
    from pfdeepo_ros.nodes.survey import surveying

    with surveying(_number("timeout", args.timeout, above=0)) as survey:
        text = "" if args.urdf else survey.description(args.description)
        described = (
            robot.read_urdf(args.urdf) if args.urdf else robot.parse_urdf(text, args.description)
        )
        if names:
            robot.choose_joints(described, names)
        command, route = args.command, None
        if args.controller:
            command, route = _route(survey, args.controller, command, described)
            theirs, interface = route.target.joints, route.interface
        else:
            theirs, interface = survey.receiver(command)
        if theirs and names and set(theirs) != set(names):
            raise ValueError(
                f"each message on {command} commands {', '.join(theirs)}; "
                f"give exactly those to --joints, or start a controller for {', '.join(names)}"
            )
        if interface and args.interface not in (None, interface):
            raise ValueError(f"{command} takes {interface} commands, not {args.interface}")
        joints = robot.choose_joints(described, theirs or names)
        positions, with_velocity, rate = survey.readings(args.state, theirs or names)
    interface = interface or args.interface
    rate = _share_of(rate, _REFERENCE_RATE if route and interface == "position" else _HIGHEST_RATE)
    return _Found(
        joints, interface, with_velocity, rate, positions, bool(theirs), command, route, text
    )


def _route(
    survey: "Survey", controller: str, command: str | None, joints: dict[str, robot.Joint]
) -> tuple[str, Route]:
    """Return the topic to command, and the controllers with their gains."""
    namespace, _, name = controller.rpartition("/")
    commanded = command and command.rpartition("/")[0].removeprefix(f"{namespace}/")
    route = choose_route(survey.controllers(namespace), name, commanded)
    topic = f"{namespace}/{route.topic}"
    if command not in (None, topic):
        raise ValueError(f"{route.target.name} listens to {topic}, not to {command}")
    if pid := route.position_loop:
        route = route.with_gains(survey.gains(f"{namespace}/{pid.name}", pid.joints), joints)
    return topic, route


def _share_of(measured: float, highest: float) -> float:
    """Round a measured rate, and divide it by a whole number until it is at most `highest`."""
    rounded = (float(f"{measured:.{digits}g}") for digits in (1, 2, 3))
    rate = next(rate for rate in rounded if math.isclose(rate, measured, rel_tol=0.02))
    return rate / math.ceil(rate / highest)


def _wishes(args: argparse.Namespace, names: list[str], found: _Found) -> list[robot.Wishes]:
    """The numbers come in the order of --joints, which need not be the controller's."""
    names = names or [joint.name for joint in found.joints]
    theirs = found.route.gains if found.route and found.interface != "position" else {}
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
    return [robot.Wishes(**wishes[joint.name]) for joint in found.joints]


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
