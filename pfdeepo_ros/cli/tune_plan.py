"""From the options of `pfdeepo tune` to the node's settings and the plan of the moves."""

import argparse
from typing import Any

from pfdeepo_ros.cli import common, init
from pfdeepo_ros.core.settings import CURRENT
from pfdeepo_ros.data.robot.waypoints import read_waypoints
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.tune.playback import Playback
from pfdeepo_ros.tune.procedure import Plan
from pfdeepo_ros.tune.runway import Runway
from pfdeepo_ros.tune.tour import Workspace
from pfdeepo_ros.tune.watch import WatchPlan


def check_options(args: argparse.Namespace) -> None:
    """Raise ValueError for options that are bad, or do not go together."""
    span = init.numbers("span", args.span, least=0)
    init.numbers("max-error", args.max_error, above=0)
    init.numbers("cycle", args.cycle, above=0, most=3600)
    if sum(map(bool, (span, args.trajectory, args.watch))) > 1:
        raise ValueError("--span, --trajectory and --watch each choose the moves; give one of them")
    if (args.cycle or args.shake_in_pauses) and not args.watch:
        raise ValueError("--cycle and --shake-in-pauses need --watch")
    if args.no_shaking and not (any(span) or args.trajectory or args.watch):
        raise ValueError("--no-shaking learns only from moves of the joints, so give --span")


def _shakes(args: argparse.Namespace) -> bool:
    return not args.no_shaking and (args.shake_in_pauses or not args.watch)


def plan_of(args: argparse.Namespace, s: NodeSettings) -> Plan | WatchPlan:
    """Choose the moves, or raise ValueError if they do not suit the file."""
    span, max_error = init.numbers("span", args.span), init.numbers("max-error", args.max_error)
    space = (Runway if Runway.suits(s) else Workspace).of(s, span, max_error)
    if args.watch:
        if s.fallback_controller and not (s.reference_fields or s.realtime_controller):
            raise ValueError(
                f"the node would switch {s.fallback_controller} off, so there would be no work to "
                "watch; use --trajectory, or a file from `pfdeepo init --package`"
            )
        return WatchPlan(space, _shakes(args), *init.numbers("cycle", args.cycle))
    if args.trajectory:
        if space.rolls:
            raise ValueError("--trajectory holds positions, and this file controls speeds")
        times, values = read_waypoints(args.trajectory, space.names)
        if times is None:
            common.note(f"{args.trajectory} has no times, so the robot stops at each point")
        space = Playback.along(space, times, values)
    return Plan(space, _shakes(args))


def scenario_of(args: argparse.Namespace) -> Scenario:
    """Return the file's settings, changed so that the node starts frozen and where the robot is."""
    scenario = Scenario.load(str(args.file.absolute()), namespace=args.namespace)
    s = scenario.controller
    _require_controller(args, s)
    changes: dict[str, Any] = {"learning": False, "autostart": True}
    if not args.watch:  # the timeout is in case this process stalls
        changes |= {"reference_fields": None, "reference_timeout": 2 * s.patience}
    if s.realtime_controller:  # the first test is of whatever law the controller has
        changes["realtime_orders"] = "observe"
    if s.joints:
        changes["setpoint"] = CURRENT
    if not _shakes(args):
        changes["excitation_std"] = 0.0
    return scenario.changed(changes | common.given(args))


def _require_controller(args: argparse.Namespace, s: NodeSettings) -> None:
    topics = sorted({field.topic for field in s.command_paths})
    known = [s.fallback_controller, *(topic.rpartition("/")[0].split("/")[-1] for topic in topics)]
    if args.controller and args.controller.split("/")[-1] not in known:
        raise ValueError(
            f"{args.file} commands {', '.join(topics)}, not {args.controller}; "
            "leave --controller out, or name a new file"
        )
