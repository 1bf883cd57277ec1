"""`pfdeepo fit` without joints: a feedback law, and the node's settings to go with it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from pfdeepo_ros.cli import common
from pfdeepo_ros.cli.fit_outcome import Outcome
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.memory import Memory
from pfdeepo_ros.core.settings import CURRENT, Settings, says
from pfdeepo_ros.data import Log
from pfdeepo_ros.data.fit import Fit, History, fit, start
from pfdeepo_ros.link.wiring import NodeSettings

_INITIAL_LAW = frozenset({"initial_gain", "initial_p", "initial_i", "initial_d"})
_NO_POINT = "the log contains no equilibrium of the plant; give one with --set setpoint=..."


def learn(log: Log, values: dict[str, Any], picture: Path | None) -> Outcome:
    """Fit a log for a node with these settings. `picture` is the path of the report."""
    controller = Controller(settings := NodeSettings.pick(values))
    history = History(Controller(settings)) if picture else None
    result = fit(controller, log, history)
    rate = settings.rate if "rate" in values else None

    if result.vouched and result.grounds and has_setpoint(values):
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

    def for_node(with_initial_law: bool) -> tuple[dict[str, Any], Memory]:
        found = _node_values(values, result, settings)
        found |= _initial_law(found, result, log, rate) if with_initial_law else {}
        return found, _memory(result, controller, found)

    def draw(summary: str) -> None:
        if picture and history:
            from pfdeepo_ros.cli.fit_report import report

            report(log, result, history, summary, settings, rate).save(picture)

    return Outcome(result, _summary(result, log), {}, for_node, draw)


def has_setpoint(values: dict[str, Any]) -> bool:
    """Tell whether the settings give the setpoint in numbers."""
    return not says(values.get("setpoint", CURRENT), CURRENT)


def _summary(result: Fit, log: Log) -> str:
    lines = [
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
