"""Runs whichever law is in force. All laws share one memory, so a swap needs no warming up."""

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.law.guide import Guide, Plan, Reference
from pfdeepo_ros.core.law.law import Law
from pfdeepo_ros.core.law.past import Past
from pfdeepo_ros.core.law.stages import steps
from pfdeepo_ros.core.law.target import Target, Trim
from pfdeepo_ros.core.linalg import HUGE, Array
from pfdeepo_ros.core.settings import Settings


class Runner:
    """Each period: `see` the state, take the `feedback`, and `send` a command."""

    def __init__(self, s: Settings, trim: Trim) -> None:
        self.law, self.trim = Law.first(s), trim
        self.remembers = True
        """False spares the work of the stages while no law can come that reads them."""
        self.clipped = False
        """Whether the limits cut the last command."""
        self.error: Array = np.zeros(s.n_states)
        """The last state, counted from the target."""
        self.reference: Reference | None = None
        """The setpoint's past, while it moves."""
        self.guide: Guide | None = None
        """The ideal loop, while the setpoint moves and a model is at hand."""
        self._past = Past(s.n_states, s.n_inputs, max(1, s.longest_history), s.delay)
        self._sent: list[Array] = []
        self._stale = True
        self._integral = self._resting_integral = np.zeros(s.n_inputs)
        self._bump: Array | None = None
        self.configure(s)

    def configure(self, s: Settings) -> None:
        """Take new limits."""
        self.limits = s.u_min, s.u_max
        self._limited = bool(np.isfinite(self.limits).any())

    @property
    def centre(self) -> Array:
        """The command that the feedback is added to."""
        return self.trim.target.u if self.guide is None else self.guide.u

    @property
    def steady(self) -> Array:
        """The command that holds the robot at the setpoint, as far as it is known."""
        if self.guide is not None:
            return self.guide.plan.hold.dot(np.concatenate(([1.0], self.trim.asked.x)))
        return self.trim.target.u + self._integral

    def use(self, law: Law, trim: Trim | None = None, smoothly: bool = False) -> None:
        """Swap the law, `smoothly` by fading out what the old one would have sent instead."""
        smoothly &= not self._stale
        before = self.centre + self.feedback() if smoothly else None
        if law.integral is None or self.law.integral is None:
            self.unwind(wholly=True)
        self.law, self.trim, self._bump = law, trim or self.trim, None
        if smoothly:
            self.error = self._past.x - self.trim.target.x
            self._bump = before - self.centre - self.feedback()

    def note_rest(self) -> None:
        """Note that the integral now holds the robot at rest."""
        self._resting_integral = self._integral

    def unwind(self, wholly: bool = False) -> None:
        """Take back what the integral has gathered since the last rest, or all of it."""
        if wholly:
            self._resting_integral = np.zeros_like(self._integral)
        self._integral = self._resting_integral

    def follow(self, plan: Plan | None) -> None:
        """Take another feedforward, or do without."""
        if plan is None or self.reference is None or self._stale:
            self.guide = None
        elif self.guide is None:
            self.guide = Guide(plan, self._past)
        else:
            self.guide.plan = plan

    def absorb_integral(self) -> Trim:
        """Return the trim with a PID's integral moved into it."""
        asked, target = self.trim
        return Trim(asked, Target(self.steady, target.x)) if self._integral.any() else self.trim

    def see(self, x: Array, periods: float | None = None) -> None:
        """Take the state that comes `periods` after the last, or one per command since."""
        self.error = x - self.trim.target.x
        sent, self._sent = self._sent, []
        if not (self.remembers or self.law.stages or self.law.delay or self.reference):
            self._stale = True
            return
        periods = len(sent) if periods is None else periods
        if self._stale or not sent or periods > th.LONGEST_GAP:
            self._past.rest(sent[-1] if sent else self.trim.target.u, x)
            self._stale, self.guide, periods = False, None, 1
        elif periods == 1:
            self._past.push(sent[0], x)
        else:
            for k, (fraction, state) in enumerate(steps(self._past.x.copy(), x, periods)):
                self._past.push(sent[min(k, len(sent) - 1)], state, fraction)
        if self.reference is not None:
            self._track(self.reference, periods)

    def state(self, stages: int) -> Array:
        """Return ξ with this many stages, but for a PID's integral, counted from the target."""
        if self.guide is not None:
            ideal = self.guide.past
            return self._past.state(stages, ideal.rows[: stages + 1], ideal.in_flight)
        if not (stages or self.law.delay):
            return self.error
        target = self.trim.target
        rows = np.concatenate(target)
        if self.reference is not None and not self.law.learned:  # a PID differences the error
            rows = np.tile(rows, (stages + 1, 1))
            rows[:, len(target.u) :] += self.reference.rows[: stages + 1] - self.reference.x
        return self._past.state(stages, rows, target.u)

    def feedback(self) -> Array:
        """Return Kξ."""
        law = self.law
        xi = self.state(law.stages)
        v = law.feedback.dot(xi if law.integral is None else np.concatenate((xi, self._integral)))
        return v if self._bump is None else v + self._bump

    def send(self, v: Array) -> Array:
        """Return the command `centre` + v within the limits, and remember it."""
        u = wanted = v + self.centre
        if self._limited:
            u = np.minimum(np.maximum(wanted, self.limits[0]), self.limits[1])
            self.clipped = u.tolist() != wanted.tolist()
        if self.law.integral is not None:
            step = self.law.integral.dot(self.error)
            self._integral = self._integral + step * (step * (wanted - u) <= 0)  # no wind-up
        if self._bump is not None:
            faded = self._bump * th.HANDOVER
            self._bump = faded if np.any(u + faded != u) else None
        self._sent = [u]
        return u.copy()

    def hold(self, u: Array) -> Array:
        """Return a command that is not the law's, and remember it."""
        self._sent = [u.copy()]
        return u

    def forget(self) -> None:
        """Let the memory start again from the next state."""
        self._stale, self._sent = True, []

    def coast(self, u: Array) -> None:
        """Note a period in which u was in force and no state came."""
        self._sent = [*self._sent[-th.LONGEST_GAP :], np.clip(u, -HUGE, HUGE)]

    def _track(self, reference: Reference, periods: float) -> None:
        r, guide = reference.now(self.trim.asked.x, periods), self.guide
        for fraction, point in (
            [(1.0, r)] if periods == 1 else steps(reference.x.copy(), r, periods)
        ):
            reference.move(point, fraction)
            if guide is not None:
                guide.advance(fraction)
        if guide is not None:
            guide.steer(reference)
