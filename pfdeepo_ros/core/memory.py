"""What a controller has learned, as plain arrays."""

from dataclasses import dataclass

import numpy as np

from pfdeepo_ros.core.design.outlook import Outlook
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.load import LoadData
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.origin import Origin
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.core.runtime.load import LoadModel
from pfdeepo_ros.core.settings import Settings


@dataclass(frozen=True, eq=False)
class Memory:
    """All that a new controller needs to carry on where another stopped."""

    data: Data
    gain: Array
    feedback: Array
    """K, without the columns of the integral."""
    dither: float
    asked: Target
    """The feedforward and the setpoint."""
    target: Target
    """The same with the trim added."""
    learned: bool
    """Whether the law came from data. If not, a new controller keeps its own initial law."""
    vouched: bool
    """Whether these data have validated a law, so that no excitation is needed."""
    out_of_bounds: bool
    stages: int = 0
    """The stages of history that `feedback` reads."""
    deep: Data | None = None
    """The samples with their history, if the model has one."""
    order: int = 0
    """The stages that the model has."""
    caution: float = 1.0
    """The smallest multiple of R to design for. Rollbacks raise it."""
    integral: Array | None = None
    deadband: Array = 0.0
    """The learned law's integral gain, and the error that its integrator ignores at rest."""
    proven: bool = True
    """False if the law or the load model was still on trial."""
    held: Array | None = None
    """The typical [u − feedforward; x − setpoint], where the load model counts as feedforward."""
    load: LoadModel | None = None
    load_data: LoadData | None = None
    origin: Origin | None = None
    outlook: Outlook | None = None
    """What the monitor expects of the law, for when the data can no longer tell."""
    stopped: bool = False
    """Whether the robot has run away, and waits for `resume`."""

    @property
    def delay(self) -> int:
        """The delay for which `feedback` was made."""
        n, m = self.data.n, self.data.m
        return int((self.feedback.shape[1] - n - self.stages * (m + n)) // m)

    def require_fit(self, s: Settings, body: RigidBody | None) -> None:
        """Raise ValueError unless it was learned on the robot of these settings."""
        theirs = self.data.n, self.data.m, self.delay
        if theirs != (ours := (s.n_states, s.n_inputs, s.delay)):
            raise ValueError(f"it has (n_states, n_inputs, delay) = {theirs}, not {ours}")
        if self.load is not None and self.load.needs_urdf and body is None:
            raise ValueError(
                "its load model needs the URDF's torques: set urdf and joints as they were, and "
                "install Pinocchio"
            )
        origin = self.origin or Origin.inferred(self.asked, self.target, s)
        if mismatch := origin.mismatch(Origin.of(s, body)):
            raise ValueError(mismatch)

    def load_at(self, asked: Target, trims: bool) -> tuple[Target, Array]:
        """Return the trim and `held` for a controller with the feedforward and setpoint `asked`."""
        u, x = self.target.u - self.asked.u, self.target.x - self.asked.x
        held = np.concatenate((u, x)) * trims if self.held is None else self.held.copy()
        if np.array_equal(asked.x, self.asked.x) and (u.any() or x.any()):
            # The holding command was measured, so keep it even if `feedforward` has changed.
            u = self.target.u - asked.u
            held[: len(u)] += self.asked.u - asked.u
        return Target(u * trims, x * trims), held

    @property
    def law(self) -> Law:
        """The law, on copies of the arrays."""
        parts = self.gain.copy(), self.feedback.copy(), self.stages, self.delay
        law = Law(*parts, dither=self.dither, learned=self.learned)
        return law.integrating(self.integral, self.deadband)
