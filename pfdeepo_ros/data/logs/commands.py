"""Which command was in force from one state to the next."""

from dataclasses import dataclass

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.logs.timing import best_inputs, usual_step
from pfdeepo_ros.data.logs.topics import Index, Stream, latest_at, nearest
from pfdeepo_ros.link.timing import JITTER

_TIMEOUT = 1.8  # a pause of this many usual steps is a loss, since jitter is seldom so large
_FEW, _LONG_HELD = 100, 5.5  # a step test has fewer commands, each held for more states


def mean_between(edges: Array, times: Array, values: Array) -> Array:
    """Return the mean of a zero-order-hold signal between each edge and the next.

    The mean is NaN after the last edge, and before the signal's first value.
    """
    means = np.full((len(edges), values.shape[1]), np.nan)
    if not len(times) or len(edges) < 2:
        return means
    changed = np.r_[True, (values[1:] != values[:-1]).any(axis=1)]
    times, values = times[changed], values[changed]
    first = latest_at(times, edges)
    last = np.searchsorted(times, edges[1:], "left") - 1
    areas = np.cumsum(np.vstack((0 * values[0], values[:-1] * np.diff(times)[:, None])), axis=0)
    area = areas[first] + values[first] * (edges - times[first])[:, None]
    mixed = last > first[:-1]
    means[:-1] = values[first[:-1]]  # which is exact
    means[:-1][mixed] = np.diff(area, axis=0)[mixed] / np.diff(edges)[mixed, None]
    means[first < 0] = np.nan
    return means


def preceding_state(states: Array, commands: Array, lead: float) -> Index:
    """Return the index of the latest state before each command, or −1.

    A recorder may receive a fast reply up to `lead` before the state that caused it.
    """
    leads = np.minimum(lead, JITTER * np.diff(states, prepend=states[:1]))
    return latest_at(states - leads, commands)


def is_periodic(states: Stream, commands: Stream) -> bool:
    """Tell whether commands are sent at a steady rate, rather than only when they change."""
    if len(commands.rows) < 4 or (usual := usual_step(commands.arrived)) is None:
        return False
    steps = np.sort(np.diff(commands.arrived))[:-2]  # ignore the two longest pauses
    odd = np.abs(steps / usual - 1) > 0.5
    if (commands.values[1:] == commands.values[:-1]).all(axis=1).any():  # a value is repeated
        return bool(odd.mean() < 0.3)
    if usual > 2.5 * (usual_step(states.arrived) or np.inf):  # the recorder's jitter is far less
        odd = np.abs(steps / usual - 1) > JITTER
    return steps[odd].sum() < 0.35 * steps.sum() and not _held_in_pauses(states, commands, usual)


def is_step_test(states: Stream, commands: Stream) -> bool:
    """Tell whether the commands are a few long steps, rather than a slow control loop's output."""
    held, step = usual_step(commands.arrived) or 0.0, usual_step(states.arrived) or np.inf
    return len(commands.rows) < _FEW and held > _LONG_HELD * step


def divides_evenly(states_each: float) -> bool:
    """Tell whether commands come a whole number of states apart, or too far apart to matter."""
    return states_each > _LONG_HELD or abs(states_each - round(states_each)) < JITTER


def _held_in_pauses(states: Stream, commands: Stream, usual: float) -> bool:
    """Tell whether the motion shows that commands were held during pauses, rather than lost.

    A lost command is estimated as the mean of its neighbours.
    """
    times, values = commands.arrived, commands.values
    before = np.flatnonzero(np.diff(times) > _TIMEOUT * usual)
    if len(before) < 3:
        return False
    guesses = (values[before] + values[before + 1]) / 2
    filled = np.insert(times, before + 1, times[before] + usual)
    hold = ZeroOrderHold.of(states.arrived, times, periodic=False)
    readings = [
        hold.means(states.arrived, filled, np.insert(values, before + 1, guesses, axis=0), True),
        hold.means(states.arrived, times, values, True),
    ]
    return best_inputs(states.values, readings) == 1


def reply_period(states: Stream, commands: Stream, step: float, lead: float) -> float | None:
    """Return the loop's period if each command is a reply to one state, and otherwise None."""
    places = preceding_state(states.arrived, commands.arrived, lead)
    within = (places >= 0) & (commands.arrived < states.arrived[-1] + step)
    places, sent = places[within], commands.arrived[within]
    if len(places) < 2:
        return None
    if (period := usual_step(states.measured[places])) is None:
        return None
    if period > 1.5 * step:
        periods = np.diff(states.measured[places]) / period
        even = np.abs(periods - 1) <= JITTER
        return period if even.mean() >= 0.8 else None
    lags = sent - states.arrived[places]
    immediate = (np.abs(lags - np.median(lags))[1:] <= JITTER * period) & (np.diff(places) > 0)
    return period if immediate.mean() >= 0.97 else None


@dataclass(frozen=True)
class ZeroOrderHold:
    """The timing of a topic whose commands each hold until the next."""

    period: float
    lag: float
    """How long after a state the first command usually comes."""
    timeout: float
    """After a pause of this length, a command counts as lost."""

    @classmethod
    def of(cls, ticks: Array, times: Array, periodic: bool) -> "ZeroOrderHold":
        """Measure a topic's timing. `ticks` are the states' times, and `times` the commands'."""
        period = usual_step(ticks) or 1.0
        step = usual_step(times) or period
        following = np.searchsorted(times, ticks - JITTER * min(step, period))
        lags = np.r_[times, np.inf][following] - ticks
        lags = lags[lags < (1 - JITTER) * period]
        lag = float(np.median(lags)) if len(lags) else (1 - JITTER) * period
        return cls(period, lag, max(_TIMEOUT * step, period) if periodic else np.inf)

    def means(self, ticks: Array, times: Array, values: Array, immediate: bool) -> Array:
        """Return the mean command after each tick, or NaN if it is not known.

        If `immediate`, the command that comes at the usual lag acts from the tick itself.
        """
        if not len(times):
            return mean_between(ticks, times, values)
        if immediate:
            times = times - self.lag
            answer = nearest(times, ticks)
            near = np.abs(times[answer] - ticks) < self.period / 2
            times[answer[near]] = ticks[near]
            times = np.maximum.accumulate(times)
        means = mean_between(ticks, times, values)
        # Average a flag that is 1 while a command is overdue, to find the periods with a loss.
        silent = np.diff(times, append=np.inf) > self.timeout
        due = times[silent] + self.timeout / _TIMEOUT
        changes = np.r_[times, due]
        order = np.argsort(changes, kind="stable")
        flags = np.r_[0 * times, np.ones(len(due))][order, None]
        means[mean_between(ticks, changes[order], flags)[:, 0] > JITTER] = np.nan
        return means
