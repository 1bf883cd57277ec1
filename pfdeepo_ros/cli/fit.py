"""`pfdeepo fit`."""

import argparse
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from pfdeepo_ros import files
from pfdeepo_ros.cli import common, fit_load
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.memory import Memory
from pfdeepo_ros.core.settings import CURRENT, Settings, parsing, says
from pfdeepo_ros.core.settings.schema import refuse_unknown
from pfdeepo_ros.data import Log, checkpoint, parameters, read_log
from pfdeepo_ros.data.fit import Fit, History, fit, start
from pfdeepo_ros.link.wiring import NodeSettings

SUMMARY = "compute a control law from a CSV file or a bag, and validate it on that log"
EPILOG = """examples:
  pfdeepo fit run.csv --states x1,x2,x3,x4 --inputs u1,u2 --q 10,1,1,1 --r 0.1
  pfdeepo fit state.csv command.csv --states 2,3 --inputs u
  pfdeepo fit run_bag --states '/joint_states:position[cart],/joint_states:velocity[cart]' \\
      --inputs '/effort/commands:data[0]' --params robot.yaml --checkpoint robot.npz
  pfdeepo fit work.csv --states q1,q2,v1,v2 --inputs u1,u2 --urdf arm.urdf --joints hip knee

The sign convention is u = Kx. If the law (with --urdf, the load model) is not validated, the
command exits with 1 and writes no --params or --checkpoint file."""

_INITIAL_LAW = frozenset({"initial_gain", "initial_p", "initial_i", "initial_d"})
_NO_POINT = "the log contains no equilibrium of the plant; give one with --set setpoint=..."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    add = parser.add_argument
    add("log", type=Path, nargs="+", help="a CSV file or a bag, or several from the same run")
    add(
        "--states",
        type=common.split,
        default=[],
        metavar="A,B",
        help="the measured signals: columns of a CSV, or field paths of a bag",
    )
    add(
        "--inputs",
        type=common.split,
        default=[],
        metavar="U",
        help="the commands, named in the same way",
    )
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
    add("--encoding", help="the CSV's text encoding (default: detected)")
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
    values = common.given(args, "q", "r", "delay", "rate")
    if args.urdf:
        values["urdf"] = str(args.urdf.absolute())
    if args.joints:
        values["joints"] = [name for word in args.joints for name in common.split(word)]
    if (of_load := bool(values.keys() & {"urdf", "joints"})) and args.report:
        raise ValueError("--report cannot plot a load model; leave it out with --urdf")
    refuse_unknown(values, NodeSettings.fields())
    try:
        delay = parsing.integer(values.get("delay", 0), least=-50, most=50)
    except ValueError as error:
        raise ValueError(f"delay {error}") from None

    if delay < 0:  # a fault of the log, which the node will not share
        values["delay"] = 0

    with common.progress(f"reading {args.log[0].name}") as advance:
        log = read_log(
            args.log,
            args.states,
            args.inputs,
            delay=delay,
            setpoint=values["setpoint"] if _has_setpoint(values) else 0.0,
            time=args.time,
            encoding=args.encoding,
            decimal=args.decimal,
            progress=advance,
            rate=_stated_rate(values),
            definitions=args.msg,
        )
        values |= {"n_states": len(log.states), "n_inputs": len(log.inputs), "safeguard": True}
        if of_load:
            rate = _rate(fit_load.begun(log), _stated_rate(values))
            result, memory = fit_load.learn(log, values, rate)
        else:
            controller = Controller(settings := NodeSettings.pick(values))
            history = History(Controller(settings)) if args.report else None
            result = fit(controller, log, history)
    if of_load:
        summary = fit_load.summary(result, _reading(result, log, rate), values["joints"])
        print(common.to_json(_facts(result, log, rate)) if args.json else summary)
        if result.vouched:
            _write(args, {"setpoint": CURRENT} | values | _wiring(log, rate), memory)
        return int(not result.vouched)

    rate = _rate(log, _stated_rate(values))
    # A PID's terms are in seconds, and only now is the period known.
    settings = NodeSettings.pick(values | {"rate": rate or settings.rate})

    if result.vouched and result.grounds and _has_setpoint(values):
        model, _, samples, *_ = result.grounds
        point = start.operating_point(samples, model, controller.law, settings, settings.setpoint)
        result.feedforward, result.setpoint = point
        if not start.is_in_range(point, samples):
            result.warnings.append("the setpoint or its feedforward is outside the log's range")
    elif result.vouched and result.setpoint is None:
        result.warnings.append(_NO_POINT)

    if result.vouched and values.keys() & _INITIAL_LAW:
        given = Loop.close(controller.status.model, Law.first(settings))
        if given.value(settings.q, settings.r) is None:
            result.warnings.append(
                "your initial law, to which the node falls back, is unstable on the model"
            )

    summary = _summary(result, log, rate)
    print(common.to_json(_facts(result, log, rate)) if args.json else summary)
    if history is not None:
        from pfdeepo_ros.cli.fit_report import report

        report(log, result, history, summary, settings, rate).save(args.report)
    if result.vouched and (args.params or args.checkpoint):
        values = _node_values(values, result, settings) | _wiring(log, rate)
        if args.params:
            values |= _initial_law(values, result, log, rate)
        _write(args, values, _memory(result, controller, values))
    return int(not result.vouched)


def _has_setpoint(values: dict[str, Any]) -> bool:
    return not says(values.get("setpoint", CURRENT), CURRENT)


def _facts(result: Fit, log: Log, rate: float | None) -> dict[str, Any]:
    found = {f.name: getattr(result, f.name) for f in fields(result)}
    del found["first"], found["grounds"]
    told = {"states": log.states, "inputs": log.inputs, "rate": rate, "left_out": log.left_out}
    return found | told | {"notes": log.notes}


def _stated_rate(values: dict[str, Any]) -> float | None:
    if "rate" not in values:
        return None
    return NodeSettings.pick({"n_states": 1, "n_inputs": 1, "rate": values["rate"]}).rate


def _rate(log: Log, stated: float | None) -> float | None:
    if stated and log.rate and abs(stated / log.rate - 1) > 0.05:
        raise ValueError(f"{log.path} was recorded at {log.rate:.4g} Hz, not at --rate {stated:g}")
    return stated or (float(f"{log.rate:.3g}") if log.rate else None)


def _reading(result: Fit, log: Log, rate: float | None) -> list[str]:
    causes = ", ".join(f"{n} {cause}" for cause, n in log.left_out.items() if n)
    return [
        f"{result.transitions} transitions" + (f" at {rate:g} Hz" if rate else ""),
        f"left out: {sum(log.left_out.values())}" + (f" ({causes})" if causes else ""),
        *(f"Note: {note}." for note in log.notes),
    ]


def _summary(result: Fit, log: Log, rate: float | None) -> str:
    lines = [
        *_reading(result, log, rate),
        f"outliers rejected: {result.outliers}",
        f"history: {result.history} past sample{'s' * (result.history > 1)}"
        if result.history
        else "history: none",
        "",
    ]
    rows = [["", *log.states]]

    def row(label: str, values: Any, form: str) -> None:
        if values is not None:
            rows.append([label, *(format(value, form) for value in values)])

    for name, gains in zip(log.inputs, () if result.gain is None else result.gain, strict=False):
        row(f"gain to {name}", gains, ".5g")
    row("one-step error (std)", result.residual_std, ".3g")
    row("  as a share of motion", result.unexplained, ".1%")
    row(f"error over {result.horizon} unseen steps", result.prediction_error, ".1%")
    row("setpoint", result.setpoint, ".5g")
    row("suggested state_scale", result.state_scale if result.vouched else None, ".3g")
    if len(rows) > 1:
        lines += [common.table(rows), ""]
    if result.feedforward is not None:
        lines.append(f"feedforward: {', '.join(f'{u:.5g}' for u in result.feedforward)}")
    if result.vouched and result.gamma is not None:
        lines.append(f"suggested gamma, with that state_scale: {result.gamma:.3g}")
    margin = f" (margin {result.margin:.3g}; 1 is needed)" if result.margin else ""
    if not result.vouched:
        lines += [f"NOT validated{margin}.", f"{result.refusal}."]
    elif result.gain_is == "law":
        lines.append(f"Validated: the gain above, as u = Kx{margin}.")
    else:
        lines.append(f"Validated: a law with history{margin}. Save it with --checkpoint.")
        lines.append(
            "No gain without history passes the same checks."
            if result.gain is None
            else "The gain above, as u = Kx, is the best without history. It is validated too."
        )
    return "\n".join([*lines, *(f"Warning: {warning}." for warning in result.warnings)])


def _wiring(log: Log, rate: float | None) -> dict[str, Any]:
    paths = {"state_fields": log.states, "command_fields": log.inputs} if log.is_bag else {}
    return paths | ({"rate": rate} if rate else {})


def _node_values(values: dict[str, Any], result: Fit, s: Settings) -> dict[str, Any]:
    if result.setpoint is None:
        raise ValueError(_NO_POINT)
    found: dict[str, Any] = {}
    if "setpoint" not in values:
        found["setpoint"] = result.setpoint
    if "feedforward" not in values:
        found["feedforward"] = result.feedforward - s.feedforward_gain @ result.setpoint
    # Without noise, a γ made from the residuals would reflect only rounding.
    noisy = result.unexplained is not None and result.unexplained.min() > 1e-6
    if noisy and not values.keys() & {"gamma", "state_scale"}:
        found |= {"gamma": result.gamma, "state_scale": result.state_scale}
    return values | {name: value for name, value in found.items() if value is not None}


def _memory(result: Fit, controller: Controller, values: dict[str, Any]) -> Memory:
    """Return what was learned, as a controller at the log's operating point would hold it."""
    memory, s = controller.memory(), controller.settings
    point = Target(result.feedforward, result.setpoint)
    asked = Target(
        s.changed(feedforward=values["feedforward"]).feedforward + s.feedforward_gain @ point.x,
        point.x,
    )
    gain = memory.gain if result.gain is None else result.gain
    return replace(memory, gain=gain, asked=asked, target=point)


def _initial_law(
    values: dict[str, Any], result: Fit, log: Log, rate: float | None
) -> dict[str, Any]:
    if rate is None:
        raise ValueError(f"{log.path} has no known sample rate; give --rate to write --params")
    if values.keys() & _INITIAL_LAW:
        return {}
    if result.first is None:
        raise ValueError(
            "the node needs an initial law, and no static gain or PD could be validated; give "
            "your own with --set initial_gain=... or initial_p=..., or write only --checkpoint"
        )
    return start.parameters(result.first, rate)


def _write(args: argparse.Namespace, values: dict[str, Any], memory: Memory) -> None:
    if args.checkpoint:
        paths = (tuple(values.get(name, ())) for name in ("state_fields", "command_fields"))
        learned = checkpoint.Checkpoint(memory, values.get("rate"), None, *paths)
        checkpoint.save(learned, args.checkpoint)
        values["checkpoint"] = str(args.checkpoint.absolute())
        common.note(f"wrote {args.checkpoint}")
    if args.params:
        checked = NodeSettings.pick(values).as_dict()
        text = parameters.dump({"pfdeepo": {k: v for k, v in checked.items() if k in values}})
        files.write(args.params, text)
        common.note(f"wrote {args.params}")
