"""The samples with their whole memory, from which the data choose how much of it is needed."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.linalg.lapack import dtbtrs

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.identification import order as orders
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.identification.screening import screen_history
from pfdeepo_ros.core.linalg import Array, norm
from pfdeepo_ros.core.stages import Stages, steps

_ONE = np.ones(1)


class Thread:
    """Follows transitions that chain, and gives each its memory."""

    def __init__(self, n: int, m: int, stages: int) -> None:
        self._stages, self._m = Stages(n, m, stages), m
        self._end: list[float] | None = None
        self._unsure = 0
        self.blurred = 0
        """The samples for which the memory is still partly interpolated."""

    def follow(self, x: Array, u: Array, x_next: Array, periods: float = 1.0) -> Array | None:
        """Return z = [1; u; x; w₁; …; x⁺], or None if this is no sample with a sound memory."""
        stages = self._stages
        if (start := x.tolist()) != self._end:
            self._mend(x, u)
        self._end = x_next.tolist()
        if periods != 1:
            self._cross(u, x_next, periods)
            return None
        # Quantised sensors at rest repeat one sample, which would pass for much evidence.
        repeats = self._end == start and u.tolist() == stages.rows[0, : self._m].tolist()
        stages.rows[0, : self._m] = u
        self._unsure -= 1
        self.blurred -= self.blurred > 0
        sound = self._unsure < 0 and not repeats
        z = np.concatenate((_ONE, stages.rows.ravel(), x_next)) if sound else None
        stages.advance_to(x_next)
        return z

    def follow_all(self, X: Array, U: Array, X1: Array) -> tuple[Array, Array]:
        """Return z for each row, and which of them `follow` would have returned."""
        stages, count = self._stages, len(X)
        memory, sound = np.empty((count, *stages.rows.shape)), (X != X1).any(axis=1)
        memory[:, 0] = np.hstack((U, X))
        sound[1:] |= (U[1:] != U[:-1]).any(axis=1)
        breaks = np.flatnonzero((X[1:] != X1[:-1]).any(axis=1)) + 1
        for start, stop in pairwise([0, *breaks, count] if count else []):
            if X[start].tolist() != self._end:
                self._mend(X[start], U[start])
            sound[start] = (X[start] != X1[start]).any() or any(
                U[start] != stages.rows[0, : self._m]
            )
            sound[start : min(stop, start + max(self._unsure, 0))] = False
            self._unsure -= stop - start
            _recall(memory[start:stop], stages.rows)
            stages.rows[:] = memory[stop - 1]
            stages.push(U[stop - 1], X1[stop - 1])
            self._end = X1[stop - 1].tolist()
        return np.hstack((np.ones((count, 1)), memory.reshape(count, stages.rows.size), X1)), sound

    def _mend(self, x: Array, u: Array) -> None:
        """Treat a gap as one lost state, unless the state has jumped too far for that."""
        past = self._stages.rows[:, self._m :]
        if self._end is None or norm(x - past[0]) > 3 * norm(np.ptp(past, axis=0)):
            self._stages.rest(u, x)
        else:
            self._cross((self._stages.rows[0, : self._m] + u) / 2, x, 2.0)
        self._unsure = th.DELAYS

    def _cross(self, u: Array, x_next: Array, periods: float) -> None:
        self.blurred = th.FEW_SAMPLES
        if periods > th.LONGEST_GAP:
            self._end = None
            return
        for fraction, state in steps(self._stages.x.copy(), x_next, periods):
            self._stages.push(u, state, fraction)


def _recall(memory: Array, first: Array) -> None:
    """Fill in the stages of successive rows from their w₀. Each stage is a bidiagonal system."""
    memory[0, 1:] = first[1:]
    for k, a in enumerate(th.POLES[: len(first) - 1] if len(memory) > 1 else (), 1):
        memory[1:, k] = (1 - a) * memory[:-1, k - 1]
        if a:
            bands = np.full((2, len(memory)), -a, order="F")
            memory[:, k] = dtbtrs(bands, memory[:, k], uplo="L", diag="U")[0]


class Survey:
    """Gathers samples with all stages, and reviews the order as they grow.

    A model of too low an order cannot tell a kick from what it lacks itself. So the first samples
    stay in a pool, which each review screens anew.
    """

    def __init__(self, data: Data, order: int, fixed: bool, delay: int, fewest: int = 1) -> None:
        """If it finds any history, that has at least the `fewest` stages."""
        self._fewest = fewest
        self.data, self.order = data, order
        self.thread = Thread(data.n, data.m, data.order)
        self.proven = 0
        """The order on which a law has passed. Taps favour a shorter one, which sees less."""
        self.shift = 0
        """How many periods older the command is that acts than the stated delay makes it."""
        self.hint = True
        """Whether the last review found any sign of history."""
        self.seen = round(data.count)
        self._fixed, self._earliest, self._shift_is_known = fixed, min(delay, th.DELAYS), False
        self._before_pool: Data | None = data if data.count < th.POOL else None
        self._pool: list[Array] = []
        self._kept: list[bool] = []
        self._waiting: list[Array] = []
        self._due = th.REVIEW.after(self.seen) + 3 * (data.n + data.m) + 10
        self.reviewed = self.seen
        """The samples seen at the last review."""

    @property
    def pooling(self) -> bool:
        """Whether the first samples are still open to review."""
        return self._before_pool is not None

    @property
    def rejected(self) -> int:
        """The samples of the pool that are left out."""
        return self._kept.count(False)

    def add(self, z: Array, accepted: bool, forgetting: float = 1.0) -> bool:
        """Take in a sample, and tell whether `data` have changed."""
        self.seen += 1
        if self._before_pool is not None:
            self._pool.append(z)
            self._kept.append(accepted)
        if accepted:
            self._waiting.append(z)
        if len(self._pool) >= (th.POOL if forgetting == 1 else min(th.POOL, 1 / (1 - forgetting))):
            self.close_pool()
        elif self.seen >= self._due:
            self.review(forgetting)
        elif len(self._waiting) >= self._block():
            self.flush(forgetting, but=th.BLOCK)
        else:
            return False
        return True

    def add_batch(self, rows: Array) -> int:
        """Take in samples that nothing has judged, and return how many more are now left out."""
        self.seen, before = self.seen + len(rows), self.rejected
        if self._before_pool is None:
            keep = screen_history(self.data, self.order, rows)
            self.data = self.data.plus(rows[keep])
            self.review()
            return int((~keep).sum())
        self._pool.extend(rows)
        self._waiting.extend(rows)
        self._kept += [True] * len(rows)
        self.review(rescreen=True)
        rejected = self.rejected - before
        if len(self._pool) >= th.POOL:
            self.close_pool()
        return rejected

    def flush(self, forgetting: float = 1.0, but: int = 0) -> None:
        """Add the waiting samples to the data, except the newest `but`."""
        if (count := len(self._waiting) - but) > 0:
            self.data = replace(self.data)
            if forgetting < 1:
                self.data.fade(forgetting**count)
            self.data.add(np.array(self._waiting[:count]))
            del self._waiting[:count]

    def drop_newest(self) -> None:
        """Drop the newest samples, which have turned out to belong to another load."""
        del self._waiting[-th.BLOCK :]

    def restart_load(self, z: Array) -> None:
        """Forget the load, and let z begin the next."""
        self.close_pool()
        self.flush()
        self.data = replace(self.data)
        self.data.restart_load(z)

    def close_pool(self) -> None:
        """Let the last review of the pool stand."""
        if self._before_pool is not None:
            self.review()
            self._before_pool, self._pool, self._kept = None, [], []

    def review(self, forgetting: float = 1.0, rescreen: bool = False) -> None:
        """Choose the order, unless no sample has come since the last time."""
        self.flush(forgetting)
        if self.seen == self.reviewed:
            return
        # With no sign of history, a look now and then is enough.
        self._due = th.REVIEW.after(self.seen) if self.order else 2 * self.seen
        self.reviewed, rows = self.seen, np.array(self._pool)
        screened = None if rescreen or self.order else 0
        if self._before_pool is not None and self.rejected > th.TOO_MANY * len(rows):
            # So many outliers are not pushes. They show that the order is too low.
            self.data, screened = self._before_pool.plus(rows), None
        for _ in range(3):  # each order has its own outliers, and these bear on the order
            self._choose(plain := Model(self.data.leading(0)))
            if self._before_pool is None or not len(rows) or screened == self.order:
                break
            screened, base = self.order, self._before_pool
            keep = screen_history(base, screened, rows)
            self.data, self._kept = base.plus(rows[keep]), keep.tolist()
        else:
            plain = Model(self.data.leading(0))
        if len(rows) and not self._shift_is_known and (self.order or self._earliest):
            shift = orders.best_shift(self.data, rows, np.array(self._kept), self._earliest)
            self.shift, self._shift_is_known = shift or 0, shift is not None
        echo = orders.echo(self.data, plain)
        self.data = replace(self.data, echo=echo, pairs=round(self.data.count))

    def _block(self) -> float:
        if not self.order:
            return th.SETTLED
        return th.BLOCK + min(max(th.BLOCK, th.BLOCK_SHARE * self.data.count), th.SETTLED)

    def _choose(self, plain: Model) -> None:
        if not self._fixed:
            scores, self.hint = orders.scores(self.data, plain)
            # Hidden states outlast a change of plant, and a few samples cannot show their absence.
            doubtful = self.order > 0 and self.data.count < th.SETTLED
            order = max(int(scores.argmax()), int(doubtful), self.proven)
            self.order = order and max(order, min(self._fewest, len(scores) - 1))
