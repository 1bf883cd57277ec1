"""The signals of a log over time, for a report."""

from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.trace import Recorder, Series, Trace
from pfdeepo_ros.data.logs.transitions import Batch, Log

_DRAWN = 20_000


class History:
    """Records a log for a report: its signals, and the gain and σ_min as the data grow."""

    def __init__(self, spare: Controller) -> None:
        """`spare` is a second controller. It is fed in small pieces, unlike that of the fit."""
        self._spare, self._count = spare, 0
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
            piece = Batch(*(part[begin : begin + 10 + self._count // 8] for part in batch))
            begin += len(piece.times)
            self._count += len(piece.times)
            self._spare.add_data(piece.states, piece.inputs, piece.next_states)
            self._sigma_min.add(piece.times[-1], self._spare.sigma_min)
            if not self._spare.status.model.order and self._spare.solve():
                self._gains.add(piece.times[-1], self._spare.gain)

    def trace(self, log: Log, rate: float | None = None) -> Trace:
        """Return what was recorded. `rate` converts the times to seconds if they have no unit."""

        def series(recorder: Recorder) -> Series:
            times, values = recorder.series()
            return Series(times * log.seconds(rate), values)

        def labels(names: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(f"column {name}" if name.isdecimal() else name for name in names)

        own_unit = "time (log's unit)" if log.period else "sample"
        return Trace(
            series(self._states),
            series(self._commands),
            gains=series(self._gains) if self._gains else None,
            sigma_min=series(self._sigma_min),
            state_names=labels(log.states),
            input_names=labels(log.inputs),
            time_label="time (s)" if log.timed or rate else own_unit,
        )
