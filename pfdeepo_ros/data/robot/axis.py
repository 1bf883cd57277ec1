"""Which joints to control and how, and the limits that each of them gets."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pfdeepo_ros.data.robot.urdf import INTERFACES, Joint, Span

MARGIN = 0.1
"""The share of each of the robot's ranges that is left unused, half of it at each end."""

_MOVING = ("revolute", "continuous", "prismatic")
_IMPLAUSIBLE = {"position": 100.0, "velocity": 100.0, "effort": 1000.0}
"""From this size on, a round limit is taken for a placeholder."""
_FRANKA_TORQUE_RATE = 1000.0
"""In N m/s: libfranka's kMaxTorqueRate, for every joint."""
_TURNS = 2  # to either side, for a continuous joint that takes positions
_OPTIONS = {
    "position": "--lower and --upper",
    "velocity": "--max-velocity",
    "effort": "--max-effort",
}


def choose_joints(joints: Mapping[str, Joint], names: Sequence[str]) -> list[Joint]:
    """Return the named joints, or raise ValueError with those that can be chosen."""
    moving = [name for name, joint in joints.items() if joint.kind in _MOVING]
    if not moving:
        raise ValueError("the robot has no revolute, continuous or prismatic joint")
    choices = f"choose from {', '.join(moving)}"
    if not names:
        raise ValueError(f"name the joints with --joints; {choices}")
    for name in names:
        if name not in joints:
            xacro = [note for note in joints[moving[0]].notes if "xacro" in note]
            raise ValueError("; ".join([f"there is no joint '{name}'", choices, *xacro]))
        if name not in moving:
            raise ValueError(f"'{name}' is a {joints[name].kind} joint; {choices}")
        if names.count(name) > 1:
            raise ValueError(f"'{name}' is named twice")
    return [joints[name] for name in names]


def choose_interface(joints: Sequence[Joint], topic: str, known: str | None) -> str:
    """Return the command interface: `known`, or else from the topic's name or the URDF."""
    if known and known not in INTERFACES:
        raise ValueError(
            f"{topic} takes {known}, and a URDF has limits only for {', '.join(INTERFACES)}"
        )
    offered = [i for i in INTERFACES if all(i in j.commands or not j.commands for j in joints)]
    named = set(re.split(r"[/_]", topic)) & set(INTERFACES)
    candidates = {known} if known else named or set(offered)
    if len(candidates) > 1:
        options = " or ".join(i for i in INTERFACES if i in candidates)
        raise ValueError(f"the kind of command on {topic} is unknown; give --interface {options}")
    if not candidates & set(offered):
        has = "; ".join(f"'{j.name}' takes {', '.join(j.commands)}" for j in joints if j.commands)
        wanted = candidates.pop() if candidates else "the same effort, velocity or position"
        raise ValueError(f"the joints must take {wanted} commands, but in the URDF {has}")
    return candidates.pop()


@dataclass(frozen=True)
class Wishes:
    """The user's options for one joint. A limit can only tighten the URDF's."""

    p: float = 0.0
    i: float = 0.0
    d: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    max_velocity: float = math.inf
    max_effort: float = math.inf
    tolerance: float | None = None
    setpoint: float | None = None


@dataclass(frozen=True)
class Axis:
    """One joint under control."""

    name: str
    wishes: Wishes
    position: Span
    """The state limits, which are infinite for a joint that turns freely."""
    velocity: Span | None
    """The state limits, or None where the velocity is not measured."""
    command: Span
    legal: Mapping[str, Span]
    """The robot's full ranges, for each of INTERFACES."""
    slew: float = math.inf
    """The most that the command may change per second."""
    notes: tuple[str, ...] = ()
    """What the user should check."""
    turns: bool = False
    """Whether its angle is wrapped, as a driver may report it within ±π."""

    @classmethod
    def of(
        cls, joint: Joint, interface: str, wishes: Wishes, has_velocity: bool, at: float = 0.0
    ) -> "Axis":
        """Set the limits inside the robot's, or raise ValueError for one that is missing."""
        given = {
            "position": Span(wishes.lower, wishes.upper),
            "velocity": Span(-wishes.max_velocity, wishes.max_velocity),
            "effort": Span(-wishes.max_effort, wishes.max_effort),
        }
        limits = {name: joint.limits[name].within(given[name]) for name in INTERFACES}
        # Without a measured velocity, the position is the only state that can be limited.
        turns = joint.kind == "continuous" and limits["position"] == Span()
        free, notes = turns and has_velocity, [*joint.notes]
        needed = {interface, *["velocity"] * has_velocity, *["position"] * (not free)}
        if turns and interface == "position":  # the excitation's size needs a range of commands
            centre = math.tau * round(at / math.tau)
            limits["position"] = Span(centre - _TURNS * math.tau, centre + _TURNS * math.tau)
            needed.discard("velocity")
            notes.append(
                f"'{joint.name}' is continuous, and may turn from {_text(limits['position'])}; "
                "--lower and --upper change that"
            )
        if missing := [name for name in INTERFACES if name in needed and not limits[name].is_known]:
            raise ValueError(
                f"the URDF gives '{joint.name}' no {' and no '.join(missing)} limit; "
                f"give {', '.join(_OPTIONS[name] for name in missing)}"
            )
        for name in needed:
            if limits[name].low >= limits[name].high:
                raise ValueError(
                    f"the {name} limits of '{joint.name}' do not overlap: the URDF allows "
                    f"{_text(joint.limits[name])}, and {_OPTIONS[name]} {_text(given[name])}"
                )
        if doubted := [n for n in _placeholders(joint) if n in needed and not given[n].is_known]:
            notes.append(
                f"the URDF limits '{joint.name}' to "
                + " and ".join(f"{name} {_text(joint.limits[name])}" for name in doubted)
                + ", which looks like a placeholder; give the true limit with "
                + ", ".join(_OPTIONS[name] for name in doubted)
            )
            # These bound the command, or are the only state limits.
            if {interface, "velocity" if free else "position"} & set(doubted):
                raise ValueError(notes[-1])
        fence = {name: _inside(span) for name, span in limits.items()}
        if math.prod(limits["position"]) <= 0 < math.prod(fence["position"]):
            notes.append(
                f"at 0, '{joint.name}' is outside its state limits, {_text(fence['position'])}, "
                "and the node does not learn there; move it inside, or widen x_min and x_max"
            )
        command = {
            "effort": fence["effort"],
            "velocity": _inside(fence["velocity"]),  # at its limit, it must stay within the fence
            "position": limits["position"],  # every legal goal must be within reach
        }[interface]
        velocity = fence["velocity"] if has_velocity else None
        slew = effort_slew(joint.name) if interface == "effort" else math.inf
        spans = fence["position"], velocity, command, limits
        return cls(joint.name, wishes, *spans, slew, tuple(notes), turns)

    def outside(self, position: float) -> str:
        """Return a message if the position is outside the state limits, or an empty string."""
        if self.position.low <= position <= self.position.high:
            return ""
        return f"'{self.name}' at {position:g} is outside its state limits, {_text(self.position)}"


def effort_slew(joint: str) -> float:
    """Return how fast a joint's drive lets its effort change, where its name tells the maker."""
    is_franka = re.search(r"(panda|fer|fr3|fp3)\w*_joint[1-7]$", joint)
    return (1 - MARGIN) * _FRANKA_TORQUE_RATE if is_franka else math.inf


def _placeholders(joint: Joint) -> list[str]:
    """Return the limits that are too large and too round, as 1000 or 999, to have been measured."""

    def doubtful(name: str, least: float) -> bool:
        size = round(min(map(abs, joint.limits[name])), 0)
        is_round = re.fullmatch(r"\d0+|9+|\d{6,}", f"{size:.0f}")
        return size >= least - 1 and bool(is_round)

    # If the velocity limit is a placeholder, a smaller round effort limit probably is one too.
    trust = 0.1 if doubtful("velocity", _IMPLAUSIBLE["velocity"]) else 1.0
    bars = _IMPLAUSIBLE | {"effort": trust * _IMPLAUSIBLE["effort"]}
    return [name for name in INTERFACES if doubtful(name, bars[name])]


def _inside(span: Span) -> Span:
    if not span.is_known:
        return span
    margin = MARGIN / 2 * (span.high - span.low)
    return Span(span.low + margin, span.high - margin)


def _text(span: Span) -> str:
    return f"{span.low:g} to {span.high:g}"
