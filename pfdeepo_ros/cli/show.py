"""`pfdeepo show`."""

import argparse
from pathlib import Path

from pfdeepo_ros.cli import common
from pfdeepo_ros.cli.physical import Parameters
from pfdeepo_ros.data import checkpoint
from pfdeepo_ros.export import load
from pfdeepo_ros.export.source import wired
from pfdeepo_ros.link.wiring import NodeSettings

SUMMARY = "print each joint's armature, damping and friction from a checkpoint"
EPILOG = """example:
  pfdeepo show robot.npz --params robot.yaml

Without --params, every joint is taken to be rotary."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    add = parser.add_argument
    add("checkpoint", type=Path, help="the .npz file that the node, tune or fit saved")
    add("--params", metavar="FILE", help="the parameter file that it was made with")
    common.add_namespace(parser)
    add("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    """Print the parameters."""
    saved = checkpoint.load(args.checkpoint)
    memory = saved.memory
    if args.params:
        s = wired(load(args.checkpoint, args.params, args.namespace).settings)
    else:
        known = {name: getattr(saved, name) for name in ("rate", "state_fields", "command_fields")}
        sizes = {"n_states": memory.data.n, "n_inputs": memory.data.m}
        s = NodeSettings.pick(sizes | {name: value for name, value in known.items() if value})
    keys = [s.state_paths[i].steps[-1][1] for i in memory.load.positions] if memory.load else []
    names = tuple(key for key in keys if isinstance(key, str))
    found = Parameters(memory, s, names if len(set(names)) == s.n_inputs else ())
    print(common.to_json(found.facts()) if args.json else found.text())
    return 0
