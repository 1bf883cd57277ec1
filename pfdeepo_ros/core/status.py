"""What the controller is doing, in numbers and in words."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfdeepo_ros.core.design import certificate
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.design.margins import Margins, margins
from pfdeepo_ros.core.design.outlook import Outlook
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
    """The K of u = Kξ. It equals `gain` unless the law has history, a delay or an integrator."""
    samples: int
    rejected: int
    changes: int
    best_delay: int
    """The setting `delay`, unless another delay fits the data much better."""
    dither: float
    """The dither scales the feedback by a factor within 1 ± this."""
    trim_command: Array
    """The bias that cancels a constant load, on top of `feedforward` and the load model."""
    trim_state: Array
    """The steady-state error that no command can remove."""
    model: Model
    law: Law
    settings: Settings
    phase: Phase
    event: str
    """The latest event, such as a rollback and its cause."""
    fallbacks: int
    """The number of rollbacks."""
    unreached: int | None
    """With `Reason.UNREACHED`, the index of the state that no input affects."""
    gamma: float
    state_scale: Array
    excitation_std: Array
    """These three are the values in force: the settings, or what `auto` chose."""
    error_norm: float
    """The last ‖error / state_scale‖, which is compared with γ."""
    tracking: bool
    """Whether the setpoint moves."""
    shaken: float
    """The seconds of excitation that count against its budget."""
    proven: bool = True
    """False until a new law or load model has passed its trial."""
    load: LoadModel | None = None
    """The load model in force."""
    load_explained: Array = 0.0
    """The fraction of each command's variance that the load model predicts on new moves."""
    notice: str = ""
    """Names a missing optional package, such as Pinocchio, or is empty."""
    blocked: tuple[str, ...] = ()
    """The joints that are held back, as by an obstacle or a brake. The robot waits for them."""
    limited: tuple[str, ...] = ()
    """The joints that stop short of their setpoints, or trail them, because of their limits."""
    dither_now: float = 0.0
    """`dither` while the δ gate lets it act outside γ, and otherwise 0."""
    outlook: Outlook | None = None
    """What the monitor expects of a learned law."""

    @property
    def history(self) -> int:
        """The stages of history that the learned law reads."""
        return self.law.stages * self.law.learned

    @cached_property
    def margin(self) -> float:
        """The model error that the law tolerates, over the plausible error. Above 1 validates."""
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
