"""Each joint's armature, damping and friction, and the payload, from the load model's data.

The load model's own weights only have to predict, so one may stand in for another. This is a
Bayesian fit of the same samples, in which each weight keeps its physical meaning:

    u = armature·q̈ + damping·q̇ + friction·sign(q̇) + τ_urdf + payload·τ_payload + lag·u̇ + a + b·q

All joints share the payload and the lag of the torque behind its command. Unless it is fitted, that
lag passes for inertia and damping. The size of τ_urdf may be off on each joint.
"""

from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.coupling import COUPLING
from pfdeepo_ros.core.identification.load import COLUMNS, COMMAND, NEIGHBOURS, LoadData
from pfdeepo_ros.core.linalg import Array

NAMES = "armature", "damping", "friction"
SIGMAS = 2.0
"""An uncertainty is so many standard deviations."""
URDF_ERROR = 0.1
"""The standard deviation of a URDF's masses and inertias, as a share."""
_LAG = 0.02
"""The standard deviation of the lag in seconds, before any data."""
_CORRELATED = 75
"""What the model misses changes slowly, so this many samples, about a move, count as one."""
_METHOD = 0.015
"""The filter and the differences alone leave an error of about this share."""
_OTHER_UNIT = 0.3
"""A command is no torque if the URDF's torque is surely off by more than this share."""
_AS_VELOCITY = 0.25
"""A velocity command differs from the velocity by less than this share."""
_BLURRED, _ALIKE = 0.25, 0.8
"""Two terms cannot be told apart if one is this uncertain, and their errors correlate this well."""

_OWN = [COLUMNS.index(name) for name in ("rotor", "damping", "friction")]
_GRAVITY, _INERTIA, _PAYLOAD, _LEAD = map(COLUMNS.index, ("urdf", "inertia", "payload", "lead"))
_IS_PAYLOAD = np.isin(COLUMNS, "payload")
_SHARED = [_PAYLOAD, _LEAD]
_IN_WORDS = dict(zip(("rotor", "damping", "friction"), NAMES, strict=True)) | {
    "constant": "a constant load",
    "spring": "a spring",
    "urdf": "gravity",
    "inertia": "the links' inertia",
    "payload": "the payload",
    "lead": "the command's lag",
    "onset": "friction",
    **dict.fromkeys(COUPLING, "a neighbour's motor"),
}
"""The COLUMNS that are fitted."""


class Physical(NamedTuple):
    """In the command's unit. Arrays have a column per joint, with NaN where the data lack it."""

    values: Array
    """One row for each of NAMES."""
    uncertainties: Array
    payload: tuple[float, float] | None
    """In kg at the centre of the last link, with its uncertainty. None without a URDF."""
    lag: tuple[float, float]
    """In seconds, with its uncertainty."""
    scale: float
    """The command per unit of the URDF's torque, or NaN if the data leave that open."""
    is_torque: bool | None
    """Whether that is near 1, or None if it is not known."""
    is_velocity: bool
    """Whether the command is about equal to the joint's velocity."""
    holds_gravity: bool
    """False if the command leaves out the URDF's gravity, as where the drive compensates it."""
    confused: list[tuple[int, str, str]]
    """A joint, one of NAMES, and what the data cannot tell that from."""


class _Posterior:
    """The weights of all joints. `priors` gives some columns a mean and a spread."""

    def __init__(self, grams: Array, used: Array, priors: dict[int, tuple[float, float]]) -> None:
        count, size = used.shape
        self.places = np.arange(count * size).reshape(count, size)
        self.places[:, _SHARED] = self.places[0, _SHARED]
        precision, moment = np.zeros((count * size, count * size)), np.zeros(count * size)
        for G, own, at in zip(grams, used, self.places, strict=True):
            # Over few moves, the fit absorbs part of what the model misses.
            moves = G[0, 0] / _CORRELATED
            noise = _misfit(G, own) / moves * (1 + own.sum() / moves)
            # A term that the data leave open may be ten times as large as the whole command.
            prior, firmness = np.zeros(size), own * G.diagonal() / (100 * G[COMMAND, COMMAND])
            firmness[_SHARED] = 0.0
            for column, (mean, spread) in priors.items():
                prior[column], firmness[column] = mean, spread**-2
            precision[np.ix_(at, at)] += G * np.outer(own, own) / noise + np.diag(firmness)
            moment[at] += own * G[:, COMMAND] / noise + firmness * prior
        # A payload is expected to load the joints less than the robot's own links do.
        squares = np.abs(grams.diagonal(axis1=1, axis2=2).sum(axis=0)) + 1e-100
        links = squares[_GRAVITY] + squares[_INERTIA]
        precision[_PAYLOAD, _PAYLOAD] += 4 * squares[_PAYLOAD] / links
        precision[_LEAD, _LEAD] += _LAG**-2
        precision += np.diag(precision.diagonal() == 0)
        sizes = np.outer(*[np.sqrt(precision.diagonal())] * 2)
        self.covariance = np.linalg.inv(precision / sizes + 1e-12 * np.eye(len(sizes))) / sizes
        self.mean = (self.covariance @ moment)[self.places]
        self.std = np.sqrt(self.covariance.diagonal())[self.places]

    def most_alike(self, joint: int, column: int) -> str | None:
        """Name the term whose error follows this one's, if there is one."""
        at, std = self.places[joint], self.std[joint]
        correlations = np.abs(self.covariance[at[column], at]) / (std[column] * std)
        correlations[column] = 0.0
        return _IN_WORDS[COLUMNS[correlations.argmax()]] if correlations.max() > _ALIKE else None


def _misfit(G: Array, own: Array) -> float:
    """Return the squared error of plain least squares, which is never quite 0."""
    sizes = np.sqrt(G.diagonal()[own]) + 1e-100
    moments = G[own, COMMAND] / sizes
    fitted = np.linalg.lstsq(G[np.ix_(own, own)] / np.outer(sizes, sizes), moments, rcond=1e-10)[0]
    return float(max(G[COMMAND, COMMAND] - moments @ fitted, 1e-8 * G[COMMAND, COMMAND]))


def _scale(grams: Array, used: Array) -> tuple[float, bool | None, bool]:
    """Return `scale`, `is_torque` and `holds_gravity`. The joints with most load count most."""
    # A constant and a spring would take over most of gravity, which is the best evidence.
    used = used & ~np.isin(COLUMNS, ("constant", "spring"))
    loaded, free = _Posterior(grams, used, {}), _Posterior(grams, used & ~_IS_PAYLOAD, {})
    sizes, doubts = np.abs(free.mean), SIGMAS * free.std
    tells = used[:, _GRAVITY] & (doubts[:, _GRAVITY] < np.maximum(_OTHER_UNIT, sizes[:, _GRAVITY]))
    absent = tells & (sizes[:, _GRAVITY] < doubts[:, _GRAVITY] + _METHOD)
    loads = np.sqrt(np.abs(grams.diagonal(axis1=1, axis2=2)))
    holds = not 2 * absent @ loads[:, _GRAVITY] > tells @ loads[:, _GRAVITY]
    column = _GRAVITY if holds else _INERTIA
    scales, doubt = free.mean[:, column], doubts[:, column]
    least = (loaded.mean - SIGMAS * loaded.std)[:, column]  # a payload can only add torque
    is_off = used[:, column] & ((scales + doubt < 1 - _OTHER_UNIT) | (least > 1 + _OTHER_UNIT))
    is_known = is_off | (used[:, column] & (doubt < _OTHER_UNIT))
    if not (votes := is_known * loads[:, column]).any():
        return np.nan, None, holds
    return float(scales[votes.argmax()]), bool(2 * is_off @ votes <= votes.sum()), holds


def physical(data: LoadData, rate: float, fitted: Array) -> Physical | None:
    """Estimate the joints for which `fitted` is true, or return None if the data have none."""
    joints = np.flatnonzero(fitted & data.has_moved(rate) & (data.gram[:, COMMAND, COMMAND] > 0))
    if not len(joints):
        return None
    split = np.eye(len(COLUMNS))
    split[_GRAVITY, _INERTIA] = -1.0  # so that the URDF's column holds gravity alone
    grams = split @ data.gram[joints] @ split.T
    squares = grams.diagonal(axis1=1, axis2=2)
    # A torque that a joint never feels, such as gravity on a vertical axis, is rounding.
    floors = 1e-12 * np.maximum(squares[:, [_INERTIA]], 1e-4 * squares[:, :1])
    used = NEIGHBOURS[data.neighbours(rate)[joints]] & (squares > floors)
    used &= np.isin(COLUMNS, list(_IN_WORDS))
    used[:, [_LEAD, COLUMNS.index("onset")]] = True
    has_urdf = bool(used[:, [_GRAVITY, _INERTIA]].any())

    scale, is_torque, holds = _scale(grams, used)
    priors = {_GRAVITY: (float(holds), URDF_ERROR), _INERTIA: (1.0, URDF_ERROR)}
    found = _Posterior(grams, used, priors)
    values = found.mean[:, _OWN]
    stds = np.hypot(found.std[:, _OWN], _METHOD * values)
    # The joint's own links turn as its rotor does, whatever the other joints' motion shows.
    links = np.abs(grams[:, _INERTIA, _OWN[0]]) / squares[:, _OWN[0]]
    of_links = URDF_ERROR * links if has_urdf else np.abs(values[:, 0]) / SIGMAS
    by_links = has_urdf & (of_links > 0.7 * stds[:, 0])
    stds[:, 0] = np.hypot(stds[:, 0], of_links)
    sizes = np.sqrt(squares[:, _OWN])
    matters = SIGMAS * stds * sizes > 0.02 * np.linalg.norm(values * sizes, axis=1)[:, None]
    confused = []
    for k, i in np.argwhere(matters & (SIGMAS * stds > _BLURRED * np.abs(values))).tolist():
        other = _IN_WORDS["inertia"] if by_links[k] and not i else found.most_alike(k, _OWN[i])
        if other not in (None, NAMES[i]) and (int(joints[k]), other, NAMES[i]) not in confused:
            confused.append((int(joints[k]), NAMES[i], str(other)))

    def by_joint(columns: Array) -> Array:
        whole = np.full((len(fitted), *columns.shape[1:]), np.nan)
        whole[joints] = columns
        return whole.T

    payload, lag = ((float(found.mean[0, i]), SIGMAS * float(found.std[0, i])) for i in _SHARED)
    if (carries := used[:, _PAYLOAD]).any():  # the last link's own error passes for a payload
        rigid = squares[carries]
        mass = np.sqrt((rigid[:, _GRAVITY] + rigid[:, _INERTIA]) / rigid[:, _PAYLOAD]).min()
        payload = payload[0], float(np.hypot(payload[1], SIGMAS * URDF_ERROR * mass))
    beside_velocity = squares[:, COMMAND] - 2 * grams[:, COMMAND, _OWN[1]] + squares[:, _OWN[1]]
    return Physical(
        by_joint(values),
        by_joint(SIGMAS * stds),
        payload if carries.any() and holds else None,
        lag,
        scale,
        is_torque,
        bool((beside_velocity < _AS_VELOCITY**2 * squares[:, COMMAND]).all()),
        holds,
        confused,
    )
