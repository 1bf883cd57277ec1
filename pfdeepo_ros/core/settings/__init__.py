"""The settings: one definition gives each its check, its ROS parameter and its manual row."""

from pfdeepo_ros.core.settings.definition import MAX_INPUTS, MAX_STATES, Settings

__all__ = ["MAX_INPUTS", "MAX_STATES", "Settings"]
