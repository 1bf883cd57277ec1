"""What `pfdeepo init` finds out about a robot, from its URDF or by asking it."""

import argparse
import math
from typing import TYPE_CHECKING, NamedTuple

from pfdeepo_ros.cli import common
from pfdeepo_ros.data import robot
from pfdeepo_ros.data.robot import wheels
from pfdeepo_ros.data.robot.pace import share_of
from pfdeepo_ros.data.robot.route import Route, choose_controller, choose_route, is_base
from pfdeepo_ros.data.robot.starter import Wiring
from pfdeepo_ros.extras import require

if TYPE_CHECKING:
    from pfdeepo_ros.nodes.survey import Survey

_DEFAULT_RATE = 100.0  # that of ros2_control's controller manager
_HIGHEST_RATE = 250.0  # the highest rate that is chosen for a running robot
_REFERENCE_RATE = 125.0  # the robot closes the fast loop itself, and a slower node is late less
_FULL_RATE = 0.75  # of the manager's: joint states that are slower are a copy, or throttled


class Found(NamedTuple):
    """What is known of the robot."""

    joints: list[robot.Joint]
    interface: str | None
    with_velocity: set[str]
    wiring: Wiring
    positions: dict[str, float]
    """Where the joints are, if the robot is running."""
    confirmed: bool = False
    """Whether the controller itself listed these joints."""
    description: str = ""
    """The running robot's URDF."""
    update_rate: float = 0.0
    """The controller manager's, if it is known."""
    base: wheels.Base | None = None
    enforces_limits: bool = False
    """Whether the manager holds the hardware's commands to the URDF's limits."""


class _Target(NamedTuple):
    """Where the commands go."""

    command: str
    joints: list[str]
    interface: str
    route: Route | None = None
    twist: str = ""
    base: wheels.Base | None = None


def read(args: argparse.Namespace, names: list[str]) -> Found:
    """Go by the URDF and the options alone."""
    joints = robot.choose_joints(robot.read_urdf(args.urdf), names)
    if not args.command:
        raise ValueError(
            "give --controller, or the command topic, as in --command /effort_controller/commands"
        )
    for joint in joints:
        if joint.states and "position" not in joint.states:
            raise ValueError(f"the URDF gives '{joint.name}' no position state_interface")
    with_velocity = {j.name for j in joints if "velocity" in j.states or not j.states}
    rate = _DEFAULT_RATE if args.rate is None else args.rate
    wiring = Wiring(args.state or "/joint_states", args.command, rate)
    return Found(joints, args.interface, with_velocity, wiring, {})


def ask(args: argparse.Namespace, names: list[str], patience: float) -> Found:
    """Find the running robot. Where there is a choice, raise ValueError with the options."""
    require("ros", "init without --urdf")
    from pfdeepo_ros.nodes.survey import surveying

    with surveying(patience) as survey:
        namespace, controller = _locate(survey, args, names)
        text = "" if args.urdf else survey.description(args.description, namespace)
        source = args.description or "robot_description"
        described = robot.read_urdf(args.urdf) if args.urdf else robot.parse_urdf(text, source)
        if names:
            robot.choose_joints(described, names)
        if controller:
            target = _target(survey, namespace, controller, args, described)
        else:
            target = _Target(args.command, *survey.receiver(args.command))
        _require_agreement(target, names, args.interface)
        joints = robot.choose_joints(described, target.joints or names)
        heard = survey.readings(args.state, namespace, target.joints or names)
        manager = survey.manager(namespace)
        if heard.rate < _FULL_RATE * manager.update_rate:
            slow, heard = heard, heard if args.state else survey.fastest(heard, namespace)
            faster = f", so {heard.topic} is used" if heard is not slow else ""
            common.note(
                f"{slow.topic} has {slow.rate:.0f} Hz, where the controller manager runs at "
                f"{manager.update_rate:g} Hz{faster}"
            )
    interface = target.interface or args.interface
    leads = target.base or (target.route and interface == "position")
    in_step = math.isclose(heard.rate, manager.update_rate, rel_tol=0.1)  # but for stamps' jitter
    fastest = ((args.package or in_step) and manager.update_rate) or heard.rate
    rate = share_of(fastest, _REFERENCE_RATE if leads else _HIGHEST_RATE)
    rate = rate if args.rate is None else args.rate
    simulated = manager.simulated or heard.simulated
    wiring = Wiring(heard.topic, target.command, rate, target.route, simulated, target.twist)
    known = bool(target.joints), text, manager.update_rate, target.base, manager.enforces_limits
    return Found(joints, interface, heard.with_velocity, wiring, heard.positions, *known)


def _locate(survey: "Survey", args: argparse.Namespace, names: list[str]) -> tuple[str, str]:
    """Return the robot's namespace, and the controller that holds it unless --command is alone."""
    namespace, _, name = (args.controller or "").rpartition("/")
    if args.namespace is not None and not namespace:
        namespace = f"/{args.namespace.strip('/')}".rstrip("/")
    if args.command and not name:
        return namespace or args.command.rsplit("/", 2)[0], ""
    if not (namespace or args.namespace is not None):
        namespace = survey.namespace(name)
    if not name:
        name = choose_controller(survey.controllers(namespace), names)
        print(f"found {namespace}/{name}")
    return namespace, name


def _target(
    survey: "Survey",
    namespace: str,
    name: str,
    args: argparse.Namespace,
    joints: dict[str, robot.Joint],
) -> _Target:
    loaded, command = survey.controllers(namespace), args.command
    if name in loaded and is_base(loaded[name]):
        node = f"{namespace}/{name}"
        enforced = survey.manager(namespace).enforces_limits
        base = wheels.Base(survey.parameters(node, wheels.BASE_PARAMETERS), enforced)
        topic, kind = survey.subscription(node, wheels.TWISTS)
        return _Target(command or topic, base.wheels, "velocity", None, kind, base)
    commanded = command and command.rpartition("/")[0].removeprefix(f"{namespace}/")
    route = choose_route(loaded, name, commanded, namespace, direct=not args.package)
    topic = f"{namespace}/{route.topic}"
    if command not in (None, topic):
        raise ValueError(f"{route.target.name} listens to {topic}, not to {command}")
    if pid := route.position_loop:
        route = route.with_gains(survey.gains(f"{namespace}/{pid.name}", pid.joints), joints)
    return _Target(topic, route.target.joints, route.interface, route)


def _require_agreement(target: _Target, names: list[str], interface: str | None) -> None:
    if target.joints and names and set(target.joints) != set(names):
        raise ValueError(
            f"each message on {target.command} commands {', '.join(target.joints)}; "
            f"give exactly those to --joints, or start a controller for {', '.join(names)}"
        )
    if target.interface and interface not in (None, target.interface):
        raise ValueError(f"{target.command} takes {target.interface} commands, not {interface}")
