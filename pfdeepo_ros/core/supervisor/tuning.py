"""What the robot runs, as one record, so that no law comes without its monitor and its proof."""

from typing import NamedTuple

from pfdeepo_ros.core.design.outlook import Outlook
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.runtime.load import LoadModel


class Tuning(NamedTuple):
    """The law and the load model. `Tuning(initial_law)` is the user's controller."""

    law: Law
    outlook: Outlook | None = None
    """What the monitor expects. Under the safeguard, each learned law has one."""
    r_multiplier: float = 1.0
    """The multiple of R that the law was designed for."""
    fallback: "Tuning | None" = None
    """Until the law has passed a trial on this plant: what runs if it fails."""
    load: LoadModel | None = None
    load_on_trial: bool = False

    @property
    def proven(self) -> bool:
        """Whether the law and the load model have passed their trial."""
        return self.fallback is None and not self.load_on_trial

    def passed(self) -> "Tuning":
        """Return it after a trial."""
        return self._replace(fallback=None, load_on_trial=False)

    def with_law_of(self, other: "Tuning") -> "Tuning":
        """Return it with another law. The load model stays."""
        return other._replace(load=self.load, load_on_trial=self.load_on_trial)

    def with_load(self, load: LoadModel | None) -> "Tuning":
        """The first load model gets a trial. A refit takes its place, and is monitored too."""
        untried = load is not None and (self.load is None or self.load_on_trial)
        return self._replace(load=load, load_on_trial=untried)

    def without_model(self) -> "Tuning":
        """Return it for when no model can tell how the initial law would do."""
        outlook = self.outlook and self.outlook._replace(first=None)
        fallback = self.fallback and self.fallback.without_model()
        return self._replace(outlook=outlook, fallback=fallback)

    def on_new_plant(self, first: "Tuning") -> "Tuning":
        """Return it with its proof void. It is a fallback once, as `first` may be unsafe now."""
        if not self.law.learned:
            return self
        return self._replace(fallback=self._replace(fallback=first))
