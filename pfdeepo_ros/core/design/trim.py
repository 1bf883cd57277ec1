"""The resting point of a plant under a constant load."""

from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.linalg import HUGE, Array, identity, norm
from pfdeepo_ros.core.settings import Settings

_LEAST_SAMPLES = 8
_AMPLE_SAMPLES = 100  # with fewer, a trim in use is likely better than a new one
_CERTAIN = 3.0  # standard deviations by which an input must be known to move the resting point


class Target(NamedTuple):
    """The pair that the loop steers to: u = target.u + K(x − target.x)."""

    u: Array
    x: Array

    @property
    def sample(self) -> Array:
        """The z of a plant that rests here."""
        return np.concatenate(([1.0], self.u, self.x, self.x))


class Trim:
    """Keeps the target: the setpoint and the feedforward, unless a load is being cancelled."""

    def __init__(self, settings: Settings) -> None:
        self.target = self.asked = Target(settings.feedforward, settings.setpoint)

    def carry_over(self, asked: Target, target: Target) -> None:
        """Take up a trim that was found when something else may have been asked for."""
        if np.array_equal(target.sample, asked.sample):
            return
        if np.array_equal(asked.x, self.asked.x):
            # The command that holds this setpoint is measured, whatever feedforward now says.
            self.target = target
        else:
            self.target = Target(
                target.u + self.asked.u - asked.u, target.x + self.asked.x - asked.x
            )

    def review(self, model: Model, K: Array, s: Settings) -> None:
        """Move the target if the data demand it."""
        if not (s.trim and s.safeguard):
            return
        target = _retarget(model, K, s.q, self.asked, self.target)
        # A blocked robot looks like an ever larger load: never wind up beyond the limits.
        if target is self.asked or np.all((s.u_min <= target.u) & (target.u <= s.u_max)):
            self.target = target


def _retarget(model: Model, K: Array, Q: Array, asked: Target, current: Target) -> Target:
    """Return the equilibrium of the model nearest to the one asked for, if the data demand it.

    Leaving `asked` takes overwhelming evidence, so a plant with no load gets exactly u = Kx.
    """
    if model.load_samples < _LEAST_SAMPLES:
        return current
    plausible = 3.0 * model.n + 6
    if current is asked:
        if _misfit(model, asked) < model.outlier_bar:
            return asked
    elif model.load_samples < _AMPLE_SAMPLES and _misfit(model, current) < plausible:
        return current
    if _misfit(model, asked) < plausible:
        return asked

    # Under u = asked.u + K·error + push, the error settles at T(B·push + load).
    n, m = model.n, model.m
    T = np.linalg.inv(identity(n) - model.A - model.B @ K)
    load = -model.residual(asked.sample)
    weighted = np.linalg.cholesky(Q).T @ T
    # In these units of push, every direction's effect is equally uncertain.
    unit = np.linalg.inv(np.linalg.qr(model.Psi_root[:m].T, mode="r"))
    U, effect, Vt = np.linalg.svd(weighted @ model.B @ unit, full_matrices=False)
    known = effect > _CERTAIN * np.linalg.norm(weighted @ model.S_root)
    push = -unit @ Vt[known].T @ (U[:, known].T @ weighted @ load / effect[known])
    error = T @ (model.B @ push + load)
    target = Target(asked.u + K @ error + push, asked.x + error)
    return target if norm(target.sample) <= HUGE else current


def _misfit(model: Model, target: Target) -> float:
    """Return χ² for the claim that the plant can rest at `target`."""
    leverage, misfit = model.judge(target.sample)
    return misfit / leverage
