"""Parses the command line, and turns errors into one line and an exit code."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from pfdeepo_ros import __version__
from pfdeepo_ros.extras import MissingExtraError

_COMMANDS = ("tune", "init", "export", "demo", "sim", "fit", "show", "paper", "report")
_EPILOG = """example:
  pfdeepo sim cartpole --seeds 5

exit codes: 0 success, 1 a bad result (see each command's --help), 2 bad input, 130 interrupted"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    for library in ("OPENBLAS", "OMP", "MKL"):  # before NumPy loads: threads only slow small sums
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        "pfdeepo",
        description="A self-tuning LQR controller.",
        epilog=_EPILOG,
        formatter_class=layout,
    )
    parser.add_argument("--version", action="version", version=f"pfdeepo {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    try:
        for name in _COMMANDS:
            module = import_module(f"pfdeepo_ros.cli.{name}")
            summary = module.SUMMARY
            command = commands.add_parser(
                name,
                help=summary,
                description=summary,
                epilog=module.EPILOG,
                formatter_class=layout,
            )
            module.add_arguments(command)
            command.set_defaults(run=module.run)
        args = parser.parse_args(argv)
        code: int = args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, MissingExtraError) as error:
        print(f"pfdeepo: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("pfdeepo: interrupted", file=sys.stderr)
        return 130
    return code
