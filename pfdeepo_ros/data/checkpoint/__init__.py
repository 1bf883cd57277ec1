"""Checkpoints: what a controller learned, on disk."""

from pfdeepo_ros.data.checkpoint.file import FORMAT, VERSION, Checkpoint, load, save
from pfdeepo_ros.data.errors import CheckpointError

__all__ = ["FORMAT", "VERSION", "Checkpoint", "CheckpointError", "load", "save"]
