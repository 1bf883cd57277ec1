"""The setpoint as a stream: where it is read, and what happens when the stream stops."""

import math
from typing import Any

import numpy as np

from pfdeepo_ros.core.linalg import HUGE, Array
from pfdeepo_ros.core.signals import Signals
from pfdeepo_ros.link.assembler import wrap
from pfdeepo_ros.link.fields import Field, FieldError
from pfdeepo_ros.link.wiring import NodeSettings

SETPOINT = "~/setpoint"

_STRIDE = 5  # periods over which a motion stands out of the sensor's noise
_FOLLOWING = 1.0  # seconds after a change of the reference in which the robot moves for certain
_UNEXPLAINED = 0.5  # of a position's squared motion: its velocity may be filtered, and late


class ReferenceReader:
    """Reads setpoints from `~/setpoint` and `reference_fields`. Each topic moves its own states."""

    def __init__(self, s: NodeSettings) -> None:
        self.kinds = Kinds(s)
        self._names = [field.text for field in s.state_paths]
        self._angles = np.flatnonzero([field.wrapped for field in s.state_paths])
        self._fields: dict[str, dict[int, Field]] = {}
        for slot, field in s.reference_paths.items():
            self._fields.setdefault(field.topic, {})[slot] = field
        self._heard: dict[str, float] = {}
        self._governed = Signals.of(s).of_joints(s.n_states).tolist()

    def read(self, topic: str, message: Any, setpoint: Array, s: NodeSettings) -> Array:
        """Return `setpoint` with the message's values in it, or raise FieldError."""
        if fields := self._fields.get(topic):
            given = {slot: field.read(message) for slot, field in fields.items()}
        else:
            values = message.data.tolist()
            given = dict(enumerate(values))
            if len(given) != s.n_states:
                raise FieldError(
                    f"setpoint must be one number or a list of {s.n_states}, not {values}"
                )
        r = setpoint.tolist()
        low, high = s.x_min.tolist(), s.x_max.tolist()
        for slot, value in given.items():
            legal = self._governed[slot] or low[slot] <= value <= high[slot]
            if not (legal and abs(value) <= HUGE):
                name = fields[slot].text if fields else f"the setpoint of {self._names[slot]}"
                raise FieldError(f"{name} is {_flaw(value, low[slot], high[slot])}")
            r[slot] = value
        new = np.array(r)
        if len(self._angles):
            # The law remembers absolute angles, so ±π must be no jump, where the fence allows.
            near = wrap(new, setpoint, self._angles)
            new = np.where((s.x_min <= near) & (near <= s.x_max), near, new)
        return new

    def note(self, topic: str, now: float) -> None:
        """Record that a topic's reference was taken."""
        self._heard[topic] = now

    def restart(self, now: float) -> None:
        """Limit the times of arrival to `now`, in case the clock has jumped back."""
        self._heard = {topic: min(heard, now) for topic, heard in self._heard.items()}

    def forget(self) -> None:
        """Cancel the timeouts, because the setpoint no longer comes from a topic."""
        self._heard.clear()

    def expired(self, now: float, timeout: float) -> list[int]:
        """Return, once, the states whose topics have fallen silent."""
        silent = [topic for topic, heard in self._heard.items() if now - heard > timeout]
        if not silent:
            return []
        for topic in silent:
            del self._heard[topic]
        return sorted(self._slots(silent) - self._slots(list(self._heard)))

    def _slots(self, topics: list[str]) -> set[int]:
        every = range(len(self._names))
        return {slot for topic in topics for slot in self._fields.get(topic, every)}


class Kinds:
    """Sorts the states into positions, rates and others. Only a position's reference may stay.

    The map of `core.signals` decides, where it knows. In a plain array, a state is a position if
    the initial law has a D on it, or if another state was observed to be its derivative. A joint
    that has never moved cannot be recognised that way, but it is still at its original setpoint.
    """

    def __init__(self, s: NodeSettings) -> None:
        n, kinds = s.n_states, [label.kind for label in s.labels]
        self._positions, self._rates, self._open = (
            np.array([kind == word for kind in kinds]) for word in ("position", "rate", None)
        )
        self._open &= not s.position_states
        if (signals := Signals.of(s)).governed:
            self._positions[signals.positions] = True
            self._rates[signals.velocities[signals.velocities >= 0]] = True
            self._open &= ~self._rates
        if s.initial_d is not None:
            self._positions |= self._open & s.initial_d.any(axis=0)
        self._unsure = bool((self._open & ~self._positions).any())
        self._recent: list[tuple[float, Array]] = []
        self._motion, self._misfit = np.zeros(n), np.zeros((n, n))
        self._until = -math.inf

    def expect_motion(self, now: float) -> None:
        """Note that the reference has changed."""
        self._until = now + _FOLLOWING

    def see(self, x: Array, measured: float, now: float) -> None:
        """Compare each state's change with the integral of each other one."""
        if not (self._unsure and now < self._until):
            self._recent.clear()
            return
        self._recent.append((measured, x))
        if len(self._recent) > _STRIDE:
            self._weigh()

    def still(self, x: Array) -> Array:
        """Return a state with its rates at 0."""
        return np.where(self._rates, 0.0, x)

    def at_rest(self, setpoint: Array, home: Array) -> Array:
        """Return the setpoint with positions as they are, rates at 0, and all else at `home`."""
        self._weigh()
        others = self._misfit + np.diag(np.full(len(setpoint), np.inf))
        seen = self._open & (others.min(axis=1) < _UNEXPLAINED * self._motion)
        return np.where(self._positions | seen, setpoint, np.where(self._rates, 0.0, home))

    def _weigh(self) -> None:
        if len(self._recent) > 1:
            times, X = map(np.array, zip(*self._recent, strict=True))
            change, integral = X[-1] - X[0], np.diff(times).dot(X[1:] + X[:-1]) / 2
            self._motion += change**2
            self._misfit += (change[:, None] - integral) ** 2
            del self._recent[:-1]


def _flaw(value: float, low: float, high: float) -> str:
    if abs(value) <= HUGE:
        return f"{value:g}, beyond x_min and x_max, [{low:g}, {high:g}]"
    return f"{'NaN' if math.isnan(value) else f'{value:g}'}, not a finite, usable number"
