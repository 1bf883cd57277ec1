"""The joints of a URDF: their limits, and their ros2_control interfaces."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from pfdeepo_ros.data.robot.markup import MAX_BYTES, find_root

INTERFACES = ("effort", "velocity", "position")

_SUBSTITUTION = re.compile(r"\$[{(]")
_EXPAND = "run `xacro FILE > robot.urdf` and give that"
_NO_LIMIT = 1e9  # exporters write 1e16, or the largest double, for a limit that nobody gave


class Span(NamedTuple):
    """A range. An end that is not known is infinite."""

    low: float = -math.inf
    high: float = math.inf

    def within(self, other: "Span") -> "Span":
        """Return the part that lies in both."""
        return Span(max(self.low, other.low), min(self.high, other.high))

    @property
    def is_known(self) -> bool:
        """Whether it has both ends."""
        return math.isfinite(self.low) and math.isfinite(self.high)


@dataclass(frozen=True)
class Joint:
    """What a URDF says of one joint."""

    name: str
    kind: str
    """The joint's type, or mimic if it follows another."""
    limits: Mapping[str, Span]
    """For each of INTERFACES, the tightest of all the limits given."""
    commands: tuple[str, ...]
    states: tuple[str, ...]
    """Its ros2_control interfaces. Both are empty if the URDF lists none."""
    notes: tuple[str, ...] = ()
    """What could not be read, and was ignored."""


def read_urdf(path: Path) -> dict[str, Joint]:
    """Return the joints of a file by name, or raise ValueError."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    return parse_urdf(content, str(path))


def parse_urdf(content: bytes | str, source: str) -> dict[str, Joint]:
    """Return the joints of a description by name. `source` names it in an error."""
    try:
        robot = find_root(content, "robot")
        macros = any(element.tag.startswith("xacro:") for element in robot.iter())
        if macros and robot.find("joint") is None:
            raise ValueError(f"is unexpanded xacro; {_EXPAND}")
        notes = [f"{source} holds xacro, which was ignored; if it matters, {_EXPAND}"] * macros
        # A joint's motor and its encoder may be two pieces of hardware, each with its own entry.
        controls: dict[str | None, list[Element]] = defaultdict(list)
        for entry in robot.findall("ros2_control/joint"):
            controls[entry.get("name")].append(entry)
        tags = {tag.get("name"): tag for tag in robot.findall("joint")}
        joints = [_joint(tag, controls[name], [*notes]) for name, tag in tags.items()]
    except ValueError as error:
        raise ValueError(f"{source} {error}") from None
    return {joint.name: joint for joint in joints}


def _joint(tag: Element, controls: list[Element], notes: list[str]) -> Joint:
    name, kind = tag.get("name", ""), tag.get("type", "")

    def number(child: str, attribute: str) -> float:
        element = tag.find(child)
        text = "0" if element is None else element.get(attribute, "0")
        try:
            return float(text)
        except ValueError:
            mend = f"unexpanded xacro; {_EXPAND}" if _SUBSTITUTION.search(text) else "not a number"
            raise ValueError(f"gives '{name}' {attribute}=\"{text[:80]}\", {mend}") from None

    limits = {}
    for interface in ("effort", "velocity"):
        most = number("limit", interface)
        limits[interface] = _span(-most, most)
    limits["position"] = Span()
    if kind != "continuous":  # whose lower and upper mean nothing
        hard = _span(number("limit", "lower"), number("limit", "upper"))
        soft = (number("safety_controller", f"soft_{end}_limit") for end in ("lower", "upper"))
        limits["position"] = hard.within(_span(*soft))

    commands, states = (
        {i.get("name", ""): i for entry in controls for i in entry.findall(f"{side}_interface")}
        for side in ("command", "state")
    )
    for interface in filter(commands.__contains__, INTERFACES):
        ends = {"min": -math.inf, "max": math.inf}
        for parameter in commands[interface].findall("param"):
            if (end := parameter.get("name")) in ends:
                try:
                    ends[end] = float(text := parameter.text or "")
                except ValueError:  # ros2_control ignores it too
                    notes.append(
                        f"the {interface} {end} of '{name}' is {text[:80]!r}, not a number, and "
                        "was ignored; check the limits in the file"
                    )
        limits[interface] = limits[interface].within(_span(*ends.values()))

    # Since Jazzy, an attribute can free a mimic joint. Humble goes by a parameter alone.
    said = [entry.get("mimic", "").lower() for entry in controls]
    bound = "true" in said or any(e.find("param[@name='mimic']") is not None for e in controls)
    if tag.find("mimic") is not None and "false" not in said and (bound or not commands):
        kind = "mimic"
    return Joint(name, kind, limits, tuple(commands), tuple(states), tuple(notes))


def _span(low: float, high: float) -> Span:
    """Read zeros, an empty range and absurd sizes as no limit."""
    if not low < high:
        return Span()
    return Span(low if low > -_NO_LIMIT else -math.inf, high if high < _NO_LIMIT else math.inf)
