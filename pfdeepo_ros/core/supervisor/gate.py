"""The gates: γ tells whether the robot is at rest, and δ whether the gain has converged."""

import math

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.linalg import Array, norm
from pfdeepo_ros.core.settings import AUTO, Settings, says


class Gate:
    """Holds γ and the scales: the user's, or under `gamma: auto` those of the noise at rest."""

    gamma: float
    scale: Array

    def __init__(self, s: Settings) -> None:
        self._noise: Array | None = None
        self._rest: list[Array] = []
        self.converged = False
        """Whether the last step of the gain was within δ."""
        self.configure(s)

    def configure(self, s: Settings) -> None:
        """Take new settings."""
        self._settings, auto = s, says(s.gamma, AUTO)
        self.measuring = auto and self._noise is None
        self.gamma = math.sqrt(s.n_states) + th.CERTAIN if auto else s.gamma
        self.scale = s.state_scale
        if auto and self._noise is not None:
            # A quantised sensor may read a constant, but no state is known more finely.
            quantum = np.nan_to_num(th.QUANTUM * (s.x_max - s.x_min), posinf=0.0)
            self.scale = np.maximum(self._noise, np.maximum(quantum, 1e-12))
        self._scaled = bool(np.any(self.scale != 1))

    def distance(self, error: Array) -> float:
        """Return what is held against γ."""
        return norm(error / self.scale if self._scaled else error)

    def holds(self, error: Array) -> bool:
        """Tell whether the error is within γ."""
        return math.hypot(*(error / self.scale if self._scaled else error).tolist()) <= self.gamma

    def note_step(self, change: Array | None) -> None:
        """Take ΔK, or None for a sample that has not moved the gain so far."""
        delta = self._settings.delta
        if change is None or norm((scaled := change * self.scale).ravel()) <= delta:
            self.converged = True
        else:  # the spectral norm is smaller, and slower
            self.converged = bool(np.linalg.norm(scaled, 2) <= delta)

    def measure(self, error: Array) -> None:
        """Take a sample of the rest. Medians keep a tap from passing for noise."""
        self._rest.append(error)
        if len(self._rest) >= th.REST.at(self._settings.rate):
            rest, self._rest = np.array(self._rest), []
            self.expect(1.5 * np.median(np.abs(rest - np.median(rest, axis=0)), axis=0))

    def expect(self, noise: Array) -> None:
        """Take the RMS of each state at rest, as measured or as a model has it for a new law."""
        self._noise = noise
        if says(self._settings.gamma, AUTO):
            self.configure(self._settings)
