"""The best PID per joint on the learned model, as ros2_controllers' pid_controller computes one.

P and D come from gradient descent on the LQR cost. pid_controller has no load model, so the I term
must carry the load. The cost is lowest with no I at all, so I is the largest that adds little cost.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.design import search, structured
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.design.margins import law_response, margins
from pfdeepo_ros.core.identification.estimator import Estimator
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.export.joints import PidJoint, joints_of, pairings
from pfdeepo_ros.export.source import wired

INTEGRAL_PRICE = 1.03
"""The factor by which I may raise the cost."""

_INTEGRAL_TIMES = 4 * 2 ** np.arange(0, 13, 0.5)  # periods
_ANGLE = 0.05  # radians per period: the frequency at which a starting PD is fitted to a law
_WEAKER = 1.0, 0.3, 0.1
_SAME = 0.02  # of the cost: a descent stops about this near its optimum
_BACK_OFF = 10**0.125  # takes about a tenth off the gains
# Factors on the weight of a joint's error. A soft PD is uncertain at low frequencies, where the
# model is least accurate. Lower gains make that worse, so stiffer ones are tried too.
_STIFFER = 1.0, 4.0, 16.0, 64.0
_MOST_RESERVE = 10.0  # caps the required gain margin, as a law with nearly no gain has a huge one


class NoPidError(Exception):
    """No PID per joint is suitable, for the reason given."""


class Pid(NamedTuple):
    """u = pe + i∫e + dė for each command, with e = setpoint − x of its joint."""

    joints: Sequence[PidJoint]
    """Without a `derivative`, ė is the backward difference of e."""
    p: Array
    i: Array
    d: Array

    def law(self, s: Settings, lagging: bool = True) -> Law:
        """Return it as a law. Since Kilted the sum is `lagging`: it leaves out the newest error."""
        P, I, D = np.zeros((3, s.n_inputs, s.n_states))
        for k, joint in enumerate(self.joints):
            P[k, joint.state], I[k, joint.state] = self.p[k], self.i[k]
            if joint.derivative is None:
                D[k, joint.state] = self.d[k]
            else:
                P[k, joint.derivative] = self.d[k]
        return Law.pid(P - lagging * I / s.rate, I, D, s.rate, s.delay)


def best_pid(controller: Controller) -> Pid:
    """Return the cheapest PID that passes the checks of a learned law, or raise NoPidError."""
    s, model, memory = wired(controller.settings), model_of(controller), controller.memory()
    if not memory.vouched or model.singular or not model.knows_noise:
        raise NoPidError("there is no validated model yet; let the controller learn first")
    laws, reserve = (controller.law, Law.static(controller.gain, s.delay), Law.first(s)), 1.0
    if memory.caution > 1:  # after a rollback, require the gain margin of the law that works
        reserve = min(margins(model, controller.law, s.r).gain, _MOST_RESERVE)
    starts = [
        form
        for joints, law in product(pairings(s, joints_of(s, memory.data)), laws)
        for form in _forms(s, _as_pd(law, joints, s))
    ]
    if not starts:
        raise NoPidError("each command needs a joint, and all need the same state interface")
    with np.errstate(all="ignore"):
        pd = _best_pd(model, s, starts, reserve)
        if _opposes(pd, _as_pd(Law.first(s), pd.joints, s), s):
            raise NoPidError(
                "the best PID on the model has the opposite sign to the initial law; "
                "check the initial law's sign, or call ~/reset and learn again"
            )
        return _with_integral(model, s, pd, reserve)


def model_of(controller: Controller) -> Model:
    """Return the model of the order at which the law in force passed its checks."""
    status, memory = controller.status, controller.memory()
    if not 0 < status.history < memory.order:
        return status.model
    return Estimator(controller.settings, memory.data, memory.deep, status.history).model


def cost(model: Model, s: Settings, law: Law) -> float:
    """Return the cost of coming to rest from states like those of the data."""
    return search.disturbed(model, Loop.close(model, law)).cost(s.q, s.r)


def _forms(s: Settings, pid: Pid) -> Iterator[Pid]:
    """One pid_controller reads the same one or two interfaces of all its joints."""
    if len({joint.interface for joint in pid.joints}) > 1:
        return
    # A difference is noisier than the driver's velocity, but lags less.
    yield pid._replace(joints=[joint._replace(derivative=None) for joint in pid.joints])
    # With two, its feedforward acts on the second, so position commands get one.
    if all(joint.derivative is not None for joint in pid.joints) and not s.feedforward_gain.any():
        yield pid


def _as_pd(law: Law, joints: Sequence[PidJoint], s: Settings) -> Pid:
    z = np.exp([1j * _ANGLE])
    C, speed = -law_response(replace(law, integral=None), z)[0], _ANGLE * s.rate
    seen = np.array([C[k, joint.state] for k, joint in enumerate(joints)])
    for k, joint in enumerate(joints):
        seen[k] += 0 if joint.derivative is None else 1j * speed * C[k, joint.derivative]
    return Pid(joints, seen.real, 0 * seen.real, seen.imag / speed)


def _best_pd(model: Model, s: Settings, starts: list[Pid], reserve: float) -> Pid:
    best, beat = None, math.inf
    fault = "none was found that is stable on the model; the joints may be too strongly coupled"
    walked: dict[object, list[float]] = defaultdict(list)
    for stiffness, start in product(_STIFFER, starts):
        for step, pd in enumerate(_descents(model, s, start, stiffness)):
            fault = (
                "every PID that is stable on the model has too little margin or is too uncertain; "
                "more excitation may help"
            )
            if not (price := cost(model, s, pd.law(s))) < beat:
                break
            if _passes(model, s, pd, reserve):
                best, beat = pd, price
                break
            if not step:  # most starts reach the same optimum, which needs exploring only once
                tops = walked[stiffness, tuple(pd.joints)]
                if any(math.isclose(price, top, rel_tol=_SAME) for top in tops):
                    break
                tops.append(price)
    if best is None:
        raise NoPidError(fault)
    return best


def _descents(model: Model, s: Settings, start: Pid, stiffness: float) -> Iterator[Pid]:
    """Yield the best PD for a growing R, if the start or a scaled-down start is stable."""
    m, joints = s.n_inputs, start.joints
    ones, zeros = np.ones(m), np.zeros(m)
    loop = search.disturbed(model, Loop.close(model, Pid(joints, ones, zeros, ones).law(s)))
    terms = Pid(joints, ones, zeros, zeros), Pid(joints, zeros, zeros, ones)
    C = np.vstack([term.law(s).padded(loop.stages) for term in terms])
    free, read = np.tile(np.eye(m), 2), np.hstack((np.diag(start.p), np.diag(start.d)))
    starts, multiplier, Q = [factor * read for factor in _WEAKER], 1.0, s.q.copy()
    states = [joint.state for joint in joints]
    Q[states, states] *= stiffness
    while multiplier <= th.MOST_MULTIPLIER:
        for first in starts:
            if (theta := structured.descend(loop, C, first, Q, multiplier * s.r, free)) is not None:
                break
        else:
            return
        yield Pid(joints, theta.diagonal(), zeros, theta.diagonal(m))
        starts, multiplier = [theta], multiplier * _BACK_OFF


def _opposes(one: Pid, other: Pid, s: Settings) -> bool:
    """Closed-loop data without excitation can give a model with the wrong sign."""
    return bool(np.any(one.p * other.p + (_ANGLE * s.rate) ** 2 * one.d * other.d < 0))


def _passes(model: Model, s: Settings, pid: Pid, reserve: float) -> bool:
    laws = [pid.law(s, lagging) for lagging in ((True, False) if pid.i.any() else (True,))]
    if any(search.objection(model, law, s) for law in laws):
        return False
    return reserve == 1 or margins(model, laws[0], s.r).gain >= reserve


def _with_integral(model: Model, s: Settings, pd: Pid, reserve: float) -> Pid:
    most = INTEGRAL_PRICE * cost(model, s, pd.law(s))
    # A position servo has a stiffness of its own, and may need no p at all.
    own = np.array([s.feedforward_gain[k, joint.state] for k, joint in enumerate(pd.joints)])
    for periods in _INTEGRAL_TIMES:
        pid = pd._replace(i=(pd.p + own) * s.rate / periods)
        if cost(model, s, pid.law(s)) <= most and _passes(model, s, pid, reserve):
            return pid
    return pd
