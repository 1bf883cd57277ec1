"""The controller that a checkpoint and its parameter file describe."""

import math
from dataclasses import replace
from pathlib import Path

from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.data import checkpoint
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.scenario import Scenario


def load(path: Path | str, params: Path | str, namespace: str | None = None) -> Controller:
    """Return the frozen controller, or raise ValueError if the two files do not belong together."""
    saved, s = checkpoint.load(Path(path)), Scenario.load(str(params), "", namespace).controller
    paths = (tuple(f.on(f.topic) for f in fields) for fields in (s.state_paths, s.command_paths))
    s = replace(s, learning=False)
    wanted = checkpoint.Checkpoint(Controller(s).memory(), s.rate, None, *paths)
    saved.require_same_loop(wanted, Path(path))
    if saved.period and not math.isclose(saved.period * s.rate, 1, rel_tol=0.02):
        s = replace(s, rate=1 / saved.period)  # the law fits the period that was measured
    controller = Controller(s)
    saved.restore(controller, Path(path))
    return controller


def wired(s: Settings) -> NodeSettings:
    """Return the settings as NodeSettings, with defaults for the fields that only a node has."""
    return s if isinstance(s, NodeSettings) else NodeSettings(**vars(s))
