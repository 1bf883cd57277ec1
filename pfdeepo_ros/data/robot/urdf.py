"""The joints of a URDF: their limits, and their ros2_control interfaces."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

INTERFACES = ("effort", "velocity", "position")

_SUBSTITUTION = re.compile(r"\$[{(]")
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
    """Its ros2_control interfaces. Both are empty where the URDF does not tell."""


def read_urdf(path: Path) -> dict[str, Joint]:
    """Return the joints of a file by name, or raise ValueError."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    return parse_urdf(content, str(path))


def parse_urdf(content: bytes | str, source: str) -> dict[str, Joint]:
    """Return the joints of a description by name. `source` names it in an error."""
    try:
        robot = _root(content)
        # A joint's motor and its encoder may be two pieces of hardware, each with its own entry.
        controls: dict[str | None, list[Element]] = defaultdict(list)
        for entry in robot.findall("ros2_control/joint"):
            controls[entry.get("name")] += entry
        joints = [_joint(tag, controls[tag.get("name")]) for tag in robot.findall("joint")]
    except _UnexpandedError:
        raise ValueError(
            f"{source} is unexpanded xacro; run `xacro FILE > robot.urdf` and give that"
        ) from None
    except ValueError as error:
        raise ValueError(f"{source} {error}") from None
    return {joint.name: joint for joint in joints}


class _UnexpandedError(Exception):
    """The description holds macros."""


def _root(content: bytes | str) -> Element:
    try:
        robot = ElementTree.fromstring(content.lstrip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        if "unbound prefix" in str(error) and "<xacro:" in str(content):
            raise _UnexpandedError from None
        raise ValueError(f"is not valid XML: {error}") from None
    # An expanded file may still declare the namespace, but has no element in it.
    if any(re.match(r"\{[^}]*xacro", element.tag) for element in robot.iter()):
        raise _UnexpandedError
    if robot.tag != "robot":
        raise ValueError(f"is not a URDF: it begins with <{robot.tag}>, not <robot>")
    return robot


def _joint(tag: Element, interfaces: list[Element]) -> Joint:
    name, kind = _expanded(tag.get("name", "")), _expanded(tag.get("type", ""))

    def number(child: str, attribute: str) -> float:
        element = tag.find(child)
        text = None if element is None else element.get(attribute)
        try:
            return 0.0 if text is None else float(_expanded(text))
        except ValueError:
            raise ValueError(f"gives '{name}' {attribute}=\"{text}\", not a number") from None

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
        {i.get("name", ""): i for i in interfaces if i.tag == f"{side}_interface"}
        for side in ("command", "state")
    )
    for interface in limits.keys() & commands.keys():
        limits[interface] = limits[interface].within(_interface_span(commands[interface]))
    kind = kind if tag.find("mimic") is None else "mimic"
    return Joint(name, kind, limits, tuple(commands), tuple(states))


def _interface_span(interface: Element) -> Span:
    ends = {"min": -math.inf, "max": math.inf}
    for parameter in interface.findall("param"):
        if (end := parameter.get("name")) in ends:
            try:
                ends[end] = float(_expanded(parameter.text or ""))
            except ValueError:
                continue  # these are free text for the driver, and real robots have odd ones
    return _span(*ends.values())


def _span(low: float, high: float) -> Span:
    """Read zeros, an empty range and absurd sizes as placeholders."""
    if not low < high:
        return Span()
    return Span(low if low > -_NO_LIMIT else -math.inf, high if high < _NO_LIMIT else math.inf)


def _expanded(text: str) -> str:
    if _SUBSTITUTION.search(text):
        raise _UnexpandedError
    return text
