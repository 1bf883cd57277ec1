"""Runs a header on a Cortex-M4F under QEMU, and counts its instructions."""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core.linalg import Array

TARGET = "-mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -std=c99 -O2 -ffreestanding"
SOURCE = Path(__file__).parent


class Run(NamedTuple):
    """What the microcontroller did."""

    commands: Array
    instructions: Array
    flash: int
    state: int
    stack: int


def on_target(header: str, rows: Array, flags: str = "") -> Run:
    """Run a header on rows [x; setpoint]. The sizes are in bytes."""
    with tempfile.TemporaryDirectory() as folder:

        def run(line: str, *paths: Path) -> str:
            return subprocess.check_output([*line.split(), *paths], cwd=folder, text=True)

        Path(folder, "law.h").write_text(header)
        Path(folder, "rows").write_bytes(np.int32(len(rows)).tobytes() + np.float32(rows).tobytes())
        gcc = f"arm-none-eabi-gcc {TARGET} {flags} -Wall -Wextra -Wdouble-promotion -Werror -I."
        run(f"{gcc} -c", SOURCE / "law.c")
        run(f"{gcc} -nostdlib -o image law.o -T", SOURCE / "memory.ld", SOURCE / "main.c")
        run(
            "qemu-system-arm -M mps2-an386 -display none -serial none -monitor none "
            "-semihosting -icount shift=7 -kernel image -device loader,file=rows,addr=0x21000000"
        )
        flash, data, state = map(int, run("arm-none-eabi-size law.o").splitlines()[1].split()[:3])
        answers = np.fromfile(Path(folder, "answers"), np.float32)
    steps = answers[:-1].reshape(len(rows), -1)
    return Run(steps[:, 1:], steps[:, 0], flash + data, state + data, int(answers[-1]))
