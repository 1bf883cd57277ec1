"""The command of one period.

    u = feedforward(reference) + bias + K·ξ(x − reference),  within the limits.

`bias` is the constant load. An integral action moves it, or else a trim from the model sets it,
and every switch of law hands it on. Nothing outside this class writes it.
"""

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.linalg import HUGE, Array, within
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.core.runtime.holding import Holding
from pfdeepo_ros.core.runtime.load import LoadModel
from pfdeepo_ros.core.runtime.reference import Plan, Reference, Stream
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.signals import learns_load, partners_of
from pfdeepo_ros.core.stages import Past, steps


class Runtime:
    """Each period: `see` the state, take the `feedback`, and `send` a command.

    All laws share one memory, so a new one needs no warming up.
    """

    law: Law
    asked: Target
    """The setpoint, and the feedforward that the user gave for it."""
    feedforward: Target
    """The same with the load model or the plan."""
    target: Target
    """The same with the trim: what the law steers to."""

    def __init__(self, s: Settings, setpoint: Array) -> None:
        n, m = s.n_states, s.n_inputs
        self.law = Law.first(s)
        self.load: LoadModel | None = None
        self.plan: Plan | None = None
        """The feedforward of a linear model, while the setpoint moves without a load model."""
        self.body = RigidBody.of(s.urdf, s.joints)
        self.stream = Stream(s.rate, partners_of(s))
        self.trim = Target(np.zeros(m), np.zeros(n))
        """The bias, and how far from the setpoint the robot can rest."""
        self.frame = np.zeros(m + n)
        """How far moves have carried [u; x]. Counted from it, samples are tracking errors."""
        self.error: Array = np.zeros(n)
        """The last state, counted from the target."""
        self.clipped = False
        """Whether the limits cut the last command."""
        self.remembers = True
        """False spares the work of the stages while no law can come that reads them."""
        self.has_frame = learns_load(s)
        """Whether the frame moves at all, which it does only where a load model can be learned."""
        self._past = Past(n, m, max(1, s.longest_history), s.delay)
        self._holding = Holding(n, m, s.rate)
        self._sent: list[Array] = []
        self._stale = True
        self._given: Array | None = None
        self._bump: Array | None = None
        self._lead: Array | None = None
        self._rates: Array = np.zeros((2, n))
        self._rest: tuple[Target | None, Array] = None, None
        """The last target for which ξ at rest was worked out, and that ξ."""
        self._take(s, setpoint)
        self._place()
        self.origin, self._trim_at_origin = self.asked, self.trim

    @property
    def steady(self) -> Array:
        """The command that has been holding the robot, carried to the present setpoint."""
        if self._given is not None:
            return self._given
        return self._at_rest(self.asked.x) + self._holding.median[: len(self.trim.u)]

    @property
    def anchor(self) -> Target:
        """The resting point that the trim belongs to: the setpoint, or where its motion began."""
        return self.asked if self.stream.reference is None else self.origin

    def configure(self, s: Settings, setpoint: Array) -> None:
        """Take new settings."""
        if s.rate != self._settings.rate:
            self._holding.retime(s.rate)
            self.stream = Stream(s.rate, partners_of(s))
            self._come_to_rest()
        old = self._user(setpoint)
        self._take(s, setpoint)
        # A trim is measured, whatever the user's feedforward now says.
        self._carry(old - self.asked.u, self.trim.u.any() and self.law.integral is None)
        self._place()

    def aim(self, setpoint: Array) -> bool:
        """Take a setpoint, and tell whether it is a step to another resting point."""
        old, stream = self.asked, self.stream
        if setpoint.tolist() == old.x.tolist():
            return False
        if not stream.steps:
            self.origin, self._trim_at_origin = old, self.trim
        self.asked, was_moving = Target(self._user(setpoint), setpoint), stream.reference
        stream.change(old.x, setpoint)
        if stream.reference is None:
            self._place()
        elif was_moving is None:
            self._path = np.concatenate(self._on_path())
            if self.law.integral is None:  # the first changes were taken for resting points
                self.trim = self._trim_at_origin
        return stream.reference is None

    def switch(
        self, law: Law, load: LoadModel | None, trim: Target | None = None, fade: bool = True
    ) -> None:
        """Change the law or the load model without a bump.

        The load is handed on, unless a `trim` is given. What else differs between the old command
        and the new fades out, or is dropped at once if the old law has failed.
        """
        old, changes_load = self.law, load is not self.load
        before = self._to_hand_on(law)
        plain = not (changes_load or old.has_own_memory or law.has_own_memory)
        # Between two plain laws nothing fades, so that u = Kξ holds to the last bit.
        command = None if plain or self._stale or not fade else self.target.u + self.feedback()
        if law.feedback is not old.feedback:
            self._bump = None
        if changes_load or not (fade and law.learned):
            self.plan = self._lead = None
        self.law, self.load = law, load
        self._carry(before - self._to_hand_on(law))
        if trim is not None:
            self.trim = trim
        elif law.integrates and not old.integrates:
            self.trim = Target(self._holding.median[: len(before)], 0 * self.error)
        elif not law.integrates and changes_load and load is not None:
            self.trim = Target(0 * before, 0 * self.error)  # the model has the constant
        self._retarget()
        if command is not None:
            self.error, self._bump = self._past.x - self.target.x, None
            self._bump = command - self.target.u - self.feedback()

    def follow(self, plan: Plan | None) -> None:
        """Take the linear model's feedforward for the motion under way."""
        if self.load is None and self.stream.reference is not None:
            self.plan, self._lead = plan, None if plan is None else self._lead

    def take_over(self, command: Array | None) -> None:
        """Let this command be the load once the next state has come."""
        self._given = command

    def restore(self, trim: Target, held: Array) -> None:
        """Take the trim and the median of `Holding` from another run."""
        self.trim = trim
        self._holding.fill(held)
        self._place()

    @property
    def held(self) -> Array:
        """The typical [u − feedforward; x − setpoint] of the last seconds."""
        return self._holding.median

    def stay(self, x: Array) -> None:
        """Make x the setpoint. If the robot had sagged to there, what held it becomes the load."""
        s, (u, sag) = self._settings, np.split(self._holding.median, [len(self.trim.u)])
        moved, bias = x - self.asked.x - sag, self.trim.u
        if self.law.integrates or moved.dot(s.q.dot(moved)) < sag.dot(s.q.dot(sag)):
            bias = u - s.feedforward_gain.dot(sag)
        self.stream, self.plan, self._lead = Stream(s.rate, partners_of(s)), None, None
        self.asked = Target(self._user(x), x)
        self.restore(Target(bias, 0 * x), np.concatenate((bias, 0 * x)))

    def see(self, x: Array, periods: float | None = None) -> bool:
        """Take the state that comes `periods` after the last, and tell whether a motion ended."""
        if ended := self.stream.tick():
            self._come_to_rest()
        if (given := self._given) is not None:
            bias, self._given = given - self._at_rest(self.asked.x), None
            self.restore(Target(bias, self.trim.x), np.concatenate((bias, self.trim.x)))
            self._stale = True
        sent, self._sent, reference = self._sent, [], self.stream.reference
        periods, moved = len(sent) if periods is None else periods, None
        remembers = self.remembers or self.law.needs_past or reference is not None
        if restarts := remembers and (self._stale or not sent or periods > th.LONGEST_GAP):
            self._past.rest(sent[-1] if sent and given is None else self.target.u, x)
            self._bump, periods = None, 1
        self._stale = not remembers
        if reference is not None:
            moved = self._track(reference, periods)
        if remembers:
            self._remember(x, [] if restarts else sent, periods, moved)
        self.error = x - self.target.x
        if given is not None:
            self._bump = None
            self._bump = given - self.target.u - self.feedback()
        return ended

    def state(self, stages: int) -> Array:
        """Return ξ with this many stages, counted from the target."""
        if not (stages or self.law.delay):
            return self.error
        target, rest = self._rest
        xi = self._past.state(stages)
        if target is not self.target or len(rest) != len(xi):
            u, x = target = self.target
            rest = np.concatenate((x, *(u, x) * stages, *(u,) * self.law.delay))
            self._rest = target, rest
        return xi - rest

    def feedback(self) -> Array:
        """Return what the law adds to the target's command."""
        v = self.law.proportional.dot(self.state(self.law.stages))
        v = v if self._lead is None else v + self._lead
        return v if self._bump is None else v + self._bump

    def send(self, v: Array, typical: bool = True) -> Array:
        """Return the target's command plus v within the limits. A `typical` one counts as held."""
        u = wanted = v + self.target.u
        self.clipped = self._limited and not within(self.low, wanted.tolist(), self.high)
        if self.clipped:
            u = np.minimum(np.maximum(wanted, self._settings.u_min), self._settings.u_max)
        if typical:
            self._holding.add(u, self.feedforward.u, self.error, self.trim.x)
        if (law := self.law).integral is not None:
            error, moving = self.error, self.stream.reference is not None
            step = law.integral.dot(error if moving else error * (np.abs(error) > law.deadband))
            if self.clipped:
                step *= step * (wanted - u) <= 0  # no wind-up
            self.trim = Target(self.trim.u + step, self.trim.x)
            self.target = Target(self.feedforward.u + self.trim.u, self.target.x)
        if self._bump is not None:
            faded = self._bump * th.HANDOVER
            self._bump = faded if (u + faded).tolist() != u.tolist() else None
        self._sent = [u]
        return u.copy()

    def rewind(self) -> None:
        """Go back to what held the robot before it began to run away."""
        held = self._holding.oldest
        bias = held[: len(self.trim.u)] if self.law.integrates else self.trim.u
        self.restore(Target(bias, self.trim.x), held)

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

    def _take(self, s: Settings, setpoint: Array) -> None:
        self._settings, self.low, self.high = s, s.u_min.tolist(), s.u_max.tolist()
        self._limited = bool(np.isfinite([s.u_min, s.u_max]).any())
        self._scheduled = bool(s.feedforward_gain.any())
        self.asked = Target(self._user(setpoint), setpoint)

    def _come_to_rest(self) -> None:
        """End a motion: what its feedforward gave to hold the robot goes into the bias."""
        before = self._at_rest(self.asked.x)
        self.plan = self._lead = None
        self._place()
        self._carry(before - self.feedforward.u, self._settings.trim or self.law.integrates)
        self._retarget()

    def _remember(self, x: Array, sent: list[Array], periods: float, moved: Array | None) -> None:
        """Bring the stages up to x under the commands sent, along a reference that has `moved`."""
        past = self._past
        if periods == 1:
            if sent:
                past.push(sent[0], x)
            if moved is not None:
                past.carry(moved)
            return
        # Carried all at once, the motion of a gap would look like a jump of the error.
        for k, (fraction, state) in enumerate(steps(past.x.copy(), x, periods)):
            past.push(sent[min(k, len(sent) - 1)], state, fraction)
            if moved is not None:
                past.carry(moved * (fraction / periods))

    def _user(self, r: Array) -> Array:
        s = self._settings
        return s.feedforward + s.feedforward_gain.dot(r) if self._scheduled else s.feedforward

    def _at_rest(self, r: Array) -> Array:
        u = self._user(r)
        if (load := self.load) is not None:
            q = r[load.positions]
            return u + load.command(self.body, q, 0 * q, 0 * q)
        return u if self.plan is None else u + self.plan.hold.dot(r - self.origin.x)

    def _to_hand_on(self, law: Law) -> Array:
        """What a motion takes may go into the bias only if an integral can take it out again."""
        self._place()
        return self.feedforward.u if law.integrates else self._at_rest(self.asked.x)

    def _on_path(self) -> Target:
        """Return the feedforward on the smoothed reference."""
        assert self.stream.reference is not None
        r, load = self.stream.reference.x.copy(), self.load
        if load is None:
            return Target(self._at_rest(r), r)
        rates = self._rates.take(load.positions, 1)
        v, a = rates[0], rates[1]
        u = load.command(self.body, r[load.positions], v, a)
        return Target(self._user(r) + u, load.state(r, v, a))

    def _track(self, reference: Reference, periods: float) -> Array | None:
        """Follow the reference. Return how far [u; x] moved, if the stages are to move along."""
        reference.advance(self.asked.x, periods)
        before = self._path
        if self.has_frame or self.load:
            self._rates = reference.derivatives()
        self._place()
        moved = self._path - before
        if self.has_frame:
            self.frame = self.frame + moved
        if (plan := self.plan) is not None:
            self._lead = plan.static.dot(reference.x - self.origin.x) + reference.lead(plan)
            return None
        # Stages that move along remember errors, and not states.
        return moved if self.load is not None or self.has_frame or not self.law.learned else None

    def _place(self) -> None:
        """Work out the feedforward and the target, after one of their parts has changed."""
        if self.stream.reference is None:
            self._rates[:] = 0
            self.feedforward = Target(self._at_rest(self.asked.x), self.asked.x)
        else:
            self._path = np.concatenate(path := self._on_path())
            self.feedforward = path if self.load or self.plan else self.asked
        self._retarget()

    def _retarget(self) -> None:
        self.target = Target(self.feedforward.u + self.trim.u, self.feedforward.x + self.trim.x)

    def _carry(self, lost: Array, into_bias: bool = True) -> None:
        """Hand on a share of the command that has left the feedforward."""
        if any(lost.tolist()):
            self._holding.shift(lost)
            self.trim = Target(self.trim.u + lost * into_bias, self.trim.x)
