"""Where the robot should be now, and the command that this takes."""

import math

import numpy as np

from pfdeepo_ros.core.governor.governor import Governor
from pfdeepo_ros.core.governor.limits import limits_of
from pfdeepo_ros.core.law import Target
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.core.runtime.load import LoadModel, Parts
from pfdeepo_ros.core.runtime.reference import Plan, Stream
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.signals import Signals, learns_load


class Feedforward:
    """Owns the setpoint, the reference that is made of it, and the load model or the plan.

    With `joints`, the reference is the governor's. Otherwise it is the setpoint itself, which is
    smoothed while it moves.
    """

    asked: Target
    """Where the robot is to be, and the feedforward that the user's settings give for that."""
    target: Target
    """The same with the load model or the plan."""
    _path: Array
    """[u; x] on the reference."""

    def __init__(self, s: Settings, setpoint: Array) -> None:
        self.body = RigidBody.of(s.urdf, s.joints)
        self.load: LoadModel | None = None
        self.parts = Parts.none(s.n_inputs)
        """What the load model says of the reference."""
        self.plan: Plan | None = None
        """The feedforward of a linear model, while the setpoint moves without a load model."""
        self.lead: Array | None = None
        """What the plan adds to the feedback."""
        self.stream = Stream(s)
        self.governor: Governor | None = None
        if (signals := Signals.of(s)).governed:
            self.governor = Governor(signals, limits_of(s, self.body), s.rate, setpoint)
        self.frame = np.zeros(s.n_inputs + s.n_states)
        """How far moves have carried [u; x]. Counted from it, samples are tracking errors."""
        self.has_frame = learns_load(s)
        """Whether the frame moves at all, which it does only where a load model can be learned."""
        self._settings, self._rates = s, np.zeros((2, s.n_states))
        self.configure(s, setpoint)
        self.origin = self.asked
        """Where the motion began."""

    @property
    def setpoint(self) -> Array:
        """What the user asked for."""
        return self.governor.setpoint if self.governor else self.asked.x

    @property
    def moving(self) -> bool:
        """Whether the reference is in motion."""
        return self.governor.moving if self.governor else self.stream.reference is not None

    @property
    def changing(self) -> bool:
        """Whether it moves, or has just stepped."""
        return bool(self.stream.steps) or self.moving

    @property
    def anchor(self) -> Target:
        """The resting point that a trim belongs to: the setpoint, or where its motion began."""
        return self.origin if self.moving else self.asked

    def configure(self, s: Settings, setpoint: Array) -> None:
        """Take new settings."""
        self._settings, self._scheduled = s, bool(s.feedforward_gain.any())
        if governor := self.governor:
            governor.configure(limits_of(s, self.body), s.rate)
            governor.aim(setpoint)
            setpoint = governor.x if governor.has_run else np.clip(setpoint, s.x_min, s.x_max)
        self._ask(setpoint)
        self.place()

    def aim(self, setpoint: Array) -> None:
        """Take a setpoint that differs from the last."""
        if governor := self.governor:
            governor.aim(setpoint)
            if not governor.has_run:
                self._ask(np.clip(setpoint, self._settings.x_min, self._settings.x_max))
                self.place()
            return
        old, stream = self.asked, self.stream
        if not stream.steps:
            self.origin = old
        was_moving = self.moving
        self._ask(setpoint)
        stream.change(old.x, setpoint)
        if not self.moving:
            self.place()
        elif not was_moving:
            self._path = np.concatenate(self._on_path())

    def stay(self, x: Array) -> None:
        """End any motion, and make x the setpoint."""
        self.stream, self.plan, self.lead = Stream(self._settings), None, None
        if governor := self.governor:
            governor.aim(x)
            governor.start(x)
            x = governor.x
        self._ask(x)
        self.place()

    def govern(self, x: Array, periods: float) -> Array | None:
        """Advance the governor. Return how far [u; x] moved, if it did."""
        governor = self.governor
        assert governor is not None
        if not governor.moving:
            self.origin = self.asked
        governor.advance(x, periods)
        if governor.x is self.asked.x:
            return None
        before = self._path
        self._ask(governor.x)
        self.place()
        return self._moved(before)

    def track(self, periods: float) -> Array:
        """Advance the smoothed setpoint. Return how far [u; x] moved."""
        reference, before = self.stream.reference, self._path
        assert reference is not None
        reference.advance(self.asked.x, periods)
        if self.has_frame or self.load:
            self._rates = reference.derivatives()
        self.place()
        if (plan := self.plan) is not None:
            self.lead = plan.static.dot(reference.x - self.origin.x) + reference.lead(plan)
        return self._moved(before)

    def clear_frame(self) -> Array:
        """Count the frame from here, and return it."""
        self.frame = 0 * self.frame
        return self.frame

    def follow(self, plan: Plan | None) -> None:
        """Take the linear model's feedforward for the motion under way, or none."""
        self.plan, self.lead = plan, None if plan is None else self.lead

    def user(self, r: Array) -> Array:
        """Return the feedforward that the settings give."""
        s = self._settings
        return s.feedforward + s.feedforward_gain.dot(r) if self._scheduled else s.feedforward

    def at_rest(self) -> Array:
        """Return the command that would hold the robot where it is asked to be."""
        return self._at_rest(self.asked.x)

    def swing(self, gain: Array) -> tuple[list[float], float]:
        """Return the moving reference times `gain`, and the size of its steps in that unit."""
        if (reference := self.stream.reference) is None:
            return self.asked.x.dot(gain).tolist(), 0.0
        now, before = reference.rows[:2].dot(gain).tolist()
        return now, reference.interval * math.dist(now, before)

    def place(self) -> None:
        """Work out the target, after one of its parts has changed."""
        if self.moving or self.governor:
            self._path = np.concatenate(path := self._on_path())
            self.target = path if self.load or self.plan else self.asked
        else:
            self._rates[:] = 0
            self.target = Target(self.at_rest(), self.asked.x)

    def _ask(self, r: Array) -> None:
        self.asked = Target(self.user(r), r)

    def _moved(self, before: Array) -> Array:
        moved = self._path - before
        if self.has_frame:
            self.frame = self.frame + moved
        return moved

    def _at_rest(self, r: Array) -> Array:
        u = self.user(r)
        if (load := self.load) is not None:
            q = r[load.positions]
            return u + load.command(self.body, q, 0 * q, 0 * q)
        return u if self.plan is None else u + self.plan.hold.dot(r - self.origin.x)

    def _on_path(self) -> Target:
        reference, load = self.stream.reference, self.load
        r = self.asked.x if reference is None else reference.x.copy()
        if load is None:
            return Target(self._at_rest(r), r)
        rates: Array = self.governor.rates if self.governor else self._rates.take(load.positions, 1)
        v, a = rates[0], rates[1]
        self.parts = load.parts(self.body, r[load.positions], v, a)
        return Target(self.user(r) + self.parts.command, load.state(r, v, a))
