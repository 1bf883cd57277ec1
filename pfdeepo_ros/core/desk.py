"""Where the learner works: in line and repeatably, or off the control path."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.identification.estimator import Transition
from pfdeepo_ros.core.learner import Brief, Facts, Learner, News, Request


class Desk:
    """Hands transitions and requests to the learner, one job at a time."""

    def __init__(self, learner: Learner, executor: Executor | None, rate: float) -> None:
        self.requests: list[Request] = []
        self._learner, self._executor = learner, executor
        self._transitions: deque[Transition] = deque(maxlen=th.BACKLOG)
        self._job: Future[tuple[News, Facts]] | None = None
        self._facts: Facts | None = None
        self._interval, self._waited = th.JOB.at(rate), 0

    @property
    def facts(self) -> Facts:
        """What was known after the last job that has been collected."""
        if self._facts is None:
            self._facts = self._learner.facts()
        return self._facts

    @property
    def busy(self) -> bool:
        """Whether a request waits, or a job is under way."""
        return bool(self.requests) or self._job is not None

    def ask(self, request: Request) -> None:
        """Add a request to the next job."""
        if request not in self.requests:
            self.requests.append(request)

    def work(self, transition: Transition | None, brief: Callable[[], Brief]) -> News | None:
        """Take a transition, and return the news of a job that is done. It never waits."""
        if self._executor is None:
            if transition is None and not self.requests:
                return None
            requests, self.requests, self._facts = self.requests, [], None
            return self._learner.digest(brief(), (transition,) if transition else (), requests)
        if transition is not None:
            self._transitions.append(transition)
        self._waited += 1
        if self._job is not None:
            return self.collect() if self._job.done() else None
        if self.requests or (self._transitions and self._waited >= self._interval):
            self._facts, self._waited = self.facts, 0
            self._job = self._executor.submit(self._run, brief(), *self._take())
        return None

    def collect(self) -> News | None:
        """Wait for the job under way, if there is one, and return its news."""
        if (job := self._job) is None:
            return None
        self._job = None
        news, self._facts = job.result()
        return news

    def now(self, brief: Brief, *requests: Request) -> News:
        """Do a job in line. None may be under way."""
        self.requests += requests
        self._facts = None
        return self._learner.digest(brief, *self._take())

    @property
    def learner(self) -> Learner:
        """The learner itself, for a caller who has collected the job under way."""
        self._facts = None
        return self._learner

    def _take(self) -> tuple[list[Transition], list[Request]]:
        taken, self.requests = (list(self._transitions), self.requests), []
        self._transitions.clear()
        return taken

    def _run(
        self, brief: Brief, transitions: list[Transition], requests: list[Request]
    ) -> tuple[News, Facts]:
        return self._learner.digest(brief, transitions, requests), self._learner.facts()
