"""The trajectories ("tours") of a tuning: which states move, how far and how fast."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.signals import Signals
from pfdeepo_ros.link.wiring import NodeSettings

_PEAK_SPEED = 1.875  # of a minimum-jerk move, over its mean speed
_TOP_SPEED, _SPEED_SHARE = 1.0, 0.5  # in rad/s or m/s, and as a share of the velocity limit
_SHORTEST_MOVE = 2.0  # s
_CLEARANCE = 0.05  # of the range between the position limits, left for the tracking error
_AT_THE_POSE = 0.25  # of excitation_reach: the span if the user gives none
_TEST_PAUSE = 1.0
_TRAINING_MOVES, _TRAINING_PAUSE = 10, 0.25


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
    """Whether the user gave a span. If not, the test moves stay well within `excitation_reach`."""

    @classmethod
    def of(cls, s: NodeSettings, span: Sequence[float]) -> "Workspace":
        """Take no span, one for all joints, or one for each."""
        positions, velocities, *_ = Signals.of(s)
        names = list(s.joints) or [state_name(s, i) for i in positions]
        if len(span) not in (0, 1, len(names)):
            raise ValueError(
                f"--span has {len(span)} numbers; give one, or one for each of {', '.join(names)}"
            )
        fence = np.where(velocities < 0, np.inf, np.minimum(s.x_max, -s.x_min)[velocities])
        speed = np.minimum(_TOP_SPEED, _SPEED_SHARE * fence)
        if np.any(speed <= 0):
            raise ValueError("x_min and x_max must allow each joint's velocity both signs")
        reach = np.nan_to_num(_AT_THE_POSE * s.reach[positions], posinf=0.0)
        spans = np.broadcast_to(span, len(names)) if any(span) else reach
        spans = np.minimum(spans, (s.x_max - s.x_min)[positions])
        return cls(s, names, positions, velocities, spans, speed, any(span))

    @property
    def servo(self) -> bool:
        """Whether the commands are positions, so that the robot's own loop does the holding."""
        s = self.settings
        return np.array_equal(s.feedforward_gain, np.eye(s.n_states)[self.positions])

    @property
    def move(self) -> float:
        """The seconds for a move across the whole span."""
        return max(_SHORTEST_MOVE, self._seconds(2 * self.span))

    @property
    def speeds(self) -> Array:
        """The highest speeds on a tour."""
        return _PEAK_SPEED * 2 * self.span / self.move

    def test(self, home: Array) -> Tour:
        """Return the tour that is scored. It takes each joint to both ends of its span."""
        rng = np.random.default_rng(0)
        shares = [rng.permutation([-1, 1, rng.choice([-0.5, 0.5])]) for _ in home]
        return self._around(home, np.transpose(shares), _TEST_PAUSE)

    def training(self, home: Array, rng: np.random.Generator) -> Tour:
        """Return the tour for the load model. Each joint moves both ways, at many speeds."""
        shares = np.linspace(-1, 1, _TRAINING_MOVES - 1)
        shuffled = [rng.permutation(shares) for _ in home]
        return self._around(home, np.transpose(shuffled), _TRAINING_PAUSE)

    def straight(self, start: Array, end: Array) -> Tour:
        """Return one move, at half of the tours' top speed."""
        seconds = max(_SHORTEST_MOVE / 2, 2 * self._seconds(np.abs(end - start)))
        return Tour(np.array([start, end]), seconds, _TEST_PAUSE)

    def setpoint(self, rest: Array, q: Array, v: Array) -> Array:
        """Return the state `rest` with these positions and velocities in it, within the limits."""
        r, measured = rest.copy(), self.velocities >= 0
        r[self.positions], r[self.velocities[measured]] = q, v[measured]
        return np.clip(r, self.settings.x_min, self.settings.x_max)

    def _seconds(self, way: Array) -> float:
        return float(np.max(_PEAK_SPEED * way / self.speed_limit))

    def _around(self, home: Array, shares: Array, pause: float) -> Tour:
        low, high = self.settings.x_min[self.positions], self.settings.x_max[self.positions]
        clearance = np.nan_to_num(_CLEARANCE * (high - low), posinf=0.0)
        room = np.clip([home - low - clearance, high - clearance - home], 0, self.span)
        away = home + shares * np.where(shares < 0, *room)
        return Tour(np.vstack((home, away, home)), self.move, pause)


def state_name(s: NodeSettings, i: int) -> str:
    """Return a state's path, or its place in a plain array."""
    return s.state_fields[i] if s.state_fields else f"x[{i}]"
