"""`pfdeepo export`."""

import argparse
from pathlib import Path

from pfdeepo_ros.cli import common
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.design.margins import margins
from pfdeepo_ros.data.robot import INTERFACES
from pfdeepo_ros.export import c_header, load
from pfdeepo_ros.export.header import UNPROVEN, describe
from pfdeepo_ros.export.pid import NoPidError, Pid, best_pid, cost, model_of
from pfdeepo_ros.export.pid_file import command_interface, names_of, pid_file
from pfdeepo_ros.export.source import wired

SUMMARY = "write what was learned as a C header, or as a PID for ros2_control"
EPILOG = """example:
  pfdeepo export robot.npz --params robot.yaml --c law.h --pid pid.yaml

It never overwrites a file. It exits with 1 if no PID serves, and then writes only the header."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    add = parser.add_argument
    add("checkpoint", type=Path, help="what the controller saved")
    add("--params", required=True, metavar="FILE", help="the parameter file that it ran on")
    common.add_namespace(parser)
    add("--c", type=Path, metavar="FILE", help="the law in force, as a C99 header")
    add("--pid", type=Path, metavar="FILE", help="the best PID per joint, for pid_controller")
    add("--interface", choices=INTERFACES, help="what the PID commands, if the paths do not tell")


def run(args: argparse.Namespace) -> int:
    """Write the files asked for."""
    if not (args.c or args.pid):
        raise ValueError("say what to write: --c law.h, --pid pid.yaml, or both")
    if args.c and args.pid and args.c.resolve() == args.pid.resolve():
        raise ValueError(f"--c and --pid both name {args.c}; give each its own file")
    for path in (args.c, args.pid):
        common.check_output(path, new=True)
    controller = load(args.checkpoint, args.params, args.namespace)
    if controller.memory().out_of_bounds:
        common.note("the state had left the fence, so the first law is back in force")
    if not controller.status.proven:
        common.note(f"the law is {UNPROVEN}")
    if args.c:
        common.create(args.c, c_header(controller))
        print(f"wrote {args.c}: {describe(controller)}, for {controller.settings.rate:g} Hz")
    return _write_pid(args, controller) if args.pid else 0


def _write_pid(args: argparse.Namespace, controller: Controller) -> int:
    try:
        pid = best_pid(controller)
    except NoPidError as error:
        print(f"no PID per joint serves: {error}. {args.pid} was not written")
        return 1
    s = wired(controller.settings)
    interface = args.interface or command_interface(s)
    common.create(args.pid, pid_file(pid, s, interface or "effort"))
    print(f"wrote {args.pid}: the best PID per joint, for {s.rate:g} Hz\n")
    rows = zip(names_of(pid), pid.p, pid.i, pid.d, strict=True)
    gains = [[name, *(f"{gain:.4g}" for gain in terms)] for name, *terms in rows]
    print(common.table([["", "p", "i", "d"], *gains]), _comparison(controller, pid), sep="\n\n")
    if not interface:
        common.note("check command_interface: effort is a guess, and --interface names another")
    if not all(joint.name for joint in pid.joints):
        common.note("the parameters name no joints; check dof_names, gains and the interfaces")
    if controller.memory().caution > 1:
        common.note("laws were taken back on this robot, so its model may be wrong; try with care")
    if not pid.i.any():
        common.note("no integral gain passes the checks, so a load will leave an error")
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
