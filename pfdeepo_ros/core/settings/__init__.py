"""The settings: one definition gives each its check, its ROS parameter and its manual row."""

from pfdeepo_ros.core.settings.definition import (
    AUTO,
    CURRENT,
    MAX_HISTORY,
    MAX_INPUTS,
    MAX_STATES,
    STEADY,
    Label,
    Settings,
    says,
)

__all__ = [
    "AUTO",
    "CURRENT",
    "MAX_HISTORY",
    "MAX_INPUTS",
    "MAX_STATES",
    "STEADY",
    "Label",
    "Settings",
    "says",
]
