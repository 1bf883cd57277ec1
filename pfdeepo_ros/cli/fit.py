"""`pfdeepo fit`: its options, its log and its files. `fit_law` and `fit_load` do the fitting."""

import argparse
import math
from dataclasses import fields
from itertools import chain, islice
from pathlib import Path
from typing import Any

from pfdeepo_ros import files
from pfdeepo_ros.cli import common, fit_law, fit_load
from pfdeepo_ros.cli.fit_outcome import Outcome
from pfdeepo_ros.core.settings import parsing
from pfdeepo_ros.core.settings.schema import refuse_unknown
from pfdeepo_ros.data import Log, Units, checkpoint, parameters, read_log
from pfdeepo_ros.data.logs.bag import is_bag
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.scenario import Scenario

SUMMARY = "compute a control law or a robot's parameters from a log, and validate them on it"
EPILOG = """examples:
  pfdeepo fit work_bag --robot robot.yaml
  pfdeepo fit run.csv --states x1,x2,x3,x4 --inputs u1,u2 --q 10,1,1,1 --r 0.1
  pfdeepo fit state.csv command.csv --states 2,3 --inputs u
  pfdeepo fit run_bag --states '/joint_states:position[cart],/joint_states:velocity[cart]' \\
      --inputs '/effort/commands:data[0]' --params robot.yaml --checkpoint robot.npz
  pfdeepo fit work.csv --states q1,q2,v1,v2 --inputs u1,u2 --urdf arm.urdf --joints hip knee
  pfdeepo fit lerobot_dataset --robot robot.yaml --scale '*=deg'

The sign convention is u = Kx. If the law (with joints, the load model) is not validated, the
command exits with 1 and writes no --params or --checkpoint file."""

_FACTORS = {
    **dict.fromkeys(("deg", "degree", "degrees"), math.tau / 360),
    "rev": math.tau,
    "rpm": math.tau / 60,
    "mm": 1e-3,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    add = parser.add_argument
    formats = "a CSV, parquet or .npz file, a LeRobot dataset or a bag"
    add("log", type=Path, nargs="+", help=f"{formats}, or several from the same run")
    add(
        "--robot",
        type=Path,
        metavar="FILE",
        help="take the settings from the node's parameter file, and write its checkpoint",
    )
    common.add_namespace(parser)
    add(
        "--states",
        type=common.split,
        default=[],
        metavar="A,B",
        help="the measured signals: columns or arrays of a table, or field paths of a bag",
    )
    add(
        "--inputs",
        type=common.split,
        default=[],
        metavar="U",
        help="the commands, named in the same way",
    )
    for name, value, words in (
        ("scale", "FACTOR", "multiply these signals by a number, or convert deg, rev, rpm or mm"),
        ("offset", "VALUE", "add this after scaling"),
        ("wrap", "PERIOD", "undo a wrap-around first, as with 65536 for a 16-bit register"),
    ):
        add(f"--{name}", action="append", default=[], metavar=f"A,B={value}", help=words)
    add("--q", help="the cost of state error: a number, a diagonal or a matrix (default: 1)")
    add("--r", help="the cost of the commands, in the same form (default: 1)")
    add(
        "--delay",
        help="sample periods from a command to its effect; negative if commands are logged late",
    )
    add("--rate", help="the sample rate in Hz, if the log's times have no unit")
    add("--urdf", type=Path, metavar="FILE", help="learn this robot's load model, and no gain")
    add("--joints", nargs="+", metavar="NAME", help="its joints, in the order of --inputs")
    common.add_set(parser, "set any other parameter of the node")
    add("--time", metavar="COLUMN", help="the time column, or none to use the rows' order")
    add("--encoding", help="a CSV file's text encoding (default: detected)")
    add("--decimal", choices=".,", metavar="MARK", help="its decimal mark (default: detected)")
    common.add_msg(parser)
    add("--json", action="store_true", help="print one JSON object")
    add("--params", type=Path, metavar="FILE", help="write a new parameter file for the node")
    add("--checkpoint", type=Path, metavar="FILE", help="write a new checkpoint for the node")
    common.add_report(parser)


def run(args: argparse.Namespace) -> int:
    """Fit, print, and write what was asked for."""
    common.check_report(args.report)
    for path in (args.params, args.checkpoint):
        common.check_output(path, new=True)
    if args.params and args.params == args.checkpoint:
        raise ValueError("--params and --checkpoint need different files")
    if len({*args.states, *args.inputs}) < len(args.states) + len(args.inputs):
        raise ValueError("a name appears twice in --states and --inputs; give each once")
    given, robot = _given(args), _robot(args)
    values = robot | given
    if (of_load := bool(values.get("urdf") or values.get("joints"))) and args.report:
        raise ValueError("--report cannot plot a load model; leave it out")
    try:
        delay = parsing.integer(values.get("delay", 0), least=-50, most=50)
    except ValueError as error:
        raise ValueError(f"delay {error}") from None
    if delay < 0:  # a fault of the log, which the node will not share
        values["delay"] = robot.get("delay", 0)

    with common.progress(f"reading {args.log[0].name}") as advance:
        log = _open(args, values, delay, advance)
        if "rate" in given or not robot:
            rate = log.true_rate(_rate(given))
        else:  # a load model is in seconds, and so suits any rate
            rate = (of_load and log.rate) or log.true_rate(_rate(robot), "the file's rate")
            if not (log.rate or log.clock):
                log.notes.append("the log has no times, so it was taken to have the file's rate")
        if robot:
            values["rate"] = robot["rate"]
        else:
            values |= {"n_states": len(log.states), "n_inputs": len(log.inputs)}
            if log.is_bag:
                values |= {"state_fields": log.states, "command_fields": log.inputs}
            values |= {"rate": float(f"{rate:.3g}")} if rate and "rate" not in given else {}
        values["safeguard"] = True
        if of_load:
            outcome = fit_load.learn(log, values, rate)
        else:
            outcome = fit_law.learn(log, values, args.report)

    shown = float(f"{rate:.3g}") if rate and (robot or "rate" not in given) else _rate(given)
    summary = "\n".join([*_reading(outcome, log, shown), outcome.summary])
    print(common.to_json(_facts(outcome, log, shown)) if args.json else summary)
    if not (of_load or outcome.result.vouched) and len(log.inputs) > 2:
        common.note("if this is an arm's ordinary work, give --joints or --robot for a load model")
    if outcome.draw:
        outcome.draw(summary)
    if outcome.result.vouched:
        _write(args, outcome, robot)
    return int(not outcome.result.vouched)


def _given(args: argparse.Namespace) -> dict[str, Any]:
    values = common.given(args, "q", "r", "delay", "rate")
    if args.urdf:
        values["urdf"] = str(args.urdf.absolute())
    if args.joints:
        values["joints"] = [name for word in args.joints for name in common.split(word)]
    refuse_unknown(values, NodeSettings.fields())
    return values


def _robot(args: argparse.Namespace) -> dict[str, Any]:
    """Return what --robot sets, and the defaults that the log must not replace."""
    if not args.robot:
        return {}
    scenario = Scenario.load(str(args.robot.absolute()), namespace=args.namespace)
    fixed = "n_states", "n_inputs", "rate", "setpoint", "feedforward"
    checked = scenario.controller.as_dict()
    return {k: v for k, v in checked.items() if k in fixed or k in scenario.values["pfdeepo"]}


def _rate(values: dict[str, Any]) -> float | None:
    if "rate" not in values:
        return None
    return NodeSettings.pick({"n_states": 1, "n_inputs": 1, "rate": values["rate"]}).rate


def _conversions(args: argparse.Namespace, option: str) -> dict[str, float]:
    found: dict[str, float] = {}
    for text in getattr(args, option):
        names, _, value = text.rpartition("=")
        named = _FACTORS if option == "scale" else {}
        sign, word = (-1, value[1:]) if value.startswith("-") else (1, value)
        try:
            number = sign * (named.get(word.strip().lower()) or float(word))
        except ValueError:
            number = math.nan
        allowed = {"scale": number != 0, "offset": True, "wrap": number > 0}[option]
        if not (common.split(names) and math.isfinite(number) and allowed):
            example = {"scale": "q1,q2=deg or u=0.01", "offset": "q1=-1.57", "wrap": "u=65536"}
            raise ValueError(f"--{option} takes a form such as {example[option]}, not '{text}'")
        found |= dict.fromkeys(common.split(names), number)
    return found


def _open(args: argparse.Namespace, values: dict[str, Any], delay: int, advance: Any) -> Log:
    """Return the log after reading its first batch, so that its rate is known."""
    states, inputs = args.states, args.inputs
    if is_bag(args.log[0].expanduser()):
        states = states or values.get("state_fields") or ()
        inputs = inputs or values.get("command_fields") or ()
    log = read_log(
        args.log,
        states,
        inputs,
        delay=delay,
        setpoint=values["setpoint"] if fit_law.has_setpoint(values) else 0.0,
        time=args.time,
        encoding=args.encoding,
        decimal=args.decimal,
        progress=advance,
        rate=_rate(values),
        definitions=args.msg,
        units=Units(*(_conversions(args, option) for option in Units._fields)),
        joints=parsing.texts(values.get("joints")),
    )
    if args.robot:
        n, m = values["n_states"], values["n_inputs"]
        if len(log.inputs) != m or len(log.states) not in (n, m * bool(values.get("joints"))):
            raise ValueError(
                f"the log has {len(log.states)} states and {len(log.inputs)} inputs, but "
                f"{args.robot} has {n} and {m}; choose them with --states and --inputs. Part of "
                f"an array is written as in 'action[0:{m}]'"
            )
    log.batches = chain(list(islice(log.batches, 1)), log.batches)
    return log


def _reading(outcome: Outcome, log: Log, rate: float | None) -> list[str]:
    causes = ", ".join(f"{n} {cause}" for cause, n in log.left_out.items() if n)
    return [
        f"{outcome.result.transitions} transitions" + (f" at {rate:g} Hz" if rate else ""),
        f"left out: {sum(log.left_out.values())}" + (f" ({causes})" if causes else ""),
        *(f"Note: {note}." for note in log.notes),
    ]


def _facts(outcome: Outcome, log: Log, rate: float | None) -> dict[str, Any]:
    found = {f.name: getattr(outcome.result, f.name) for f in fields(outcome.result)}
    del found["first"], found["grounds"]
    told = {"states": log.states, "inputs": log.inputs, "rate": rate, "left_out": log.left_out}
    return found | told | {"notes": log.notes, "parameters": {}} | outcome.facts


def _write(args: argparse.Namespace, outcome: Outcome, robot: dict[str, Any]) -> None:
    path, named = args.checkpoint, robot.get("checkpoint")
    if named and not path:
        if (path := Path(named).expanduser()).exists():
            common.note(f"{path} exists and was left alone; remove it, or give --checkpoint")
            path = None
    elif robot and not args.params:
        target = path.absolute() if path else "a new file, and fit again"
        common.note(f"to use the result, set checkpoint in {args.robot} to {target}")
    if not (path or args.params):
        return
    values, memory = outcome.for_node(bool(args.params))
    if path:
        paths = (tuple(values.get(name) or ()) for name in ("state_fields", "command_fields"))
        checkpoint.save(checkpoint.Checkpoint(memory, _rate(values), None, *paths), path)
        values["checkpoint"] = str(path.absolute())
        common.note(f"wrote {path}")
    if args.params:
        checked = NodeSettings.pick(values).as_dict()
        text = parameters.dump({"pfdeepo": {k: v for k, v in checked.items() if k in values}})
        files.write(args.params, text)
        common.note(f"wrote {args.params}")
