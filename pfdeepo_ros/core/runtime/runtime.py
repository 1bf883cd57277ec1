"""The command of one period.

    u = feedforward(reference) + bias + K·ξ(x − reference),  within the limits.

`bias` is the constant load. An integral action moves it, or else a trim from the model sets it,
and every switch of law hands it on. Nothing outside this class writes it.
"""

from collections.abc import Sequence

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.governor.contact import Contact
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.runtime.actuator import Actuator
from pfdeepo_ros.core.runtime.calm import Calm
from pfdeepo_ros.core.runtime.drift import Scales
from pfdeepo_ros.core.runtime.feedforward import Feedforward
from pfdeepo_ros.core.runtime.history import History
from pfdeepo_ros.core.runtime.holding import Holding
from pfdeepo_ros.core.runtime.load import LoadModel
from pfdeepo_ros.core.runtime.reference import Plan, Stream
from pfdeepo_ros.core.settings import Settings


class Runtime:
    """Each period: `see` the state, take the `feedback`, and `send` a command."""

    target: Target
    """What the law steers to: the feedforward with the trim."""
    blocked: bool
    """Whether the governor holds the robot."""

    def __init__(self, s: Settings, setpoint: Array) -> None:
        n, m = s.n_states, s.n_inputs
        self.settings, self.law = s, Law.first(s)
        self.feedforward = Feedforward(s, setpoint)
        self.actuator = Actuator(s)
        governor = self.feedforward.governor
        self.contact = Contact(governor, s, self.feedforward.body) if governor else None
        self.trim = self._trim_at_origin = Target(np.zeros(m), np.zeros(n))
        """The bias, and how far from the setpoint the robot can rest."""
        self.error: Array = np.zeros(n)
        """The last state, counted from the target."""
        self._history, self._holding = History(s), Holding(n, m, s.rate)
        self._given: Array | None = None
        """The command to carry on from, once the next state has come."""
        self._bump: Array | None = None
        """What is left of the jump at the last switch."""
        self._relief: Array | None = None
        """What is added to the bias while the robot is blocked."""
        self._reported: Sequence[bool] = ()
        """The joints that another loop, which drives the robot, has found to be blocked."""
        self._sheds = False
        """Whether the bias is left from a law that has gone, and fades."""
        self._calm, self._integrated = Calm(s), self.error
        """The error that the integral took last."""
        self._expect()

    @property
    def held_back(self) -> Sequence[int]:
        """Nonzero for each joint that is blocked."""
        return self._reported or (self.contact.signs if self.contact else ())

    @property
    def steady(self) -> Array:
        """The command that has been holding the robot, carried to the present setpoint."""
        if self._given is not None:
            return self._given
        return self.feedforward.at_rest() + self._holding.median[: len(self.trim.u)]

    @property
    def held(self) -> Array:
        """The typical [u − feedforward; x − setpoint] of the last seconds."""
        return self._holding.median

    # Between the periods

    def configure(self, s: Settings, setpoint: Array) -> None:
        """Take new settings."""
        feedforward = self.feedforward
        if s.rate != self.settings.rate:
            self._holding.retime(s.rate)
            self._calm = Calm(s)
            feedforward.stream = Stream(s)
            self._come_to_rest()
        old, self.settings = self.settings, s
        self.actuator.configure(s)
        feedforward.configure(s, setpoint)
        # A trim is measured, whatever the user's feedforward now says.
        lost = old.feedforward + old.feedforward_gain.dot(feedforward.asked.x) - feedforward.asked.u
        self._carry(lost, self.trim.u.any() and self.law.integral is None)
        self._expect()

    def aim(self, setpoint: Array) -> bool:
        """Take a setpoint, and tell whether it is a step to another resting point."""
        feedforward = self.feedforward
        if setpoint.tolist() == feedforward.setpoint.tolist():
            return False
        if not feedforward.stream.steps:
            self._trim_at_origin = self.trim
        was_moving = feedforward.moving
        feedforward.aim(setpoint)
        if not feedforward.moving:
            self._retarget()
        elif not (was_moving or self.law.integrates):
            self.trim = self._trim_at_origin  # the first changes were taken for resting points
        return not (feedforward.moving or feedforward.governor)

    def stay(self, x: Array) -> None:
        """Make x the setpoint. If the robot had sagged to there, what held it becomes the load."""
        s, (u, sag) = self.settings, np.split(self._holding.median, [len(self.trim.u)])
        moved, bias = x - self.feedforward.asked.x - sag, self.trim.u
        if self.law.integrates or moved.dot(s.q.dot(moved)) < sag.dot(s.q.dot(sag)):
            bias = u - s.feedforward_gain.dot(sag)
        self.feedforward.stay(x)
        self.restore(Target(bias, 0 * x), np.concatenate((bias, 0 * x)))

    def switch(
        self, law: Law, load: LoadModel | None, trim: Target | None = None, fade: bool = True
    ) -> None:
        """Change the law or the load model without a bump.

        The load is handed on, unless a `trim` is given. What else differs between the old command
        and the new fades out, or is dropped at once if the old law has failed.
        """
        feedforward, old, old_load = self.feedforward, self.law, self.feedforward.load
        changes_load, before = load is not old_load, self._to_hand_on(law)
        plain = not (changes_load or old.has_own_memory or law.has_own_memory)
        # Between two plain laws nothing fades, so that u = Kξ holds to the last bit.
        fades = fade and not (plain or self._history.stale)
        command = self.target.u + self.feedback() if fades else None
        if law.feedback is not old.feedback:
            self._bump = None
        if changes_load or not (fade and law.learned):
            feedforward.follow(None)
        self.law, feedforward.load = law, load
        self._carry(before - self._to_hand_on(law))
        self._hand_on(old, old_load, trim)
        self._expect()
        if command is not None:
            self.error, self._bump = self._history.past.x - self.target.x, None
            self._bump = command - self.target.u - self.feedback()

    def follow(self, plan: Plan | None) -> None:
        """Take the linear model's feedforward for the motion under way."""
        if self.feedforward.load is None and self.feedforward.moving:
            self.feedforward.follow(plan)

    def restore(self, trim: Target, held: Array) -> None:
        """Take the trim and the median of `Holding` from another run."""
        self.trim = trim
        self._holding.fill(held)
        self.feedforward.place()
        if self.contact:
            self.contact.reset(held[: len(trim.u)])
        self.release()

    def release(self) -> None:
        """Let a blocked robot try again."""
        if self.contact:
            self.contact.release()
        self._relief = None
        self._retarget()

    def rewind(self) -> None:
        """Go back to what held the robot before it began to run away."""
        held = self._holding.oldest
        bias = held[: len(self.trim.u)] if self.law.integrates else self.trim.u
        self.restore(Target(bias, self.trim.x), held)

    def restart(self, command: Array | None = None) -> None:
        """Begin anew from the next state, with this command as the load if it is known."""
        self._given, self._history.stale, self._history.sent = command, True, []
        self.actuator.last = self.actuator.last if command is None else command
        if governor := self.feedforward.governor:
            governor.running = False

    def coast(self, u: Array) -> None:
        """Note a period in which u was in force and no state came."""
        self._history.coast(u)
        self.actuator.last = u

    # In each period

    def see(
        self,
        x: Array,
        periods: float | None,
        remembers: bool,
        shaking: Array | None,
        blocked: Sequence[bool] = (),
    ) -> bool:
        """Take the state that comes `periods` after the last, and tell whether a motion ended.

        Unless it `remembers`, the stages are kept only for a law that reads them. `shaking` is the
        size of the excitation. Another loop may report `blocked` joints.
        """
        if blocked or self._reported:
            self._report(blocked)
        feedforward, history = self.feedforward, self._history
        sent, history.sent, moved = history.sent, [], None
        periods = len(sent) if periods is None else periods
        interrupted = not sent or periods > th.LONGEST_GAP
        if self.contact:
            was_moving, signs = feedforward.moving, self.contact.signs.copy()
            moved = self._govern(self.contact, x, None if interrupted else periods, shaking)
            ended = was_moving and not feedforward.moving
            if signs != self.contact.signs:  # the commands of the contact are best forgotten
                sent, interrupted = [], True
        elif ended := feedforward.stream.tick():
            self._come_to_rest()
        if (given := self._given) is not None:
            self._take_over(given)
        remembers = remembers or self.law.needs_past or feedforward.moving
        if remembers and (history.stale or interrupted or given is not None):
            history.past.rest(sent[-1] if sent and given is None else self.target.u, x)
            self._bump, periods, sent, moved = None, 1, [], None
        history.stale = not remembers
        if feedforward.stream.reference is not None:
            moved = self._track(periods)
        if remembers:
            history.push(x, sent, periods, moved)
        self.error = x - self.target.x
        self._calm.note(self.law, self.error, feedforward.moving)
        if given is not None:
            self._bump = None
            self._bump = given - self.target.u - self.feedback()
        return ended

    def state(self, stages: int) -> Array:
        """Return ξ with this many stages, counted from the target."""
        return self._history.state(stages, self.target) if stages or self.law.delay else self.error

    def feedback(self) -> Array:
        """Return what the law adds to the target's command."""
        law = self._calm.law(self.law)
        v = law.proportional.dot(self.state(law.stages))
        v = v if law is self.law else v + self._calm.offset
        v = v if (lead := self.feedforward.lead) is None else v + lead
        return v if self._bump is None else v + self._bump

    def send(self, own: Array, noisy: Array, typical: bool = True) -> Array:
        """Return the target's command plus `noisy`, within the limits.

        `own` is the feedback without its dither or excitation. A `typical` command counts as held.
        """
        expected, wanted = self.feedforward.target, noisy + self.target.u
        u = self.actuator.limit(wanted, expected.u)
        if typical and self._relief is None:
            self._holding.add(u, expected.u, self.error, self.trim.x)
        if self.contact and self.contact.active:
            # A position command pushes by its distance from where the robot is.
            lag = self.settings.feedforward_gain.dot(self.error + self.trim.x)
            departure, load = (
                own + self.target.u - expected.u,
                expected.u - self.feedforward.asked.u,
            )
            self.contact.feel(departure - lag, load)
        if self.law.integral is not None:
            self._integrate(own, None if u is wanted else wanted - u)
        elif self._sheds:
            kept = 1 - 1 / th.SHEDDING.at(self.settings.rate)
            self.trim = Target(kept * self.trim.u, kept * self.trim.x)
            self._retarget()
        if self._bump is not None:
            faded = self._bump * th.HANDOVER
            self._bump = faded if (u + faded).tolist() != u.tolist() else None
        self._history.sent = [u]
        return u.copy()

    def mirror(self, u: Array, noise: Array) -> Array:
        """In place of the last two: note another loop's command, and return its feedback."""
        v = u - noise - self.target.u
        if not self.blocked:
            self._holding.add(u, self.feedforward.target.u, self.error, self.trim.x)
            if self.law.integrates:  # that loop's integral is the slow part of its command
                self.trim = Target(self.trim.u + v / th.TRIAL.at(self.settings.rate), self.trim.x)
                self._retarget()
        self._history.sent, self.actuator.last, self._bump = [u], u, None
        return v

    def hold(self, x: Array, u: Array) -> Array:
        """In place of all three: answer with a command that is not the law's, and do not move."""
        self.restart()
        self.error = x - self.target.x
        return self.actuator.ramp(u).copy()

    # The parts of those

    def _report(self, blocked: Sequence[bool]) -> None:
        self._reported = blocked
        if any(blocked):
            self.restart()
        if self.blocked != any(blocked):
            self._retarget()

    def _hand_on(self, old: Law, old_load: LoadModel | None, trim: Target | None) -> None:
        """Choose the bias with which the new law or load model starts."""
        law, load = self.law, self.feedforward.load
        if trim is not None:
            self.trim = trim
        elif law.integrates and not old.integrates:
            self.trim = Target(self._holding.median[: len(self.trim.u)], 0 * self.error)
        elif not law.integrates and load is not old_load and load is not None:
            self.trim = Target(0 * self.trim.u, 0 * self.error)  # the model has the constant
        if self.contact:
            falls_back = self._sheds or old.learned or (old_load is not None and load is None)
            self._sheds = falls_back and not (law.learned or law.integrates)
            if not self.contact.active:  # a servo that has sagged is already pushing by that much
                self.contact.reset(self.trim.u - self.settings.feedforward_gain.dot(self.error))
            elif (old_load is None) != (load is None):
                self.contact.reset(self.trim.u)

    def _govern(
        self, contact: Contact, x: Array, periods: float | None, shaking: Array | None
    ) -> Array | None:
        """Advance the governor, after a pause from the robot. Return how far [u; x] moved."""
        feedforward, none = self.feedforward, [0.0] * len(self.trim.u)
        governor = feedforward.governor
        assert governor is not None
        if periods is None or not governor.running:
            self.release()
            governor.start(x)
        elif contact.active:
            payload = feedforward.parts.payload.tolist()
            noise = none if shaking is None else shaking.tolist()
            if contact.look(x, payload, noise, periods):
                self._relieve(contact)
        moved = feedforward.govern(x, periods or 1)
        if (drifted := contact.drift.follow(feedforward.parts)) is not None:
            self.trim = Target(self.trim.u + drifted, self.trim.x)
        if moved is not None or drifted is not None:
            self._retarget()
        # A reference that yields has no velocity, so it counts as a series of steps.
        return None if governor.held and all(j.yielding for j in governor.joints) else moved

    def _relieve(self, contact: Contact) -> None:
        """Go back to the bias from before the contact, and keep up only a light push."""
        if not any(contact.signs):
            self.release()
            return
        usual = np.array(contact.usual)
        if self.law.integrates and self._relief is None:
            self.trim = Target(usual, self.trim.x)
        self._relief = contact.push + (0 if self.law.integrates else usual - self.trim.u)
        self._retarget()

    def _integrate(self, own: Array, cut: Array | None) -> None:
        """Move the bias, unless it would wind up against a limit or an obstacle."""
        law, feedforward, error = self._calm.law(self.law), self.feedforward, self.error
        assert law.integral is not None
        if not feedforward.moving:  # within the deadband, it stops once the error has crossed 0
            error = error * ((abs(error) > law.deadband) | (error * self._integrated > 0))
        step, self._integrated = law.integral.dot(error), error
        if cut is not None:
            step *= step * cut <= 0
        bias = self.trim.u + step
        self._calm.prepare(own, self.error, step)
        if feedforward.governor and (spent := feedforward.governor.held):
            self.trim = Target(np.where(spent, bias, self.trim.u), self.trim.x)
            self._retarget()
            return
        if self.contact:
            self.contact.drift.explain(bias, step)
        self.trim = Target(bias, self.trim.x)
        self.target = Target(feedforward.target.u + bias, self.target.x)

    def _take_over(self, command: Array) -> None:
        bias, self._given, self._sheds = command - self.feedforward.at_rest(), None, False
        self.actuator.take_over(command, bias)
        self.restore(Target(bias, self.trim.x), np.concatenate((bias, self.trim.x)))

    def _track(self, periods: float) -> Array | None:
        """Follow a setpoint that moves. Return how far [u; x] moved, if the stages move along."""
        feedforward = self.feedforward
        moved = feedforward.track(periods)
        self._retarget()
        # Stages that move along remember errors, and not states.
        carries = feedforward.load or feedforward.has_frame or not self.law.learned
        return moved if carries and feedforward.plan is None else None

    def _come_to_rest(self) -> None:
        """End a motion: what its feedforward gave to hold the robot goes into the bias."""
        feedforward = self.feedforward
        before = feedforward.at_rest()
        feedforward.follow(None)
        feedforward.place()
        self._carry(before - feedforward.at_rest(), self.settings.trim or self.law.integrates)
        self._retarget()

    def _to_hand_on(self, law: Law) -> Array:
        """What a motion takes may go into the bias only if an integral can take it out again."""
        self.feedforward.place()
        self._retarget()
        return self.feedforward.target.u if law.integrates else self.feedforward.at_rest()

    def _expect(self) -> None:
        if contact := self.contact:
            contact.expect(self.settings, self.law, load := self.feedforward.load)
            # A robot that may press would have its work taken for friction.
            if load is not None and contact.active and self.law.integrates:
                contact.drift.scales = Scales.of(load, self.feedforward.body, self.settings.rate)
            else:
                contact.drift.scales = None
                contact.drift.forget()
            self._relief = self._relief if any(contact.signs) else None
        self._retarget()

    def _retarget(self) -> None:
        u, x = self.feedforward.target
        u = u + self.trim.u if self._relief is None else u + self.trim.u + self._relief
        self.target = Target(u, x + self.trim.x)
        self.blocked = self._relief is not None or any(self._reported)

    def _carry(self, lost: Array, into_bias: bool = True) -> None:
        """Hand on a share of the command that has left the feedforward."""
        if any(lost.tolist()):
            self._holding.shift(lost)
            self.trim = Target(self.trim.u + lost * into_bias, self.trim.x)
            if self.contact:
                self.contact.shift(lost)
