"""Optional dependencies, and how to get them."""

from importlib.util import find_spec

_MODULES = {
    "ros": "rclpy",
    "plot": "matplotlib",
    "bag": "rosbags",
    "parquet": "pyarrow",
    "mujoco": "mujoco",
    "control": "control",
}


class MissingExtraError(ImportError):
    """A feature needs a package that is not installed."""


def require(extra: str, purpose: str) -> None:
    """Raise MissingExtraError, with the command that installs it, if an extra is missing."""
    if find_spec(module := _MODULES[extra]) is None:
        source = "source your ROS 2 setup file, or " if extra == "ros" else ""
        raise MissingExtraError(
            f"{purpose} needs {module}: {source}run `pip install '.[{extra}]'` in pfdeepo's folder"
        )
