"""`pfdeepo export`."""

import argparse
import shlex
from pathlib import Path

from pfdeepo_ros import files
from pfdeepo_ros.cli import common
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.design.margins import margins
from pfdeepo_ros.data import checkpoint
from pfdeepo_ros.data.robot import INTERFACES
from pfdeepo_ros.export import c_header, law_file, load
from pfdeepo_ros.export.header import UNPROVEN, describe
from pfdeepo_ros.export.interfaces import interfaces_of
from pfdeepo_ros.export.package import package_files
from pfdeepo_ros.export.pid import NoPidError, Pid, best_pid, cost, model_of
from pfdeepo_ros.export.pid_file import command_interface, names_of, pid_file
from pfdeepo_ros.export.source import wired

SUMMARY = "write what was learned as a law file, a ros2_control controller, a C header or a PID"
EPILOG = """examples:
  pfdeepo export robot.npz --params robot.yaml --law robot.law
  pfdeepo export robot.npz --params robot.yaml --controller my_robot_controller
  pfdeepo export robot.npz --params robot.yaml --c law.h --pid pid.yaml

It never overwrites a file. If --pid finds no suitable PID, the other outputs are still written,
and the exit code is 1."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    add = parser.add_argument
    add("checkpoint", type=Path, help="the .npz file that the node or tune saved")
    add("--params", required=True, metavar="FILE", help="the parameter file that it was made with")
    common.add_namespace(parser)
    add("--law", type=Path, metavar="FILE", help="write a file for a running controller to load")
    add("--controller", type=Path, metavar="FOLDER", help="write a ros2_control package")
    add("--c", type=Path, metavar="FILE", help="write a C99 header")
    add("--loadable", action="store_true", help="let that header take law files")
    add("--pid", type=Path, metavar="FILE", help="write PID gains for pid_controller")
    add("--interface", choices=INTERFACES, help="the kind of command (default: detected)")
    add("--joints", nargs="+", default=[], help="for --controller (default: detected)")


def run(args: argparse.Namespace) -> int:
    """Write the files asked for."""
    paths = [path for path in (args.law, args.controller, args.c, args.pid) if path]
    if not paths:
        raise ValueError(
            "say what to write: --law robot.law, --controller FOLDER, --c law.h or --pid pid.yaml"
        )
    if args.loadable and not args.c:
        raise ValueError("--loadable is for --c; a controller always takes law files")
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("two options name the same path; give each its own file")
    for path in paths:
        common.check_output(path, new=True)
    controller = load(args.checkpoint, args.params, args.namespace)
    if controller.memory().out_of_bounds:
        common.note("the state had left [x_min, x_max], so the initial law is exported")
    if not controller.status.proven:
        common.note(f"the law is {UNPROVEN}")
    what = f"{describe(controller)}, for {controller.settings.rate:g} Hz"
    latency = _latency(args.checkpoint, controller) if args.law or args.controller else 0.0
    if args.law:
        files.write(args.law, law_file(controller, latency), new=True)
        load_it = (
            f"ros2 param set {wired(controller.settings).realtime_controller or '/CONTROLLER'} load"
        )
        print(f"wrote {args.law}: {what}\n  {load_it} {shlex.quote(str(args.law.absolute()))}")
    if args.controller:
        s, data = wired(controller.settings), controller.memory().data
        interfaces = interfaces_of(s, data, args.interface, args.joints)
        files.write_folder(
            args.controller, package_files(controller, args.controller.name, interfaces, latency)
        )
        print(f"wrote {args.controller}: {what}\nIts README.md says how to start it.")
    if args.c:
        common.create(args.c, c_header(controller, args.loadable))
        print(f"wrote {args.c}: {what}")
    return _write_pid(args, controller) if args.pid else 0


def _latency(path: Path, controller: Controller) -> float:
    """Return the seconds by which the controller is to delay its commands."""
    s, measured = wired(controller.settings), checkpoint.load(path).latency
    if s.realtime_controller:
        return 0.0
    if measured is None:
        common.note("no latency was measured while learning, so the controller adds none")
        return 0.0
    # A law cannot have been learned with more latency than its history covers.
    if measured * s.rate > 1 + s.delay + controller.status.history:
        common.note(
            f"the measured latency of {1e3 * measured:.3g} ms is too long for this law, so the "
            "controller adds none. The robot's clock and the node's may differ; if they agree, "
            "set latency in controller.yaml"
        )
        return 0.0
    return measured


def _write_pid(args: argparse.Namespace, controller: Controller) -> int:
    try:
        pid = best_pid(controller)
    except NoPidError as error:
        print(f"no PID per joint is suitable: {error}. {args.pid} was not written")
        return 1
    s = wired(controller.settings)
    interface = args.interface or command_interface(s)
    common.create(args.pid, pid_file(pid, s, interface or "effort"))
    print(f"wrote {args.pid}: the best PID per joint, for {s.rate:g} Hz\n")
    rows = zip(names_of(pid), pid.p, pid.i, pid.d, strict=True)
    gains = [[name, *(f"{gain:.4g}" for gain in terms)] for name, *terms in rows]
    print(common.table([["", "p", "i", "d"], *gains]), _comparison(controller, pid), sep="\n\n")
    if not interface:
        common.note("command_interface: effort is a guess; if it is wrong, give --interface")
    if s.command_paths[0].topic.endswith("/reference"):
        common.note(
            f"this PID computes the references on {s.command_paths[0].topic}; "
            "do not use its gains in place of that controller's own"
        )
    if not all(joint.name for joint in pid.joints):
        common.note("the parameters name no joints; check dof_names, gains and the interfaces")
    if controller.memory().caution > 1:
        common.note(
            "a law was rolled back on this robot, so the model may be wrong; test with care"
        )
    if not pid.i.any():
        common.note("no integral gain passed validation, so a load will cause a steady-state error")
    return 0


def _comparison(controller: Controller, pid: Pid) -> str:
    s, model = controller.settings, model_of(controller)
    rows = [["on the model", "cost", "disk margin", "phase margin"]]
    for name, law in (("full law", controller.law), ("PID", pid.law(s))):
        found = margins(model, law, s.r)
        rows.append(
            [name, f"{cost(model, s, law):.4g}", f"{found.disk:.2f}", f"{found.phase:.0f}°"]
        )
    ratio = cost(model, s, pid.law(s)) / cost(model, s, controller.law)
    return f"{common.table(rows)}\nThe PID costs {ratio:.2f} times as much as the full law."
