"""The running means of the data, in constant memory."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.linalg import HUGE, Array, read_only, stack, triangular


@lru_cache(maxsize=64)
def _columns(first: int, last: int) -> Array:
    return read_only(np.r_[:first, -last:0])


@dataclass
class Data:
    """Samples z = [1; u; x; x⁺], held as the upper triangular T with TᵀT = Σzzᵀ.

    With d = [u; x], that holds the paper's Φ = mean(ddᵀ) and X̄₁ = mean(x⁺dᵀ). The square root
    keeps twice as many digits as the sums would, whatever the units of each column.

    With history, x stands for ξ = [x; w₁; …] among the regressors. The stages are nested, so the
    data of every shorter history are a `leading` part of these.

    The leading 1 stands for a constant load c in x⁺ = Ax + Bu + c. All that is known of c lies
    in the first row of T, and all that is known of A and B in the others.
    """

    n: int
    m: int
    factor: Array
    """T. Arrays here are replaced, never written to, so a shallow copy is a snapshot."""
    retired: Array
    """The triangular factor of the share of Σddᵀ that left T with earlier loads."""
    echo: Array
    """The correlation of each state's residual with the next one's, which white noise lacks."""
    pairs: int = 0
    """The number of pairs of residuals behind `echo`."""
    count: float = 0.0
    """The number of samples, less what has faded."""
    loads: float = 1.0
    """How many loads were fitted to them; each uses up one sample."""

    @classmethod
    def empty(cls, n: int, m: int, order: int = 0) -> "Data":
        """Start with no samples."""
        k = (order + 1) * (m + n)
        return cls(n, m, np.zeros((1 + k + n,) * 2, order="F"), np.zeros((k, k)), np.zeros(n))

    @property
    def order(self) -> int:
        """The stages of memory among the regressors."""
        return len(self.retired) // (self.m + self.n) - 1

    def columns(self, order: int) -> Array:
        """Return the entries of z that a shorter history has."""
        return _columns(1 + (order + 1) * (self.m + self.n), self.n)

    def leading(self, order: int) -> "Data":
        """Return the same samples with fewer stages."""
        columns = self.columns(order)
        T, k = self.factor[:, columns], len(columns) - self.n
        factor = np.asfortranarray(T[: len(columns)])
        factor[k:, k:] = triangular(T[k:, k:])
        return replace(self, factor=factor, retired=self.retired[: k - 1, : k - 1])

    def ridged(self) -> "Data":
        """Return the data with a trace of noise on each column, so that none follows the others."""
        ridge = th.RIDGE * np.linalg.norm(self.factor[1:], axis=0)
        ridge[0] = 0.0
        return replace(self, factor=stack(self.factor, np.diag(ridge), upper=True))

    def add(self, rows: Array) -> None:
        """Take in one sample z per row."""
        if len(rows):
            self.factor = stack(self.factor, rows)
            self.count += len(rows)

    def plus(self, rows: Array) -> "Data":
        """Return a copy with more samples."""
        data = replace(self)
        data.add(rows)
        return data

    def fade(self, forgetting: float) -> None:
        """Weigh all samples so far down."""
        self.factor = self.factor * math.sqrt(forgetting)
        self.retired = self.retired * math.sqrt(forgetting)
        self.count *= forgetting
        self.loads = max(1.0, self.loads * forgetting)

    def restart_load(self, z: Array) -> None:
        """Forget the load but not the dynamics, and let the sample z begin the next load."""
        self.retired = stack(self.retired, self.factor[:1, 1 : -self.n])
        self.factor = self.factor.copy(order="F")
        self.factor[0] = z
        self.count += 1
        self.loads += 1

    def shifted(self, offset: Array) -> "Data":
        """Return the data that would have come with a constant added to each [u; x]."""
        if not offset.any():
            return self
        factor = self.factor.copy(order="F")
        factor[0, 1:] += factor[0, 0] * np.r_[np.tile(offset, self.order + 1), offset[self.m :]]
        return replace(self, factor=factor)

    def without_load(self) -> "Data":
        """Return the data as the paper reads them, with c known to be 0."""
        factor, first = self.factor.copy(order="F"), self.factor[:1].copy()
        factor[0] = first[0, 0] = 0.0
        factor[0, 0] = HUGE
        return replace(self, factor=stack(factor, first), loads=0.0)

    @property
    def Phi(self) -> Array:
        """Φ = mean(ddᵀ)."""
        root = self._root_of_Phi()
        return root.T.dot(root)

    @property
    def sigma_min(self) -> float:
        """σ_min(Φ), from the root: in Φ itself it drowns when units are far apart."""
        return float(np.linalg.svd(self._root_of_Phi(), compute_uv=False)[-1] ** 2)

    def _root_of_Phi(self) -> Array:
        rows = np.concatenate((self.factor[: -self.n, 1 : -self.n], self.retired))
        return rows / math.sqrt(max(self.count, 1.0))
