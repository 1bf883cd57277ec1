"""The control law as a C header: the numbers from `constants`, and the code that this law uses."""

import textwrap
from pathlib import Path
from string import Template

import numpy as np

from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.export.constants import Entry, constants
from pfdeepo_ros.export.source import wired

TEMPLATES = Path(__file__).with_name("templates")
UNPROVEN = (
    "NOT PROVEN: it has not passed a trial on the robot, so it may be worse than the initial law. "
    "Run the node with it until the phase is 'run', call ~/save, and export again."
)

_PARTS = {  # in their order, each with the constant that asks for it
    "arithmetic": "N",
    "rigid_body": "URDF",
    "load": "LOAD",
    "reference": "UNGOVERNED",
    "track": "GOVERNED",
    "governor": "GOVERNED",
    "contact": "GOVERNED",
    "fence": "FENCED",
    "oscillation": "MONITORS",
    "trim": "REVIEWS",
    "state": "N",
    "governed": "GOVERNED",
    "ungoverned": "UNGOVERNED",
    "runtime": "N",
}
_TYPES = {"b": "unsigned char", "i": "int32_t", "f": "float"}
_PLAIN = frozenset(map(chr, range(32, 127))) - set("*?\\")
"""Without these, no text can end a comment, open one, splice a line or form a trigraph."""


def c_header(controller: Controller) -> str:
    """Return a header whose `pfdeepo_step` gives the commands of the frozen controller's `act`."""
    entries = constants(controller)
    values = {entry.name: entry.value for entry in entries}
    return Template(_read("law")).substitute(
        summary="\n".join(f" * {line}".rstrip() for line in _summary(controller)),
        constants="\n".join(_macro(entry) for entry in entries if not np.ndim(entry.value)),
        tables="\n".join(_table(entry) for entry in entries if np.ndim(entry.value)),
        code="\n".join(_read(part) for part, wanted in _PARTS.items() if values[wanted]),
    )


def describe(controller: Controller) -> str:
    """Say what kind of law is in force."""
    law, kind = controller.law, "the initial law (not a learned one)"
    if law.learned:
        history = f"{law.stages} stage{'s' * (law.stages > 1)} of history"
        kind = f"a learned law with {history}" if law.stages else "a learned gain"
    return kind + " and a load model" * (controller.status.load is not None)


def _read(part: str) -> str:
    return (TEMPLATES / "header" / f"{part}.h").read_text("ascii")


def _summary(controller: Controller) -> list[str]:
    s = wired(controller.settings)
    lines = [f"It is {describe(controller)}. It must run at {s.rate:g} Hz."]
    lines += [*textwrap.wrap("" if controller.status.proven else UNPROVEN, 97), ""]
    for letter, fields in (("x", s.state_paths), ("u", s.command_paths)):
        for i, field in enumerate(fields):
            text = "".join(c if c in _PLAIN else f"<U+{ord(c):04X}>" for c in field.text)
            lines.append(f"  {letter}[{i}]  {text}")
    return lines


def _macro(entry: Entry) -> str:
    return f"#define PFDEEPO_{entry.name} {_literal(entry.value)} /* {entry.meaning} */"


def _table(entry: Entry) -> str:
    name, values, meaning = entry
    shape = "".join(f"[{size}]" for size in values.shape)
    code = f"static const {_TYPES[values.dtype.kind]} pfdeepo_{name}{shape} = {_braces(values)};"
    return f"/* {meaning} */\n{textwrap.fill(code, 100, subsequent_indent='    ')}"


def _braces(values: Array) -> str:
    return "{" + ", ".join(map(_braces, values)) + "}" if np.ndim(values) else _literal(values)


def _literal(value: Array) -> str:
    if not isinstance(value, float):
        return str(int(value))
    single = np.finfo(np.float32)
    if not abs(value) <= float(single.max):
        raise ValueError(f"the law has a value of {value:g}, beyond single precision; rescale it")
    return f"{np.float32(value if abs(value) >= single.tiny else 0)!s}f"
