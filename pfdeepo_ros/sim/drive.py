"""From a command to motion: deadband, dead time, slew, motor lag, noise and friction."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.sim.settings import PlantSettings

_SLICES = 4  # per period, over which friction and the slew limit are held


def hold(A: Array, B: Array, rate: float) -> tuple[Array, Array]:
    """Return the exact step of ẋ = Ax + Bu over 1 / rate seconds of a constant u."""
    n, m = B.shape
    with np.errstate(all="ignore"):
        held = expm(np.block([[A, B], [np.zeros((m, n + m))]]) / rate)
    if not np.isfinite(held).all():
        raise ValueError("a grows too fast to discretise over one period; raise rate")
    return held[:n, :n], held[:n, n:]


def lateness(s: PlantSettings) -> tuple[int, float]:
    """Return the whole periods by which a command acts late, and the fraction beyond them."""
    whole, fraction = divmod(round(s.dead_time * s.rate, 9), 1)
    return s.delay + int(whole), fraction


class _Slice(NamedTuple):
    """A part of the period within which the dynamics are linear."""

    step: Array
    """Takes [x; force; demand; disturbance] to the next [x; force]."""
    stale: bool
    """Whether the previous command still acts."""
    reach: list[tuple[int, float]]
    """For each input with a slew limit: how far its demand may lead its force."""
    friction: list[tuple[int, int, float, float]]
    """For each input with friction: the state opposed, the force, and 1 / slip speed."""


class Drive:
    """The motors and what they move. The linear dynamics are integrated exactly.

    A step works on lists: at these sizes, each NumPy call costs as much as a whole loop.
    """

    def __init__(self, s: PlantSettings, models: Sequence[tuple[Array, Array]]) -> None:
        self._settings = s
        self._slices = [_slices(s, A, B) for A, B in models]
        self._deadband: list[float] = s.deadband.tolist() if s.deadband.any() else []
        self._force = self._previous = [0.0] * s.n_inputs

    @staticmethod
    def is_flawed(s: PlantSettings) -> bool:
        """Tell whether the force can differ from the command."""
        flaws = s.motor_lag, s.dead_time, s.slew_rate, s.deadband, s.friction, s.force_std
        return any(map(np.any, flaws))

    def move(self, x: Array, u: Array, noise: Array, model: int) -> Array:
        """Return the state one period later. `noise` is standard normal, one per input."""
        n, command = len(x), u.tolist()
        if self._deadband:
            command = [c - min(max(c, -d), d) for c, d in zip(command, self._deadband, strict=True)]
        z, rough = x.tolist() + self._force, (self._settings.force_std * noise).tolist()
        for step, stale, reach, friction in self._slices[model]:
            demand, disturbance = (self._previous if stale else command).copy(), rough.copy()
            for i, most in reach:
                demand[i] = min(max(demand[i], z[n + i] - most), z[n + i] + most)
            for i, velocity, size, steepness in friction:
                disturbance[i] -= size * math.tanh(z[velocity] * steepness)
            moved = step.dot(z + demand + disturbance)
            z = moved.tolist()
        self._force, self._previous = z[n:], command
        return moved[:n]

    def linear(self) -> list[tuple[Array, Array]]:
        """Return A and B on [x; force; previous command] for each model, with lag and dead time."""
        m = self._settings.n_inputs
        size = self._settings.order + m
        z, previous, command = np.split(np.eye(size + 2 * m), [size, size + m])
        models = []
        for slices in self._slices:
            moved = z
            for step, stale, _, _ in slices:
                moved = step[:, : size + m] @ np.vstack((moved, previous if stale else command))
            AB = np.vstack((moved, command))
            models.append((AB[:, :-m], AB[:, -m:]))
        return models


def _slices(s: PlantSettings, A: Array, B: Array) -> list[_Slice]:
    n, m = B.shape
    fraction = lateness(s)[1]
    count = _SLICES if s.continuous and (s.friction.any() or s.slew_rate.any()) else 1
    slices = []
    for start, end in pairwise(sorted({fraction, *(k / count for k in range(count + 1))})):
        seconds = (end - start) / s.rate
        step = _step(s, A, B, seconds)
        followed, pushed = step[n:, n + m :].diagonal(), np.abs(step[:, n + 2 * m :])
        reach = [
            (i, float(slew * seconds / followed[i])) for i, slew in enumerate(s.slew_rate) if slew
        ]
        # Friction held over a slice may stop the motion, but must not reverse it.
        friction = [
            (i, v, float(size), 1 / float(max(s.slip_speed[i], size * pushed[v, i])))
            for i, (v, size) in enumerate(zip(s.velocities, s.friction, strict=False))
            if size
        ]
        slices.append(_Slice(step, start < fraction, reach, friction))
    return slices


def _step(s: PlantSettings, A: Array, B: Array, seconds: float) -> Array:
    n, m = B.shape
    lags = s.motor_lag > 0
    speed = np.diag(lags / np.where(lags, s.motor_lag, 1))
    F, G = block_diag(A, -speed), np.block([[B * ~lags, B], [speed, np.zeros((m, m))]])
    F[:n, n:] = B * lags
    step = np.hstack(hold(F, G, 1 / seconds) if s.continuous else (F, G))
    step[n:][~lags] = np.eye(m, n + 3 * m, n + m)[~lags]  # without lag, the force is the demand
    return step
