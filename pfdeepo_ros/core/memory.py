"""What a controller has learned, as plain arrays."""

from dataclasses import dataclass

from pfdeepo_ros.core.data import Data
from pfdeepo_ros.core.linalg import Array


@dataclass(frozen=True, eq=False)
class Memory:
    """All that a new controller needs to carry on where another stopped."""

    data: Data
    gain: Array
    feedback: Array
    trim_command: Array
    trim_state: Array
    dither: float
    vouched: bool
    """Whether a gain has passed on these data, so that no excitation is needed."""

    @property
    def delay(self) -> int:
        """The delay for which `feedback` was made."""
        return int((self.feedback.shape[1] - self.data.n) // self.data.m)
