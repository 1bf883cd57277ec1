"""What a controller has learned, as plain arrays."""

from dataclasses import dataclass

from pfdeepo_ros.core.design.trim import Target
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.linalg import Array


@dataclass(frozen=True, eq=False)
class Memory:
    """All that a new controller needs to carry on where another stopped."""

    data: Data
    gain: Array
    feedback: Array
    dither: float
    asked: Target
    """The feedforward and the setpoint."""
    target: Target
    """The same, trimmed."""
    learned: bool
    """Whether the gain came from data. If not, a new controller keeps its own initial gain."""
    vouched: bool
    """Whether a gain has passed on these very data, so that no excitation is needed."""
    out_of_bounds: bool

    @property
    def delay(self) -> int:
        """The delay for which `feedback` was made."""
        return int((self.feedback.shape[1] - self.data.n) // self.data.m)
