"""From the state to what is published: encoder steps, differenced velocities, hidden states."""

import math
from collections import deque

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.sim.linear import StateSpace
from pfdeepo_ros.sim.settings import PlantSettings


class Sensors:
    """Encoders, and a driver that computes velocities from their readings."""

    def __init__(self, s: PlantSettings) -> None:
        self._n, self._order, self._window = s.n_states, s.order, s.velocity_window
        self._steps = [(i, step) for i, step in enumerate(s.encoder_step.tolist()) if step]
        pairs = zip(s.positions, s.velocities, strict=True) if s.velocity_window else ()
        self._pairs = [(position, velocity) for position, velocity in pairs if velocity < self._n]
        # v = keep · (the last v) + slope · (the position now − the one a window ago)
        self._keep = math.exp(-1 / s.rate / s.velocity_filter) if s.velocity_filter else 0.0
        self._slope = (1 - self._keep) * s.rate / max(s.velocity_window, 1)
        self._past: deque[list[float]] = deque(maxlen=s.velocity_window)

    @staticmethod
    def are_flawed(s: PlantSettings) -> bool:
        """Tell whether the measurement differs from the state plus noise."""
        return bool(s.n_hidden or s.velocity_window or s.encoder_step.any())

    def read(self, state: Array, noise: Array) -> Array:
        """Return the next measurement."""
        n, past = self._n, self._past
        y = (state[:n] + noise).tolist() + state[n:].tolist()
        for i, step in self._steps:
            y[i] = (y[i] / step + 0.5) // 1 * step  # round() raises on a state that has diverged
        if not past:  # the driver has just started, and has seen no motion
            for _, velocity in self._pairs:
                y[velocity] = 0.0
            past.extend([y] * self._window)
        for position, velocity in self._pairs:
            moved = y[position] - past[0][position]
            y[velocity] = self._keep * past[-1][velocity] + self._slope * moved
        past.append(y)
        return np.array(y[:n])

    def state_space(self) -> StateSpace:
        """Return the linear part, from the state to the measurement.

        Its own state is the last velocities and then the past positions, newest first.
        """
        k = len(self._pairs)
        size = k * (1 + self._window)
        own, x = np.split(np.eye(size + self._order), [size])
        positions, velocities = np.array(self._pairs, dtype=int).reshape(k, 2).T
        y = x[: self._n].copy()
        y[velocities] = self._keep * own[:k] + self._slope * (x[positions] - own[size - k :])
        after = np.vstack((y[velocities], x[positions], own[k : size - k]))
        return after[:, :size], after[:, size:], y[:, :size], y[:, size:]
