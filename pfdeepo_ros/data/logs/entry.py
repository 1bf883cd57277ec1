"""The one entry point for reading a log."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from pfdeepo_ros.core.settings import parsing
from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.logs import csv_log
from pfdeepo_ros.data.logs.alignment import align
from pfdeepo_ros.data.logs.bag import Bag, is_bag
from pfdeepo_ros.data.logs.bag_log import Signals, find_fields
from pfdeepo_ros.data.logs.transitions import Batch, Log
from pfdeepo_ros.data.table import read_table
from pfdeepo_ros.link.fields import FieldError


def read_log(
    path: str | Path,
    states: Sequence[str] = (),
    inputs: Sequence[str] = (),
    *,
    delay: int = 0,
    setpoint: ArrayLike = 0.0,
    time: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> Log:
    """Open a CSV or a rosbag2, to be read as a stream of true transitions.

    `states` and `inputs` are column names for a CSV, and field paths for a bag, where they
    default to the `state` and `command` topics. `time="none"` trusts the order of the samples.
    Angles in a bag are wrapped about `setpoint`. Faults raise LogError, here or while iterating.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise LogError(f"{path} does not exist; give a CSV file or a bag's folder")
    if not is_bag(path):
        if not (states and inputs):
            raise LogError(f"{path}: name the columns to read, as in --states x1,x2 --inputs u")
        log = Log(path, tuple(states), tuple(inputs), delay, is_bag=False)
        blocks = read_table(
            path,
            [*states, *inputs],
            time=time,
            encoding=encoding,
            decimal=decimal,
            progress=progress,
        )
        log.batches = csv_log.transitions(log, blocks)
        return log

    bag = Bag(path)
    x, u = find_fields(bag, states, "state"), find_fields(bag, inputs, "command")
    names = [tuple(field.text for field in fields) for fields in (x, u)]
    log = Log(path, names[0], names[1], delay, is_bag=True, timed=True)
    try:
        signals = Signals(x, u, parsing.vector(setpoint, len(x)))
    except ValueError as error:
        raise ValueError(f"setpoint {error}") from None
    signals.left_out = log.left_out

    def batches() -> Iterator[Batch]:
        events = signals.events(bag.messages(signals.topics, progress))
        try:
            yield from align(log, events, trust_order=time == "none")
        except FieldError as error:
            raise LogError(f"{path}: {error}") from None

    log.batches = batches()
    return log
