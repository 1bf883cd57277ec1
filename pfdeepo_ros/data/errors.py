"""The errors raised for a user's files."""


class LogError(ValueError):
    """A log cannot be read. The message names the file, the cause and what to do."""


class CheckpointError(ValueError):
    """A checkpoint is corrupt, or was made for another loop."""
