"""The joints' physical parameters, as a table, as JSON and as lines for a MuJoCo model."""

from contextlib import suppress
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

from pfdeepo_ros.cli import common
from pfdeepo_ros.core.identification.physical import NAMES, SIGMAS, URDF_ERROR, Physical, physical
from pfdeepo_ros.core.memory import Memory
from pfdeepo_ros.core.rigid_body import description
from pfdeepo_ros.core.runtime.load import LoadModel
from pfdeepo_ros.core.signals import Signals
from pfdeepo_ros.data.robot import parse_urdf
from pfdeepo_ros.export.pid_file import command_interface
from pfdeepo_ros.link.wiring import NodeSettings

_ROTARY, _LINEAR = ("kg·m²", "N·m·s/rad", "N·m"), ("kg", "N·s/m", "N")
_MJCF = "armature", "damping", "frictionloss"


class Parameters:
    """What the data of a load model tell of the robot. The notes say what they do not."""

    def __init__(self, memory: Memory, s: NodeSettings, names: tuple[str, ...] = ()) -> None:
        self._names = s.joints or names or tuple(f"u[{k}]" for k in range(s.n_inputs))
        sliding = _sliding(s)
        self._units = [_LINEAR if name in sliding else _ROTARY for name in self._names]
        self._found, self._notes = _estimate(memory, s, self._names)
        blank, found = np.full((len(self._names), len(NAMES)), np.nan), self._found
        self._values = found.values.T if found else blank
        self._doubts = found.uncertainties.T if found else blank

    def facts(self) -> dict[str, Any]:
        """Return the keys for --json. What is not known is None or NaN."""

        def by_joint(rows: Any) -> dict[str, dict[str, Any]]:
            named = (dict(zip(NAMES, row, strict=True)) for row in rows)
            return dict(zip(self._names, named, strict=True))

        def measured(pair: tuple[float, float] | None) -> dict[str, float] | None:
            return {"value": pair[0], "uncertainty": pair[1]} if pair else None

        return {
            "parameters": by_joint(self._values),
            "uncertainties": by_joint(self._doubts),
            "units": by_joint(self._units),
            "payload": measured(self._found.payload if self._found else None),
            "command_lag": measured(self._found.lag if self._found else None),
            "mujoco": self._mujoco(),
            "parameter_notes": self._notes,
        }

    def text(self) -> str:
        """Return the same for people."""
        notes = [f"Note: {note}." for note in self._notes]
        if (found := self._found) is None:
            return "\n".join(notes)
        joints = zip(self._names, self._values, self._doubts, self._units, strict=True)
        rows = [[name, *map(_measurement, *columns)] for name, *columns in joints]
        lines = [common.table([["joint", *NAMES], *rows])]
        meaning = f"Each ± is {SIGMAS:g} standard deviations"
        if found.payload:
            lines.append(f"payload at the last link's centre: {_measurement(*found.payload, 'kg')}")
            meaning += f", and allows for a URDF that is {SIGMAS * URDF_ERROR:.0%} off"
        lag, doubt = (1e3 * seconds for seconds in found.lag)
        lines += [f"lag from command to torque: {_measurement(lag, doubt, 'ms')}", f"{meaning}."]
        return "\n".join([*lines, *notes, "", "For a MuJoCo model:", *self._mujoco()])

    def _mujoco(self) -> list[str]:
        return [
            f"<joint name={quoteattr(name)} "
            + " ".join(f'{key}="{max(v, 0):.3g}"' for key, v in zip(_MJCF, values, strict=True))
            + "/>"
            for name, values in zip(self._names, self._values, strict=True)
            if np.isfinite(values).all()
        ]


def _estimate(
    memory: Memory, s: NodeSettings, names: tuple[str, ...]
) -> tuple[Physical | None, list[str]]:
    """Return the parameters if the command is a torque, and the notes."""
    load, data = memory.load, memory.load_data
    if load is None or data is None:
        return None, ["no load model was learned, so the joints' parameters are not known"]
    if any(s.labels[i].kind == "rate" for i in load.positions):
        return None, ["the states are velocities, and the joints' parameters need positions"]
    if (found := physical(data, s.rate, load.weights[1:].any(axis=0))) is None:
        return None, ["the joints have moved too little to show their parameters"]
    if fault := _no_torque(found, s):
        return None, [fault]
    return found, _caveats(found, load, names)


def _no_torque(found: Physical, s: NodeSettings) -> str:
    kind = "position" if Signals.of(s).servo.any() else command_interface(s)
    hidden = "not a torque, so it does not show the armature, damping and friction"
    if kind == "position":
        if found.holds_gravity and found.scale > 0:
            hidden += f". By gravity, the drive's stiffness is about {1 / found.scale:.2g} N·m/rad"
        return f"the command is a position, {hidden}"
    if kind == "velocity" or found.is_velocity:
        return f"the command is a velocity, {hidden}"
    return (found.is_torque is False) * (
        f"the command is not a torque in N·m: it is about {found.scale:.3g} times the URDF's. If "
        "it is a current, or a position in another unit, convert the log with --scale"
    )


def _caveats(found: Physical, load: LoadModel, names: tuple[str, ...]) -> list[str]:
    general = {
        "without the URDF and Pinocchio, the armature includes the links' inertia": (
            not load.needs_urdf
        ),
        "the command leaves out gravity, so the drive seems to compensate it": (
            not found.holds_gravity
        ),
        "the units assume a command in N·m or N, which the data cannot confirm": (
            found.is_torque is None
        ),
        "an older pfdeepo kept too little of these data, so the values are rough; learn again": (
            not found.lag[0]
        ),
    }
    joints: dict[str, list[int]] = {}
    for joint, one, other in found.confused:
        joints.setdefault(f"the data cannot tell the {one} from {other} on", []).append(joint)
    shares = np.zeros(0) if load.coupling is None else load.coupling.any(axis=0)
    for words, which in (
        ("the values leave out a motor that is shared by", shares),
        ("no load model predicts the command of", np.isnan(found.values[0])),
        (
            "a value is negative, so check the command's sign and the URDF's masses for",
            (found.values < -found.uncertainties).any(axis=0),
        ),
    ):
        joints[words] = np.flatnonzero(which).tolist()
    return [note for note, applies in general.items() if applies] + [
        f"{words} {', '.join(names[j] for j in which)}" for words, which in joints.items() if which
    ]


def _sliding(s: NodeSettings) -> set[str]:
    """Return the names of the prismatic joints."""
    with suppress(ValueError):  # no URDF, or one that has moved
        joints = parse_urdf(description(s.urdf), "urdf").values()
        return {joint.name for joint in joints if joint.kind == "prismatic"}
    return set()


def _measurement(value: float, doubt: float, unit: str) -> str:
    """Round a value to the second digit of its uncertainty."""
    if not np.isfinite(value + doubt):
        return "-"
    digits = max(0, 1 - int(np.floor(np.log10(doubt + 1e-12))))
    return f"{round(value, digits) + 0:.{digits}f} ± {doubt:.{digits}f} {unit}"
