"""An LQR controller that tunes itself from data. The sign convention is u = Kx."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pfdeepo_ros.core.controller import Controller
    from pfdeepo_ros.core.settings import Settings
    from pfdeepo_ros.core.status import Mode, Status

__version__ = "0.1.0"
__all__ = ["Controller", "Mode", "Settings", "Status"]


def __getattr__(name: str) -> Any:
    # Loading NumPy starts threads, and the nodes must set up signals and BLAS before that.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("pfdeepo_ros.core.controller"), name)
