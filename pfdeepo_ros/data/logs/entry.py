"""The one entry point for reading a log."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path

from numpy.typing import ArrayLike

from pfdeepo_ros.core.settings import parsing
from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs.alignment import align
from pfdeepo_ros.data.logs.bag import Bag, find_fields, is_bag, read_signals
from pfdeepo_ros.data.logs.rows import link
from pfdeepo_ros.data.logs.tables import find_columns, read_tables
from pfdeepo_ros.data.logs.transitions import Log
from pfdeepo_ros.data.logs.units import Units, converted


def read_log(
    path: str | Path | Sequence[str | Path],
    states: Sequence[str] = (),
    inputs: Sequence[str] = (),
    *,
    delay: int = 0,
    setpoint: ArrayLike = 0.0,
    time: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    progress: Callable[[float], None] | None = None,
    rate: float | None = None,
    definitions: Sequence[str | Path] = (),
    units: Units | None = None,
    joints: Sequence[str] = (),
) -> Log:
    """Open tables or bags of one run, to be read as a stream of true transitions.

    A table is a CSV, parquet or .npz file, or a LeRobot dataset's folder. `states` and `inputs` are
    its columns. An array's name stands for its entries, or for those that are named as `joints`.
    In a bag they are field paths, and default to the `state` and `command` topics.
    `time="none"` trusts the order of the samples. Angles in a bag are wrapped about `setpoint`.
    `rate`, in Hz, chooses where the log allows more than one. `units` converts the signals.
    `definitions` are .msg files, or folders of them, for types that a bag does not define.
    A negative `delay` is for commands that are logged so many rows after they act.
    Faults raise LogError, here or while iterating.
    """
    paths = [Path(p).expanduser() for p in ([path] if isinstance(path, str | PathLike) else path)]
    if not paths:
        raise LogError("no log was given; give a CSV file or a bag")
    for one in paths:
        if not one.exists():
            raise LogError(f"{one} does not exist; give a CSV file or a bag's folder")
        if is_bag(one) != is_bag(paths[0]):
            raise LogError(f"{paths[0]} and {one} cannot be joined; give only CSV files or bags")
    if len({one.resolve() for one in paths}) < len(paths):
        raise LogError("the same log was given twice; give each once")

    units = units or Units()
    if not is_bag(paths[0]):
        names = find_columns(paths, states, inputs, joints, encoding)
        log = Log(paths[0], names[0], names[1], delay, is_bag=False)
        log.batches = read_tables(
            log, paths, rate, units, progress, time=time, encoding=encoding, decimal=decimal
        )
        return log

    bag = Bag(*paths, definitions=[Path(one).expanduser() for one in definitions])
    x, u = find_fields(bag, states, "state"), find_fields(bag, inputs, "command")
    names = [tuple(field.text for field in fields) for fields in (x, u)]
    log = Log(paths[0], names[0], names[1], delay, is_bag=True, timed=True, notes=bag.notes)
    try:
        centre = parsing.vector(setpoint, len(x))
    except ValueError as error:
        raise ValueError(f"setpoint {error}") from None
    messages = converted(log, read_signals(bag, x + u, centre, log.left_out, progress), units)
    trust_order = time == "none"
    log.batches = link(log, align(log, messages, rate, trust_order), trust_order)
    return log
