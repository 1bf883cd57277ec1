"""The estimated closed loop, with the commands in flight as extra states if there is a delay."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.linalg import Array, identity


class Loop(NamedTuple):
    """ξ⁺ = Aξ + Bu and u = Kξ, for ξ = [x; the commands in flight, oldest first]."""

    A: Array
    B: Array
    K: Array
    regressor: Array
    """Maps ξ to the d = [u; x] that acts on the plant: [K; I] without a delay."""

    @classmethod
    def close(cls, model: Model, feedback: Array) -> "Loop":
        """Close the model's loop with u = feedback·ξ."""
        n, m, size = model.n, model.m, feedback.shape[1]
        I = identity(size)
        if size == n:
            return cls(model.A, model.B, feedback, np.concatenate((feedback, I)))
        A = np.eye(size, k=m)
        A[:n] = model.A @ I[:n] + model.B @ I[n : n + m]
        return cls(A, I[:, -m:], feedback, np.concatenate((I[n : n + m], I[:n])))

    @property
    def F(self) -> Array:
        """A + BK."""
        return self.A + self.B.dot(self.K)

    def weights(self, Q: Array, R: Array) -> tuple[Array, Array]:
        """Return Q and R for ξ, with each command's cost spread over its time in flight."""
        delay = (len(self.A) - len(Q)) // len(R)
        if not delay:
            return Q, R
        return block_diag(Q, *[R / (delay + 1)] * delay), R / (delay + 1)


def predictor(model: Model, K: Array, delay: int) -> Array:
    """Return the feedback on ξ that applies K to the state predicted `delay` periods ahead."""
    blocks = []
    for _ in range(delay):
        blocks.append(K @ model.B)
        K = K @ model.A
    return np.concatenate((K, *reversed(blocks)), axis=1)
