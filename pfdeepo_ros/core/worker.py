"""Where the learner works: in line and repeatably, or off the control path."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.identification.estimator import Transition
from pfdeepo_ros.core.learner import Knowledge, Learner, Request, Result, Task


class Worker:
    """Hands samples and tasks to the learner, one job at a time."""

    def __init__(self, learner: Learner, executor: Executor | None, rate: float) -> None:
        self.tasks: list[Task] = []
        self._learner, self._executor = learner, executor
        self._samples: deque[Transition] = deque(maxlen=th.BACKLOG)
        self._job: Future[tuple[Result | None, Knowledge]] | None = None
        self._snapshot: Knowledge | None = None
        self._interval, self._waited = th.GLANCE.at(rate), 0

    @property
    def snapshot(self) -> Knowledge:
        """What was known after the last job that has been collected."""
        if self._snapshot is None:
            self._snapshot = self._learner.snapshot()
        return self._snapshot

    @property
    def busy(self) -> bool:
        """Whether a task waits, or a job is under way."""
        return bool(self.tasks) or self._job is not None

    def ask(self, *tasks: Task) -> None:
        """Add tasks to the next job."""
        self.tasks += [task for task in tasks if task not in self.tasks]

    def work(self, sample: Transition | None, request: Callable[[], Request]) -> Result | None:
        """Take a sample, and return the result of a job that is done. It never waits."""
        if self._executor is None:
            if sample is None and not self.tasks:
                return None
            tasks, self.tasks, self._snapshot = self.tasks, [], None
            return self._learner.digest(request(), (sample,) if sample else (), tasks)
        if sample is not None:
            self._samples.append(sample)
        self._waited += 1
        if self._job is not None:
            return self.collect() if self._job.done() else None
        if self.tasks or (self._samples and self._waited >= self._interval):
            self._snapshot, self._waited = self.snapshot, 0
            self._job = self._executor.submit(self._run, request(), *self._take())
        return None

    def collect(self) -> Result | None:
        """Wait for the job under way, if there is one, and return its result."""
        if (job := self._job) is None:
            return None
        self._job = None
        result, self._snapshot = job.result()
        return result

    def now(self, request: Request, *tasks: Task) -> Result | None:
        """Do a job in line. None may be under way."""
        self.tasks += tasks
        self._snapshot = None
        return self._learner.digest(request, *self._take())

    @property
    def learner(self) -> Learner:
        """The learner itself, for a caller who has collected the job under way."""
        self._snapshot = None
        return self._learner

    def _take(self) -> tuple[list[Transition], list[Task]]:
        taken, self.tasks = (list(self._samples), self.tasks), []
        self._samples.clear()
        return taken

    def _run(
        self, request: Request, samples: list[Transition], tasks: list[Task]
    ) -> tuple[Result | None, Knowledge]:
        return self._learner.digest(request, samples, tasks), self._learner.snapshot()
