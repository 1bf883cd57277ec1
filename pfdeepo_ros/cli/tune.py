"""`pfdeepo tune`."""

import argparse
import posixpath
import shlex
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pfdeepo_ros.cli import common, init
from pfdeepo_ros.cli.tune_report import describe_end, describe_plan, describe_watch, progress_bar
from pfdeepo_ros.cli.tune_result import pending_result
from pfdeepo_ros.core.settings import CURRENT
from pfdeepo_ros.data.parameters.sections import home, sections
from pfdeepo_ros.data.robot.waypoints import read_waypoints
from pfdeepo_ros.extras import require
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.nodes.processes import sole_commander
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.tune.playback import Playback
from pfdeepo_ros.tune.procedure import RETURN, Outcome, Plan, Procedure
from pfdeepo_ros.tune.runway import Runway
from pfdeepo_ros.tune.tour import Workspace
from pfdeepo_ros.tune.watch import Watch, WatchPlan

SUMMARY = "tune a running robot, and keep the result only if it tracks better"
EPILOG = """examples:
  pfdeepo tune robot.yaml --watch
  pfdeepo tune robot.yaml --span 0.5
  pfdeepo tune robot.yaml --trajectory cycle.yaml --no-shaking --report robot.html

If the file does not exist, it is written as by `pfdeepo init`. The command lists what will move,
and asks for confirmation. It then measures the tracking error on a test trajectory, learns, and
measures again. The robot returns to its start pose, also after Ctrl-C. If it does not follow, it is
stopped where it is. Exits with 1 if the result was not kept."""

_LEAST_PATIENCE = 15.0  # seconds to wait for states. DDS discovery alone can take several.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options, and those of `init` for a file that is new."""
    add = parser.add_argument
    add(
        "--span",
        nargs="+",
        default=[],
        metavar="X",
        help="how far each joint may move to either side, in rad or m (default: small moves only)",
    )
    add(
        "--max-error",
        nargs="+",
        default=[],
        metavar="X",
        help="how far a setpoint may run ahead of a stalled joint (default: 0.1 to 0.37)",
    )
    add("--trajectory", type=Path, metavar="FILE", help="play these waypoints, as YAML or CSV")
    add("--watch", action="store_true", help="command no move: learn from the robot's own work")
    add("--cycle", nargs=1, default=[], metavar="SECONDS", help="its length (default: detected)")
    add("--shake-in-pauses", action="store_true", help="allow --watch an excitation")
    add("--no-shaking", action="store_true", help="no excitation: learn only the load model")
    add("--yes", "-y", action="store_true", help="move without asking")
    common.add_report(parser)
    common.add_set(parser, "a parameter of the node, for this run only")
    init.add_robot_arguments(
        parser, "the parameter file; if it is new, the options of `init` apply"
    )


def run(args: argparse.Namespace) -> int:
    """Check the input, ask for confirmation, tune, and keep the result if it is better."""
    require("ros", "tune")
    common.check_report(args.report)
    _check_options(args)
    if args.file.exists():
        common.note(f"using the existing {args.file}")
    else:
        init.write(args)
    scenario = _scenario(args)
    s = scenario.controller
    path = Path(s.checkpoint or args.file.with_suffix(".npz")).expanduser().resolve()
    common.check_output(path)
    plan = _plan(args, s)
    namespace = args.namespace or home(sections(args.file), "pfdeepo")
    topics = [posixpath.join("/", namespace, field.topic) for field in s.command_paths]
    with sole_commander(topics), pending_result(path) as result:
        print(
            describe_watch(plan) if isinstance(plan, WatchPlan) else describe_plan(plan), flush=True
        )
        if path.exists():
            print(f"Starting from {path.name}, which only a better result replaces.", flush=True)
        if not (args.yes or _confirmed(args.watch)):
            common.note("nothing was moved")
            return 1
        values = scenario.changed({"checkpoint": str(result.copy)}).for_ros("pfdeepo")
        with _deferred_signals() as check:
            try:
                outcome = _tune(args, plan, values, namespace, check)
            except ValueError as error:
                raise ValueError(str(error).replace(str(result.copy), str(path))) from None
            title = f"pfdeepo tune {args.file.name}"
            verdict = result.conclude(plan.space, outcome, args.report, title)
            following = _how_to_run(args, s, path) if result.better else _again(args)
            print("", verdict, describe_end(plan.space, outcome), following, sep="\n", flush=True)
    return 2 if result.unsaved else int(not result.better)


def _check_options(args: argparse.Namespace) -> None:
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


def _plan(args: argparse.Namespace, s: NodeSettings) -> Plan | WatchPlan:
    span, max_error = init.numbers("span", args.span), init.numbers("max-error", args.max_error)
    space = (Runway if Runway.suits(s) else Workspace).of(s, span, max_error)
    if args.watch:
        if s.fallback_controller and not s.reference_fields:
            raise ValueError(
                f"the node would switch {s.fallback_controller} off, so there would be no work to "
                "watch; use --trajectory"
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


def _scenario(args: argparse.Namespace) -> Scenario:
    """Return the file's settings, changed so that the node starts frozen and where the robot is."""
    scenario = Scenario.load(str(args.file.absolute()), namespace=args.namespace)
    s = scenario.controller
    _require_controller(args, s)
    changes: dict[str, Any] = {"learning": False, "autostart": True}
    if not args.watch:  # the timeout is in case this process stalls
        changes |= {"reference_fields": None, "reference_timeout": 2 * s.patience}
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


def _confirmed(watches: bool) -> bool:
    print(
        f"{'Start' if watches else 'Move the robot'} now? [y/N] ",
        end="",
        file=sys.stderr,
        flush=True,
    )
    if not (answer := sys.stdin.readline()):
        raise ValueError("no answer came, so nothing was moved; give --yes to move without asking")
    return answer.strip().lower() in ("y", "yes")


@contextmanager
def _deferred_signals() -> Iterator[Callable[[], None]]:
    """Yield a check that raises KeyboardInterrupt, so that no signal interrupts the return."""
    caught: list[int] = []

    def check() -> None:
        if caught:
            raise KeyboardInterrupt

    signals = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
    before = {one: signal.signal(one, lambda got, _: caught.append(got)) for one in signals}
    try:
        yield check
    finally:
        for one, handler in before.items():
            signal.signal(one, handler)


def _tune(
    args: argparse.Namespace,
    plan: Plan | WatchPlan,
    values: dict[str, Any],
    namespace: str,
    check: Callable[[], None],
) -> Outcome:
    """Run the node for as long as the procedure takes, and say where the robot is left."""
    from pfdeepo_ros.nodes.remote import remote_node

    copy = Path(values["checkpoint"])
    log = copy.with_name("node.log")
    procedure: Procedure | Watch | None = None
    try:
        with (
            remote_node(values, namespace, log, max(args.timeout, _LEAST_PATIENCE)) as node,
            progress_bar() as bar,
        ):

            def show(phase: str, done: float, left: float) -> None:
                bar(phase, done, left)
                if phase != RETURN:
                    check()

            first = node.start(check)
            if isinstance(plan, WatchPlan):
                procedure = Watch(plan, node, first, show)
            else:
                procedure = Procedure(plan, node, first, show)
            if node.simulated:
                common.note(f"the robot runs on /clock; add use_sim_time: true to {args.file}")
            procedure.run()
            copy.unlink(missing_ok=True)  # an earlier save must not pass for the one at shutdown
    except BaseException as error:
        if procedure is not None or isinstance(error, KeyboardInterrupt):
            end = procedure and describe_end(plan.space, procedure.outcome)
            print(f"{end or 'Nothing was moved.'}\nNothing was kept. {_again(args)}")
        raise
    finally:
        for line in log.read_text(errors="replace").splitlines() if log.exists() else ():
            if "could not hand the robot back" in line:
                common.note(line)
    return procedure.outcome


def _how_to_run(args: argparse.Namespace, s: NodeSettings, result: Path) -> str:
    launch = init.launch_command(args.file)
    if args.namespace:
        launch += " " + shlex.quote(f"namespace:={args.namespace}")
    if s.checkpoint:
        return f"To run it:\n  {launch}"
    return f"To run it, set the parameter checkpoint in {args.file} to {result}, and:\n  {launch}"


def _again(args: argparse.Namespace) -> str:
    words = ["pfdeepo", "tune", str(args.file), *["--no-shaking"] * args.no_shaking]
    words += ["--span", *args.span] if args.span else []
    words += ["--trajectory", str(args.trajectory)] if args.trajectory else []
    words += ["--watch"] * args.watch + ["--shake-in-pauses"] * args.shake_in_pauses
    words += ["--cycle", *args.cycle] if args.cycle else []
    words += ["--max-error", *args.max_error] if args.max_error else []
    words += ["--namespace", args.namespace] if args.namespace else []
    words += [f"--set={name}={value}" for name, value in args.set]
    return f"To try again:\n  {shlex.join(words)}"
