"""The law and the model as systems of python-control, which only this module needs.

The sign is u = Kx, so the loop is `control.feedback(model, law, sign=1)`. Both systems are
linear about the equilibrium: they have no limits, no trim and no feedforward.
"""

from typing import Any

import numpy as np

from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.extras import require

__all__ = ["law_system", "model_system"]


def law_system(controller: Controller) -> Any:
    """Return the law in force as a discrete `StateSpace` from x − setpoint to u."""
    return _system(controller.law.state_space(), controller, "law", "x", "u")


def model_system(controller: Controller) -> Any:
    """Return the learned model, with its delay, as a discrete `StateSpace` from u to x."""
    model = controller.status.model
    if model.singular:
        raise ValueError("there is no model yet; let the controller learn first")
    none = np.zeros((model.m, model.n))
    loop = Loop.close(model, Law.static(none, controller.settings.delay))
    matrices = loop.A, loop.B, np.eye(model.n, len(loop.A)), none.T
    return _system(matrices, controller, "model", "u", "x")


def _system(
    matrices: tuple[Array, ...], controller: Controller, name: str, takes: str, gives: str
) -> Any:
    require("control", "a StateSpace")
    import control

    rows, columns = matrices[-1].shape
    return control.ss(
        *map(np.array, matrices),
        1 / controller.settings.rate,
        name=name,
        inputs=[f"{takes}[{i}]" for i in range(columns)],
        outputs=[f"{gives}[{i}]" for i in range(rows)],
    )
