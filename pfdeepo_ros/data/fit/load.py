"""A load model from a recording of ordinary work, and the verdict on it."""

from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy.optimize import linear_sum_assignment

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.identification.load import COMMAND, LoadData, LoadEstimator
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.rigid_body import description
from pfdeepo_ros.core.runtime.load import TERMS, LoadModel
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.signals import Signals
from pfdeepo_ros.data.fit.angles import foreign_effort, foreign_goal, foreign_positions
from pfdeepo_ros.data.fit.causes import wrapping
from pfdeepo_ros.data.fit.verdict import Fit
from pfdeepo_ros.data.logs.transitions import Log
from pfdeepo_ros.data.robot import parse_urdf

_SEEN = 0.75
"""The share of each joint's motion to which the model is fitted for its test on the rest."""
_USEFUL = 0.5
"""The share of a command that a joint's model must predict in that test."""
_FOLLOWS = 0.5
"""A position command strays from the position by less than this share of the joint's motion."""
_FAR_BETTER = 3.0
"""Another order of the inputs is named if it cuts their squared errors so many times."""
_OUTLIER, _ROUNDS = 7.0, 4
"""A sample that misses by so many times the median is left out, in so many refits."""
_POSITION, _VELOCITY, _URDF = map(TERMS.index, ("spring", "damping", "urdf"))


class _Collector(LoadEstimator):
    """Keeps all samples. The node's estimator forgets, and would use only a log's last minute."""

    def __init__(self, s: Settings, positions: Array, lacks_velocities: bool) -> None:
        super().__init__(s, positions)
        self._lacks_velocities = lacks_velocities
        self.blocks: list[Array] = []

    def take(self, rows: Array) -> None:
        if self._lacks_velocities:
            X, measured = rows[:, self._settings.n_inputs :], self._velocities >= 0
            rates = np.gradient(X[:, self._positions], axis=0) * self._settings.rate
            X[:, self._velocities[measured]] = rates[:, measured]
        if np.isfinite(z := self.regressors(rows)).all():
            self.blocks.append(z)


class LoadFit:
    """Reads a log, whose states are those of the settings, or their positions alone."""

    def __init__(self, log: Log, s: Settings, positions: Array) -> None:
        self._log, self._positions = log, positions
        self._short = len(log.states) < s.n_states
        self._columns = np.arange(s.n_inputs) if self._short else positions
        count, ends, z = self._read(s)
        speeds = np.quantile(np.abs(z[:, _VELOCITY]), 0.95, axis=0) if len(z) else 0 * ends[0]
        # No setpoint tells when the robot was meant to rest, so a joint's usual speed must.
        z *= (np.abs(z[:, _VELOCITY]) > th.CREEP * speeds)[:, None]
        if not s.feedforward_gain.any() and _commands_are_positions(z):
            log.notes.append("the commands follow the positions, so feedforward_gain was set to 1")
            s = replace(s, feedforward_gain=np.eye(s.n_states)[positions])
            z[:, COMMAND] -= z[:, _POSITION]
        self.settings = s
        """Those given, with the `feedforward_gain` of position commands if that was left out."""
        self.data = _tested(z, s)
        explained = np.where(self.data.unseen[1], self.data.explained, np.nan)
        self.model: LoadModel | None = self.data.model(positions, s, _USEFUL)
        self.result = Fit(count, 0, load_explained=explained)
        misread = wrapping(log) or self._foreign(ends, speeds)
        misread = misread or self._misordered(z) or self._foreign_commands(z)
        self.result.lacking = misread or self._judge(explained)
        self.result.vouched = not self.result.lacking

    def _read(self, s: Settings) -> tuple[int, Array, Array]:
        """Return the number of transitions, each joint's extreme positions, and the samples."""
        collector, count = _Collector(s, self._positions, self._short), 0
        places = np.eye(s.n_states)[self._positions]
        ends = np.outer([np.inf, -np.inf], np.ones(s.n_inputs))
        for _, X, U, X1 in self._log:
            if len(X):
                count += len(X)
                low, high = np.quantile(X[:, self._columns], [0.01, 0.99], axis=0)  # no glitches
                ends = np.array((np.minimum(ends[0], low), np.maximum(ends[1], high)))
            states = (X @ places, X1 @ places) if self._short else (X, X1)
            for z in np.hstack((np.ones((len(X), 1)), U, *states)):
                collector.add(z, 1.0)
        collector.flush()
        self._log.require_transitions(count)
        none = np.zeros((0, len(collector.data.gram[0]), s.n_inputs))
        return count, ends, np.concatenate([none, *collector.blocks])

    def _foreign(self, ends: Array, speeds: Array) -> str:
        s = self.settings
        known = parse_urdf(description(s.urdf), "urdf") if s.urdf else {}
        if not (Signals.of(s).governed and known.keys() >= set(s.joints)):
            return ""
        log, velocities = self._log, Signals.of(s).velocities
        signals = [[log.states[i]] for i in self._columns]
        for j, names in enumerate(signals):
            names += [log.states[velocities[j]]] if velocities[j] >= 0 and not self._short else []
            names += [log.inputs[j]] if s.feedforward_gain[j].any() else []
        is_all = sum(map(len, signals)) == len(log.states + log.inputs)
        return foreign_positions([known[name] for name in s.joints], signals, is_all, ends, speeds)

    def _foreign_commands(self, z: Array) -> str:
        """A model in the wrong unit predicts its log well, and would throw the robot about."""
        s, log, faults = self.settings, self._log, []
        limits = np.maximum(s.u_max - s.feedforward, s.feedforward - s.u_min)
        for j, name in enumerate(log.inputs):
            moving, gain = z[z[:, 0, j] > 0, :, j], s.feedforward_gain[j, self._positions[j]]
            if gain == 1 and Signals.of(s).governed:
                position = log.states[self._columns[j]]
                faults.append(foreign_goal(name, position, *moving.T[[_POSITION, COMMAND]]))
            elif not gain:
                faults.append(foreign_effort(name, moving[:, COMMAND], limits[j]))
        return next(filter(None, faults), "")

    def _misordered(self, z: Array) -> str:
        """Check the inputs' order, since a neighbour's terms can predict a neighbour's command."""
        if (order := _best_order(z)) is None:
            return ""
        inputs = ",".join(self._log.inputs[i] for i in order)
        return (
            "inputs in the order of the joints: the commands fit other joints' motion far better. "
            f"Give --inputs '{inputs}', or correct the order of --states"
        )

    def _judge(self, explained: Array) -> str:
        """Return the failed check, or else warn of the joints that get only a constant load."""
        names, moved = np.array(self.settings.joints), self.data.has_moved(self.settings.rate)
        failed = moved & ~(explained > _USEFUL)
        faults = []
        if failed.any():
            faults.append(
                f"a model that predicts the command of {', '.join(names[failed])}: it explains "
                f"under {_USEFUL:.0%} of unseen data. Check that --states begins with the "
                "positions, and that they and --inputs follow --joints. Contact, a changing "
                "payload or too few moves can also cause this"
                + ", as can gravity without --urdf"
                * (not self.settings.urdf)
            )
        if not moved.all():
            faults.append(
                f"enough motion of {', '.join(names[~moved])}: record for longer, with motion in "
                "both directions"
            )
        if 2 * failed.sum() >= moved.sum():
            return ". Also missing is ".join(faults)
        self.result.warnings += [
            f"only a constant load was fitted, for lack of {f}" for f in faults
        ]
        return ""


def _commands_are_positions(z: Array) -> bool:
    """Tell whether the commands stay near the positions, and nearer than to the URDF's torques."""
    count, U, Q = z[:, 0].sum(axis=0), z[:, COMMAND], z[:, _POSITION]
    motion = ((Q - z[:, 0] * Q.sum(axis=0) / np.maximum(count, 1)) ** 2).sum()
    strays, torque_misfit = ((U - Q) ** 2).sum(), ((U - z[:, _URDF]) ** 2).sum()
    return bool(strays < _FOLLOWS**2 * min(motion, torque_misfit))


def _best_order(z: Array) -> Array | None:
    """Return the index of each joint's command, if another order fits far better."""
    m = z.shape[2]
    gains = np.zeros((m, m))  # the log of a command's squared error, against that on its own joint
    for j, i in permutations(range(m), 2):
        both = z[(z[:, 0, i] > 0) & (z[:, 0, j] > 0)]
        if len(both) > 10 * len(TERMS):
            u, fits = both[:, COMMAND, i], (both[:, : len(TERMS), k] for k in (j, i))
            errors = [np.sum((u - A @ np.linalg.lstsq(A, u, rcond=None)[0]) ** 2) for A in fits]
            gains[j, i] = np.log((errors[0] + 1e-100) / (errors[1] + 1e-100))
    joints, order = linear_sum_assignment(gains)
    found = gains[joints, order][joints != order]
    return order if len(found) and found.max() < 0 and found.mean() < -np.log(_FAR_BETTER) else None


def _robust(z: Array, rate: float) -> LoadData:
    """Return the data without the samples that fit far worse than most, as in a contact."""
    empty, counts = LoadData.empty(z.shape[2]), z[:, 0] > 0
    data = empty.plus(z, rate)
    for _ in range(_ROUNDS):
        misses = np.abs(z[:, COMMAND] - (z * data.weights()[-1]).sum(axis=1))
        usual = [np.median(e[c]) if c.any() else 0 for e, c in zip(misses.T, counts.T, strict=True)]
        data = empty.plus(z * (misses <= _OUTLIER * np.array(usual))[:, None], rate)
    return data


def _tested(z: Array, s: Settings) -> LoadData:
    """Return the data of all samples, with the errors on the last ones of a fit to the others."""
    seen = (np.cumsum(z[:, 0], axis=0) <= _SEEN * z[:, 0].sum(axis=0))[:, None]
    errors = _robust(z * seen, s.rate).errors(z * ~seen)
    data = replace(_robust(z, s.rate), rivals=errors)
    chosen = errors[data.neighbours(s.rate), np.arange(s.n_inputs)]
    return replace(data, unseen=np.array((chosen, errors[-1])))
