"""An exported header on a Cortex-M4F under QEMU. It needs gcc-arm-none-eabi and qemu-system-arm.

The law is learned on the Panda of arms.py. Its header then drives that arm on the host, and the
microcontroller is given the same states and setpoints.
"""

import argparse
from dataclasses import replace

import numpy as np
from arms import ARMS, Ours, moves, run
from cortex_m import on_target
from hardware.arm import STEP, Arm, Spec
from tables import print_header, print_row

from pfdeepo_ros import Controller
from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.export import CompiledLaw, c_header


def alone(spec: Spec, k: int) -> Spec:
    """Return the arm with all joints but one fixed."""
    names = "joints", "home", "rotor", "friction", "damping"
    parts = {name: [np.broadcast_to(getattr(spec, name), len(spec.home))[k]] for name in names}
    return replace(spec, **parts, best_pid=np.array(spec.best_pid)[:, [k]])


def longest(controller: Controller) -> Controller:
    """Return the same law with zeros for as many stages as there can be, which is the dearest."""
    stages, other = len(th.POLES), Controller(controller.settings)
    feedback = controller.law.integrating(None).padded(stages)
    other.restore(replace(controller.memory(), stages=stages, feedback=feedback))
    return other


def row(controller: Controller, spec: Spec, flags: str) -> list[object]:
    """Return the figures of a header that drives the arm for twelve seconds."""
    header, arm = c_header(controller), Arm(spec, 0, STEP)
    law, rows, commands = CompiledLaw(header, "-ffp-contract=off"), [], []
    for reference in moves(spec, 12, 0):
        rows.append(np.concatenate((arm.x, *reference[:2])))
        commands.append(law.step(*np.split(rows[-1], 2)))
        arm.step(commands[-1], False)
    status, done = controller.status, on_target(header, np.array(rows), flags)
    if not (law.status == "ok" and status.law.learned and status.load and status.load.needs_urdf):
        raise SystemExit("no learned law with the URDF's torques ran, so the counts would be low")
    apart, counts = (
        np.abs(done.commands - commands).max(),
        np.percentile(done.instructions, [50, 100]),
    )
    sizes = done.flash, done.state, done.stack
    return [len(spec.joints), status.history, f"{apart:g}", *sizes, *counts.round().astype(int)]


def main() -> None:
    """Print two rows for one joint, and two for seven."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fused", action="store_true", help="fuse multiplications and additions")
    args = parser.parse_args()
    sizes = "flash", "state", "stack", "instructions, median", "at most"
    print_header("joints", "stages", "largest difference from the host", *sizes)
    for spec in (alone(ARMS["Panda"], 1), ARMS["Panda"]):
        run(spec, ours := Ours(spec, 0, {"urdf": spec.urdf()}), 0, payload=False)
        for law in (ours.controller, longest(ours.controller)):
            print_row(row(law, spec, "-ffp-contract=fast" * args.fused))


if __name__ == "__main__":
    main()
