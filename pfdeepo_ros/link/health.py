"""The loop's condition in words and numbers, for /diagnostics."""

from collections import Counter
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pfdeepo_ros.core.linalg import Array, norm
from pfdeepo_ros.core.monitor.monitor import Verdict
from pfdeepo_ros.core.status import Mode, Reason, Status
from pfdeepo_ros.link.loop import ControlLoop

_ERRORS = Reason.RUNAWAY, Reason.FAULT
_EVENT_WORDS = {
    "a law was taken back because ": "rollback: ",
    **{verdict.value: verdict.message for verdict in Verdict},
    "learning fits a new one": "a new load model will be learned",
    "resume to try again": "no other load model is tried until ~/resume",
    ", but that went on without it, so it is back": (
        "; the oscillation went on after the rollback, so the law is restored"
    ),
}


class Level(IntEnum):
    """As in diagnostic_msgs/DiagnosticStatus."""

    OK = 0
    WARN = 1
    ERROR = 2


@dataclass(frozen=True)
class Snapshot:
    """What `Health` needs of a loop. Taking one is cheap, and another thread may read it."""

    status: Status
    problems: list[tuple[Level, str]]
    values: dict[str, object]
    starved: bool
    """Whether the loop is not running. Its problems then replace the learner's message."""
    period: float
    setpoint: Array


def event_message(event: str) -> str:
    """Return `Status.event`, whose spelling is fixed because programs read it, in plain words."""
    for fixed, plain in _EVENT_WORDS.items():
        event = event.replace(fixed, plain)
    return event


def level_of(reason: Reason) -> Level:
    """Return the level at which the diagnostics report a reason."""
    if reason in _ERRORS:
        return Level.ERROR
    return Level.WARN if reason.needs_attention else Level.OK


class Health:
    """Watches a loop: `snapshot` on the loop's thread, then `assess` on any."""

    def __init__(self, loop: ControlLoop) -> None:
        self._loop = loop
        self._analysed = loop.controller.status
        """The last status whose margins were worked out, which takes several periods."""
        self._counted: Counter[str] = Counter()
        self._invalid = self._refused = 0
        self._names = [field.text for field in loop.settings.state_paths]

    def snapshot(self) -> Snapshot:
        """Copy the loop's state."""
        loop = self._loop
        left_out = loop.chain.left_out
        values: dict[str, object] = {
            "mode": loop.mode or "waiting",
            "sigma_min": loop.controller.sigma_min,
            "ticks": loop.ticks,
            "repeated": left_out["repeated"] + loop.assembler.repeated,
            "skipped": left_out["skipped"],
            "late": left_out["late"],
            "invalid": loop.invalid,
            "setpoint": _text(loop.controller.setpoint),
            "references_refused": loop.refused,
            "loop_rate": f"{1 / loop.chain.period:.4g}",
            "state_rate": f"{1 / loop.cadence.interval:.4g}",
            **loop.details,
        }
        fault, invalid = loop.fault or loop.silence or loop.stranded, loop.invalid - self._invalid
        self._invalid = loop.invalid
        problems = [(Level.ERROR, fault)] if fault else self._timing_problems()
        if invalid and not fault:
            text = f"invalid states: {invalid} since the last report; the last: {loop.last_invalid}"
            problems.append((Level.WARN, text))
        refused, self._refused = loop.refused - self._refused, loop.refused
        if refused and not fault:
            problems.append((Level.WARN, f"reference refused: {loop.last_refusal}"))
        starved = bool(fault) or not (loop.ticks and loop.engaged)
        status, setpoint = loop.controller.status, loop.controller.setpoint
        return Snapshot(status, problems, values, starved, loop.chain.period, setpoint)

    def assess(self, snapshot: Snapshot) -> tuple[Level, str, dict[str, str]]:
        """Return the level, the message and the keys. This is the costly half."""
        status, problems = snapshot.status, list(snapshot.problems)
        if not (snapshot.starved and problems) or status.reason in _ERRORS:
            problems += self._learning_problems(status, snapshot.setpoint)
        problems.sort(key=lambda problem: -problem[0])

        old = self._analysed
        same = old.model is status.model and old.feedback is status.feedback
        if not (same and np.array_equal(old.settings.r, status.settings.r)):
            self._analysed = status
        margins = self._analysed.margins
        values = snapshot.values | {
            "gain": _text(status.gain),
            "learning": status.reason,
            "margin": f"{self._analysed.margin:.3g}",
            "dither": f"{status.dither:.3g}",
            "samples": status.samples,
            "rejected": status.rejected,
            "residual_echo": f"{status.model.echo:.2f}",
            "best_delay": status.best_delay,
            "plant_changes": status.changes,
            "residual_std": _text(np.linalg.norm(status.model.S_root, axis=1)),
            "trim_command": _text(status.trim_command),
            "trim_state": _text(status.trim_state),
            "phase": status.phase,
            "history": status.history,
            "event": status.event,
            "fallbacks": status.fallbacks,
            "gamma": f"{status.gamma:.4g}",
            "state_scale": _text(status.state_scale),
            "excitation_std": _text(status.excitation_std),
            "error_norm": f"{status.error_norm:.4g}",
            "shaken": f"{status.shaken:.4g}",
            "tracking": str(status.tracking).lower(),
            "blocked": ", ".join(status.blocked),
            "limited": ", ".join(status.limited),
            "proven": str(status.proven).lower(),
            "load_model": str(status.load is not None).lower(),
            "load_explained": _text(np.round(status.load_explained + 0 * status.trim_command, 3)),
            "notice": status.notice,
            "disk_margin": f"{margins.disk:.3g}",
            "gain_margin": f"{margins.gain:.3g}",
            "lower_gain_margin": f"{margins.lower_gain:.3g}",
            "phase_margin": f"{margins.phase:.3g}",
            "delay_margin": f"{margins.delay * snapshot.period:.3g}",
        }
        worst = problems[0][0]
        message = "; ".join(text for level, text in problems if level or not worst)
        return worst, message, {key: str(value) for key, value in values.items()}

    def _learning_problems(self, status: Status, setpoint: Array) -> list[tuple[Level, str]]:
        reason, text = status.reason, status.reason.message
        if reason is Reason.UNREACHED and status.unreached is not None:
            text = text.replace("a state", self._names[status.unreached], 1)
        if reason is Reason.STARTED_OUTSIDE and (places := self._loop.settings.breaches(setpoint)):
            text = f"{places}:{text.partition(':')[2]}"
        if reason is Reason.BLOCKED:
            text = text.replace("a joint is", _joints(status.blocked), 1)
        if reason is Reason.FAULT:
            text = f"{status.event};{text.partition(':')[2]}"
        found = [(level_of(reason), text)]
        if status.blocked and reason is not Reason.BLOCKED:
            found.append((Level.WARN, f"blocked: {_joints(status.blocked)} held back"))
        if status.limited:
            text = "asked to go beyond a limit of position or speed, and kept within it"
            found.append((Level.WARN, f"limited: {_joints(status.limited)} {text}"))
        if norm(scaled := status.trim_state / status.state_scale) > status.gamma:
            i = int(np.abs(scaled).argmax())
            text = f"{self._names[i]} rests {status.trim_state[i]:+.3g} from its setpoint"
            found.append((Level.WARN, f"{text}, and no command can hold it closer"))
        return found

    def _timing_problems(self) -> list[tuple[Level, str]]:
        loop, found = self._loop, []
        s, actual = loop.settings, 1 / loop.chain.period
        if s.trigger == "state" and loop.ticks > 10:
            actual = 1 / loop.cadence.interval
        if s.trigger != "lockstep" and not 0.85 < actual / s.rate < 1.15:
            found.append(f"rate mismatch: the states allow {actual:.3g} Hz, but rate is {s.rate:g}")

        counts = loop.chain.left_out + Counter(ticks=loop.ticks)
        new = counts - self._counted
        if (ticks := new.pop("ticks", 0)) >= 10:
            self._counted = counts
            if loop.chain.repeats.quantised and loop.mode is Mode.HOLD:
                del new["repeated"]
            if new["repeated"] > ticks / 2:
                found.append(
                    "the state repeats exactly: the robot is at rest, or a sensor is stuck"
                )
            elif new.total() > ticks / 2:
                found.append(f"{new.total()} of {ticks} states were skipped or late; check rate")
        return [(Level.WARN, text) for text in found]


def _joints(names: tuple[str, ...]) -> str:
    return f"{', '.join(names)} {'is' if len(names) == 1 else 'are'}"


def _text(array: Array) -> str:
    return str(array.tolist())
