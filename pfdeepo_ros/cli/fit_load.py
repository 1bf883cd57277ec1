"""`pfdeepo fit` with joints: the load model of a recording, on top of the user's own law."""

from dataclasses import replace
from typing import Any

import numpy as np

from pfdeepo_ros.cli import common
from pfdeepo_ros.cli.fit_outcome import Outcome
from pfdeepo_ros.cli.physical import Parameters
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.runtime.load import LoadModel
from pfdeepo_ros.core.settings import CURRENT
from pfdeepo_ros.core.signals import Signals, learns_load
from pfdeepo_ros.data import Log
from pfdeepo_ros.data.fit import Fit
from pfdeepo_ros.data.fit.load import LoadFit
from pfdeepo_ros.link.fields import Field
from pfdeepo_ros.link.wiring import NodeSettings


def learn(log: Log, values: dict[str, Any], rate: float | None) -> Outcome:
    """Fit a log that has this true rate, for a node with these settings."""
    if rate is None:
        raise ValueError(f"{log.path} has no known sample rate; give --rate in Hz")
    s = NodeSettings.pick(values)
    if not learns_load(s):
        raise ValueError("name the joints with --joints, in the order of --inputs")
    _require_positions(log, s, positions := Signals.of(s).positions)
    fit = LoadFit(log, NodeSettings.pick(values | {"rate": rate, "state_timeout": 0}), positions)
    if fit.settings.feedforward_gain.any():
        values = values | {"feedforward_gain": fit.settings.feedforward_gain}
    controller, result = Controller(s := NodeSettings.pick(values)), fit.result
    result.warnings += filter(None, [controller.status.notice])
    if result.vouched and not (controller.feedback.any() or s.feedforward_gain.any()):
        result.warnings.append(
            "a load model cannot hold a position alone; give your PID, as in --set initial_p=10"
        )
    load = fit.model if result.vouched else None
    memory = replace(controller.memory(), load=load, load_data=fit.data, proven=False)
    found = Parameters(memory, s)
    return Outcome(
        result,
        _summary(result, s.joints, load, found),
        found.facts(),
        lambda _: ({"setpoint": CURRENT} | values, memory),
    )


def _summary(
    result: Fit, joints: tuple[str, ...], load: LoadModel | None, found: Parameters
) -> str:
    assert result.load_explained is not None
    shares = (f"{share:.1%}" if np.isfinite(share) else "-" for share in result.load_explained)
    rows = [["", *joints], ["share of the command explained, on unseen data", *shares]]
    fitted = np.array(joints)[load.weights[1:].any(axis=0)] if load else joints
    some = f" of {', '.join(fitted)} only" * (len(fitted) < len(joints))
    verdict = [found.text(), "", f"Validated: the load model{some}."]
    if not result.vouched:
        verdict = ["NOT validated.", f"{result.refusal}."]
    warnings = (f"Warning: {warning}." for warning in result.warnings)
    return "\n".join(["", common.table(rows), "", *verdict, *warnings])


def _require_positions(log: Log, s: NodeSettings, positions: Array) -> None:
    """Check the order of the states, where a bag's field paths show which are positions."""
    fields = [Field.parse(text, "") for text in log.states] if log.is_bag else []
    places = positions if len(log.states) == s.n_states else range(s.n_inputs)
    for joint, place in zip(s.joints, places, strict=True):
        named = [i for i, field in enumerate(fields) if ("position", joint) in field.steps]
        if named and place not in named:
            raise ValueError(
                f"{log.states[place]} would be read as the position of '{joint}'; begin --states "
                "with the positions, in the order of --joints"
            )
