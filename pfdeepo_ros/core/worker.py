"""Where the learner works: in line and repeatably, or off the control path."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.identification.estimator import Transition
from pfdeepo_ros.core.learner import Learner
from pfdeepo_ros.core.limbs.learner import Limbs
from pfdeepo_ros.core.messages import Finding, Knowledge, Report, Request, Task

Findings = list[Finding] | None
"""None if there is no report."""


class Worker:
    """Hands samples and tasks to the learner, one job at a time, and returns its findings."""

    def __init__(self, learner: Learner | Limbs, executor: Executor | None, rate: float) -> None:
        self._learner, self._executor = learner, executor
        self._tasks: list[Task] = []
        self._samples: deque[Transition] = deque(maxlen=th.BACKLOG)
        self._job: Future[tuple[Report | None, Knowledge]] | None = None
        self._snapshot: Knowledge | None = None
        self._interval, self._waited = th.GLANCE.at(rate), 0
        _, self.validated, self.order = learner.report([])
        """As of the last report."""

    @property
    def snapshot(self) -> Knowledge:
        """What was known after the last job that has been collected."""
        if self._snapshot is None:
            self._snapshot = self._learner.snapshot()
        return self._snapshot

    @property
    def busy(self) -> bool:
        """Whether a task waits, or a job is under way."""
        return bool(self._tasks) or self._job is not None

    @property
    def learner(self) -> Learner | Limbs:
        """The learner itself, for a caller who has collected the job under way."""
        self._snapshot = None
        return self._learner

    def ask(self, task: Task) -> None:
        """Add a task to the next job."""
        if task not in self._tasks:
            self._tasks.append(task)
        self.validated &= task is not Task.DOUBT

    def work(self, sample: Transition | None, request: Callable[[], Request]) -> Findings:
        """Take a sample, and return the findings of a job that is done. It never waits."""
        if self._executor is None:
            if sample is None and not self._tasks:
                return None
            tasks, self._tasks, self._snapshot = self._tasks, [], None
            report = self._learner.digest(request(), (sample,) if sample else (), tasks)
            return self._read(report) if report else None
        if sample is not None:
            self._samples.append(sample)
        self._waited += 1
        if self._job is not None:
            return self.collect() if self._job.done() else None
        if self._tasks or (self._samples and self._waited >= self._interval):
            self._snapshot, self._waited = self.snapshot, 0
            self._job = self._executor.submit(self._run, request(), *self._take())
        return None

    def collect(self) -> Findings:
        """Wait for the job under way, if there is one."""
        if (job := self._job) is None:
            return None
        self._job = None
        report, self._snapshot = job.result()
        return self._read(report)

    def now(self, request: Request) -> Findings:
        """Do a job in line. None may be under way."""
        self._snapshot = None
        return self._read(self._learner.digest(request, *self._take()))

    def _take(self) -> tuple[list[Transition], list[Task]]:
        taken, self._tasks = (list(self._samples), self._tasks), []
        self._samples.clear()
        return taken

    def _run(
        self, request: Request, samples: list[Transition], tasks: list[Task]
    ) -> tuple[Report | None, Knowledge]:
        return self._learner.digest(request, samples, tasks), self._learner.snapshot()

    def _read(self, report: Report | None) -> Findings:
        if report is None:
            return None
        findings, validated, self.order = report
        self.validated = validated and not (self._tasks and Task.DOUBT in self._tasks)
        return findings
