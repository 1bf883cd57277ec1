"""`pfdeepo fit --urdf`: the load model of a recording, on top of the user's own law."""

from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from pfdeepo_ros.cli import common
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.memory import Memory
from pfdeepo_ros.core.settings import parsing
from pfdeepo_ros.core.signals import Signals, learns_load
from pfdeepo_ros.data import Log
from pfdeepo_ros.data.fit import Fit
from pfdeepo_ros.data.fit.load import fit_load
from pfdeepo_ros.link.fields import Field
from pfdeepo_ros.link.wiring import NodeSettings

_USEFUL = 0.5
"""A model that explains less of a command is worth a warning."""


def begun(log: Log) -> Log:
    """Return the log after reading its first batch, so that its rate is known."""
    log.batches = chain(list(islice(log.batches, 1)), log.batches)
    return log


def learn(log: Log, values: dict[str, Any], rate: float | None) -> tuple[Fit, Memory]:
    """Return the verdict, and what a controller with that load model would remember."""
    if rate is None:
        raise ValueError(f"{log.path} has no known sample rate; give --rate in Hz")
    controller = Controller(s := NodeSettings.pick(values | {"rate": rate}))
    if not learns_load(s):
        raise ValueError("name the joints with --joints, in the order of --inputs")
    _require_positions(log, s.joints, positions := Signals.of(s).positions)
    count, data = fit_load(log, s, positions)
    load, explained = data.model(positions, s), np.where(data.unseen[1], data.explained, np.nan)
    result = Fit(count, 0, vouched=load is not None, load_explained=explained)
    result.warnings += filter(None, [controller.status.notice])

    names = np.array(s.joints)
    fitted = np.zeros(len(names), bool) if load is None else load.weights[1:].any(axis=0)
    failed = ~fitted & (explained <= 0)
    faults = {
        "enough motion of {}: record for longer, with motion in both directions": ~fitted & ~failed,
        "a model that predicts the command of {}: the cause is not known. Check that --states "
        "begins with the positions, and that they and --inputs follow --joints": failed,
    }
    found = [text.format(", ".join(names[which])) for text, which in faults.items() if which.any()]
    if load is None:
        result.lacking = ". Also missing is ".join(found)
    else:
        result.warnings += [
            f"only a constant load was fitted, for lack of {text}" for text in found
        ]
        if len(weak := names[fitted & (explained < _USEFUL)]):
            result.warnings.append(
                f"the model explains under half of the command of {', '.join(weak)}"
            )
        if not (controller.feedback.any() or s.feedforward_gain.any()):
            result.warnings.append(
                "a load model cannot hold a position alone; give your PID, as in --set initial_p=10"
            )
    return result, replace(controller.memory(), load=load, load_data=data, proven=False)


def summary(result: Fit, reading: list[str], joints: Any) -> str:
    """Return the verdict in words, below the lines on how the log was read."""
    assert result.load_explained is not None
    shares = (f"{share:.1%}" if np.isfinite(share) else "-" for share in result.load_explained)
    rows = [
        ["", *parsing.texts(joints)],
        ["share of the command explained, on unseen data", *shares],
    ]
    verdict = ["Validated: the load model. Save it with --checkpoint."]
    if not result.vouched:
        verdict = ["NOT validated.", f"{result.refusal}."]
    warnings = (f"Warning: {warning}." for warning in result.warnings)
    return "\n".join([*reading, "", common.table(rows), "", *verdict, *warnings])


def _require_positions(log: Log, joints: tuple[str, ...], positions: Array) -> None:
    """Check the order of the states, where a bag's field paths show which are positions."""
    fields = [Field.parse(text, "") for text in log.states] if log.is_bag else []
    for joint, place in zip(joints, positions, strict=True):
        named = [i for i, field in enumerate(fields) if ("position", joint) in field.steps]
        if named and place not in named:
            raise ValueError(
                f"{log.states[place]} would be read as the position of '{joint}'; begin --states "
                "with the positions, in the order of --joints"
            )
