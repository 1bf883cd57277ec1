"""A gain from a log, and what the log is worth."""

import math
from dataclasses import dataclass, field

import numpy as np

from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.design import certificate, lqr, search
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array, lyapunov
from pfdeepo_ros.core.trace import Recorder, Trace
from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs.transitions import Batch, Log

_DRAWN = 20_000


@dataclass
class Fit:
    """The outcome of `fit`. What the data do not determine is None."""

    transitions: int
    outliers: int
    """The transitions that were kept out of the fit as kicks or glitches."""
    vouched: bool = False
    gain: Array | None = None
    """The optimal gain of the fitted model, u = Kx, vouched for or not."""
    margin: float = 0.0
    lacking: str = ""
    residual_std: Array | None = None
    unexplained: Array | None = None
    """The residual's size as a share of each state's change per step."""
    state_scale: Array | None = None
    gamma: float | None = None
    warnings: list[str] = field(default_factory=list)


def fit(controller: Controller, log: Log, history: "History | None" = None) -> Fit:
    """Feed a log to a controller, and put the optimal gain in use if the data vouch for it."""
    count = 0
    for batch in log:
        if history is not None:
            history.add(batch)
        count += len(batch.times)
        controller.add_data(batch.states, batch.inputs, batch.next_states)
    if not count:
        causes = ", ".join(f"{n} {cause}" for cause, n in log.left_out.items() if n)
        raise LogError(
            f"{log.path} has no two consecutive, complete samples ({causes or 'it is too short'}); "
            "check the columns, or give --time none to trust their order"
        )

    result = Fit(count, controller.status.rejected, vouched=controller.solve())
    model, s = controller.status.model, controller.settings
    if model.knows_noise and not model.singular:
        with np.errstate(all="ignore"):
            result.residual_std = np.linalg.norm(model.S_root, axis=1)
            result.unexplained = result.residual_std / (model.motion + 1e-100)
            result.gain = lqr.optimal_gain(model.A, model.B, search.state_weight(model, s.q), s.r)
            if result.gain is not None:
                loop = Loop.close(model, search.law_of(model, result.gain, s.delay))
                result.margin = certificate.margin(model, loop)
                result.state_scale, result.gamma = _gate_for_noise(model, loop)
        if model.echo > 0.2:
            result.warnings.append(
                f"successive residuals are correlated (by {model.echo:.2f}): sensor noise or a "
                "missing state biases the fit; prefer a log with large motion and little rest"
            )
    if (delay := controller.status.best_delay) != log.delay:
        result.lacking = f"the right delay: the data fit {delay} far better than {log.delay}"
    elif not result.vouched:
        result.lacking = _lacking(model, result, log)
    return result


def _gate_for_noise(model: Model, loop: Loop) -> tuple[Array | None, float | None]:
    """Return each state's RMS at rest, and a γ that noise alone exceeds under 1% of the time."""
    E = np.eye(len(loop.A), model.n) @ model.S_root
    if (Sigma := lyapunov(loop.F.T, E @ E.T)) is None:
        return None, None
    scale = np.sqrt(Sigma.diagonal()[: model.n])
    spread = np.linalg.eigvalsh(Sigma[: model.n, : model.n] / np.outer(scale, scale))
    t = math.log(100)  # Laurent and Massart's bound on the tail of a weighted χ²
    return scale, math.sqrt(
        spread.sum() + 2 * math.sqrt(t * spread @ spread) + 2 * t * spread.max()
    )


def initial_gain(controller: Controller) -> Array | None:
    """Return a gain that the data vouch for with no predictor, as `initial_gain` is applied.

    With a delay, that may have to be gentler than the optimal one.
    """
    model, s = controller.status.model, controller.settings
    for dearer in 10.0 ** np.arange(9):
        K = lqr.optimal_gain(model.A, model.B, s.q, dearer * s.r)
        if K is not None and certificate.vouches(model, Loop.close(model, Law.static(K, s.delay))):
            return K
    return None


def _lacking(model: Model, result: Fit, log: Log) -> str:
    if not model.knows_noise:
        return f"too few samples: record at least {10 * (model.n + model.m)} transitions"
    if model.singular:
        constant = [
            name
            for name, still in zip(log.inputs + log.states, model.constant, strict=True)
            if still
        ]
        if constant:
            return f"too little excitation: {', '.join(constant)} never changes"
        return (
            "too little excitation: an input or a state follows the others exactly, as under a "
            "fixed u = Kx; add noise to each input"
        )
    if not model.responds:
        return "too little excitation: no input has a measurable effect; shake each input harder"
    if result.gain is None:
        return "estimate unstable: no gain stabilises the fitted model; check the inputs"
    if model.echo > 0.2:
        return "too little excitation: the motion is too small beside the sensors' noise"
    times = (
        f"about {math.ceil(result.margin**-2)} times" if result.margin > 1e-3 else "far more than"
    )
    return f"too little excitation: record {times} as much, or shake each input harder"


class History:
    """Follows a log for a report: its signals, and the gain and σ_min as the data grow."""

    def __init__(self, scout: Controller) -> None:
        """`scout` is a spare controller; it is fed in small pieces, which the fit is not."""
        self._scout, self._count = scout, 0
        self._states, self._commands = Recorder(_DRAWN), Recorder(_DRAWN)
        self._gains, self._sigma_min = Recorder(), Recorder()

    def add(self, batch: Batch) -> None:
        """Take in the next batch."""
        stride = 1 + self._count // (10 * _DRAWN)
        for time, x, u in zip(*(part[::stride] for part in batch[:3]), strict=True):
            self._states.add(time, x.copy())
            self._commands.add(time, u.copy())
        begin = 0
        while begin < len(batch.times):
            piece = Batch(*(part[begin : begin + 10 + self._count // 20] for part in batch))
            begin += len(piece.times)
            self._count += len(piece.times)
            self._scout.add_data(piece.states, piece.inputs, piece.next_states)
            self._sigma_min.add(piece.times[-1], self._scout.sigma_min)
            if self._scout.solve():
                self._gains.add(piece.times[-1], self._scout.gain)

    def trace(self, log: Log) -> Trace:
        """Return what was seen."""
        return Trace(
            self._states.series(),
            self._commands.series(),
            gains=self._gains.series() if self._gains else None,
            sigma_min=self._sigma_min.series(),
            state_names=log.states,
            input_names=log.inputs,
            time_label="time (s)" if log.timed else "time (log's unit)" if log.period else "sample",
        )
