"""The control law as a C header: the numbers from `constants`, and the code that this law uses."""

import textwrap
from dataclasses import replace
from pathlib import Path
from string import Template

import numpy as np

from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.export.constants import constants
from pfdeepo_ros.export.entry import Entry, single
from pfdeepo_ros.export.law import HEAD, REFUSALS, encode, fields, id_of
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
    "drift": "GOVERNED",
    "contact": "GOVERNED",
    "fence": "FENCED",
    "oscillation": "MONITORS",
    "trim": "REVIEWS",
    "probe": "LOADABLE",
    "state": "N",
    "governed": "GOVERNED",
    "ungoverned": "UNGOVERNED",
    "runtime": "N",
    "file": "LOADABLE",
    "switch": "LOADABLE",
    "exchange": "LOADABLE",
}
_TYPES = {"b": "unsigned char", "i": "int32_t", "f": "float"}
_PLAIN = frozenset(map(chr, range(32, 127))) - set("*?\\")
"""Without these, no text can end a comment, open one, splice a line or form a trigraph."""


def c_header(controller: Controller, loadable: bool = False) -> str:
    """Return a header whose `pfdeepo_step` gives the commands of the frozen controller's `act`.

    A `loadable` one has the code and the room for any law of this robot, and takes `law_file`s.
    """
    entries = constants(controller, loadable)
    values, fixed = {e.name: e.value for e in entries}, [e for e in entries if not e.of_law]
    return Template(_read("law")).substitute(
        summary="\n".join(f" * {line}".rstrip() for line in _summary(controller)),
        constants="\n".join(_macro(entry) for entry in fixed if not np.ndim(entry.value)),
        tables="\n".join(_table(entry) for entry in fixed if np.ndim(entry.value)),
        law=(_loadable_law if loadable else _fixed_law)(controller, entries),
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
    for letter, paths in (("x", s.state_paths), ("u", s.command_paths)):
        for i, field in enumerate(paths):
            text = "".join(c if c in _PLAIN else f"<U+{ord(c):04X}>" for c in field.text)
            lines.append(f"  {letter}[{i}]  {text}")
    return lines


def _fixed_law(controller: Controller, entries: list[Entry]) -> str:
    members = fields(entries)
    values = [_braces(member.value) for member in members]
    return f"{_struct(list(map(_member, members)))}\n\n{_instance('built_in', values)}"


def _loadable_law(controller: Controller, entries: list[Entry]) -> str:
    """The struct is the whole file, so it gains the head and the checksum."""
    members, initial = fields(entries), Controller(replace(controller.settings, learning=False))
    floats = sum(np.size(member.value) for member in members if member.is_float)
    lines = ["uint32_t head[PFDEEPO_HEAD];", *map(_member, members), "uint32_t id;"]
    names = ", ".join(f"PFDEEPO_{name}" for name in REFUSALS)
    texts = "".join(f',\n    "{text}"' for text in REFUSALS.values())
    return "\n\n".join(
        (
            f"#define PFDEEPO_HEAD {HEAD.size // 4}\n#define PFDEEPO_FLOATS {floats}",
            _wrapped(f"enum {{ PFDEEPO_TAKEN, {names} }};"),
            f'static const char *const pfdeepo_refusals[] = {{\n    ""{texts}}};',
            _struct(lines),
            _file("built_in", controller, entries),
            _file("initial", initial, constants(initial, loadable=True)),
        )
    )


def _file(name: str, controller: Controller, entries: list[Entry]) -> str:
    file = encode(controller, entries)
    head = ", ".join(f"{word:#x}u" for word in np.frombuffer(file[: HEAD.size], "<u4").tolist())
    values = [_braces(member.value) for member in fields(entries)]
    return _instance(name, [f"{{{head}}}", *values, f"{id_of(file):#x}u"])


def _struct(members: list[str]) -> str:
    return "typedef struct {\n" + "".join(f"    {m}\n" for m in members) + "} pfdeepo_law;"


def _member(entry: Entry) -> str:
    kind = "float" if entry.is_float else "int32_t"
    return f"{kind} {entry.name}{_shape(entry.value)}; /* {entry.meaning} */"


def _instance(name: str, values: list[str]) -> str:
    lines = ",\n".join(_wrapped(f"    {value}") for value in values)
    return f"static const pfdeepo_law pfdeepo_{name} = {{\n{lines}}};"


def _macro(entry: Entry) -> str:
    return f"#define PFDEEPO_{entry.name} {_literal(entry.value)} /* {entry.meaning} */"


def _table(entry: Entry) -> str:
    kind, values = _TYPES[entry.value.dtype.kind], entry.value
    code = f"static const {kind} pfdeepo_{entry.name}{_shape(values)} = {_braces(values)};"
    return f"/* {entry.meaning} */\n{_wrapped(code)}"


def _shape(values: Array) -> str:
    return "".join(f"[{size}]" for size in np.shape(values))


def _wrapped(code: str) -> str:
    return textwrap.fill(code, 100, subsequent_indent="    ", break_on_hyphens=False)


def _braces(values: Array) -> str:
    """C fills in the zeros at the end, of which a law with room to spare has many."""
    if not np.ndim(values):
        return _literal(values)
    used = np.flatnonzero(np.reshape(values, (len(values), -1)).any(axis=1)).max(initial=0)
    return "{" + ", ".join(map(_braces, values[: used + 1])) + "}"


def _literal(value: Array) -> str:
    return f"{single(value)[()]!s}f" if isinstance(value, float) else str(int(value))
