"""What the learner must be told or asked as the robot moves."""

import math
from collections.abc import Sequence

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.messages import Task
from pfdeepo_ros.core.runtime.runtime import Runtime
from pfdeepo_ros.core.worker import Worker


class Motion:
    """Shows each state to the runtime, and keeps track of its moves and contacts."""

    def __init__(self, runtime: Runtime, worker: Worker) -> None:
        self._runtime, self._worker = runtime, worker
        self._since_move = self._since_plan = math.inf
        self._move = th.MOVE.at(runtime.settings.rate)

    @property
    def recent(self) -> bool:
        """Whether the setpoint has moved lately."""
        return self._since_move < self._move

    def begin(self) -> None:
        """Note that the setpoint has moved."""
        self._since_move = 0

    def see(
        self, x: Array, periods: float | None, shaking: Array | None, blocked: Sequence[bool]
    ) -> bool:
        """Take the arguments of `Runtime.see`, and tell whether a motion has ended."""
        runtime, worker = self._runtime, self._worker
        self._since_move += 1
        was_blocked = runtime.blocked
        if ended := runtime.see(x, periods, worker.order is not None, shaking, blocked):
            self._since_plan = math.inf
        if runtime.blocked and not was_blocked and runtime.settings.learning:
            worker.ask(Task.RETRACT)
        if runtime.feedforward.load is None and runtime.feedforward.moving:
            self._ask_for_a_plan()
        return ended

    def _ask_for_a_plan(self) -> None:
        runtime = self._runtime
        self._since_plan += 1
        due = th.AMPLE_LOAD_SAMPLES if runtime.feedforward.plan is None else th.MOST_RESTLESS
        if self._since_plan > due and self._worker.validated and runtime.law.learned:
            self._since_plan = 0
            self._worker.ask(Task.PLAN)
