"""Noticing from the commands that the robot is held back, and that it is free again.

The departure is the command minus what the load model expects. The model's own error changes it
slowly, with the pose, and a contact changes it within a short way. So it is compared with its
value a little way back. This is no certified safety function.
"""

from operator import sub
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.governor.governor import Governor
from pfdeepo_ros.core.governor.limits import contact_floors, tolerances
from pfdeepo_ros.core.governor.track import clip
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.core.runtime.drift import Drift
from pfdeepo_ros.core.runtime.load import TERMS, LoadModel
from pfdeepo_ros.core.settings import AUTO, Settings, says
from pfdeepo_ros.core.signals import Signals


class Window(NamedTuple):
    """The departures of one command that are normal."""

    limit: float
    """How far it may be from the usual one."""
    per_speed: float
    """What the reference's speed adds to that, for a servo whose lag is not known."""
    drift: float
    """The largest that the usual one can be."""
    lighter: float
    heavier: float
    """The multiples of the torque of 1 kg that a payload may add."""
    push: float
    """What a blocked joint keeps up, so that it starts to move once it is free."""
    clear: float
    """A motion of this size is no sensor noise."""

    @property
    def trails(self) -> bool:
        """Whether the departure in motion is mostly a servo's lag, and says nothing of the load."""
        return self.per_speed >= th.SERVO_LAG


def windows(s: Settings, body: RigidBody | None, law: Law, load: LoadModel | None) -> list[Window]:
    """Return each command's window, or none if nothing tells what the commands should be."""
    signals, auto = Signals.of(s), says(s.contact_limit, AUTO)
    if not signals.governed or s.contact_limit is None or (auto and not (law.learned or load)):
        return []
    modelled, blind = contact_floors(s)
    zero, anything = np.zeros(s.n_inputs), np.full(s.n_inputs, np.inf)
    doubt, friction, drift, lighter, heavier = zero + 1, zero, anything, zero, zero
    timing = zero
    if load is not None:
        doubt = _doubt(load)
        friction = load.dry_friction
        if load.needs_urdf and body is not None:
            drift = np.where(doubt < 1, blind / (1 - np.minimum(doubt, 0.99)), np.inf)
            typical = zero + load.per_torque
            if signals.servo.all() and (full := _full_effort(load, body)) > modelled.min() / 2:
                typical, usual = full / body.limits[2, 1], modelled
                modelled = np.clip(th.CONTACT_SHARE * full, th.STIFFEST * usual, usual)
                timing = th.SERVO_JITTER / s.rate * (1 - modelled / usual) * auto
            lighter, heavier = _payload(load, typical, s.payload * auto)
    floor = modelled + doubt * (blind - modelled)
    # A joint that wanders in its play departs from a position command by as much.
    noise = (law.deadband + np.zeros(s.n_states))[signals.positions]
    limit = floor + friction + noise * signals.servo if auto else s.contact_limit
    push = np.minimum(th.BREAKAWAY * friction + th.PUSH * floor, th.MOST_PUSH * limit)
    lags = doubt**2 * (signals.servo & auto)
    clear = np.maximum(th.FREE * tolerances(s), noise)
    columns = limit, th.SERVO_LAG * lags + timing, drift, lighter, heavier, push, clear
    return [Window(*row) for row in np.column_stack(columns).tolist()]


def _doubt(load: LoadModel) -> Array:
    """Return 1 for a joint whose fit says nothing yet of the next move, and near 0 after many."""
    moves = load.weights[1:].any(axis=0) * (th.LOAD_MEMORY if load.moves is None else load.moves)
    return (th.EXPERIENCE / np.maximum(moves, th.EXPERIENCE)) ** 2


def _full_effort(load: LoadModel, body: RigidBody) -> float:
    """Return the error at which a servo gives all that it has, as its sag shows, or about 0."""
    efforts = body.limits[2, 1]
    known = np.isfinite(efforts).all() and efforts.all()
    return float(np.median(load.per_torque_of_each * efforts)) if known else 0.0


def _payload(load: LoadModel, typical: Array, mass: float) -> tuple[Array, Array]:
    """The URDF's weight gives the command per torque, and the payload's what was carried then."""
    carried = load.weights[TERMS.index("payload")]
    heavier = mass * np.clip(load.per_torque_of_each, typical / 2, 2 * typical)
    return -np.clip(carried, 0, heavier), heavier


class Contact:
    """Each period: `feel` the command that was sent, and `look` at the state that follows."""

    def __init__(self, governor: Governor, s: Settings, body: RigidBody | None) -> None:
        self._body = body
        self._governor, self._positions = governor, Signals.of(s).positions
        self._strides = (th.CONTACT_TOLERANCES * tolerances(s)).tolist()
        self._windows: list[Window] = []
        self.signs = [0] * s.n_inputs
        """For each joint that is held back, the direction in which it was pushing."""
        self._lowest = [0.0] * s.n_inputs
        """How far back it has been since it settled, along that direction."""
        self.drift = Drift(s.n_inputs)
        """It is kept here, so that it unlearns what the bias does when a contact begins."""
        self.reset(np.zeros(s.n_inputs))

    @property
    def active(self) -> bool:
        """Whether it knows what to expect."""
        return bool(self._windows)

    @property
    def push(self) -> Array:
        """What is added to the commands of the blocked joints."""
        return np.array([sign * w.push for sign, w in zip(self.signs, self._windows, strict=True)])

    def expect(self, s: Settings, law: Law, load: LoadModel | None) -> None:
        """Take new settings, a new law or a new load model."""
        self._windows, self._dt = windows(s, self._body, law, load), 1 / s.rate
        self._settling, self._retry = th.SETTLING.at(s.rate), th.RETRY.at(s.rate)
        if not self._windows:
            self.release()

    def reset(self, departure: Array) -> None:
        """Take this departure as the usual one."""
        self.usual: list[float] = departure.tolist()
        """The departure of a little way back, from before any contact."""
        self._recent, self._mean, self._felt = (self.usual.copy() for _ in range(3))
        self._place: list[float] | None = None
        self._clock, self._retries = 0.0, 0
        self.drift.forget()
        self._load: list[float] | None = None
        self._jolts = [0.0] * len(departure)
        """The feedforward of a moment ago, and the peak of its recent changes."""
        self._usual_jolts, self._recent_jolts = self._jolts.copy(), self._jolts.copy()
        """Those peaks when the two departures were noted, which are no more certain."""

    def shift(self, lost: Array) -> None:
        """Count from a load model that expects this much less."""
        shifted = lost + np.array((self.usual, self._recent, self._mean, self._felt))
        self.usual, self._recent, self._mean, self._felt = shifted.tolist()

    def release(self) -> None:
        """Let the robot try again."""
        self.signs = [0] * len(self.signs)
        self._governor.release()

    def feel(self, departure: Array, load: Array) -> None:
        """Take the departure of a command, and the load model's share in that command."""
        dt, loads = self._dt, load.tolist()
        share = dt / (dt + th.CONTACT_FILTER)
        pairs = zip(self._felt, departure.tolist(), strict=True)
        self._felt = [felt + share * (new - felt) for felt, new in pairs]
        # No drive follows a sudden change at once, and the feedback then makes up for that.
        self._load = self._load or loads
        share, kept = dt / (dt + th.JOLT), th.JOLT_MEMORY / (dt + th.JOLT_MEMORY)
        for j, change in enumerate(map(sub, loads, self._load)):
            self._mean[j] += (1 - kept) * (self._felt[j] - self._mean[j])  # without any ringing
            self._load[j] += share * change
            self._jolts[j] = max(abs(change), kept * self._jolts[j])

    def look(self, x: Array, payload: list[float], shaking: list[float], periods: float) -> bool:
        """Block or release the governor, and tell whether that has changed which joints push.

        `payload` has the torques of 1 kg, and `shaking` the size of the excitation.
        """
        governor, measured = self._governor, x[self._positions].tolist()
        before, excesses, blocked = self.signs.copy(), self._excesses(payload, shaking), []
        for j, (excess, joint) in enumerate(zip(excesses, governor.joints, strict=True)):
            # Only a push towards the setpoint is ours to stop.
            if excess * (joint.track.sample - measured[j]) > 0 and not before[j]:
                blocked.append(j)
                self.signs[j], self._clock = 1 if excess > 0 else -1, 0.0
                self._lowest[j] = self.signs[j] * measured[j]
        if blocked:
            self._recent, self._recent_jolts = self.usual.copy(), self._usual_jolts
            self.drift.retract()
            governor.block(x, blocked)
        elif governor.held is not None:
            self._wait(measured, governor.held, excesses, periods)
        else:
            self._remember(measured, periods)
        return self.signs != before

    def _excesses(self, payload: list[float], shaking: list[float]) -> list[float]:
        found = []
        for window, joint, usual, felt, jolt, torque, noise in zip(
            self._windows,
            self._governor.joints,
            self.usual,
            self._felt,
            map(max, self._jolts, self._usual_jolts),
            payload,
            shaking,
            strict=True,
        ):
            low, high = window.lighter * torque, window.heavier * torque
            if torque < 0:
                low, high = high, low
            centre = clip(usual - clip(usual, low, high), -window.drift, window.drift)
            limit = window.limit + window.per_speed * abs(joint.v) + jolt + th.CERTAIN * noise
            found.append(felt - clip(felt, centre + low - limit, centre + high + limit))
        return found

    def _remember(self, measured: list[float], periods: float) -> None:
        """Note the departure once the robot has moved on, or has rested at its setpoint."""
        self._place = self._place or measured
        moved, rests = False, not self._governor.moving
        for j, (window, joint) in enumerate(zip(self._windows, self._governor.joints, strict=True)):
            moved |= abs(measured[j] - self._place[j]) > self._strides[j] and not window.trails
            rests &= abs(measured[j] - joint.q) <= window.clear
        self._clock = self._clock + periods if rests else 0.0
        if moved or self._clock >= self._settling:
            self.usual, self._recent = self._recent, self._mean.copy()
            self._usual_jolts, self._recent_jolts = self._recent_jolts, self._jolts.copy()
            self.drift.mark()
            self._place, self._clock, self._retries = measured, 0.0, 0

    def _wait(
        self, measured: list[float], spent: list[bool], excesses: list[float], periods: float
    ) -> None:
        """Free each joint that moves on, or whose setpoint has come back."""
        self._clock += periods
        settled, sags = self._clock >= self._settling, False
        for j, (window, joint) in enumerate(zip(self._windows, self._governor.joints, strict=True)):
            if not (sign := self.signs[j]):
                continue
            # Coming back up to the reference, as under a heavy load, is no sign of freedom.
            progress, base = sign * measured[j], max(sign * measured[j], sign * joint.q)
            self._lowest[j] = min(self._lowest[j], base) if settled else base
            moves_on = progress - self._lowest[j] > window.clear and not excesses[j]
            if moves_on or sign * joint.track.sample < progress:
                self.signs[j] = 0
            sags |= spent[j]
        # The light push may be too light, above all for a force that outlasts all yielding.
        wait = 2 * self._settling if sags and not self._retries else self._retry * 2**self._retries
        retries = self._clock >= wait and not any(excesses)
        self._retries = min(self._retries + retries, th.MOST_RETRIES)
        if retries or not any(self.signs):
            self._clock = 0.0
            self.release()
