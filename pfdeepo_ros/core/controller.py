"""PFDeePO and DeePO: the gates that decide what is sent and what is learned."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfdeepo_ros.core import rigid_body
from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.design.outlook import Outlook
from pfdeepo_ros.core.design.search import widest_dither
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.estimator import Transition
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.learner import Learner, Start
from pfdeepo_ros.core.limbs.learner import Limbs, learner_of
from pfdeepo_ros.core.linalg import Array, read_only
from pfdeepo_ros.core.memory import Memory
from pfdeepo_ros.core.messages import Task
from pfdeepo_ros.core.monitor.monitor import Verdict
from pfdeepo_ros.core.origin import Origin
from pfdeepo_ros.core.runtime.reference import Plan
from pfdeepo_ros.core.runtime.runtime import Runtime
from pfdeepo_ros.core.settings import AUTO, CURRENT, STEADY, Settings, says
from pfdeepo_ros.core.settings.parsing import number, samples, signal, stream_vector, transition
from pfdeepo_ros.core.signals import Signals
from pfdeepo_ros.core.status import Mode, Phase, Reason, Status
from pfdeepo_ros.core.supervisor.supervisor import Supervisor
from pfdeepo_ros.core.supervisor.tuning import Tuning
from pfdeepo_ros.core.worker import Worker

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

    A bad argument raises ValueError and changes nothing. With an `executor`, `learn` only queues
    its work there, and a later call applies the result.
    """

    _supervisor: Supervisor
    _frame: Array
    """The runtime's frame at the end of the last transition."""
    _sigma_min: tuple[Array, float]
    _seen: tuple[list[float], bool]
    """The last state answered, and whether it was within γ."""
    _restless: int
    """The samples in a row outside γ."""
    _closed: bool
    """Whether `learn` was called since the last command."""
    _perturbed: bool
    """False if a mirrored command had neither dither nor excitation."""

    def __init__(self, settings: Settings, executor: Executor | None = None) -> None:
        self._settings, self._executor = settings, executor
        self._rng = np.random.default_rng(settings.seed)
        self._takes_setpoint = says(settings.setpoint, CURRENT)
        setpoint = settings.setpoint
        if self._takes_setpoint:
            setpoint = np.clip(np.zeros(settings.n_states), settings.x_min, settings.x_max)
        self._runtime = Runtime(settings, setpoint)
        self._governed = Signals.of(settings).of_joints(settings.n_states)
        self._begin()

    @property
    def settings(self) -> Settings:
        """The settings in force; see `update`."""
        return self._settings

    @property
    def law(self) -> Law:
        """The law in force."""
        return self._runtime.law

    @property
    def gain(self) -> Array:
        """A copy of K, m×n. With history, the best such gain that passes the same checks."""
        return self._runtime.law.gain.copy()

    @property
    def feedback(self) -> Array:
        """The matrix applied: K, or with a history, a delay or a PID that on the law's ξ.

        It is read-only, and a new object whenever the law changes.
        """
        return self._runtime.law.feedback

    @property
    def setpoint(self) -> Array:
        """The setpoint, also where it was taken from the state."""
        return self._runtime.feedforward.setpoint

    @property
    def safe_command(self) -> Array:
        """The setting `safe_command` as numbers, clipped to the command limits."""
        s = self._settings
        steady = says(s.safe_command, STEADY)
        return np.clip(self._runtime.steady if steady else s.safe_command, s.u_min, s.u_max)

    @property
    def target(self) -> Target:
        """The command and the state that the law steers to: the setpoint, plus the trim."""
        return self._runtime.target

    @property
    def body(self) -> rigid_body.RigidBody | None:
        """The robot of `urdf`, as it was read at the start."""
        return self._runtime.feedforward.body

    @property
    def mode(self) -> Mode:
        """How the last command was formed."""
        return self._mode

    @property
    def phase(self) -> Phase:
        """The phase, which tells what the controller does next."""
        return self._supervisor.phases.phase

    @property
    def sigma_min(self) -> float:
        """σ_min(Φ) of [u; x]: how well the data cover their least explored direction."""
        if self._sigma_min[0] is not (data := self._worker.snapshot.data).factor:
            self._sigma_min = data.factor, data.sigma_min
        return self._sigma_min[1]

    @property
    def status(self) -> Status:
        """A snapshot: why the law is or is not changing, its margins, and the counters."""
        known, supervisor, runtime = self._worker.snapshot, self._supervisor, self._runtime
        governor = runtime.feedforward.governor
        lacks = self._settings.urdf and runtime.feedforward.body is None
        return Status(
            mode=self._mode,
            reason=self._reason(),
            gain=self.law.gain,
            feedback=self.law.feedback,
            samples=round(known.data.count),
            rejected=known.rejected,
            changes=known.changes,
            best_delay=known.best_delay,
            dither=self.law.dither,
            trim_command=runtime.trim.u,
            trim_state=runtime.trim.x,
            model=known.model,
            law=self.law,
            settings=self._settings,
            phase=self.phase,
            event=self._fault or supervisor.event,
            fallbacks=supervisor.rollbacks,
            unreached=known.unreached,
            gamma=supervisor.gate.gamma,
            state_scale=supervisor.gate.scale,
            excitation_std=supervisor.excitation.level,
            error_norm=supervisor.gate.distance(self._runtime.error),
            tracking=runtime.feedforward.moving,
            shaken=supervisor.excitation.total / self._settings.rate,
            proven=supervisor.tuning.proven,
            load=runtime.feedforward.load,
            load_explained=0.0 if known.load_data is None else known.load_data.explained,
            blocked=self._named(runtime.held_back),
            limited=self._named(governor.limited if governor else ()),
            notice=rigid_body.MISSING if lacks else "",
            dither_now=self.law.dither if self._gate(False) is DITHER else 0.0,
            outlook=supervisor.tuning.outlook,
        )

    def act(self, x: ArrayLike, periods: float | None = None) -> Array:
        """Return the command for the state x, within the limits.

        `periods` says how long after the last state this one was measured, if not one period.
        """
        s, runtime, supervisor = self._settings, self._runtime, self._supervisor
        state = self._see(x, periods)
        if (mode := self._mode) is SAFE:
            return runtime.hold(state, self.safe_command)

        v = sent = runtime.feedback()
        if mode is DITHER:
            sent = v * (1 + runtime.law.dither * (2 * self._rng.random() - 1))
        elif mode is EXCITE:
            sent = v + supervisor.excitation.draw(runtime.error, runtime.target.x, self._rng)
        elif mode is PROBE:
            sent = v + s.probe_std * self._rng.standard_normal(s.n_inputs)
        u = runtime.send(v, sent, typical=not supervisor.fence.outside)
        supervisor.after(v, sent, u, self._closed)
        self._finish(perturbed=True)
        return u

    def mirror(
        self,
        x: ArrayLike,
        u: ArrayLike,
        noise: ArrayLike,
        periods: float | None = None,
        in_force: bool = True,
        blocked: Sequence[bool] = (),
    ) -> None:
        """In place of `act`: note that another loop has answered x with u, `noise` included.

        Unless that loop had this controller's law `in_force`, the period is neither monitored nor
        part of a trial. `blocked` tells for each command whether that loop found it held back.
        """
        s, runtime, supervisor = self._settings, self._runtime, self._supervisor
        sent, added = (
            np.array(signal(*named, s.n_inputs)) for named in (("u", u), ("noise", noise))
        )
        state, perturbed = self._see(x, periods, tuple(blocked)), bool(added.any())
        if self._mode is SAFE:
            runtime.hold(state, sent)
            return
        if self._mode is EXCITE and perturbed:
            supervisor.excitation.draw(runtime.error, runtime.target.x, self._rng)
        v = runtime.mirror(sent, added)
        if in_force:
            supervisor.after(v, v + added, sent, self._closed)
        self._finish(perturbed)

    def failed(self, status: str) -> None:
        """Take a mirrored loop's verdict: `oscillated`, `out_of_bounds` or `runaway`."""
        supervisor = self._supervisor
        if status not in (statuses := ("oscillated", "out_of_bounds", "runaway")):
            raise ValueError(f"status must be one of {', '.join(statuses)}, not {status!r}")
        if status != "oscillated":
            self._halt(breached=True, stopped=status == "runaway")
        elif self.law.learned:
            supervisor.judge(Verdict.OSCILLATION)

    def coast(self, u: Array) -> None:
        """Note a period in which u was in force without a call of `act`: a lost state."""
        self._runtime.coast(u)

    def safe_step(self) -> Array:
        """Return the next command on the way to `safe_command`, as far as `u_slew` allows."""
        return self._runtime.actuator.ramp(self.safe_command)

    def unheard(self) -> None:
        """Note that the last command reached no plant, so it counts for no `excite` or `trial`."""
        self._supervisor.unheard(self._mode is EXCITE)

    def learn(self, x: ArrayLike, u: ArrayLike, x_next: ArrayLike, periods: float = 1.0) -> None:
        """Learn from one transition. u is the command that acted on x, after limits and delay.

        A transition of more or less than one period is not learned from, but updates the history.
        """
        s, supervisor = self._settings, self._supervisor
        state, z = transition(x, u, x_next, s.n_states, s.n_inputs)
        periods = periods if periods == 1 else _periods(periods)
        runtime, self._closed = self._runtime, True
        frames = self._frame, runtime.feedforward.frame
        self._frame = runtime.feedforward.frame
        if not self._learns:
            return
        seen, is_still = self._seen
        if state != seen:
            is_still = supervisor.gate.holds(state - runtime.target.x)
        mode, moving = self._learning_gate(is_still), runtime.feedforward.moving
        supervisor.catch_up()
        restarts_load = self._count_restless(mode, moving)
        sample = None
        if mode is not HOLD or moving or self._worker.order is not None:
            counts = self._teaches(mode, moving)
            sample = Transition(np.array(z), periods, counts, restarts_load, frames, moving)
        self._work(sample)

    def add_data(self, states: ArrayLike, inputs: ArrayLike, next_states: ArrayLike) -> None:
        """Take in recorded transitions, one per row, and leave the law alone.

        A history can be learned from consecutive rows, each starting where the last one ended.
        """
        s = self._settings
        X = samples("states", states, s.n_states)
        U = samples("inputs", inputs, s.n_inputs, len(X))
        X1 = samples("next_states", next_states, s.n_states, len(X))
        self._collect()
        self._worker.learner.add(np.hstack((np.ones((len(X), 1)), U, X, X1)))
        self._now(Task.CHECK)

    def solve(self) -> bool:
        """Switch to the best law that the data so far validate. Return whether there is one.

        This finds an initial law for an unstable plant from a log. `status` says what is lacking.
        """
        before = self.feedback
        self._now(Task.SOLVE)
        return self.feedback is not before

    def update(self, **changes: Any) -> None:
        """Change live settings, all or none: `controller.update(gamma=0.2, q=[1, 10])`.

        A setpoint alone is quick enough to change once a period, and is then tracked.
        """
        old, runtime, supervisor = self._settings, self._runtime, self._supervisor
        if len(changes) == 1 and "setpoint" in changes:
            self._settings = old.aimed_at(changes["setpoint"])
            self._aim(retake=True)
            self._serve()
            return
        self._settings = s = old.changed(**changes)
        self._seen = [], True
        runtime.configure(s, self.setpoint)
        supervisor.configure(s)
        if old.trim and not s.trim and not self.law.integrates:
            supervisor.drop_trim()
        if "setpoint" in changes:
            self._aim(retake=True)
        supervisor.limit_dither(widest_dither(s) * (s.beta >= old.beta))
        if _shakes_harder(old, s) and self._worker.snapshot.reason is not Reason.LEARNING:
            supervisor.excite_again()
        if self._worker.validated and not supervisor.fence.breached:
            self._worker.ask(Task.CHECK)
            self._serve()
        if any(
            np.any(getattr(s, n) != getattr(old, n)) for n in ("q", "r", "disk_margin", "u_slew")
        ):
            supervisor.redesign()

    def follow(self, setpoint: ArrayLike) -> None:
        """Take any finite setpoint, at any rate. Beyond its limits, a state stops short.

        With `joints`, the reference governor makes a smooth motion of it.
        """
        s = self._settings
        try:
            wanted = stream_vector(setpoint, s.n_states)
        except ValueError as error:
            raise ValueError(f"setpoint {error}") from None
        inside = read_only(np.minimum(np.maximum(wanted, s.x_min), s.x_max))
        self._settings, self._takes_setpoint = s.streamed(inside), False
        if inside.tolist() != wanted.tolist():
            wanted = read_only(np.where(self._governed, wanted, inside))
        self._supervisor.aim_at(wanted)
        self._serve()

    def plan(self) -> Plan | None:
        """Return the feedforward that a moving setpoint would get, if there is a model for one."""
        self._collect()
        if not (self._worker.validated and self.law.learned):
            return None
        return self._worker.learner.plan(self.law, self._settings)

    def activate(self, command: ArrayLike | None = None) -> None:
        """Begin anew after a pause: the memory restarts, and `setpoint: current` is retaken.

        With the `command` that holds the robot now, the next `act` carries on from it.
        """
        s = self._settings
        given = None if command is None else np.array(signal("command", command, s.n_inputs))
        self._runtime.restart(given)
        self._takes_setpoint = says(s.setpoint, CURRENT)

    def resume(self) -> None:
        """Learn again, after `learning` was turned off, the fence was left or every law failed."""
        self._fault = ""
        if self.phase is _STOPPED:  # the robot may be far from where it was
            self.activate()
        self._supervisor.resume()
        self.update(learning=True)

    def reset(self) -> None:
        """Forget everything but a stop and the load that is held, and return to the initial law."""
        stopped = self.phase is _STOPPED
        self._begin()
        self._halt(stopped, stopped)

    def start_over(self, rate: float | None = None) -> None:
        """Drop the data and the law, because the loop is no longer the one they describe.

        `rate` is the loop's measured rate. The initial law is then discretised for it.
        """
        s, old = self._settings, self._supervisor
        if rate is not None:
            s = self._settings = s.retimed(_periods(rate, "rate"))
            self._runtime.configure(s, self.setpoint)
        self._begin()
        self._halt(old.fence.breached, old.phases.phase is _STOPPED)

    def memory(self) -> Memory:
        """Return what was learned, for `restore`."""
        known, supervisor, runtime = self._worker.snapshot, self._supervisor, self._runtime
        law = (tuning := supervisor.tuning).law
        if not law.learned:
            law = Law.static(law.gain, law.delay).dithered(law.dither)
        # Data paired with the wrong delay are not saved: a restart would lose the warning.
        sound = supervisor.phases.cause is not Reason.DELAY
        data, deep = (d and replace(d.shifted(known.frame)) for d in (known.data, known.deep))
        asked, trim = runtime.feedforward.anchor, runtime.trim
        return Memory(
            data if data and sound else Data.empty(known.data.n, known.data.m),
            law.gain,
            law.proportional,
            law.dither,
            asked,
            Target(asked.u + trim.u, asked.x + trim.x),
            learned=law.learned,
            vouched=self._worker.validated and sound,
            out_of_bounds=supervisor.fence.breached,
            stages=law.stages,
            deep=deep if sound else None,
            order=known.model.order * sound,
            caution=supervisor.attempts.r_multiplier,
            integral=law.integral,
            deadband=law.deadband,
            proven=tuning.proven,
            held=runtime.held,
            load=tuning.load,
            load_data=known.load_data,
            origin=Origin.of(self._settings, self.body),
            outlook=tuning.outlook,
            stopped=self.phase is _STOPPED,
        )

    def restore(self, memory: Memory) -> None:
        """Carry on from what another controller learned on the same robot."""
        s, runtime = self._settings, self._runtime
        memory.require_fit(s, self.body)
        stopped = memory.stopped or self.phase is _STOPPED
        start = Start(
            memory.data, memory.deep, memory.order, memory.vouched, memory.load_data, self.body
        )
        learner = learner_of(s, law := _law_of(memory, s), start)
        validated = learner.report([]).validated
        tuning = _tuning_of(memory, law, learner.outlook(law) if law.learned else None, s)
        self._begin(learner, tuning if validated else tuning.without_model(), memory.caution)
        if self._takes_setpoint:  # until it meets a state, it stays where it was
            runtime.configure(s, np.clip(memory.asked.x, s.x_min, s.x_max))
        runtime.restore(*memory.load_at(runtime.feedforward.asked, s.trim or law.integrates))
        self._halt(memory.out_of_bounds or stopped, stopped)

    @property
    def _learns(self) -> bool:
        fence = self._supervisor.fence
        if fence.breached or fence.widened or self._fault or self._runtime.blocked:
            return False
        return self._settings.learning

    def _named(self, flags: Sequence[int]) -> tuple[str, ...]:
        return tuple(compress(self._settings.joints, flags))

    def _begin(
        self,
        learner: Learner | Limbs | None = None,
        tuning: Tuning | None = None,
        caution: float = 1.0,
    ) -> None:
        s, runtime = self._settings, self._runtime
        tuning = tuning or Tuning(Law.first(s))
        learner = learner or learner_of(
            s, tuning.law, Start(Data.empty(s.n_states, s.n_inputs), body=self.body)
        )
        self._frame = runtime.feedforward.clear_frame()
        self._worker = Worker(learner, self._executor, s.rate)
        self._supervisor = Supervisor(s, runtime, self._worker, tuning, caution)
        self._sigma_min = None, 0.0
        self._restless, self._closed, self._perturbed, self._fault = 0, False, True, ""
        self._seen, self._mode = ([], True), self._gate(True)

    def _halt(self, breached: bool, stopped: bool) -> None:
        if breached and not self._supervisor.fence.breached:
            self._supervisor.breach()
        if stopped and self.phase is not _STOPPED:
            self._supervisor.stop()
        self._mode = self._gate(True)

    def _see(self, x: ArrayLike, periods: float | None, blocked: Sequence[bool] = ()) -> Array:
        """Show the state to the supervisor, and let the gates choose the mode."""
        supervisor = self._supervisor
        state = np.array(values := signal("x", x, self._settings.n_states))
        periods = None if periods is None else _periods(periods)
        if self._takes_setpoint:
            self._takes_setpoint = False
            supervisor.stay_at(state)
            self._serve()
        supervisor.before(state, periods, blocked)
        self._seen = _, is_still = values, supervisor.gate.holds(self._runtime.error)
        self._mode = self._gate(is_still)
        return state

    def _finish(self, perturbed: bool) -> None:
        closed, self._closed, self._perturbed = self._closed, False, perturbed
        if self._worker.busy and not (closed and self._learns):  # or else the next `learn` does it
            self._serve()

    def _count_restless(self, mode: Mode, moving: bool) -> bool:
        """Tell whether the error has lasted so long that it may be a new load."""
        if mode is not EXCITE:
            self._supervisor.gate.note_step(None)
            self._restless = 0 if mode is HOLD else self._restless + 1
        lasts = self._restless >= th.RESTLESS and self._restless.bit_count() == 1
        if moving and self._restless == th.MOST_RESTLESS:
            self._restless //= 2
        return lasts

    def _teaches(self, mode: Mode, moving: bool) -> bool:
        """Without noise, a fit to the tracking error would give the law's inverse."""
        if mode is not ADAPT and mode is not DITHER:
            return mode is not HOLD and self._perturbed
        tracks = self._runtime.feedforward.has_frame and (moving or self._settings.joints)
        return not tracks or bool(self.law.dither and self._perturbed)

    def _collect(self) -> None:
        self._supervisor.hear(self._worker.collect() or ())

    def _now(self, task: Task) -> None:
        self._collect()
        self._worker.ask(task)
        findings = self._worker.now(self._supervisor.request())
        self._supervisor.hear(findings or (), solved=task is Task.SOLVE)

    def _work(self, sample: Transition | None) -> None:
        try:
            findings = self._worker.work(sample, self._supervisor.request)
        except Exception as error:  # whatever fails there, the robot must stay under control
            self._fault = f"the learner failed with {type(error).__name__}: {error}"
        else:
            if findings is not None:
                self._supervisor.hear(findings)

    def _serve(self) -> None:
        """Run the learner's pending tasks, even while learning is off."""
        if self._worker.busy and not self._fault:
            self._work(None)

    def _aim(self, retake: bool) -> None:
        current = says(self._settings.setpoint, CURRENT)
        self._takes_setpoint = current and (retake or self._takes_setpoint)
        if not current:
            self._supervisor.aim_at(self._settings.setpoint)

    def _gate(self, is_still: bool) -> Mode:
        if self._learns:
            return self._learning_gate(is_still)
        return SAFE if self.phase is _STOPPED else HOLD

    def _learning_gate(self, is_still: bool) -> Mode:
        gate = self._supervisor.gate
        if gate.measuring:
            return HOLD
        if self._supervisor.phases.phase is _EXCITING:
            return EXCITE
        if self._settings.algorithm == "deepo":
            return PROBE
        if is_still:
            return HOLD
        return DITHER if gate.converged else ADAPT

    def _reason(self) -> Reason:
        """Return what keeps it from learning, or else how the learning goes."""
        supervisor, cause = self._supervisor, self._supervisor.phases.cause
        if supervisor.fence.breached:
            return cause or Reason.OUT_OF_BOUNDS
        if supervisor.fence.widened:
            return Reason.STARTED_OUTSIDE
        if self._fault:
            return Reason.FAULT
        if self._runtime.blocked:
            return Reason.BLOCKED
        if not self._settings.learning:
            failed = supervisor.attempts.laws and not self.law.learned
            return Reason.TAKEN_BACK if failed or cause is Reason.TAKEN_BACK else Reason.FROZEN
        if cause is Reason.NO_RESPONSE and self._worker.snapshot.model.has_redundant_state:
            return Reason.REDUNDANT
        return cause or (Reason.MEASURING if supervisor.gate.measuring else self._progress())

    def _progress(self) -> Reason:
        known, validated, mode = self._worker.snapshot, self._worker.validated, self._mode
        if known.reason is Reason.UNREACHED and mode is not EXCITE:
            return known.reason
        if known.changes and not validated and not known.gathered:
            return Reason.CHANGED
        if mode is EXCITE and not validated:
            return Reason.GATHERING
        if not known.accepted and mode is not HOLD:
            return Reason.REJECTED
        if known.reason is not Reason.LEARNING:
            return known.reason
        if not self.law.learned:
            return Reason.NO_BETTER
        return Reason.AT_REST if mode is HOLD else Reason.LEARNING


def _law_of(memory: Memory, s: Settings) -> Law:
    law = memory.law if memory.learned else Law.first(s)
    if memory.learned and law.stages and s.history == 0:
        law = Law.static(law.gain, s.delay, learned=True)
    return law.dithered(min(law.dither, widest_dither(s)))


def _tuning_of(memory: Memory, law: Law, modelled: Outlook | None, s: Settings) -> Tuning:
    """Data that have validated no law say less of it than the outlook that was saved."""
    tuning = Tuning(law)
    if law.learned:
        saved = (
            memory.outlook
            if memory.outlook and memory.outlook.stages <= s.longest_history
            else None
        )
        outlook = (modelled or saved) if memory.vouched else (saved or modelled)
        if outlook is None and s.safeguard:
            outlook = Outlook.blind(s)
        tuning = Tuning(law, outlook, fallback=None if memory.proven else Tuning(Law.first(s)))
    tuning = tuning.with_load(memory.load)
    return tuning.passed() if memory.proven else tuning


def _periods(value: float, name: str = "periods") -> float:
    try:
        return number(value, above=0)
    except ValueError as error:
        raise ValueError(f"{name} {error}") from None


def _shakes_harder(old: Settings, new: Settings) -> bool:
    was_auto, is_auto = (says(s.excitation_std, AUTO) for s in (old, new))
    if was_auto or is_auto:
        return was_auto != is_auto
    return bool(np.any(new.excitation_std > old.excitation_std))
