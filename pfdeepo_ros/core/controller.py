"""PFDeePO and DeePO: the gates that decide what is sent and what is learned."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.search import widest_dither
from pfdeepo_ros.core.desk import Desk
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.estimator import Estimator, Transition
from pfdeepo_ros.core.law import Law, Runner, Target, Trim
from pfdeepo_ros.core.law.guide import Plan
from pfdeepo_ros.core.learner import Learner, News, Request
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.memory import Memory
from pfdeepo_ros.core.phases.machine import Machine
from pfdeepo_ros.core.settings import AUTO, CURRENT, STEADY, Settings, says
from pfdeepo_ros.core.settings.parsing import number, samples, signal
from pfdeepo_ros.core.status import Mode, Phase, Reason, Status

# Looking a member up on an Enum costs as much as a small matrix product.
HOLD, ADAPT, DITHER, PROBE, EXCITE, SAFE = Mode
_EXCITING, _STOPPED = Phase.EXCITE, Phase.STOP


class Controller:
    """An LQR controller u = Kx that learns K from the plant's own transitions.

    >>> controller = Controller(Settings(n_states=1, n_inputs=1, excitation_std=0.1, seed=0))
    >>> x = np.zeros(1)
    >>> for _ in range(30):
    ...     u = controller.act(x)
    ...     x_next = 0.9 * x + u
    ...     controller.learn(x, u, x_next)
    ...     x = x_next
    >>> bool(controller.gain[0, 0] < 0)
    True

    A bad argument raises ValueError and changes nothing. With an `executor`, `learn` only hands
    its work over, and takes up the result in a later call.
    """

    _sigma_min: tuple[Array, float]
    _restless: int
    """The samples in a row outside γ."""
    _closed: bool
    """Whether `learn` was called since the last command."""

    def __init__(self, settings: Settings, executor: Executor | None = None) -> None:
        self._settings, self._executor = settings, executor
        self._rng = np.random.default_rng(settings.seed)
        self._takes_setpoint = says(settings.setpoint, CURRENT)
        setpoint = np.zeros(settings.n_states) if self._takes_setpoint else settings.setpoint
        u = settings.feedforward + settings.feedforward_gain.dot(setpoint)
        self._runner = Runner(settings, Trim.none(u, setpoint))
        self.reset()

    @property
    def settings(self) -> Settings:
        """The settings in force; see `update`."""
        return self._settings

    @property
    def law(self) -> Law:
        """The law in force."""
        return self._runner.law

    @property
    def gain(self) -> Array:
        """A copy of K, m×n. With history, the best such gain that passes the same checks."""
        return self._runner.law.gain.copy()

    @property
    def feedback(self) -> Array:
        """The matrix applied: K, or with a history, a delay or a PID that on the law's ξ.

        It is read-only, and a new object whenever the law changes.
        """
        return self._runner.law.feedback

    @property
    def setpoint(self) -> Array:
        """The setpoint, also where it was taken from the state."""
        return self._runner.trim.asked.x

    @property
    def safe_command(self) -> Array:
        """The setting of that name as numbers, within the limits."""
        s = self._settings
        steady = says(s.safe_command, STEADY)
        return np.clip(self._runner.steady if steady else s.safe_command, s.u_min, s.u_max)

    @property
    def target(self) -> Target:
        """The command and the state that the law steers to: what was asked for, trimmed."""
        return self._runner.trim.target

    @property
    def mode(self) -> Mode:
        """How the last command was formed."""
        return self._mode

    @property
    def phase(self) -> Phase:
        """Where the controller stands."""
        return self._machine.phase

    @property
    def sigma_min(self) -> float:
        """σ_min(Φ) of [u; x]: how well the data cover their least explored direction."""
        if self._sigma_min[0] is not (data := self._desk.facts.data).factor:
            self._sigma_min = data.factor, data.sigma_min
        return self._sigma_min[1]

    @property
    def status(self) -> Status:
        """Why the law moves or does not, its margins, and the counts."""
        facts, machine, (asked, target) = self._desk.facts, self._machine, self._runner.trim
        return Status(
            mode=self._mode,
            reason=self._reason(),
            gain=self.law.gain,
            feedback=self.law.feedback,
            samples=round(facts.data.count),
            rejected=facts.rejected,
            changes=facts.changes,
            best_delay=facts.best_delay,
            dither=self.law.dither,
            trim_command=target.u - asked.u,
            trim_state=target.x - asked.x,
            model=facts.model,
            law=self.law,
            settings=self._settings,
            phase=machine.phase,
            event=machine.event,
            fallbacks=machine.fallbacks,
            unreached=facts.unreached,
            gamma=machine.gate.gamma,
            state_scale=machine.gate.scale,
            excitation_std=machine.shaker.level,
            error_norm=machine.gate.distance(self._runner.error),
            tracking=self._runner.reference is not None,
            shaken=machine.shaker.total / self._settings.rate,
        )

    def act(self, x: ArrayLike, periods: float | None = None) -> Array:
        """Return the command for the state x, within the limits.

        `periods` says how long after the last state this one was measured, if not one period.
        """
        s, runner, machine = self._settings, self._runner, self._machine
        state = signal("x", x, s.n_states)
        periods = None if periods is None else _periods(periods)
        if self._takes_setpoint:
            self._takes_setpoint = False
            machine.aim_at(np.clip(state, s.x_min, s.x_max))
            self._serve()
        machine.before(state, periods)
        self._mode = mode = self._gate(runner.error)
        if mode is SAFE:
            return runner.hold(self.safe_command)

        v = sent = runner.feedback()
        if mode is DITHER:
            sent = v * (1 + runner.law.dither * (2 * self._rng.random() - 1))
        elif mode is EXCITE:
            sent = v + machine.shaker.draw(runner.error, runner.trim.target.x, self._rng)
        elif mode is PROBE:
            sent = v + s.probe_std * self._rng.standard_normal(s.n_inputs)
        u = runner.send(sent)
        # Only calls of `learn` show that the commands drive a plant, and so can be judged by it.
        if self._closed:
            self._closed = False
            machine.after(v, sent, u)
        else:
            self._serve()
        return u

    def coast(self, u: Array) -> None:
        """Note a period in which u was in force without a call of `act`: a lost state."""
        self._runner.coast(u)

    def unheard(self) -> None:
        """Note that the last command reached no plant, so that it does not use up `excite`."""
        self._machine.shaker.refund(self._mode is EXCITE)

    def learn(self, x: ArrayLike, u: ArrayLike, x_next: ArrayLike, periods: float = 1.0) -> None:
        """Learn from one transition. u is the command that acted on x, after limits and delay.

        One that took more or less than a period is not learned from, but keeps the history whole.
        """
        s, machine = self._settings, self._machine
        state = signal("x", x, s.n_states)
        step = state, signal("u", u, s.n_inputs), signal("x_next", x_next, s.n_states)
        periods = periods if periods == 1 else _periods(periods)
        if not s.learning or machine.breached:
            return
        mode, self._closed = self._gate(state - self._runner.trim.target.x), True
        machine.catch_up()
        if mode is not EXCITE:
            machine.step_size = 0.0
            self._restless = 0 if mode is HOLD else self._restless + 1
        restarts_load = self._restless >= th.RESTLESS and self._restless.bit_count() == 1
        self._restless //= 1 + (
            self._restless == th.MOST_RESTLESS and self._runner.guide is not None
        )
        transition = None
        if mode is not HOLD or self._runner.remembers:
            if self._executor is not None:  # the caller may write to its arrays meanwhile
                step = step[0].copy(), step[1].copy(), step[2].copy()
            transition = Transition(*step, periods, mode is not HOLD, restarts_load)
        self._hear(self._desk.work(transition, machine.brief))

    def add_data(self, states: ArrayLike, inputs: ArrayLike, next_states: ArrayLike) -> None:
        """Take in recorded transitions, one per row, and leave the law alone.

        Rows that chain, each starting where the last one ended, form a history.
        """
        s = self._settings
        X = samples("states", states, s.n_states)
        U = samples("inputs", inputs, s.n_inputs, len(X))
        X1 = samples("next_states", next_states, s.n_states, len(X))
        self._hear(self._desk.collect())
        self._desk.learner.add(np.hstack((np.ones((len(X), 1)), U, X, X1)))
        self._now(Request.VET)

    def solve(self) -> bool:
        """Jump to the best law of the data so far, if they vouch for it, and tell whether.

        This finds a first law for an unstable plant from a log. `status` says what is lacking.
        """
        before = self.feedback
        self._now(Request.SOLVE)
        return self.feedback is not before

    def update(self, **changes: Any) -> None:
        """Change live settings, all or none: `controller.update(gamma=0.2, q=[1, 10])`.

        A setpoint alone is quick enough to change once a period, and is then tracked.
        """
        old, runner, machine = self._settings, self._runner, self._machine
        if len(changes) == 1 and "setpoint" in changes:
            self._settings = old.aimed_at(changes["setpoint"])
            self._aim(retake=True)
            self._serve()
            return
        self._settings = s = old.changed(**changes)
        machine.configure(s)
        if old.trim and not s.trim:
            runner.trim = Trim.none(*runner.trim.asked)
        self._aim(retake="setpoint" in changes)
        if (most := widest_dither(s) * (s.beta >= old.beta)) < runner.law.dither:
            runner.law = replace(runner.law, dither=most)
        if _shakes_harder(old, s) and self._desk.facts.reason is not Reason.LEARNING:
            machine.shake_again()
        if machine.vouched and not machine.breached:
            self._desk.ask(Request.VET)
            self._serve()
        if any(np.any(getattr(s, n) != getattr(old, n)) for n in ("q", "r", "disk_margin")):
            machine.redesign()

    def plan(self) -> Plan | None:
        """Return the feedforward that a moving setpoint would get, if there is a model for one."""
        self._hear(self._desk.collect())
        if not (self._machine.vouched and self.law.learned):
            return None
        return self._desk.learner.plan(self.law, self._settings)

    def activate(self) -> None:
        """Begin anew after a pause: the memory restarts, and `setpoint: current` is retaken."""
        self._takes_setpoint = says(self._settings.setpoint, CURRENT)
        self._runner.forget()

    def resume(self) -> None:
        """Learn again, after `learning` was turned off, the fence was left or every law failed."""
        self._machine.resume()
        self.update(learning=True)

    def reset(self) -> None:
        """Forget everything and return to the first law."""
        self._runner.trim = Trim.none(*self._runner.trim.asked)
        self._runner.unwind(wholly=True)
        self._begin(Law.first(self._settings))

    def start_over(self) -> None:
        """Drop the data and the law, because the loop is no longer the one they describe."""
        breached, stopped = self._machine.breached, self.phase is _STOPPED
        self._begin(Law.first(self._settings))
        if breached:
            self._machine.breach()
        if stopped:
            self._machine.stop()

    def memory(self) -> Memory:
        """Return what was learned, for `restore`."""
        facts, machine, law = self._desk.facts, self._machine, self.law
        if not law.learned:
            law = replace(Law.static(law.gain, law.delay), dither=law.dither)
        # Data paired by the wrong delay would come back without their warning.
        sound = machine.cause is not Reason.DELAY
        return Memory(
            replace(facts.data) if sound else Data.empty(facts.data.n, facts.data.m),
            law.gain,
            law.feedback,
            law.dither,
            *self._runner.trim,
            learned=law.learned,
            vouched=machine.vouched and sound,
            out_of_bounds=machine.breached,
            stages=law.stages,
            deep=facts.deep if sound else None,
            order=facts.model.order * sound,
            caution=machine.caution,
        )

    def restore(self, memory: Memory) -> None:
        """Carry on from what another controller learned."""
        s, runner = self._settings, self._runner
        theirs = memory.data.n, memory.data.m, memory.delay
        if theirs != (ours := (s.n_states, s.n_inputs, s.delay)):
            raise ValueError(f"it has (n_states, n_inputs, delay) = {theirs}, not {ours}")
        law = memory.law if memory.learned else Law.first(s)
        if memory.learned and law.stages and s.history == 0:
            law = Law.static(law.gain, s.delay, learned=True)
        runner.trim = Trim.none(*runner.trim.asked)
        if s.trim:
            runner.trim = Trim(memory.asked, memory.target).moved_to(runner.trim.asked)
        estimator = Estimator(s, replace(memory.data), memory.deep, memory.order)
        law = replace(law, dither=min(law.dither, widest_dither(s)))
        whole = estimator.order == memory.order and not (memory.order and estimator.model.singular)
        self._begin(law, estimator, memory.vouched and whole)
        self._machine.caution = memory.caution
        if memory.out_of_bounds:
            self._machine.breach()
        elif law.learned:
            self._now(Request.FORESEE)
        self._mode = self._gate(np.zeros(s.n_states))

    def _begin(self, law: Law, estimator: Estimator | None = None, vouched: bool = False) -> None:
        s, runner = self._settings, self._runner
        estimator = estimator or Estimator(s, Data.empty(s.n_states, s.n_inputs))
        runner.use(law)
        runner.reference = runner.guide = None
        runner.remembers = estimator.survey is not None
        self._desk = Desk(Learner(s, law, estimator, vouched), self._executor, s.rate)
        self._machine = Machine(s, runner, self._desk, vouched)
        self._sigma_min = None, 0.0
        self._restless, self._closed = 0, False
        self._mode = self._gate(np.zeros(s.n_states))

    def _now(self, request: Request) -> None:
        self._hear(self._desk.collect())
        self._machine.hear(self._desk.now(self._machine.brief(), request), request is Request.SOLVE)

    def _hear(self, news: News | None) -> None:
        if news is not None:
            self._machine.hear(news)

    def _serve(self) -> None:
        """Let the learner answer what was asked of it, though nothing may be learned just now."""
        if self._desk.busy:
            self._hear(self._desk.work(None, self._machine.brief))

    def _aim(self, retake: bool) -> None:
        current = says(self._settings.setpoint, CURRENT)
        self._takes_setpoint = current and (retake or self._takes_setpoint)
        self._machine.aim_at(self.setpoint if current else self._settings.setpoint)

    def _gate(self, error: Array) -> Mode:
        s, machine = self._settings, self._machine
        if machine.phase is _STOPPED:
            return SAFE
        if not s.learning or machine.gate.measuring or machine.breached:
            return HOLD
        if machine.phase is _EXCITING:
            return EXCITE
        if s.algorithm == "deepo":
            return PROBE
        if machine.gate.distance(error) <= machine.gate.gamma:
            return HOLD
        return ADAPT if machine.step_size > s.delta else DITHER

    def _reason(self) -> Reason:
        machine, facts = self._machine, self._desk.facts
        if machine.breached:
            return machine.cause or Reason.OUT_OF_BOUNDS
        if not self._settings.learning:
            return Reason.FROZEN
        if machine.cause is not None:
            return machine.cause
        if machine.gate.measuring:
            return Reason.MEASURING
        if facts.reason is Reason.UNREACHED and self._mode is not EXCITE:
            return facts.reason
        if facts.changes and not machine.vouched and not facts.gathered:
            return Reason.CHANGED
        if self._mode is EXCITE and not machine.vouched:
            return Reason.GATHERING
        if not facts.accepted and self._mode is not HOLD:
            return Reason.REJECTED
        if self._mode is HOLD and facts.reason is Reason.LEARNING:
            return Reason.AT_REST
        return facts.reason


def _periods(value: float) -> float:
    try:
        return number(value, above=0)
    except ValueError as error:
        raise ValueError(f"periods {error}") from None


def _shakes_harder(old: Settings, new: Settings) -> bool:
    was_auto, is_auto = (says(s.excitation_std, AUTO) for s in (old, new))
    if was_auto or is_auto:
        return was_auto != is_auto
    return bool(np.any(new.excitation_std > old.excitation_std))
