"""`pfdeepo tune`."""

import argparse
import posixpath
import shlex
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from pfdeepo_ros.cli import common, init
from pfdeepo_ros.cli.tune_plan import check_options, plan_of, scenario_of
from pfdeepo_ros.cli.tune_report import describe_end, describe_plan, describe_watch, progress_bar
from pfdeepo_ros.cli.tune_result import Result, pending_result
from pfdeepo_ros.data.parameters.sections import home, sections
from pfdeepo_ros.extras import require
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.nodes.processes import sole_commander
from pfdeepo_ros.tune.procedure import RETURN, Outcome, Plan, Procedure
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
    check_options(args)
    if args.file.exists():
        common.note(f"using the existing {args.file}")
    else:
        init.write(args)
    scenario = scenario_of(args)
    s = scenario.controller
    path = Path(s.checkpoint or args.file.with_suffix(".npz")).expanduser().resolve()
    common.check_output(path)
    plan = plan_of(args, s)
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
            title = f"pfdeepo tune {args.file.name}"
            conclude = partial(result.conclude, plan.space, report=args.report, title=title)
            try:
                outcome, verdict = _tune(args, plan, values, namespace, check, conclude)
            except ValueError as error:
                raise ValueError(str(error).replace(str(result.copy), str(path))) from None
            following = _how_to_run(args, s, result) if result.better else _again(args)
            print("", verdict, describe_end(plan.space, outcome), following, sep="\n", flush=True)
    return 2 if result.unsaved or result.unsent else int(not result.better)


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
    conclude: Callable[..., str],
) -> tuple[Outcome, str]:
    """Run the node for as long as the procedure takes, and return the outcome and the verdict."""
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
            if plan.space.settings.realtime_controller:  # its law ends with the node, unless kept
                node.save()
                return procedure.outcome, conclude(procedure.outcome, entrust=node.entrust)
    except BaseException as error:
        if procedure is not None or isinstance(error, KeyboardInterrupt):
            end = procedure and describe_end(plan.space, procedure.outcome)
            print(f"{end or 'Nothing was moved.'}\nNothing was kept. {_again(args)}")
        raise
    finally:
        for line in log.read_text(errors="replace").splitlines() if log.exists() else ():
            if "could not hand the robot back" in line:
                common.note(line)
    return procedure.outcome, conclude(procedure.outcome)


def _how_to_run(args: argparse.Namespace, s: NodeSettings, result: Result) -> str:
    if (name := s.realtime_controller) and result.unsent:
        law = result.path.with_suffix(".law")
        export = ["pfdeepo", "export", result.path, "--params", args.file, "--law", law]
        load = ["ros2", "param", "set", name, "load", law]
        return "\n  ".join(["To load it:", *(shlex.join(map(str, c)) for c in (export, load))])
    if name:
        undo = f"ros2 param set {name} load previous"
        return f"It has the new law, also after a restart. To undo that:\n  {undo}"
    launch = init.launch_command(args.file)
    if args.namespace:
        launch += " " + shlex.quote(f"namespace:={args.namespace}")
    if s.checkpoint:
        return f"To run it:\n  {launch}"
    return f"To run it, set checkpoint in {args.file} to {result.path}, and:\n  {launch}"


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
