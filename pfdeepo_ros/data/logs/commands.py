"""Which command was in force from one state to the next."""

from dataclasses import dataclass

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.logs.timing import best_inputs, usual_step
from pfdeepo_ros.data.logs.topics import Index, Series, latest_at, nearest
from pfdeepo_ros.link.timing import JITTER

_SILENCE = 1.8  # usual steps, which jitter alone seldom reaches
_FEW, _LONG_HELD = 100, 5.5  # commands, and the states that each lasts


def mean_between(edges: Array, times: Array, values: Array) -> Array:
    """Return, from each edge to the next, the mean of values that each stand until the next.

    It is NaN after the last edge, and where no value stands yet.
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


def answered(states: Array, commands: Array, lead: float) -> Index:
    """Return the place of the latest state before each command, or −1.

    A recorder may hear a prompt answer up to `lead` before the state that caused it.
    """
    leads = np.minimum(lead, JITTER * np.diff(states, prepend=states[:1]))
    return latest_at(states - leads, commands)


def is_periodic(states: Series, commands: Series) -> bool:
    """Tell commands sent at a rate, where a silence is a loss, from those sent on a change."""
    if len(commands.rows) < 4 or (usual := usual_step(commands.arrived)) is None:
        return False
    steps = np.sort(np.diff(commands.arrived))[:-2]  # a pause or two tell nothing
    odd = np.abs(steps / usual - 1) > 0.5
    if (commands.values[1:] == commands.values[:-1]).all(axis=1).any():  # so not only on a change
        return bool(odd.mean() < 0.3)
    if usual > 2.5 * (usual_step(states.arrived) or np.inf):  # the recorder's jitter is far less
        odd = np.abs(steps / usual - 1) > JITTER
    return steps[odd].sum() < 0.35 * steps.sum() and not _stand(states, commands, usual)


def is_step_test(states: Series, commands: Series) -> bool:
    """Tell a few long steps, which may well be of equal length, from a slow loop's answers."""
    held, step = usual_step(commands.arrived) or 0.0, usual_step(states.arrived) or np.inf
    return len(commands.rows) < _FEW and held > _LONG_HELD * step


def keeps_step(states_each: float) -> bool:
    """Tell whether commands so many states apart meet them evenly: 2 and 3 in turn do not."""
    return states_each > _LONG_HELD or abs(states_each - round(states_each)) < JITTER


def _stand(states: Series, commands: Series, usual: float) -> bool:
    """Tell whether the command before a silence explains the motion better than a lost one would.

    The best guess at a lost command is the mean of its neighbours.
    """
    times, values = commands.arrived, commands.values
    before = np.flatnonzero(np.diff(times) > _SILENCE * usual)
    if len(before) < 3:
        return False
    guesses = (values[before] + values[before + 1]) / 2
    mended = np.insert(times, before + 1, times[before] + usual)
    hold = Hold.of(states.arrived, times, periodic=False)
    readings = [
        hold.means(states.arrived, mended, np.insert(values, before + 1, guesses, axis=0), True),
        hold.means(states.arrived, times, values, True),
    ]
    return best_inputs(states.values, readings) == 1


def answering_period(states: Series, commands: Series, step: float, lead: float) -> float | None:
    """Return the period of a loop in which each command answers one state, if this is one."""
    places = answered(states.arrived, commands.arrived, lead)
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
    prompt = (np.abs(lags - np.median(lags))[1:] <= JITTER * period) & (np.diff(places) > 0)
    return period if prompt.mean() >= 0.97 else None


@dataclass(frozen=True)
class Hold:
    """Commands that each stand until the next."""

    period: float
    lag: float
    """How long after a state the first command usually comes."""
    patience: float
    """The silence after which a command is taken to have been lost."""

    @classmethod
    def of(cls, ticks: Array, times: Array, periodic: bool) -> "Hold":
        """Learn the habits of a topic. `ticks` are the times of the states, `times` its own."""
        period = usual_step(ticks) or 1.0
        step = usual_step(times) or period
        following = np.searchsorted(times, ticks - JITTER * min(step, period))
        lags = np.r_[times, np.inf][following] - ticks
        lags = lags[lags < (1 - JITTER) * period]
        lag = float(np.median(lags)) if len(lags) else (1 - JITTER) * period
        return cls(period, lag, max(_SILENCE * step, period) if periodic else np.inf)

    def means(self, ticks: Array, times: Array, values: Array, prompt: bool) -> Array:
        """Return the mean command after each tick, or NaN if it is not known.

        If `prompt`, the command that comes at the usual lag acts from the tick itself.
        """
        if not len(times):
            return mean_between(ticks, times, values)
        if prompt:
            times = times - self.lag
            answer = nearest(times, ticks)
            near = np.abs(times[answer] - ticks) < self.period / 2
            times[answer[near]] = ticks[near]
            times = np.maximum.accumulate(times)
        means = mean_between(ticks, times, values)
        # A silence is as one more input, which is 1 from the moment at which a command was due.
        silent = np.diff(times, append=np.inf) > self.patience
        due = times[silent] + self.patience / _SILENCE
        changes = np.r_[times, due]
        order = np.argsort(changes, kind="stable")
        flags = np.r_[0 * times, np.ones(len(due))][order, None]
        means[mean_between(ticks, changes[order], flags)[:, 0] > JITTER] = np.nan
        return means
