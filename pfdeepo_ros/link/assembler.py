"""Builds one vector from the messages of one or several topics."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pfdeepo_ros.core.linalg import HUGE, Array
from pfdeepo_ros.link.fields import Field, FieldError, stamp_of
from pfdeepo_ros.link.timing import Cadence


class Sample(NamedTuple):
    """A complete vector."""

    x: Array
    measured: float
    """Its stamp if `stamped`, else its arrival."""
    stamped: bool
    arrived: float


class _Reading(NamedTuple):
    values: Sequence[float]
    stamp: float | None
    arrived: float


class _Source:
    """One topic, with the readings that no sample has used yet."""

    def __init__(self, period: float) -> None:
        self.fields: list[Field] = []
        self.slots: list[int] = []
        self.unused: deque[_Reading] = deque(maxlen=64)
        self.cadence = Cadence(period)
        self.stamp: float | None = None
        self.cause = ""


class Assembler:
    """A sample is complete when every topic has a new message, and these lie close in time.

    So the slowest topic sets the pace, and each other one gives its nearest message. Times are
    header stamps if all topics have them, and arrivals otherwise.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        period: float,
        *,
        max_age: float = math.inf,
        whole: bool = False,
        max_lag: float = math.inf,
        time_of: Callable[[Any, float], float | None] = lambda message, now: stamp_of(message),
    ) -> None:
        """With `whole`, the message's `data` must be the vector, and no longer.

        A stamp more than `max_lag` behind the last means that the sender's clock stepped back.
        `time_of(message, now)` gives a message's stamp on the clock of `now`, if it has one.
        """
        self.max_age, self._max_lag, self._time_of = max_age, max_lag, time_of
        self.repeated = 0
        """The messages whose stamp was no newer than the last."""
        self._size, self._whole = len(fields), whole
        self._sources: dict[str, _Source] = {}
        self._skew = 0.0
        for slot, field in enumerate(fields):
            source = self._sources.setdefault(field.topic, _Source(period))
            source.fields.append(field)
            source.slots.append(slot)

    @property
    def topics(self) -> list[str]:
        """The topics to feed it with."""
        return list(self._sources)

    def restart(self) -> None:
        """Forget all messages, because the clock jumped or the sender may have."""
        for source in self._sources.values():
            source.unused.clear()
            source.stamp = source.cadence.last = None

    def cause(self) -> str:
        """Say why no sample is complete."""
        causes = [
            source.cause or f"nothing arrives on {topic}"
            for topic, source in self._sources.items()
            if source.cause or not source.unused
        ]
        return "; ".join(causes) or f"the stamps of the state topics are {self._skew:.3g} s apart"

    def feed(self, topic: str, message: Any, now: float) -> Sample | None:
        """Take a message, and return the sample that it completes, or raise FieldError."""
        source = self._sources[topic]
        try:
            values = self._read(topic, source, message)
        except FieldError as error:
            source.cause = str(error)
            raise
        return self.offer(topic, values, self._time_of(message, now), now)

    def offer(
        self, topic: str, values: Sequence[float], stamp: float | None, now: float
    ) -> Sample | None:
        """Take the values of a topic's fields, as `feed` does."""
        source = self._sources[topic]
        if stamp is not None:
            if abs(now - stamp) > self.max_age:
                source.cause = (
                    f"the stamps on {topic} are {now - stamp:+.3g} s old; "
                    "check the driver, the clocks and use_sim_time, or set use_stamps to false"
                )
                return None
            lag = -1.0 if source.stamp is None else source.stamp - stamp
            if 0 <= lag <= min(self.max_age, self._max_lag):
                self.repeated += 1
                source.cause = f"the stamps on {topic} do not advance"
                return None
            if lag > 0:
                source.unused.clear()
        source.stamp, source.cause = stamp, ""
        if len(self._sources) == 1:
            return Sample(np.array(values), stamp or now, stamp is not None, now)
        source.cadence.note(stamp or now)
        source.unused.append(_Reading(values, stamp, now))
        return self._combine(now)

    def _read(self, topic: str, source: _Source, message: Any) -> list[float]:
        if self._whole:
            values: list[float] = message.data.tolist()
            if len(values) != self._size:
                raise FieldError(
                    f"wrong length: {topic} has {len(values)} values, not {self._size}"
                )
        else:
            values = [field.read(message) for field in source.fields]
        if not math.hypot(*values) <= HUGE:
            worst = int(np.abs(values).argmax())
            value = "NaN" if math.isnan(values[worst]) else f"{values[worst]:g}"
            raise FieldError(f"{source.fields[worst].text} is {value}, not a finite, usable number")
        return values

    def _combine(self, now: float) -> Sample | None:
        sources = list(self._sources.values())
        if not all(source.unused for source in sources):
            return None
        stamped = all(source.stamp is not None for source in sources)

        def time(reading: _Reading) -> float:
            return (stamped and reading.stamp) or reading.arrived

        moment = min(time(source.unused[-1]) for source in sources)
        chosen = [min(s.unused, key=lambda r: abs(time(r) - moment)) for s in sources]
        times = [time(reading) for reading in chosen]
        slowest = max(source.cadence.interval for source in sources)
        self._skew = max(times) - min(times)
        if self._skew > 0.55 * slowest:
            return None

        x = np.empty(self._size)
        for source, reading in zip(sources, chosen, strict=True):
            x[source.slots] = reading.values
            while source.unused.popleft() is not reading:
                pass
        # The first of the slow topics, so that jitter cannot swap two of equal rate.
        leader = next(i for i, s in enumerate(sources) if s.cadence.interval > 0.8 * slowest)
        return Sample(x, times[leader], stamped, now)


def wrap(x: Array, centre: Array, angles: Array) -> Array:
    """Return x with the entries at `angles` moved by whole turns to within π of `centre`."""
    turns = np.zeros_like(x)
    turns[angles] = np.round((x[angles] - centre[angles]) / math.tau)
    return x - math.tau * turns
