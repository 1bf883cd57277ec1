"""Starts a control loop from a checkpoint or a log, and saves its checkpoints."""

from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from statistics import median

from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.data import checkpoint
from pfdeepo_ros.data.checkpoint import Checkpoint
from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.fit import fit
from pfdeepo_ros.data.logs.bag import is_bag
from pfdeepo_ros.data.logs.entry import read_log
from pfdeepo_ros.link.loop import ControlLoop
from pfdeepo_ros.link.wiring import NodeSettings


class Store:
    """Saves a loop's checkpoints on a thread of its own."""

    def __init__(self, loop: ControlLoop) -> None:
        self._loop = loop
        name = loop.settings.checkpoint
        self.path = Path(name).expanduser().absolute() if name else None
        self.problem = ""
        """Why the last save failed, if it did."""
        self._worker = ThreadPoolExecutor(1, "checkpoint")
        self._pending: Future[None] | None = None
        self._latency: float | None = None

    def load(self) -> str:
        """Load the loop's checkpoint, or else its log. Return a line that says what was done."""
        loop = self._loop
        if self.path is not None and self.path.exists():
            saved = checkpoint.load(self.path)
            saved.require_same_loop(self._snapshot(), self.path)
            memory = saved.memory
            if memory.learned or memory.out_of_bounds or not loop.settings.initial_data:
                if saved.period and saved.period != loop.chain.period:
                    loop.retime(saved.period)
                saved.restore(loop.controller, self.path)
                self._latency = saved.latency
                law = "the learned law" if memory.learned else "the initial law"
                return f"resumed from {self.path} with {memory.data.count:.0f} samples and {law}"
        if loop.settings.initial_data:
            return _learn_from_log(loop.controller, loop.settings)
        return "starting with no data"

    @property
    def busy(self) -> bool:
        """Whether a save is still being written."""
        return self._pending is not None and not self._pending.done()

    def save(self) -> "Future[None]":
        """Take a snapshot now, and write it in the background. A failure shows in `problem`."""
        self._pending = self._worker.submit(self._write, self._snapshot())
        return self._pending

    def close(self) -> None:
        """Save once more, and wait until it is on disk."""
        self.save()
        self._worker.shutdown()

    def _snapshot(self) -> Checkpoint:
        loop, s = self._loop, self._loop.settings
        paths = (
            tuple(f.on(f.topic) for f in fields) for fields in (s.state_paths, s.command_paths)
        )
        took = median(loop.latencies) if loop.latencies else self._latency
        return Checkpoint(loop.controller.memory(), s.rate, loop.chain.period, *paths, latency=took)

    def _write(self, snapshot: Checkpoint) -> None:
        try:
            if self.path is not None:
                checkpoint.save(snapshot, self.path)
            self.problem = ""
        except (ValueError, OSError) as error:
            self.problem = str(error)


def _learn_from_log(controller: Controller, s: NodeSettings) -> str:
    path = Path(s.initial_data).expanduser()
    candidates = [(s.state_fields, s.command_fields)]
    if not is_bag(path):
        candidates = [
            (_numbered("x", i, s.n_states), _numbered("u", i, s.n_inputs)) for i in (1, 0)
        ]
    faults = []
    for states, inputs in candidates:
        states, inputs = s.initial_data_states or states, s.initial_data_inputs or inputs
        setpoint = controller.setpoint
        log = read_log(path, states, inputs, delay=s.delay, setpoint=setpoint, rate=s.rate)
        if (len(log.states), len(log.inputs)) != (s.n_states, s.n_inputs):
            raise LogError(
                f"{path} has {len(log.states)} states and {len(log.inputs)} inputs, which differs "
                "from n_states and n_inputs; set initial_data_states and initial_data_inputs"
            )
        try:
            result = fit(controller, log)
            break
        except LogError as error:
            faults.append(str(error))
            controller.reset()
    else:
        tried = "; and ".join(dict.fromkeys(faults))
        raise LogError(f"{tried} (initial_data_states and initial_data_inputs name the columns)")
    log.true_rate(s.rate, "rate")
    notes = [f"read {result.transitions} transitions from {path}", *log.notes, *result.warnings]
    refused = f"keeping the initial law. {result.refusal}"
    notes.append("using the law fitted to the log" if result.vouched else refused)
    model = controller.status.model
    if result.vouched and Loop.close(model, Law.first(s)).value(s.q, s.r) is None:
        notes.append("the initial law, to which the node falls back, is unstable on the model")
    return "; ".join(notes)


def _numbered(letter: str, first: int, count: int) -> tuple[str, ...]:
    return tuple(f"{letter}{first + i}" for i in range(count))
