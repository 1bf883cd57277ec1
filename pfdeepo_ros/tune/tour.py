"""The trajectories ("tours") of a tuning: which states move, how far and how fast."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.signals import Signals
from pfdeepo_ros.link.wiring import NodeSettings

PEAK_SPEED = 1.875  # of a minimum-jerk move, over its mean speed
_TOP_SPEED, SPEED_SHARE = 1.0, 0.5  # in rad/s or m/s, and as a share of the velocity limit
SHORTEST_MOVE = 2.0  # s
_CLEARANCE = 0.05  # of the range between the position limits, left for the tracking error
_AT_THE_POSE = 0.25  # of excitation_reach: the span if the user gives none
_HEADROOM = 0.25  # of the span, at most: what the moves leave for correcting a position command
TEST_PAUSE = 1.0
_TRAINING_MOVES, TRAINING_PAUSE = 10, 0.25
_REACH = 0.1  # rad or m, where excitation_reach does not tell the scale of an error
_SOFTEST = 3.5  # reaches. A soft PID on efforts has lagged by 3.2 while its joint stuck.


class Motion(Protocol):
    """Setpoints over time."""

    @property
    def duration(self) -> float:
        """In seconds."""

    def at(self, t: float) -> tuple[Array, Array]:
        """Return the positions and the velocities."""

    def parked(self, times: Array) -> Array:
        """Tell at which times the robot should have come to rest."""


class Tour(NamedTuple):
    """Minimum-jerk moves from pose to pose, each followed by a pause."""

    poses: Array
    move: float
    pause: float

    @property
    def duration(self) -> float:
        """In seconds."""
        return (len(self.poses) - 1) * (self.move + self.pause)

    def at(self, t: float) -> tuple[Array, Array]:
        """Return the positions and the velocities."""
        k = min(int(t // (self.move + self.pause)), len(self.poses) - 2)
        z = min((t - k * (self.move + self.pause)) / self.move, 1.0)
        way = self.poses[k + 1] - self.poses[k]
        share, speed = z**3 * (10 - 15 * z + 6 * z**2), 30 * (z * (1 - z)) ** 2 / self.move
        return self.poses[k] + share * way, speed * way

    def parked(self, times: Array) -> Array:
        """Tell which times lie in the last quarter of a pause."""
        return times % (self.move + self.pause) >= self.move + 0.75 * self.pause


@dataclass(frozen=True, eq=False)
class Workspace:
    """Where the tours may go. Each array has an entry for each joint."""

    settings: NodeSettings
    names: list[str]
    positions: Array
    """The index of its position in the state."""
    velocities: Array
    """That of its velocity, or −1."""
    span: Array
    speed_limit: Array
    roams: bool
    """Whether the moves are wide enough for a load model."""
    given_error: Array | None = None
    """The user's `max_error`."""

    unit: ClassVar[str] = "rad or m"
    rolls: ClassVar[bool] = False
    """Whether the states are speeds, which do not tell the way back."""

    @staticmethod
    def of(s: NodeSettings, span: Sequence[float], max_error: Sequence[float] = ()) -> "Workspace":
        """Each of the two has no number, one for all joints, or one for each."""
        positions, velocities, *_ = Signals.of(s)
        names = list(s.joints) or [state_name(s, i) for i in positions]
        spans, errors = per_joint(names, span, max_error)
        fence = np.where(velocities < 0, np.inf, np.minimum(s.x_max, -s.x_min)[velocities])
        speed = np.minimum(_TOP_SPEED, SPEED_SHARE * fence)
        if np.any(speed <= 0):
            raise ValueError("x_min and x_max must allow each joint's velocity both signs")
        if not any(span):
            spans = np.nan_to_num(_AT_THE_POSE * s.reach[positions], posinf=0.0)
        spans = np.minimum(spans, (s.x_max - s.x_min)[positions])
        return Workspace(s, names, positions, velocities, spans, speed, any(span), errors)

    @cached_property
    def servo(self) -> bool:
        """Whether the commands are references, so that the robot's own loop does the holding."""
        s = self.settings
        return np.array_equal(s.feedforward_gain, np.eye(s.n_states)[self.positions])

    @property
    def guarded(self) -> bool:
        """Whether the robot can be expected to follow closely. A cart-pole, for one, cannot."""
        return bool(self.settings.joints) or self.given_error is not None

    @property
    def must_move(self) -> bool:
        """Whether the moves are too large for friction to swallow them."""
        return self.roams and self.given_error is None

    @cached_property
    def reach(self) -> Array:
        """The scale of a large error."""
        return np.nan_to_num(self.settings.reach[self.positions], posinf=_REACH)

    @cached_property
    def acceptable(self) -> Array:
        """The size of a large command or, for a servo, of a large correction."""
        s = self.settings
        sizes = s.r.diagonal() ** -0.5 if self.servo else (s.u_max - s.u_min) / 2
        return sizes[: len(self.names)]

    @cached_property
    def max_error(self) -> Array:
        """How far a setpoint may run ahead of a joint that stands."""
        if self.given_error is not None:
            return self.given_error
        if self.servo:
            return np.clip(self.acceptable / 2, self.reach, _SOFTEST * self.reach)
        return _SOFTEST * self.reach

    @property
    def shaking(self) -> Array:
        """How far the excitation may move each joint."""
        return np.minimum(self.settings.reach[self.positions], self._bound)

    def limits(self, command: Array) -> dict[str, Any]:
        """Return the settings that keep the node within the span, given the present command."""
        s, reach = self.settings, self.settings.reach.copy()
        reach[self.positions] = self.shaking
        limits = {"excitation_reach": reach} if np.any(reach < s.reach) else {}
        if self._confined:
            limits["u_min"] = np.maximum(s.u_min, command - self._bound)
            limits["u_max"] = np.minimum(s.u_max, command + self._bound)
        return {name: values.tolist() for name, values in limits.items()}

    @property
    def amplitude(self) -> Array:
        """How far the setpoints go to either side."""
        return self.span - self._confined * np.minimum(self.reach, _HEADROOM * self.span)

    @property
    def move(self) -> float:
        """The seconds for a move from end to end."""
        return max(SHORTEST_MOVE, self._seconds(2 * self.amplitude))

    @property
    def speeds(self) -> Array:
        """The highest speeds on a tour."""
        return PEAK_SPEED * 2 * self.amplitude / self.move

    @property
    def origin(self) -> Array:
        """A pose for which to plan the tours' durations."""
        return 0 * self.span

    def require_start(self, home: Array) -> None:
        """Raise ValueError if the tours cannot start from here."""

    def test(self, home: Array) -> Motion:
        """Return the tour that is scored. It takes each joint to both ends of its way."""
        rng = np.random.default_rng(0)
        shares = [rng.permutation([-1, 1, rng.choice([-0.5, 0.5])]) for _ in home]
        return self._around(home, np.transpose(shares), TEST_PAUSE)

    def training(self, home: Array, rng: np.random.Generator) -> Motion:
        """Return the tour for the load model. Each joint moves both ways, at many speeds."""
        shares = np.linspace(-1, 1, _TRAINING_MOVES - 1)
        shuffled = [rng.permutation(shares) for _ in home]
        return self._around(home, np.transpose(shuffled), TRAINING_PAUSE)

    def straight(self, start: Array, end: Array) -> Tour:
        """Return one move, at half of the tours' top speed."""
        seconds = max(SHORTEST_MOVE / 2, 2 * self._seconds(np.abs(end - start)))
        return Tour(np.array([start, end]), seconds, TEST_PAUSE)

    def setpoint(self, rest: Array, q: Array, v: Array) -> Array:
        """Return the state `rest` with these positions and velocities in it, within the limits."""
        r, measured = rest.copy(), self.velocities >= 0
        r[self.positions], r[self.velocities[measured]] = q, v[measured]
        return np.clip(r, self.settings.x_min, self.settings.x_max)

    @property
    def _bound(self) -> Array:
        """The user's span. A joint that is to make no moves may still be shaken and held."""
        limited = self.roams and bool(self.settings.joints)
        return np.where((self.span > 0) & limited, self.span, np.inf)

    @property
    def _confined(self) -> bool:
        return self.servo and bool(np.isfinite(self._bound).any())

    def _seconds(self, way: Array) -> float:
        return float(np.max(PEAK_SPEED * way / self.speed_limit))

    def _around(self, home: Array, shares: Array, pause: float) -> Tour:
        low, high = self.settings.x_min[self.positions], self.settings.x_max[self.positions]
        clearance = np.nan_to_num(_CLEARANCE * (high - low), posinf=0.0)
        room = np.clip([home - low - clearance, high - clearance - home], 0, self.amplitude)
        away = home + shares * np.where(shares < 0, *room)
        return Tour(np.vstack((home, away, home)), self.move, pause)


def per_joint(
    names: list[str], span: Sequence[float], max_error: Sequence[float]
) -> tuple[Array, Array | None]:
    """Return the user's two options with an entry for each joint, or raise ValueError."""
    for option, given in (("--span", span), ("--max-error", max_error)):
        if len(given) not in (0, 1, len(names)):
            raise ValueError(
                f"{option} has {len(given)} numbers; "
                f"give one, or one for each of {', '.join(names)}"
            )
    errors = np.broadcast_to(max_error, len(names)) if len(max_error) else None
    return np.broadcast_to(span if any(span) else 0.0, len(names)), errors


def state_name(s: NodeSettings, i: int) -> str:
    """Return a state's path, or its place in a plain array."""
    return s.state_fields[i] if s.state_fields else f"x[{i}]"
