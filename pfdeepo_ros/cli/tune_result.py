"""The end of `pfdeepo tune`: the verdict on what the node has saved, and the files to keep."""

import itertools
import os
import shlex
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from pfdeepo_ros import files
from pfdeepo_ros.cli import common
from pfdeepo_ros.cli.physical import Parameters
from pfdeepo_ros.cli.tune_report import Comparison, describe_margins
from pfdeepo_ros.data import checkpoint
from pfdeepo_ros.data.store import Store
from pfdeepo_ros.link.loop import ControlLoop
from pfdeepo_ros.tune.link import AbortError
from pfdeepo_ros.tune.procedure import Outcome
from pfdeepo_ros.tune.score import unproven
from pfdeepo_ros.tune.tour import Workspace

_MEMORY = "/dev/shm"


class Result:
    """The node works on `copy`, since it saves whatever it has learned, good or bad."""

    def __init__(self, path: Path, scratch: Path) -> None:
        self.path, self.copy = path, scratch / "checkpoint.npz"
        self.better = False
        """Whether the result is worth keeping."""
        self.unsaved = False
        """Whether a file could not be written, and waits beside `copy`."""
        self.unsent = False
        """Whether the real-time controller still has its old law."""
        if path.exists():
            saved = checkpoint.load(path)
            resumed = replace(saved.memory, out_of_bounds=False)  # an old breach is not this run's
            checkpoint.save(replace(saved, memory=resumed), self.copy)

    def conclude(
        self,
        space: Workspace,
        outcome: Outcome,
        report: Path | None,
        title: str,
        entrust: Callable[[], None] = lambda: None,
    ) -> str:
        """Keep and `entrust` a better result, write the report, and return what to say."""
        if not (outcome.before and outcome.after):
            return f"Not kept: {outcome.failure}."
        comparison = Comparison(space, outcome.before, outcome.after, outcome.commanded)
        lines = [comparison.table(), *filter(None, [outcome.remark])]
        try:
            margins, doubt = self._examine(space)
            lines.append(margins)
        except (ValueError, OSError) as error:
            doubt = str(error)
        if objection := outcome.failure or doubt or comparison.objection:
            lines.append(f"Not kept: {objection}.")
        else:
            lines.append(self._keep(f"the RMS error is {comparison.summary}"))
            try:
                entrust()
            except AbortError as error:
                self.unsent = True
                lines.append(f"But the real-time controller has not taken it: {error}.")
        lines += comparison.remarks()
        if self.better and space.settings.joints:
            lines += ["", Parameters(checkpoint.load(self.copy).memory, space.settings).text(), ""]
        if report:
            text = "\n".join(lines)
            lines += self._report(report, lambda path: comparison.draw(path, title, text))
        return "\n".join(lines)

    def _examine(self, space: Workspace) -> tuple[str, str]:
        """Load the file as a node would. The running node's word may be about another law."""
        if not self.copy.exists():
            raise ValueError(f"the node could not save its result in {self.copy.parent}")
        loop = ControlLoop(replace(space.settings, checkpoint=str(self.copy), initial_data=""))
        Store(loop).load()
        status = loop.controller.status
        return describe_margins(status, loop.chain.period), unproven(status)

    def _keep(self, gain: str) -> str:
        path, earlier, self.better = self.path, None, True
        try:
            if path.exists():
                names = (path.with_suffix(f".{k}{path.suffix}") for k in itertools.count(1))
                backup = next(name for name in names if not name.exists())
                files.write(backup, path.read_bytes(), new=True)
                earlier = backup
            checkpoint.save(checkpoint.load(self.copy), path)
        except (ValueError, OSError) as error:
            if earlier:
                earlier.unlink()
            return f"Better, but not saved: {gain}.\n{self._rescue(error, self.copy, path)}"
        previous = f"; the previous result is now {earlier.name}" if earlier else ""
        return f"Kept: {gain}. Saved {path.name}{previous}."

    def _report(self, path: Path, draw: Callable[[Path], None]) -> list[str]:
        try:
            draw(spare := self.copy.with_name(f"report{path.suffix}"))
        except OSError as error:
            return [f"The report could not be drawn: {error}."]
        try:
            files.write(path, spare.read_bytes())
        except OSError as error:
            return [self._rescue(error, spare, path)]
        common.note(f"wrote {path}")
        return []

    def _rescue(self, error: Exception, spare: Path, path: Path) -> str:
        self.unsaved = True
        move = shlex.join(["mv", "--backup=numbered", str(spare), str(path)])
        return f"{error}. Make room, and before the computer restarts:\n  {move}"


@contextmanager
def pending_result(path: Path) -> Iterator[Result]:
    """Work in memory where the system offers that, so that a full disk loses no tuning."""
    memory = _MEMORY if os.access(_MEMORY, os.W_OK) else None
    scratch, result = Path(tempfile.mkdtemp(prefix="pfdeepo-tune-", dir=memory)), None
    try:
        yield (result := Result(path, scratch))
    finally:
        if not (result and result.unsaved):
            shutil.rmtree(scratch)
