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
from pfdeepo_ros.core.design.search import widest_dither
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.estimator import Estimator, Transition
from pfdeepo_ros.core.identification.load import LoadData
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.learner import Learner, Result, Task
from pfdeepo_ros.core.linalg import Array, read_only
from pfdeepo_ros.core.memory import Memory
from pfdeepo_ros.core.runtime.reference import Plan
from pfdeepo_ros.core.runtime.runtime import Runtime
from pfdeepo_ros.core.settings import AUTO, CURRENT, STEADY, Settings, says
from pfdeepo_ros.core.settings.parsing import number, samples, signal, stream_vector
from pfdeepo_ros.core.signals import Signals
from pfdeepo_ros.core.status import Mode, Phase, Reason, Status
from pfdeepo_ros.core.supervisor.supervisor import Supervisor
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

    def __init__(self, settings: Settings, executor: Executor | None = None) -> None:
        self._settings, self._executor = settings, executor
        self._rng = np.random.default_rng(settings.seed)
        self._takes_setpoint = says(settings.setpoint, CURRENT)
        setpoint = settings.setpoint
        if self._takes_setpoint:
            setpoint = np.clip(np.zeros(settings.n_states), settings.x_min, settings.x_max)
        self._runtime = Runtime(settings, setpoint)
        self._governed = Signals.of(settings).of_joints(settings.n_states)
        self.reset()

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
        return self._supervisor.phase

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
            phase=supervisor.phase,
            event=self._fault or supervisor.event,
            fallbacks=supervisor.rollbacks,
            unreached=known.unreached,
            gamma=supervisor.gate.gamma,
            state_scale=supervisor.gate.scale,
            excitation_std=supervisor.excitation.level,
            error_norm=supervisor.gate.distance(self._runtime.error),
            tracking=runtime.feedforward.moving,
            shaken=supervisor.excitation.total / self._settings.rate,
            proven=supervisor.proven,
            load=runtime.feedforward.load,
            load_explained=0.0 if known.load_data is None else known.load_data.explained,
            blocked=self._named(runtime.contact.signs if runtime.contact else ()),
            limited=self._named(governor.limited if governor else ()),
            notice=rigid_body.MISSING if lacks else "",
        )

    def act(self, x: ArrayLike, periods: float | None = None) -> Array:
        """Return the command for the state x, within the limits.

        `periods` says how long after the last state this one was measured, if not one period.
        """
        s, runtime, supervisor = self._settings, self._runtime, self._supervisor
        state = np.array(values := signal("x", x, s.n_states))
        periods = None if periods is None else _periods(periods)
        if self._takes_setpoint:
            self._takes_setpoint = False
            supervisor.stay_at(state)
            self._serve()
        supervisor.before(state, periods)
        self._seen = _, is_still = values, supervisor.gate.holds(runtime.error)
        self._mode = mode = self._gate(is_still)
        if mode is SAFE:
            return runtime.hold(state, self.safe_command)

        v = sent = runtime.feedback()
        if mode is DITHER:
            sent = v * (1 + runtime.law.dither * (2 * self._rng.random() - 1))
        elif mode is EXCITE:
            sent = v + supervisor.excitation.draw(runtime.error, runtime.target.x, self._rng)
        elif mode is PROBE:
            sent = v + s.probe_std * self._rng.standard_normal(s.n_inputs)
        u = runtime.send(v, sent, typical=not supervisor.fence.outside)
        closed, self._closed = self._closed, False
        supervisor.after(v, sent, u, closed)
        if not (closed and self._learns):
            self._serve()
        return u

    def coast(self, u: Array) -> None:
        """Note a period in which u was in force without a call of `act`: a lost state."""
        self._runtime.coast(u)

    def safe_step(self) -> Array:
        """Return the next command on the way to `safe_command`, as far as `u_slew` allows."""
        return self._runtime.actuator.ramp(self.safe_command)

    def unheard(self) -> None:
        """Note that the last command reached no plant, so that it does not use up `excite`."""
        self._supervisor.excitation.refund(self._mode is EXCITE)

    def learn(self, x: ArrayLike, u: ArrayLike, x_next: ArrayLike, periods: float = 1.0) -> None:
        """Learn from one transition. u is the command that acted on x, after limits and delay.

        A transition of more or less than one period is not learned from, but updates the history.
        """
        s, supervisor = self._settings, self._supervisor
        state = signal("x", x, s.n_states)
        z = [1.0, *signal("u", u, s.n_inputs), *state, *signal("x_next", x_next, s.n_states)]
        periods = periods if periods == 1 else _periods(periods)
        runtime, self._closed = self._runtime, True
        frames = self._frame, runtime.feedforward.frame
        self._frame = runtime.feedforward.frame
        if not self._learns:
            return
        seen, is_still = self._seen
        if state != seen:
            is_still = supervisor.gate.holds(state - runtime.target.x)
        mode, moving = self._gate(is_still), runtime.feedforward.moving
        supervisor.catch_up()
        if mode is not EXCITE:
            supervisor.step_size = 0.0
            self._restless = 0 if mode is HOLD else self._restless + 1
        restarts_load = self._restless >= th.RESTLESS and self._restless.bit_count() == 1
        if moving and self._restless == th.MOST_RESTLESS:
            self._restless //= 2
        sample = None
        if mode is not HOLD or moving or supervisor.remembers:
            # Without dither, a fit to the tracking error would give the law's inverse.
            blind = runtime.feedforward.has_frame and (moving or s.joints) and not self.law.dither
            blind = blind and mode in (ADAPT, DITHER)
            counts = not (mode is HOLD or blind)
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
        self._hear(self._worker.collect())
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
        if supervisor.validated and not supervisor.fence.breached:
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
        self._hear(self._worker.collect())
        if not (self._supervisor.validated and self.law.learned):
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
        self._supervisor.resume()
        self.update(learning=True)

    def reset(self) -> None:
        """Forget everything but the load that is being held, and return to the initial law."""
        self._begin()

    def start_over(self, rate: float | None = None) -> None:
        """Drop the data and the law, because the loop is no longer the one they describe.

        `rate` is the loop's measured rate. The initial law is then discretised for it.
        """
        s, old = self._settings, self._supervisor
        if rate is not None:
            s = self._settings = s.retimed(_periods(rate, "rate"))
            self._runtime.configure(s, self.setpoint)
        self._begin()
        if old.fence.breached:
            self._supervisor.breach()
        if old.phase is _STOPPED:
            self._supervisor.stop()

    def memory(self) -> Memory:
        """Return what was learned, for `restore`."""
        known, supervisor, runtime, law = (
            self._worker.snapshot,
            self._supervisor,
            self._runtime,
            self.law,
        )
        if not law.learned:
            law = Law.static(law.gain, law.delay).dithered(law.dither)
        # Data paired with the wrong delay are not saved: a restart would lose the warning.
        sound = supervisor.cause is not Reason.DELAY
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
            vouched=supervisor.validated and sound,
            out_of_bounds=supervisor.fence.breached,
            stages=law.stages,
            deep=deep if sound else None,
            order=known.model.order * sound,
            caution=supervisor.r_multiplier,
            integral=law.integral,
            deadband=law.deadband,
            proven=supervisor.proven,
            held=runtime.held,
            load=runtime.feedforward.load,
            load_data=known.load_data,
        )

    def restore(self, memory: Memory) -> None:
        """Carry on from what another controller learned."""
        s, runtime = self._settings, self._runtime
        theirs = memory.data.n, memory.data.m, memory.delay
        if theirs != (ours := (s.n_states, s.n_inputs, s.delay)):
            raise ValueError(f"it has (n_states, n_inputs, delay) = {theirs}, not {ours}")
        law = memory.law if memory.learned else Law.first(s)
        if memory.learned and law.stages and s.history == 0:
            law = Law.static(law.gain, s.delay, learned=True)
        law = law.dithered(min(law.dither, widest_dither(s)))
        if memory.load is not None and memory.load.needs_urdf and runtime.feedforward.body is None:
            raise ValueError(
                "its load model needs the URDF's torques: set urdf and joints as they were, and "
                "install Pinocchio"
            )
        estimator = Estimator(s, replace(memory.data), memory.deep, memory.order)
        whole = estimator.order == memory.order and not (memory.order and estimator.model.singular)
        self._begin(law, estimator, memory.vouched and whole, memory.load_data)
        self._supervisor.start(law, memory.load, memory.proven)
        if self._takes_setpoint:  # until it meets a state, it stays where it was
            runtime.configure(s, np.clip(memory.asked.x, s.x_min, s.x_max))
        runtime.restore(*memory.load_at(runtime.feedforward.asked, s.trim or law.integrates))
        self._supervisor.r_multiplier = memory.caution
        if memory.out_of_bounds:
            self._supervisor.breach()
        elif law.learned:
            self._now(Task.OUTLOOK)
        self._mode = self._gate(True)

    @property
    def _learns(self) -> bool:
        fence = self._supervisor.fence
        halted = fence.breached or self._fault or fence.widened or self._runtime.blocked
        return self._settings.learning and not halted

    def _named(self, flags: Sequence[int]) -> tuple[str, ...]:
        return tuple(compress(self._settings.joints, flags))

    def _begin(
        self,
        law: Law | None = None,
        estimator: Estimator | None = None,
        validated: bool = False,
        load_data: LoadData | None = None,
    ) -> None:
        s, runtime = self._settings, self._runtime
        law, estimator = (
            law or Law.first(s),
            estimator or Estimator(s, Data.empty(s.n_states, s.n_inputs)),
        )
        self._frame = runtime.feedforward.clear_frame()
        learner = Learner(s, law, estimator, validated, load_data)
        self._worker = Worker(learner, self._executor, s.rate)
        self._supervisor = Supervisor(s, runtime, self._worker, validated)
        self._supervisor.start(law, None, proven=True)
        self._supervisor.remembers = estimator.survey is not None
        self._sigma_min = None, 0.0
        self._restless, self._closed, self._fault = 0, False, ""
        self._seen, self._mode = ([], True), self._gate(True)

    def _now(self, task: Task) -> None:
        self._hear(self._worker.collect())
        self._hear(self._worker.now(self._supervisor.request(), task), solved=task is Task.SOLVE)

    def _hear(self, result: Result | None, solved: bool = False) -> None:
        if result is not None:
            self._supervisor.hear(result, solved)

    def _work(self, sample: Transition | None) -> None:
        try:
            result = self._worker.work(sample, self._supervisor.request)
        except Exception as error:  # whatever fails there, the robot must stay under control
            self._fault = f"the learner failed with {type(error).__name__}: {error}"
        else:
            self._hear(result)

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
        s, supervisor = self._settings, self._supervisor
        if supervisor.phase is _STOPPED:
            return SAFE
        if supervisor.gate.measuring or not self._learns:
            return HOLD
        if supervisor.phase is _EXCITING:
            return EXCITE
        if s.algorithm == "deepo":
            return PROBE
        if is_still:
            return HOLD
        return ADAPT if supervisor.step_size > s.delta else DITHER

    def _reason(self) -> Reason:
        supervisor, known = self._supervisor, self._worker.snapshot
        if supervisor.fence.breached:
            return supervisor.cause or Reason.OUT_OF_BOUNDS
        if supervisor.fence.widened:
            return Reason.STARTED_OUTSIDE
        if self._fault:
            return Reason.FAULT
        if self._runtime.blocked:
            return Reason.BLOCKED
        on_first = not self.law.learned
        if not self._settings.learning:
            rolled_back = supervisor.cause is Reason.TAKEN_BACK or (on_first and supervisor.failed)
            return Reason.TAKEN_BACK if rolled_back else Reason.FROZEN
        if supervisor.cause is Reason.NO_RESPONSE and known.model.has_redundant_state:
            return Reason.REDUNDANT
        if supervisor.cause is not None:
            return supervisor.cause
        if supervisor.gate.measuring:
            return Reason.MEASURING
        if known.reason is Reason.UNREACHED and self._mode is not EXCITE:
            return known.reason
        if known.changes and not supervisor.validated and not known.gathered:
            return Reason.CHANGED
        if self._mode is EXCITE and not supervisor.validated:
            return Reason.GATHERING
        if not known.accepted and self._mode is not HOLD:
            return Reason.REJECTED
        if on_first and known.reason is Reason.LEARNING:
            return Reason.NO_BETTER
        if self._mode is HOLD and known.reason is Reason.LEARNING:
            return Reason.AT_REST
        return known.reason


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
