"""What goes wrong with a user's files."""


class LogError(ValueError):
    """A log cannot be read. The message names the file, the cause and the mend."""


class CheckpointError(ValueError):
    """A checkpoint is corrupt, or was made for another loop."""
