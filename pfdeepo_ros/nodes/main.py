"""The executables `pfdeepo_controller` and `pfdeepo_plant`.

Nothing heavy is imported at the top: signals and BLAS must be set up before any thread exists.
"""

import os
import signal
import sys
from importlib import import_module

from pfdeepo_ros.extras import MissingExtraError, require

STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}


def controller() -> int:
    """Run the controller node."""
    return run("pfdeepo_ros.nodes.controller", "ControllerNode")


def plant() -> int:
    """Run the plant node."""
    return run("pfdeepo_ros.nodes.plant", "PlantNode")


def run(module: str, name: str) -> int:
    """Spin a node until a signal stops it, and return the exit code."""
    # Blocked for good, in every thread: one thread waits for the first signal, and no later
    # one can interrupt the shutdown.
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    # At these sizes BLAS threads only add jitter.
    for library in ("OPENBLAS", "OMP", "MKL", "BLIS"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    try:
        require("ros", "this node")
        from pfdeepo_ros.nodes.runner import spin

        spin(getattr(import_module(module), name), STOP_SIGNALS)
    except (ValueError, OSError, MissingExtraError) as error:
        print(f"pfdeepo: error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit({"pfdeepo": controller, "plant": plant}[sys.argv[1]]())
