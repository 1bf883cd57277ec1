"""What the controller is doing, in numbers and in words."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfdeepo_ros.core.design import certificate
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.design.margins import Margins, margins
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.reason import Mode, Phase, Reason
from pfdeepo_ros.core.runtime.load import LoadModel
from pfdeepo_ros.core.settings import Settings

__all__ = ["Margins", "Mode", "Phase", "Reason", "Status"]


@dataclass(frozen=True, eq=False)
class Status:
    """A snapshot of a controller. It does not change, so another thread may read it."""

    mode: Mode
    reason: Reason
    gain: Array
    feedback: Array
    """The matrix applied: `gain`, or with a delay, a history or a PID that on the law's ξ."""
    samples: int
    rejected: int
    changes: int
    best_delay: int
    """The stated delay, unless the data fit another far better."""
    dither: float
    """v is drawn from 1 ± this."""
    trim_command: Array
    """What is added to `feedforward` to cancel a load, beside the load model."""
    trim_state: Array
    """How far from the setpoint the nearest possible resting point lies."""
    model: Model
    law: Law
    settings: Settings
    phase: Phase
    event: str
    """What last befell a law, such as why it was taken back."""
    fallbacks: int
    """How many laws were taken back."""
    unreached: int | None
    """With `Reason.UNREACHED`, the index of that state."""
    gamma: float
    state_scale: Array
    excitation_std: Array
    """These three are what the `auto`s chose, or else the settings."""
    error_norm: float
    """What the gate last held against γ."""
    tracking: bool
    """Whether the setpoint moves."""
    shaken: float
    """The seconds of excitation that count against its budget."""
    proven: bool = True
    """False until a new law or load model has passed its trial."""
    load: LoadModel | None = None
    """The load model in force."""
    load_explained: Array = 0.0
    """The share of each command's variance that the load model predicts on unseen moves."""
    notice: str = ""
    """What the controller has to do without, if anything."""

    @property
    def history(self) -> int:
        """The stages of memory that the learned law reads."""
        return self.law.stages * self.law.learned

    @cached_property
    def margin(self) -> float:
        """How many times the model's uncertainty the law would survive: above 1 is vouched for."""
        with np.errstate(all="ignore"):
            return certificate.margin(self.model, Loop.close(self.model, self.law))

    @cached_property
    def margins(self) -> Margins:
        """The disk, gain, phase and delay margins on the model. An unstable loop has none."""
        if not self.margin:
            return Margins()
        with np.errstate(all="ignore"):
            try:
                return margins(self.model, self.law, self.settings.r)
            except np.linalg.LinAlgError:
                return Margins()
