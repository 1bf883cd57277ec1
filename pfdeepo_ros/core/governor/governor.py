"""The reference that the law tracks: smooth, within the limits, and near the robot.

It equals the setpoint whenever that is possible. After a jump, a limit or a block it closes the
gap along a straight line, at the approach velocity.
"""

import math

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.governor.limits import Limits
from pfdeepo_ros.core.governor.track import Timing, Track, clip
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.signals import Signals


class Joint:
    """One joint's reference: its position q, velocity v and acceleration a."""

    def __init__(self, limits: Limits, q: float) -> None:
        self.limits, self.track = limits, Track(q)
        self.q, self.v, self.a = q, 0.0, 0.0
        self.aim, self._halted = (q, 0.0, 0.0), True
        """The position, the velocity and the acceleration that it is to have."""
        self.locked = True
        """Whether it has them."""
        self.beyond = self.slowed = False
        """Whether the setpoint is beyond the position limits, or too fast."""
        self.yielding: tuple[float, float] | None = None
        """While it is held: the positions between which it goes along with the robot."""

    def legal(self, position: float) -> float:
        """Return the setpoint or, beyond the limits, a place short of them."""
        low, high, _, tolerance = self.limits[:4]
        self.beyond = not low <= position <= high
        if not self.beyond:
            return position
        margin = th.STOP_SHORT * tolerance
        return clip(position, min(self.q, low + margin), max(self.q, high - margin))

    def steer(self, halted: bool) -> None:
        """Aim at the track or, if the stream has `halted`, at its last sample."""
        aim = (self.track.sample, 0.0, 0.0) if halted else self.track.motion
        self.locked &= aim == self.aim or not (halted or self._halted)
        self.aim, self._halted = aim, halted

    def gap(self, dt: float) -> float:
        """Return how far the aim is ahead, if the joint were to go on at the aim's velocity."""
        if self.locked:
            return 0.0
        position, velocity, _ = self.aim
        return position - self.q - velocity * dt

    def follow(self, dt: float, closing: float, haste: float) -> None:
        """Go on by a period. `closing` and `haste` are a velocity and an acceleration per gap."""
        position, velocity, acceleration = self.aim
        slowest, fastest = self._velocities(dt, velocity)
        self.slowed = abs(velocity) > self.limits.speed
        if self.locked and slowest <= velocity <= fastest:
            self.q, self.v, self.a = position, velocity, acceleration
            return
        v, gap = self.v, position - self.q - velocity * dt
        wanted = exact = velocity + closing * gap
        if abs(gap) > self.limits.tolerance:  # it waits for a setpoint that is coming its way
            wanted = max(wanted, min(v, 0.0)) if gap > 0 else min(wanted, max(v, 0.0))
        free, gentle, firm = v + acceleration * dt, haste * abs(gap) * dt, self.limits.braking * dt
        matching, braking = clip(velocity, free - firm, free + firm), clip(0.0, v - firm, v + firm)
        options = free - gentle, free + gentle, matching, braking
        wanted = clip(clip(wanted, min(options), max(options)), slowest, fastest)
        self.locked = abs(wanted - exact) <= th.NEGLIGIBLE * firm and abs(gap) <= firm * dt
        self.locked &= closing * dt > 1 - th.NEGLIGIBLE
        self.q = position if self.locked else self.q + wanted * dt
        self.v, self.a = wanted, (wanted - v) / dt

    def stop_at(self, position: float) -> None:
        """Stand at once, and from there on go along with the robot for a short way."""
        give = th.GIVE * self.limits.tolerance
        self.q, self.v, self.a = position, 0.0, 0.0
        self.yielding, self.locked = (position - give, position + give), False

    def hold(self, dt: float, measured: float) -> bool:
        """Brake, and then yield to the robot. Tell whether it has no more to give."""
        if self.yielding is not None:
            low, high = self.yielding
            self.q = clip(self.q + (measured - self.q) * dt / (dt + th.YIELDING), low, high)
            return not low < self.q < high
        if abs(self.v) < self.limits.braking * dt:
            self.stop_at(self.q)
        else:
            self.a, self.locked = -math.copysign(self.limits.braking, self.v), False
            self.v += self.a * dt
            self.q += self.v * dt
        return False

    def _velocities(self, dt: float, velocity: float) -> tuple[float, float]:
        """Return the range of velocities from which it can stop short of the limits."""
        low, high, speed, tolerance, approach, _, braking, _ = self.limits
        low, high = low + th.STOP_SHORT * tolerance, high - th.STOP_SHORT * tolerance
        if abs(velocity) <= th.NEGLIGIBLE * approach:  # a goal right at a limit is reached last
            low, high = min(low, self.track.sample), max(high, self.track.sample)
        down, up = _stopping(self.q - low, braking, dt), _stopping(high - self.q, braking, dt)
        return -min(down, speed), min(up, speed)


def _stopping(distance: float, acceleration: float, dt: float) -> float:
    """Return the speed from which this acceleration stops within the distance."""
    return min(math.sqrt(2 * acceleration * distance), distance / dt) if distance > 0 else 0.0


class Governor:
    """`aim` at any time, and `advance` once for each state."""

    def __init__(self, signals: Signals, limits: list[Limits], rate: float, setpoint: Array):
        self._positions, self._velocities = signals.positions.tolist(), signals.velocities.tolist()
        self.joints = [
            Joint(*pair) for pair in zip(limits, setpoint[signals.positions], strict=True)
        ]
        self.setpoint = self._taken = self.x = setpoint
        """What the user asked for, the last of those that was taken, and the reference."""
        self.rates = np.zeros((2, len(limits)))
        """The reference's velocity and acceleration, for each joint."""
        self.running = self.has_run = False
        """Whether it has met the robot since the last pause, and ever."""
        self.held: list[bool] | None = None
        """While the robot is blocked: for each joint, whether it has yielded all that it may."""
        self._patience = 0.0
        """The periods for which it waits for a setpoint that is due."""
        self.configure(limits, rate)

    @property
    def moving(self) -> bool:
        """Whether the reference has moved lately."""
        return self.running and self._still <= self._silence

    @property
    def limited(self) -> list[bool]:
        """For each joint, whether its setpoint is beyond its limits of position or speed."""
        return [joint.beyond or joint.slowed for joint in self.joints]

    def configure(self, limits: list[Limits], rate: float) -> None:
        """Take new limits, and hold the setpoint against them anew."""
        self._rate, self._silence = rate, th.STREAM.at(rate)
        for joint, own in zip(self.joints, limits, strict=True):
            if own != joint.limits:
                joint.limits, self._taken = own, None

    def aim(self, setpoint: Array) -> None:
        """Take any finite setpoint. Of several in one period, the last counts."""
        self.setpoint = setpoint

    def start(self, x: Array) -> None:
        """Begin at rest, where the robot is."""
        positions = x[self._positions].tolist()
        self.joints = [Joint(j.limits, q) for j, q in zip(self.joints, positions, strict=True)]
        self.running, self.has_run, self.held = True, True, None
        self._age = self._still = math.inf
        """The periods since the last sample, and since the reference last moved."""
        self._interval, self._samples, self._streaming = 1.0, 0, False
        self._taken = (
            self.setpoint if positions == self.setpoint[self._positions].tolist() else None
        )
        self._publish()

    def advance(self, x: Array, periods: float) -> None:
        """Bring the reference up to the state x."""
        self._age += periods
        self._still += periods
        fresh, joints = self.setpoint is not self._taken, self.joints
        if not (fresh or self._streaming or self.held or self._still <= self._silence + periods):
            return
        dt = periods / self._rate
        self._read(dt, fresh)
        if self.held is not None:
            measured = x[self._positions].tolist()
            self.held = [joint.hold(dt, q) for joint, q in zip(joints, measured, strict=True)]
        else:
            closing, haste = self._pace(dt)
            for joint in joints:
                joint.follow(dt, closing, haste)
        if fresh or not all(joint.locked for joint in joints):
            self._still = 0.0
        self._publish()

    def block(self, x: Array, blocked: list[int]) -> None:
        """Put these joints' references where the robot is, and brake the others."""
        for j in blocked:
            self.joints[j].stop_at(float(x[self._positions[j]]))
        self.held, self._still = self.held or [False] * len(self.joints), 0.0
        self._publish()

    def release(self) -> None:
        """Approach the setpoint again."""
        self.held = None
        for joint in self.joints:
            joint.yielding = None

    def _read(self, dt: float, fresh: bool) -> None:
        """Bring the tracks up to now. An overdue stream has stopped, whatever its velocity says."""
        for joint in self.joints if self._streaming else ():
            joint.track.advance(dt)
        late = self._age - self._interval
        if fresh:
            if self._streaming and late > 0.5:
                self._explain(late)
            self._take(dt)
        self._streaming &= self._age <= self._silence
        self._patience *= 1 - dt / th.PATIENCE_MEMORY
        halted = not (self._streaming and (fresh or late < self._patience - 0.5))
        for joint in self.joints:
            if self._streaming:
                joint.track.fade(dt)
            joint.steer(halted)

    def _explain(self, late: float) -> None:
        """Tell a setpoint that was held up on its way from one that had stopped."""
        positions = zip(self.joints, self.setpoint[self._positions].tolist(), strict=True)
        went_on = sum(j.track.went_on(q) / j.limits.tolerance**2 for j, q in positions)
        if went_on > th.STALL**2:
            most = th.MOST_PATIENCE.at(self._rate)
            self._patience = max(self._patience, min(th.PATIENCE * late, most))
        elif went_on < 0 and late > self._patience:
            for joint in self.joints:
                joint.track.stand(joint.track.sample)

    def _take(self, dt: float) -> None:
        age, self._age, self._taken = self._age, 0.0, self.setpoint
        values = [*self.setpoint.tolist(), 0.0]  # the last stands for a velocity that is not given
        self._samples = self._samples + 1 if age <= self._silence else 1
        self._streaming = self._samples > 1
        self._interval = max(age, th.INTERVAL_FADING * self._interval) if self._streaming else 1.0
        gap = max(self._interval - 1, 0.0) / self._rate
        timing = Timing(dt, age / self._rate, gap, self._samples >= th.STREAM_CHANGES)
        for joint, q, v in zip(self.joints, self._positions, self._velocities, strict=True):
            track, limits, position = joint.track, joint.limits, joint.legal(values[q])
            given = 0.0 if joint.beyond else clip(values[v], -th.FASTEST, th.FASTEST)
            if not self._streaming:
                track.stand(position, given)
            elif track.take(position, given, timing, limits):
                joint.locked = False

    def _pace(self, dt: float) -> tuple[float, float]:
        """Return the velocity and the acceleration per gap that every joint can keep up."""
        closing, haste = 1 / dt, 1 / dt**2
        for joint in self.joints:
            if (gap := abs(joint.gap(dt))) >= th.FINEST:
                approach, acceleration = joint.limits.approach, joint.limits.acceleration
                closing = min(closing, min(approach, _stopping(gap, acceleration, dt)) / gap)
                haste = min(haste, acceleration / gap)
        return closing, haste

    def _publish(self) -> None:
        x = [*self.setpoint.tolist(), 0.0]
        for joint, q, v in zip(self.joints, self._positions, self._velocities, strict=True):
            x[q], x[v] = joint.q, joint.v
        self.x = np.array(x[:-1])
        self.rates = np.array([[j.v for j in self.joints], [j.a for j in self.joints]])
