"""What a controller has learned, as plain arrays."""

from dataclasses import dataclass

from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.law import Law, Target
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
    """Whether the law came from data. If not, a new controller keeps its own first law."""
    vouched: bool
    """Whether a law has passed on these very data, so that no excitation is needed."""
    out_of_bounds: bool
    stages: int = 0
    """The stages of memory that `feedback` reads."""
    deep: Data | None = None
    """The samples with their memory, if the model has a history."""
    order: int = 0
    """The stages that the model has."""
    caution: float = 1.0
    """The least multiple of R to design for, after laws were taken back."""

    @property
    def delay(self) -> int:
        """The delay for which `feedback` was made."""
        n, m = self.data.n, self.data.m
        return int((self.feedback.shape[1] - n - self.stages * (m + n)) // m)

    @property
    def law(self) -> Law:
        """The law, on copies of the arrays."""
        parts = self.gain.copy(), self.feedback.copy(), self.stages, self.delay
        return Law(*parts, dither=self.dither, learned=self.learned)
