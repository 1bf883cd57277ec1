"""An exported header on a Cortex-M4F under QEMU. It needs gcc-arm-none-eabi and qemu-system-arm.

The law is learned on a simulated chain of links. Its header then drives that chain on the host, and
the microcontroller is given the same states and setpoints.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tables import print_header, print_row

from pfdeepo_ros import Controller
from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.export import CompiledLaw, c_header
from pfdeepo_ros.scenario import Scenario

TARGET = "-mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -std=c99 -O2 -ffreestanding"
SOURCE = Path(__file__).with_name("cortex_m")
RATE = 250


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


class Chain:
    """Links of 1 kg and 15 cm on alternating axes, with friction and a motor lag of 8 ms."""

    def __init__(self, count: int) -> None:
        import pinocchio

        self.joints = [f"joint{k}" for k in range(count)]
        links = "".join(
            f'<link name="{k + 1}"><inertial><origin xyz=".01 .02 .08"/><mass value="1"/>'
            '<inertia ixx=".003" iyy=".003" izz=".001" ixy="0" ixz="0" iyz="0"/></inertial></link>'
            f'<joint name="{name}" type="revolute"><parent link="{k}"/><child link="{k + 1}"/>'
            f'<origin xyz="0 0 .15"/><axis xyz="0 {1 - k % 2} {k % 2}"/>'
            '<limit lower="-3" upper="3" effort="80" velocity="5"/></joint>'
            for k, name in enumerate(self.joints)
        )
        self.urdf = f'<robot name="chain"><link name="0"/>{links}</robot>'
        self._aba, self._model = pinocchio.aba, pinocchio.buildModelFromXML(self.urdf)
        self._model.armature[:] = 0.5
        self._data, self._rng = self._model.createData(), np.random.default_rng(0)
        self.x, self._torque = np.zeros(2 * count), np.zeros(count)

    def work(self, step: Callable[[Array, Array], Array], seconds: int, span: float) -> None:
        """Follow smooth moves of two seconds out and back, with a pause of one after each."""
        m, dt = len(self.joints), 1 / RATE
        for k in range(seconds * RATE):
            if not k % (6 * RATE):
                way = span * self._rng.uniform(-1, 1, m)
            angle = np.pi * (min(k * dt % 3 / 2, 1) + k // (3 * RATE) % 2)
            speed = np.pi / 4 * np.sin(angle).round(12)
            measured = self.x + self._rng.normal(size=2 * m) * np.repeat([1e-5, 1e-3], m)
            u = step(measured, np.concatenate((way * (1 - np.cos(angle)) / 2, way * speed)))
            q, v = np.split(self.x, 2)
            self._torque += 0.4 * (u - self._torque)
            torque = self._torque - v - 0.3 * np.tanh(v / 0.02)
            v = v + dt * self._aba(self._model, self._data, q, v, torque)
            self.x = np.concatenate((q + dt * v, v))


def learned(chain: Chain) -> Controller:
    """Return the frozen controller, after `init`, learning at rest, and some work."""
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "robot.yaml")).with_suffix(".urdf").write_text(chain.urdf)
        init = f"-m pfdeepo_ros.cli init robot.yaml --urdf robot.urdf --rate {RATE} --p 150 --i 300"
        init += " --d 15 --command /effort_controller/commands --joints " + " ".join(chain.joints)
        subprocess.run([sys.executable, *init.split()], cwd=folder, check=True, capture_output=True)
        s = replace(Scenario.load(str(file)).controller, urdf=chain.urdf, seed=0)
    controller, last = Controller(s), []

    def step(x: Array, r: Array) -> Array:
        if last:
            controller.learn(*last, x)
        controller.update(setpoint=r)
        last[:] = x, controller.act(x)
        return last[1]

    chain.work(step, 3, 0)
    controller.resume()
    chain.work(step, 15, 0)
    chain.work(step, 24, 0.7)
    controller.update(learning=False)
    return controller


def longest(controller: Controller) -> Controller:
    """Return the same law with zeros for as many stages as there can be, which is the dearest."""
    stages, other = len(th.POLES), Controller(controller.settings)
    feedback = controller.law.integrating(None).padded(stages)
    other.restore(replace(controller.memory(), stages=stages, feedback=feedback))
    return other


def row(controller: Controller, chain: Chain, flags: str) -> list[object]:
    """Return the figures of a header that drives the chain for twelve seconds."""
    header = c_header(controller)
    law, rows, commands = CompiledLaw(header, "-ffp-contract=off"), [], []

    def step(x: Array, r: Array) -> Array:
        rows.append(np.concatenate((x, r)))
        commands.append(law.step(x, r))
        return commands[-1]

    chain.work(step, 12, 0.7)
    status, run = controller.status, on_target(header, np.array(rows), flags)
    if not (law.status == "ok" and status.law.learned and status.load and status.load.needs_urdf):
        raise SystemExit("no learned law with the URDF's torques ran, so the counts would be low")
    apart, counts = (
        np.abs(run.commands - commands).max(),
        np.percentile(run.instructions, [50, 100]),
    )
    sizes = run.flash, run.state, run.stack
    return [len(chain.joints), status.history, f"{apart:g}", *sizes, *counts.round().astype(int)]


def main() -> None:
    """Print two rows for each chain."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--joints", type=int, nargs="+", default=[1, 7])
    parser.add_argument("--fused", action="store_true", help="fuse multiplications and additions")
    args = parser.parse_args()
    sizes = "flash", "state", "stack", "instructions, median", "at most"
    print_header("joints", "stages", "largest difference from the host", *sizes)
    for count in args.joints:
        controller = learned(chain := Chain(count))
        for law in (controller, longest(controller)):
            print_row(row(law, chain, "-ffp-contract=fast" * args.fused))


if __name__ == "__main__":
    main()
