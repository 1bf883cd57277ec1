"""The record of a run, as figures and summaries read it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.status import Status


def progress_of(status: Status) -> dict[str, Any]:
    """Return where a controller stands and what its `auto`s chose, as plain values."""
    return {
        "phase": str(status.phase),
        "history": status.history,
        "event": status.event,
        "fallbacks": status.fallbacks,
        "blocked": list(status.blocked),
        "limited": list(status.limited),
        "gamma": float(status.gamma),
        "state_scale": status.state_scale.tolist(),
        "excitation_std": status.excitation_std.tolist(),
    }


class Series(NamedTuple):
    """Values over time, one row each. A value holds until the next."""

    times: Array
    values: Array

    @classmethod
    def of(cls, pairs: list[tuple[float, Any]]) -> "Series":
        """Build a series from (time, value) pairs."""
        return cls(np.array([t for t, _ in pairs]), np.array([value for _, value in pairs]))

    def at(self, times: Array) -> Array:
        """Return the values in force at `times`, and the first one before it."""
        return self.values[np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)]


@dataclass
class Trace:
    """What happened in a simulation, a live run or a log. What is unknown is None."""

    states: Series
    commands: Series
    modes: Series | None = None
    gains: Series | None = None
    sigma_min: Series | None = None
    gaps: Series | None = None
    """C(K)/C(K*) − 1 on the true plant."""
    settings: dict[str, Any] = field(default_factory=dict)
    state_names: tuple[str, ...] = ()
    input_names: tuple[str, ...] = ()
    time_label: str = "time (s)"
    setting_changes: Series | None = None
    """The settings over time, where they changed during the run."""
    setpoints: Series | None = None
    """The setpoint in force, which the setting only trails."""
    progress: Series | None = None
    """What `progress_of` gave, at each change."""
    laws: Series | None = None
    """Each law in force, as {"system": [A B; C D]}: their sizes differ."""

    def distance(self) -> Array:
        """Return ‖(x − setpoint) / state_scale‖ for each state, which γ is held against."""
        error = self.states.values - self.setting("setpoint", 0.0)
        return np.linalg.norm(error / self.setting("state_scale", 1.0), axis=1)

    def setting(self, name: str, default: float) -> Array:
        """Return a setting in force at each state, one row each. NaN stands for a word."""
        if name == "setpoint" and self.setpoints is not None:
            return self.setpoints.at(self.states.times)
        history = self.setting_changes or Series.of([(0.0, self.settings)])
        if self.progress is not None and name in self.progress.values[0]:
            history = self.progress
        values = (s.get(name, default) for s in history.values)
        rows = np.broadcast_arrays(
            *(np.atleast_1d(np.nan if isinstance(v, str) else v) for v in values)
        )
        return Series(history.times, np.array(rows, dtype=float)).at(self.states.times)

    def chosen(self) -> dict[str, Any]:
        """Return what the settings that hold a word stood for at the end."""
        words = [name for name, value in self.settings.items() if isinstance(value, str)]
        last = {} if self.progress is None else dict(self.progress.values[-1])
        if self.setpoints is not None:
            last["setpoint"] = self.setpoints.values[-1].tolist()
        words += ["state_scale"] * ("gamma" in words)
        return {name: last[name] for name in words if name in last}


class Recorder:
    """Collects a series in bounded memory: when it is full, every second value goes."""

    def __init__(self, capacity: int = 50_000) -> None:
        self._capacity, self._stride, self._count = capacity, 1, 0
        self._kept: list[tuple[float, Any]] = []
        self._newest: list[tuple[float, Any]] = []

    def __bool__(self) -> bool:
        return bool(self._count)

    def add(self, time: float, value: Any) -> None:
        """Record a value."""
        self._newest = [(time, value)]
        if not self._count % self._stride:
            self._kept.append(self._newest.pop())
        self._count += 1
        if len(self._kept) > self._capacity:
            self._kept, self._stride = self._kept[::2], 2 * self._stride

    def series(self, start: float = 0.0) -> Series:
        """Return what was kept and the newest value, with times counted from `start`."""
        return Series.of([(time - start, value) for time, value in self._kept + self._newest])
