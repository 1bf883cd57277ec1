"""The trim: the equilibrium to steer to when the plant has a constant load c.

An equilibrium (u, x) satisfies x = Ax + Bu + c. The trim is the nearest one minus `asked`, which
is (feedforward, setpoint). It has m entries for the command and n for the state.
"""

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.linalg import HUGE, identity, norm
from pfdeepo_ros.core.settings import Settings


def review(model: Model, law: Law, asked: Target, trim: Target, s: Settings) -> Target:
    """Return the trim that leads from `asked` to the model's nearest equilibrium, or the old one.

    The first trim needs very strong evidence, so that without a load u stays exactly Kξ.
    """
    if not (s.trim and s.safeguard) or model.load_samples < th.FEW_SAMPLES:
        return trim
    if not (trim.u.any() or trim.x.any()):
        bar = model.outlier_bar
    else:
        bar = model.plausible * (model.load_samples < th.AMPLE_LOAD_SAMPLES)
    if _misfit(model, Target(asked.u + trim.u, asked.x + trim.x)) < bar:
        return trim
    if (none := unless_needless(model, asked, trim)) is not trim:
        return none
    u, x = target = equilibrium(model, law, asked, s)
    # A blocked robot looks like an ever larger load: never wind up beyond the limits.
    sound = norm(target.sample()) <= HUGE and np.all((s.u_min <= u) & (u <= s.u_max))
    return Target(u - asked.u, x - asked.x) if sound else trim


def unless_needless(model: Model, asked: Target, trim: Target) -> Target:
    """Return a zero trim if the model needs none. A hidden state's motion can look like a load."""
    needless = _misfit(model, asked) < model.plausible
    return Target(0 * trim.u, 0 * trim.x) if needless else trim


def equilibrium(model: Model, law: Law, asked: Target, s: Settings) -> Target:
    """Return the equilibrium nearest to `asked` in Q, using only inputs with a proven effect."""
    # Under u = asked.u + K·error + push, the error settles at T(B·push + load).
    n, loop = model.n, Loop.close(model, law)
    T = np.linalg.inv(identity(len(loop.A)) - loop.F)
    pushed, loaded = T @ loop.B, T[:, :n] @ -model.residual(asked.sample(model.order))
    weight = np.linalg.cholesky(s.q).T
    # In these units of push, every direction's effect is equally uncertain.
    lasting = model.Psi_root[model.commands].sum(axis=0)
    unit = np.linalg.inv(np.linalg.qr(lasting.T, mode="r"))
    U, effect, Vt = np.linalg.svd(weight @ pushed[:n] @ unit, full_matrices=False)
    known = effect > th.CERTAIN * np.linalg.norm(weight @ T[:n] @ loop.E)
    push = -unit @ Vt[known].T @ (U[:, known].T @ weight @ loaded[:n] / effect[known])
    error = pushed @ push + loaded
    return Target(asked.u + loop.K @ error + push, asked.x + error[:n])


def _misfit(model: Model, target: Target) -> float:
    """Return χ² for the claim that the plant can rest at `target`."""
    leverage, misfit = model.judge(target.sample(model.order))
    return misfit / leverage
