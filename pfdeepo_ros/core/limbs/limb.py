"""One limb's share of a robot's settings, laws and data, and the whole that such shares make."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array, triangular
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.core.settings import Label, Settings
from pfdeepo_ros.core.signals import Signals

_ABSENT = 1e6
"""Stands in the data for a stage that a limb's model lacks, so that its weight is surely 0."""


class _LimbSettings(Settings):
    """They are cut from settings that have been checked."""

    _labels: tuple[Label, ...]
    _whole: Settings

    @property
    def labels(self) -> tuple[Label, ...]:
        return self._labels

    @property
    def longest_history(self) -> int:
        return max(min(super().longest_history, th.LIMB_HISTORY), self.longest_law)

    @property
    def longest_law(self) -> int:
        return self._whole.longest_history


class Limb:
    """Some joints, with their commands and their states."""

    def __init__(self, joints: list[int], s: Settings) -> None:
        signals, (self.n, self.m) = Signals.of(s), (s.n_states, s.n_inputs)
        states = np.r_[signals.positions[joints], signals.velocities[joints]]
        self.inputs, self.states = np.array(joints), np.sort(states[states >= 0])
        self.signals = np.r_[self.inputs, self.m + self.states]
        """Its entries of [u; x]."""

    def columns(self, order: int) -> Array:
        """Return its entries of a sample [1; u; x; w₁; …; x⁺]."""
        starts = 1 + (self.m + self.n) * np.arange(order + 2)
        return np.r_[0, (starts[:-1, None] + self.signals).ravel(), starts[-1] + self.states]

    def xi(self, stages: int, delay: int) -> Array:
        """Return its entries of a law's ξ, without the integral."""
        starts = self.n + (self.m + self.n) * np.arange(stages + 1)
        flying = starts[-1] + self.m * np.arange(delay)[:, None] + self.inputs
        return np.r_[self.states, (starts[:-1, None] + self.signals).ravel(), flying.ravel()]

    def settings(self, s: Settings) -> Settings:
        """Return its settings. The load model and the bias are the whole robot's."""
        own, entries = object.__new__(_LimbSettings), {s.n_states: self.states, self.m: self.inputs}
        for name in (field.name for field in fields(Settings)):
            value = getattr(s, name)
            if isinstance(value, np.ndarray):
                value = value[np.ix_(*(entries[size] for size in value.shape))]
            vars(own)[name] = value
        share = len(self.inputs) / self.m
        vars(own).update(
            n_states=len(self.states),
            n_inputs=len(self.inputs),
            joints=tuple(s.joints[j] for j in self.inputs),
            excitation_steps=math.ceil(share * s.excitation_steps),
            integral=s.has_integral,
            trim=False,
            _labels=tuple(s.labels[i] for i in self.states),
            _whole=s,
        )
        return own

    def law(self, whole: Law, first: Law) -> Law:
        """Return its part of a law, which is `first` where it has learned none."""
        if not whole.learned:
            return first
        K = whole.proportional[np.ix_(self.inputs, self.xi(whole.stages, whole.delay))]
        (m, n), stages, own = first.gain.shape, whole.stages, np.ix_(self.inputs, self.states)
        while stages and not K[:, (last := np.arange(m + n) + stages * (m + n) - m)].any():
            K, stages = np.delete(K, last, axis=1), stages - 1
        if np.array_equal(K, first.proportional):
            return first
        law = Law(whole.gain[own], K, stages, whole.delay, dither=whole.dither, learned=True)
        deadband = np.broadcast_to(whole.deadband, self.n)[self.states]
        return law.integrating(None if whole.integral is None else whole.integral[own], deadband)

    def data(self, whole: Data) -> Data:
        """Return the samples of its own signals."""
        T = triangular(whole.factor[:, self.columns(whole.order)])
        own = Data.empty(len(self.states), len(self.inputs), whole.order)
        return replace(own, factor=np.asfortranarray(T), count=whole.count, loads=whole.loads)

    def is_apart(self, matrix: Array) -> bool:
        """Tell whether its rows of an m×n, m×m or n×n matrix have only its own columns."""
        rows, columns = ({self.n: self.states, self.m: self.inputs}[k] for k in matrix.shape)
        return not np.delete(matrix[rows], columns, axis=1).any()


def limbs_of(s: Settings, body: RigidBody | None, law: Law) -> list[Limb]:
    """Return the chains between the forks of a large robot, if nothing given ties them together."""
    if not (body and s.n_inputs > th.LIMB and s.safeguard and s.has_integral):
        return []
    limbs = [Limb(joints, s) for joints in body.chains]
    if len(limbs) < 2 or sum(len(limb.states) for limb in limbs) < s.n_states:
        return []
    # A setting's size tells whether it goes by state or by command, unless the two are as many.
    if s.n_states == s.n_inputs and any((limb.states != limb.inputs).any() for limb in limbs):
        return []
    given = s.q, s.r, s.feedforward_gain, s.initial_i, s.initial_d, Law.first(s).gain, law.gain
    apart = all(limb.is_apart(one) for limb in limbs for one in given if one is not None)
    return limbs if apart and Signals.of(s).governed else []


def joined_law(limbs: Sequence[Limb], laws: Sequence[Law]) -> Law:
    """Return the law of the whole robot."""
    n, m, stages, delay = limbs[0].n, limbs[0].m, max(law.stages for law in laws), laws[0].delay
    (gain, integral), deadband = np.zeros((2, m, n)), np.zeros(n)
    K = np.zeros((m, n + stages * (m + n) + m * delay))
    for limb, law in zip(limbs, laws, strict=True):
        own = np.ix_(limb.inputs, limb.states)
        K[np.ix_(limb.inputs, limb.xi(stages, delay))] = law.integrating(None).padded(stages)
        gain[own], integral[own] = law.gain, 0 if law.integral is None else law.integral
        deadband[limb.states] = law.deadband
    dither = min((law.dither for law in laws if law.learned), default=0.0)
    whole = Law(gain, K, stages, delay, dither=dither, learned=any(law.learned for law in laws))
    return whole.integrating(integral if integral.any() else None, deadband)


def joined_data(limbs: Sequence[Limb], parts: Sequence[Data]) -> Data:
    """Return data in which no limb's signals correlate with another's. `Limb.data` undoes this."""
    count, order = min(part.count for part in parts), max(part.order for part in parts)
    whole = Data.empty(limbs[0].n, limbs[0].m, order)
    T = whole.factor
    np.fill_diagonal(T, _ABSENT)
    for limb, part in zip(limbs, parts, strict=True):
        own = limb.columns(order)
        own = np.r_[own[: len(part.factor) - part.n], own[-part.n :]]
        T[np.ix_(own, own)] = part.factor * math.sqrt(count / max(part.count, 1.0))
        T[0, own] = part.factor[0] / (part.factor[0, 0] or 1.0)
        whole.echo[limb.states] = part.echo
    T[0] *= min(abs(part.factor[0, 0]) for part in parts)
    return replace(whole, count=count, pairs=min(part.pairs for part in parts))
