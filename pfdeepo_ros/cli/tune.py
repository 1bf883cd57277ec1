"""`pfdeepo tune`."""

import argparse
import itertools
import shlex
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from pfdeepo_ros import files
from pfdeepo_ros.cli import common, init
from pfdeepo_ros.cli.tune_report import Comparison, describe_margins, describe_plan, progress_bar
from pfdeepo_ros.core.settings import CURRENT
from pfdeepo_ros.core.settings.parsing import number
from pfdeepo_ros.data import checkpoint
from pfdeepo_ros.data.parameters.sections import home, sections
from pfdeepo_ros.extras import require
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.tune.procedure import RETURN, Outcome, Plan, Procedure
from pfdeepo_ros.tune.score import unproven
from pfdeepo_ros.tune.tour import Workspace

SUMMARY = "tune a running robot, and keep the result only if it tracks better"
EPILOG = """examples:
  pfdeepo tune robot.yaml --controller pid_controller --span 0.5
  pfdeepo tune robot.yaml --span 0.5 --no-shaking --report robot.html

If the file does not exist, it is written as by `pfdeepo init`. The command lists what will move,
and asks for confirmation. It then measures the tracking error on a test trajectory, learns, and
measures again. The robot returns to its start pose, also after Ctrl-C.
Exits with 1 if the result was not kept."""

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
    add("--no-shaking", action="store_true", help="no excitation: learn only the load model")
    add("--yes", "-y", action="store_true", help="move without asking")
    common.add_report(parser)
    common.add_namespace(parser)
    common.add_set(parser, "a parameter of the node, for this run only")
    init.add_arguments(parser, "the parameter file; if it is new, the options of `init` apply")


def run(args: argparse.Namespace) -> int:
    """Check the input, ask for confirmation, tune, and keep the result if it is better."""
    require("ros", "tune")
    common.check_report(args.report)
    try:
        span = [number(text, least=0) for word in args.span for text in common.split(word)]
    except ValueError as error:
        raise ValueError(f"--span {error}") from None
    if args.no_shaking and not any(span):
        raise ValueError("--no-shaking learns only from moves of the joints, so give --span")
    if args.file.exists():
        common.note(f"using the existing {args.file}")
    else:
        init.write(args)
    scenario = _scenario(args)
    s = scenario.controller
    result = Path(s.checkpoint or args.file.with_suffix(".npz")).expanduser().resolve()
    common.check_output(result)
    plan = Plan(Workspace.of(s, span), shakes=not args.no_shaking)
    print(describe_plan(plan), flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        # The node works on a copy, since it saves whatever it has learned, good or bad.
        copy = Path(scratch, "checkpoint.npz")
        if result.exists():
            saved = checkpoint.load(result)
            resumed = replace(saved.memory, out_of_bounds=False)  # an old breach is not this run's
            checkpoint.save(replace(saved, memory=resumed), copy)
            print(f"Starting from {result.name}, which only a better result replaces.", flush=True)
        if not (args.yes or _confirmed()):
            common.note("nothing was moved")
            return 1
        values = scenario.changed({"checkpoint": str(copy)}).for_ros("pfdeepo")
        with _deferred_signals() as check:
            try:
                outcome, diagnostics = _tune(args, plan, values, check)
            except ValueError as error:
                raise ValueError(str(error).replace(str(copy), str(result))) from None
            return _conclude(args, plan.space, outcome, diagnostics, copy, result)


def _scenario(args: argparse.Namespace) -> Scenario:
    """Return the file's settings, changed so that the node starts frozen and where the robot is."""
    scenario = Scenario.load(str(args.file.absolute()), namespace=args.namespace)
    s = scenario.controller
    _require_controller(args, s)
    changes: dict[str, Any] = {"learning": False, "autostart": True, "reference_fields": None}
    changes["reference_timeout"] = 2 * s.patience  # in case this process stalls
    if s.joints:
        changes["setpoint"] = CURRENT
    if args.no_shaking:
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


def _confirmed() -> bool:
    print("Move the robot now? [y/N] ", end="", file=sys.stderr, flush=True)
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
    args: argparse.Namespace, plan: Plan, values: dict[str, Any], check: Callable[[], None]
) -> tuple[Outcome, dict[str, str]]:
    """Run the node for as long as the procedure takes, and say where the robot is left."""
    from pfdeepo_ros.nodes.remote import remote_node

    namespace = args.namespace or home(sections(args.file), "pfdeepo")
    log = Path(values["checkpoint"]).with_name("node.log")
    procedure = None
    try:
        with (
            remote_node(values, namespace, log, max(args.timeout, _LEAST_PATIENCE)) as node,
            progress_bar() as bar,
        ):

            def show(phase: str, done: float, left: float) -> None:
                bar(phase, done, left)
                if phase != RETURN:
                    check()

            procedure = Procedure(plan, node, node.start(check), show)
            procedure.run()
    except BaseException as error:
        if procedure is not None or isinstance(error, KeyboardInterrupt):
            print(_whereabouts(procedure.outcome) if procedure else "Nothing was moved.")
            print(f"Nothing was kept. To try again:\n  {_again(args)}")
        raise
    finally:
        for line in log.read_text(errors="replace").splitlines() if log.exists() else ():
            if "could not hand the robot back" in line:
                common.note(line)
    return procedure.outcome, node.diagnostics


def _conclude(
    args: argparse.Namespace,
    space: Workspace,
    outcome: Outcome,
    diagnostics: dict[str, str],
    copy: Path,
    result: Path,
) -> int:
    lines, comparison, objection = [], None, outcome.failure
    if outcome.before and outcome.after:
        comparison = Comparison(space, outcome.before, outcome.after)
        memory = checkpoint.load(copy).memory
        lines += [comparison.table(), describe_margins(memory, diagnostics)]
        objection = objection or unproven(memory) or comparison.objection
    if objection or comparison is None:
        lines.append(f"Not kept: {objection}.")
        following = f"To try again:\n  {_again(args)}"
    else:
        earlier = _keep(copy, result)
        lines.append(
            f"Kept: the RMS error is {comparison.ratio:.2g} times what it was. Saved {result.name}"
            + (f"; the previous result is now {earlier.name}." if earlier else ".")
        )
        following = _how_to_run(args, space.settings, result)
    print("\n".join(["", *lines, _whereabouts(outcome), following]), flush=True)
    if args.report and comparison:
        comparison.draw(args.report, f"pfdeepo tune {args.file.name}", "\n".join(lines))
        common.note(f"wrote {args.report}")
    return int(bool(objection))


def _keep(copy: Path, result: Path) -> Path | None:
    """Save the result, and return the path to which the previous result was copied."""
    earlier = None
    if result.exists():
        names = (result.with_suffix(f".{k}{result.suffix}") for k in itertools.count(1))
        earlier = next(name for name in names if not name.exists())
        files.write(earlier, result.read_bytes(), new=True)
    checkpoint.save(checkpoint.load(copy), result)
    return earlier


def _whereabouts(outcome: Outcome) -> str:
    if not outcome.stranded:
        return f"The robot is back at its start pose, within {outcome.distance:.4f} rad or m."
    cause = f": {outcome.stranded}" * (outcome.stranded != outcome.failure)
    return f"Check the robot: it was last seen {outcome.distance:.4f} from its start pose{cause}."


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
    words += ["--namespace", args.namespace] if args.namespace else []
    return shlex.join(words + [f"--set={name}={value}" for name, value in args.set])
