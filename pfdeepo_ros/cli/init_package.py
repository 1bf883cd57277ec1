"""`pfdeepo init --package`: the real-time controller, before anything is learned."""

import math
from pathlib import Path

from pfdeepo_ros import files
from pfdeepo_ros.cli.init_survey import Found
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.export.interfaces import interfaces_of
from pfdeepo_ros.export.package import check_name, package_files
from pfdeepo_ros.link.controllers import PID, interface_of
from pfdeepo_ros.scenario import Scenario


def prepare(folder: Path, found: Found, speeds: bool) -> Found:
    """Name the controller in the wiring, or raise ValueError if it could not run on this robot."""
    wiring, route = found.wiring, found.wiring.route
    if speeds:
        raise ValueError("--package is for joints that follow positions; tune wheels without it")
    check_name(folder.name, *(c.name for c in (route[:2] if route else ()) if c))
    multiple = found.update_rate / wiring.rate if wiring.rate > 0 else 0.0
    if multiple and not math.isclose(multiple, round(multiple), rel_tol=0.02):
        raise ValueError(
            f"--rate must divide the controller manager's {found.update_rate:g} Hz, "
            f"and {wiring.rate:g} does not"
        )
    namespace = wiring.command.rsplit("/", 2)[0]
    return found._replace(wiring=wiring._replace(realtime=f"{namespace}/{folder.name}"))


def write(file: Path, folder: Path, interface: str, found: Found) -> list[str]:
    """Write the package for the parameter file, and return how it differs from the user's chain."""
    s, route = Scenario.load(str(file)).controller, found.wiring.route
    holder = route and route.fallback
    written = set(map(interface_of, holder.outputs)) if holder else set()
    controller = Controller(s)
    interfaces = interfaces_of(s, controller.memory().data, interface)
    rates = not holder or "velocity" in written
    files.write_folder(folder, package_files(controller, folder.name, interfaces, 0.0, rates))
    print(f"wrote {folder}: a real-time controller, which starts on your own law")

    notes = []
    if holder and route and route.target.kind != PID and (dropped := written - {interface}):
        notes.append(
            f"{holder.name} also commands {' and '.join(sorted(dropped))}, "
            f"but {folder.name} sends the hardware only {interface}"
        )
    if interface != "position":
        notes.append(
            f"{folder.name} runs the p, i and d of the file at {s.rate:g} Hz, with no other "
            "feedforward, and holds the integral back only at the command limits"
        )
    return notes
