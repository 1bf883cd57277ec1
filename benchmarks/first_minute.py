"""Whether the README's `ros2` commands work at the first try, with no daemon running before.

python benchmarks/first_minute.py [TRIES]      in a sourced workspace that holds pfdeepo
"""

import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from tables import print_header, print_row

from pfdeepo_ros.nodes.processes import private_domain, running

PATIENCE = 60.0


def readme_commands() -> list[list[str]]:
    """Return the `ros2` commands of the section "Try it": the launch, then the rest."""
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    section = readme.partition("## Try it")[2].partition("\n## ")[0]
    return [shlex.split(line, comments=True) for line in re.findall(r"(?m)^ros2 .*", section)]


@contextmanager
def terminal(command: list[str], screen: Path) -> Iterator[Callable[..., bool]]:
    """Run a command until Ctrl-C. Yield a function that waits until it has printed some words."""
    with screen.open("w") as output:
        streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
        with running(command, start_new_session=True, **streams) as process:

            def prints(words: str) -> bool:
                deadline = time.monotonic() + PATIENCE
                while True:
                    over = process.poll() is not None or time.monotonic() > deadline
                    if (found := words in screen.read_text("utf-8")) or over:
                        return found
                    time.sleep(0.05)

            try:
                yield prints
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGINT)
                    process.wait(PATIENCE)


def attempt(launch: list[str], *commands: list[str]) -> tuple[list[str], list[str]]:
    """Return what failed, and the ERROR lines of the launch from its start to its end."""
    failures = []
    with private_domain(), tempfile.TemporaryDirectory() as folder:
        first, second = Path(folder, "first"), Path(folder, "second")
        try:
            with terminal(launch, first) as logs:
                logs("in control")
                for command in commands:
                    if command[1] == "param":
                        done = subprocess.run(command, capture_output=True, timeout=PATIENCE)
                        second.write_bytes(done.stdout + done.stderr)
                        worked = done.stdout.startswith(b"Set parameter successful")
                    else:
                        with terminal(command, second) as prints:
                            worked = prints("\n---")
                    if not worked:
                        failures.append(f"{shlex.join(command)}: {second.read_text().strip()}")
                if not logs("proven law"):
                    failures.append("no law was proven")
        finally:
            subprocess.run(["ros2", "daemon", "stop"], capture_output=True, check=True)
        return failures, re.findall(r".*ERROR.*", first.read_text("utf-8"))


def main() -> None:
    """Print each try's faults, and then the counts."""
    tries, worked, clean = int(sys.argv[1]) if sys.argv[1:] else 20, 0, 0
    for k in range(tries):
        failures, errors = attempt(*readme_commands())
        worked, clean = worked + (not failures), clean + (not errors)
        heading = f"try {k + 1}, load average {os.getloadavg()[0]:.1f}"
        print(heading, *failures, *errors, sep="\n  ", file=sys.stderr)
    print_header("tries", "every command worked", "no ERROR")
    print_row([tries, worked, clean])


if __name__ == "__main__":
    main()
