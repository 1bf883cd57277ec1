"""What the supervisor and the learner tell each other.

A report may arrive long after its request. So each finding that concerns a law names that law,
and the supervisor ignores it if another is in force by then.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from pfdeepo_ros.core.design.outlook import Answer, Outlook
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.load import LoadData
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.reason import Phase, Reason
from pfdeepo_ros.core.runtime.load import LoadModel
from pfdeepo_ros.core.runtime.reference import Plan
from pfdeepo_ros.core.settings import Settings


class Task(Enum):
    """Work that the supervisor can request in addition to learning."""

    DOUBT = auto()
    """Count no law as validated."""
    FORGET = auto()
    """Drop the data, because the plant has changed."""
    FORGET_LOAD = auto()
    """Drop the load model's data."""
    RETRACT = auto()
    """Drop its last moments, because they ended in a contact."""
    CHECK = auto()
    """Check the law in force on the data, and renew its dither and its trim."""
    OUTLOOK = auto()
    """Renew its outlook."""
    TRIM = auto()
    """Only review the trim."""
    PLAN = auto()
    """Give the reference feedforward."""
    SOLVE = auto()
    """Jump to the best law that the data validate."""
    RETRY = auto()
    """The same, if that is better than the law in force."""


class Request(NamedTuple):
    """What the learner needs to know of the running loop."""

    settings: Settings
    law: Law
    load: LoadModel | None
    anchor: Target
    trim: Target
    phase: Phase
    r_multiplier: float
    """The least multiple of R to design for."""
    shaken: int
    """The commands of this excitation, or 0 while their size still grows."""
    new_pose: bool
    """Whether the setpoint has moved recently."""
    moving: bool


# Findings about a law


@dataclass
class AboutLaw:
    """A finding that holds only while `law` is in force."""

    law: Law


@dataclass
class NewLaw(AboutLaw):
    """A validated law that differs enough to need a trial."""

    successor: Law
    trim: Target | None
    r_multiplier: float
    outlook: Outlook
    is_stable: bool
    """Whether `law` is stable on the model, so that it can be the fallback."""


@dataclass
class Adjustment(AboutLaw):
    """A change too small for a trial: of the gain, the dither or the trim."""

    successor: Law
    trim: Target | None
    r_multiplier: float


@dataclass
class Rejection(AboutLaw):
    """A better model finds the law unstable, or worse than the initial law."""

    trim: Target | None


@dataclass
class NewOutlook(AboutLaw):
    """What the monitor is to expect from now on."""

    outlook: Outlook


@dataclass
class NewPlan(AboutLaw):
    """The feedforward for a moving setpoint."""

    plan: Plan


# Findings about the data


@dataclass
class NewLoad:
    """A fit that holds only while the load model that it `replaces` is in force."""

    replaces: LoadModel | None
    load: LoadModel


@dataclass
class DataDropped:
    """The plant has `changed`, or else its drive has come on."""

    changed: bool
    law: Law
    safe_law: Law | None
    """Given if the plant's input gain has grown too high for `law`."""


@dataclass
class Validation:
    """The data have come to validate a law, or have ceased to although none were dropped."""

    passed: bool


@dataclass
class Fault:
    """Something that more excitation would not mend."""

    reason: Reason


Finding = AboutLaw | NewLoad | DataDropped | Validation | Fault | Answer


class Report(NamedTuple):
    """The outcome of a job."""

    findings: list[Finding]
    validated: bool
    """Whether a law has passed on the present data."""
    order: int | None
    """The model's stages of history, or None once the search for a history has ended."""


class Knowledge(NamedTuple):
    """A snapshot of the learner, for the status and the checkpoint."""

    data: Data
    deep: Data | None
    frame: Array
    """What must be added to their [u; x] at the present setpoint."""
    load_data: LoadData | None
    model: Model
    reason: Reason
    accepted: bool
    fits_poorly: bool
    """Whether the last few samples fit clearly worse than the data did."""
    gathered: bool
    rejected: int
    changes: int
    best_delay: int
    unreached: int | None
