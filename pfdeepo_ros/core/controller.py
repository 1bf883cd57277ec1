"""PFDeePO and DeePO: the gates that decide what is sent and what is learned."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfdeepo_ros.core.design.certificate import vouches
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.design.trim import Trim
from pfdeepo_ros.core.design.tuner import Tuner
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.estimator import Estimator
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.linalg import HUGE, Array, norm
from pfdeepo_ros.core.memory import Memory
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.settings.parsing import samples, signal
from pfdeepo_ros.core.status import Mode, Reason, Status

# Looking a member up on an Enum costs as much as a small matrix product.
HOLD, ADAPT, DITHER, PROBE, EXCITE = Mode.HOLD, Mode.ADAPT, Mode.DITHER, Mode.PROBE, Mode.EXCITE

_ONE = np.ones(1)
# An error that will not close may be a new load too small to look like an outlier. The load
# is fitted afresh after this many samples outside γ, and again each time that count doubles.
_RESTLESS = 128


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

    A bad argument raises ValueError and changes nothing.
    """

    _trim: Trim
    _excited: int
    """The commands that excite has sent."""
    _vouched: bool
    """Whether a gain has passed on these data, which ends excite."""
    _step_size: float
    """‖ΔK‖ of the last step."""
    _limited: bool
    _bounded: bool
    _sigma_min: tuple[Model | None, float]

    def __init__(self, settings: Settings) -> None:
        self._configure(settings)
        self._rng = np.random.default_rng(settings.seed)
        self._in_flight = np.tile(settings.feedforward, (settings.delay, 1))
        self.reset()

    @property
    def settings(self) -> Settings:
        """The settings in force; see `update`."""
        return self._settings

    @property
    def gain(self) -> Array:
        """A copy of K, m×n."""
        return self._tuner.gain.copy()

    @property
    def feedback(self) -> Array:
        """The matrix applied: K, or with a delay its predictor on [x; commands in flight].

        It is read-only, and a new object whenever the gain changes.
        """
        return self._tuner.feedback

    @property
    def mode(self) -> Mode:
        """How the last command was formed."""
        return self._mode

    @property
    def sigma_min(self) -> float:
        """σ_min(Φ): how well the data cover their least explored direction."""
        if self._sigma_min[0] is not self._estimator.model:
            self._sigma_min = self._estimator.model, self._estimator.data.sigma_min
        return self._sigma_min[1]

    @property
    def status(self) -> Status:
        """Why the gain moves or does not, the safety margin, and the counts."""
        return Status(
            mode=self._mode,
            reason=self._reason(),
            gain=self._tuner.gain,
            feedback=self._tuner.feedback,
            samples=round(self._estimator.data.count),
            rejected=self._estimator.rejected,
            changes=self._estimator.changes,
            best_delay=self._estimator.audit.best_delay,
            dither=self._tuner.dither,
            trim_command=self._trim.target.u - self._trim.asked.u,
            trim_state=self._trim.target.x - self._trim.asked.x,
            model=self._model(),
        )

    def act(self, x: ArrayLike) -> Array:
        """Return the command for the state x, within the limits."""
        s = self._settings
        state = signal("x", x, s.n_states)
        if self._bounded and not self._out_of_bounds:
            self._check_bounds(state)
        target = self._trim.target
        error = state - target.x
        self._mode = mode = self._gate(error, self._excited)

        if s.delay:
            error = np.concatenate((error, (self._in_flight - target.u).ravel()))
        u = self._tuner.feedback.dot(error)
        if mode is DITHER:
            u = u * (1 + self._tuner.dither * (2 * self._rng.random() - 1))
        elif mode is EXCITE:
            u += s.excitation_std * self._rng.standard_normal(s.n_inputs)
            self._excited += 1
        elif mode is PROBE:
            u += s.probe_std * self._rng.standard_normal(s.n_inputs)
        u += target.u
        if self._limited:
            u = np.minimum(np.maximum(u, s.u_min), s.u_max)
        if s.delay:
            self.coast(u)
        return u

    def coast(self, u: Array) -> None:
        """Note a period in which u was in force without a call of `act`. Only a delay needs it."""
        self._in_flight = np.vstack((self._in_flight[1:], np.clip(u, -HUGE, HUGE)))[
            : self._settings.delay
        ]

    def unheard(self) -> None:
        """Note that the last command reached no plant, so that it does not use up `excite`."""
        self._excited -= self._mode is EXCITE and self._excited > 0

    def learn(self, x: ArrayLike, u: ArrayLike, x_next: ArrayLike) -> None:
        """Learn from one transition. u is the command that acted on x, after limits and delay."""
        s = self._settings
        state = signal("x", x, s.n_states)
        z = np.concatenate(
            (_ONE, signal("u", u, s.n_inputs), state, signal("x_next", x_next, s.n_states))
        )
        # The last command of a phase is learned from like the others.
        mode = self._gate(state - self._trim.target.x, self._excited - (self._mode is EXCITE))
        if mode is not EXCITE:
            self._step_size = 0.0
        if mode is HOLD:
            self._restless = 0
            return
        with np.errstate(all="ignore"):
            self._learn(z, mode)

    def add_data(self, states: ArrayLike, inputs: ArrayLike, next_states: ArrayLike) -> None:
        """Take in recorded transitions, one per row, and leave the gain alone."""
        s = self._settings
        X = samples("states", states, s.n_states)
        U = samples("inputs", inputs, s.n_inputs, len(X))
        X1 = samples("next_states", next_states, s.n_states, len(X))
        with np.errstate(all="ignore"):
            self._estimator.add_batch(np.hstack((np.ones((len(X), 1)), U, X, X1)))
            model = self._model()
            enough = self._has_gathered() and not self._misjudges_delay()
            if enough and vouches(model, Loop.close(model, self.feedback)):
                self._vouched = True
                self._tuner.certify_dither(model)

    def solve(self) -> bool:
        """Jump to the optimal gain of the data so far, if they vouch for it, and tell whether.

        This finds a first gain for an unstable plant from a log. `status` says what is lacking.
        """
        with np.errstate(all="ignore"):
            if self._misjudges_delay() or not self._tuner.solve(model := self._model()):
                return False
            self._vouched = True
            self._trim.review(model, self._tuner.gain, self._settings)
        return True

    def update(self, **changes: Any) -> None:
        """Change live settings, all or none: `controller.update(gamma=0.2, q=[1, 10])`."""
        old, trim = self._settings, self._trim
        self._configure(s := old.changed(**changes))
        if s.trim:
            self._trim.carry_over(trim.asked, trim.target)
        self._tuner.configure(s)
        passing = self._tuner.reason is Reason.LEARNING
        if np.any(s.excitation_std > old.excitation_std) and not passing:
            self._vouched, self._excited = False, 0
        if self._vouched and not self._out_of_bounds:
            with np.errstate(all="ignore"):
                self._tuner.certify_dither(model := self._model())
                if passing:
                    self._trim.review(model, self._tuner.gain, s)

    def resume(self) -> None:
        """Learn again, after `learning` was turned off or the state left its bounds."""
        self._out_of_bounds = False
        self.update(learning=True)

    def reset(self) -> None:
        """Forget everything and return to the initial gain."""
        self._trim, self._out_of_bounds = Trim(self._settings), False
        self.start_over()

    def start_over(self) -> None:
        """Drop the data and the gain, because the loop is no longer the one they describe."""
        s = self._settings
        self._tuner, self._step_size = Tuner(s), math.inf
        self._take(Data.empty(s.n_states, s.n_inputs), vouched=False)

    def memory(self) -> Memory:
        """Return what was learned, for `restore`."""
        tuner, data = self._tuner, self._estimator.data
        # Data paired by the wrong delay would come back without their warning.
        sound = not self._misjudges_delay()
        return Memory(
            replace(data) if sound else Data.empty(data.n, data.m),
            tuner.gain,
            tuner.feedback,
            tuner.dither,
            self._trim.asked,
            self._trim.target,
            learned=tuner.learned,
            vouched=self._vouched and sound,
            out_of_bounds=self._out_of_bounds,
        )

    def restore(self, memory: Memory) -> None:
        """Carry on from what another controller learned."""
        s = self._settings
        theirs = memory.data.n, memory.data.m, memory.delay
        if theirs != (ours := (s.n_states, s.n_inputs, s.delay)):
            raise ValueError(f"it has (n_states, n_inputs, delay) = {theirs}, not {ours}")
        self.reset()
        if memory.learned:
            self._tuner.use(memory.gain.copy(), memory.feedback.copy())
            self._tuner.dither, self._tuner.reason = memory.dither, Reason.LEARNING
            self._tuner.configure(s)
        if s.trim:
            self._trim.carry_over(memory.asked, memory.target)
        self._out_of_bounds = memory.out_of_bounds
        self._take(replace(memory.data), vouched=memory.vouched)

    def _configure(self, s: Settings) -> None:
        self._settings = s
        self._trim = Trim(s)
        self._shakes = bool(s.excitation_std.any())
        self._scaled = bool(np.any(s.state_scale != 1))
        self._limited = bool(np.isfinite([s.u_min, s.u_max]).any())
        self._bounded = bool(np.isfinite([s.x_min, s.x_max]).any())
        self._affine = s.safeguard or bool(s.setpoint.any() or s.feedforward.any())

    def _take(self, data: Data, vouched: bool) -> None:
        self._estimator = Estimator(data, self._settings.safeguard, self._settings.delay)
        self._sigma_min = None, 0.0
        self._accepted = True
        self._vouched = vouched
        self._excited = self._restless = 0
        self._mode = self._gate(np.zeros(data.n), 0)

    def _gate(self, error: Array, excited: int) -> Mode:
        s = self._settings
        if self._out_of_bounds or not s.learning:
            return HOLD
        if self._shakes and not self._vouched and excited < s.excitation_limit:
            return EXCITE
        if s.algorithm == "deepo":
            return PROBE
        if norm(error / s.state_scale if self._scaled else error) <= s.gamma:
            return HOLD
        return ADAPT if self._step_size > s.delta else DITHER

    def _check_bounds(self, x: Array) -> None:
        if np.any((x < self._settings.x_min) | (x > self._settings.x_max)):
            self._out_of_bounds = True
            self._tuner = Tuner(self._settings)

    def _learn(self, z: Array, mode: Mode) -> None:
        s, estimator = self._settings, self._estimator
        self._restless += mode is not EXCITE
        restart_load = self._restless >= _RESTLESS and self._restless.bit_count() == 1
        changes = estimator.changes
        self._accepted = estimator.observe(z, s.forgetting, restart_load)
        if estimator.changes > changes:
            self._vouched, self._excited = False, 0
        if self._misjudges_delay():
            self._excited = s.excitation_limit + 1  # more shaking would not help
            if self._tuner.learned:
                self._tuner = Tuner(s)
            return
        if not self._accepted:
            return
        if mode is EXCITE and not s.safeguard:
            self._vouched = self._has_gathered()
            return
        # After a change the old gain may be failing, so a new one need not wait for the phase.
        if mode is EXCITE and not self._has_gathered() and not estimator.changes:
            self._tuner.rehearse(estimator.model, estimator.data)
            return

        model, before = self._model(), self._tuner.gain
        if self._tuner.step(model, estimator.data):
            change = (self._tuner.gain - before) * s.state_scale
            self._step_size = norm(change.ravel())
            if self._step_size > s.delta:  # the spectral norm is smaller, and dearer
                self._step_size = float(np.linalg.norm(change, 2))
            self._trim.review(model, self._tuner.gain, self._settings)
            self._vouched = self._vouched or self._has_gathered()

    def _has_gathered(self) -> bool:
        return max(self._estimator.data.count, self._excited) >= self._settings.excitation_steps

    def _misjudges_delay(self) -> bool:
        return self._estimator.audit.best_delay != self._settings.delay

    def _model(self) -> Model:
        return self._estimator.model if self._affine else Model(self._estimator.data.without_load())

    def _reason(self) -> Reason:
        if self._out_of_bounds:
            return Reason.OUT_OF_BOUNDS
        if not self._settings.learning:
            return Reason.FROZEN
        if self._misjudges_delay():
            return Reason.DELAY
        if self._estimator.changes and not self._vouched and not self._has_gathered():
            return Reason.CHANGED
        if self._mode is EXCITE and not self._vouched:
            return Reason.GATHERING
        if not self._accepted and self._mode is not HOLD:
            return Reason.REJECTED
        if self._mode is HOLD and self._tuner.reason is Reason.LEARNING:
            return Reason.AT_REST
        return self._tuner.reason
