"""Logs, checkpoints and parameter files."""

from pfdeepo_ros.data.errors import CheckpointError, LogError
from pfdeepo_ros.data.logs.entry import read_log
from pfdeepo_ros.data.logs.transitions import Batch, Log
from pfdeepo_ros.data.logs.units import Units

__all__ = ["Batch", "CheckpointError", "Log", "LogError", "Units", "read_log"]
