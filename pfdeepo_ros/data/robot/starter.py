"""The text of the parameter file that `pfdeepo init` writes, with its comments."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import yaml

from pfdeepo_ros.core.settings.definition import AUTO, CURRENT, STEADY
from pfdeepo_ros.data.robot.axis import MARGIN, Axis, Wishes
from pfdeepo_ros.data.robot.route import Route
from pfdeepo_ros.link.controllers import ARRAY, FORWARD, NAMED, PID
from pfdeepo_ros.link.fields import Field, entry
from pfdeepo_ros.link.wiring import NodeSettings

_TOLERANCE = 0.03, 0.02
"""The default acceptable position error: in rad or m, and at most this share of the range."""
_BANDWIDTH = 30.0
"""In rad/s. The acceptable velocity error is this many tolerances per second."""
_REACH = 3.5
"""The tolerances by which the excitation may move a joint."""
_POSITION_GAIN = 2.0
"""A position command may leave its setpoint by this many tolerances."""
PID_GAIN = 10.0
"""The same for the reference of a PID on efforts, which is softer than a servo."""
_DISK_MARGIN = 0.6
"""The least disk margin. With `joints`, the design aims at 1.5 times this."""
_WIDTH = 100
_SMALLEST = 1e-50  # one over its square is the largest number that a setting takes

Section = tuple[str, dict[str, Any]]
"""A comment, and the parameters below it."""


class Wiring(NamedTuple):
    """How the node is connected to the robot."""

    state: str
    command: str
    """The two topics."""
    rate: float
    route: Route | None = None
    simulated: bool = False
    """Whether the robot runs on `/clock`."""
    twist: str = ""
    """The type of the command's message, for a base."""
    realtime: str = ""
    """The full name of the real-time controller, if the node learns through one."""


def starter_file(
    axes: Sequence[Axis],
    interface: str,
    wiring: Wiring,
    checkpoint: str,
    urdf: str = "",
    payload: float = 0.0,
) -> str:
    """Return the file's text. The node accepts it, or this raises ValueError."""
    names, states = [axis.name for axis in axes], []
    for axis in axes:
        path = field_path(wiring.state, "position", axis.name)
        states.append(f"wrap({path})" if axis.turns else path)
    states += [field_path(wiring.state, "velocity", axis.name) for axis in axes if axis.velocity]
    sections = [
        *signals(states, *command_fields(names, wiring), interface, wiring),
        *_limits(axes),
        (
            "The heaviest payload in kg. A heavier one may be taken for an obstacle.",
            {"payload": payload},
        ),
        _weights(axes, interface, wiring.route),
        _first_law(axes, interface),
        *_operating_point(axes, interface),
        (
            "The load model is a learned feedforward for these joints' friction, inertia and\n"
            "gravity. It is more accurate with the URDF.",
            {"joints": names, "integral": True} | ({"urdf": urdf} if urdf else {}),
        ),
        *learning([_tolerance(axis) for axis in axes], len(states) - len(axes), checkpoint),
    ]
    return render(sections)


def render(sections: Sequence[Section]) -> str:
    """Return the text of a whole file, or raise ValueError if the node would refuse it."""
    body = "\n\n".join(_section(comment, values) for comment, values in sections)
    text = f"# Written by `pfdeepo init`.\n/**/pfdeepo:\n  ros__parameters:\n{body}\n"
    NodeSettings.pick(yaml.safe_load(text)["/**/pfdeepo"]["ros__parameters"])
    return text


def learning(tolerances: list[float], others: int, checkpoint: str) -> list[Section]:
    """Return the last sections. The excitation may move the `others` of the states freely."""
    reach = [_REACH * size for size in tolerances] + [math.inf] * others
    return [
        (
            "The excitation is test noise on the command. Its size follows the sensor noise.\n"
            "excitation_reach is how far it may move each state.",
            {"gamma": AUTO, "excitation_std": AUTO, "excitation_reach": reach},
        ),
        (
            "Learning is off until ~/resume is called. The checkpoint stores what was learned.\n"
            "Relative paths start in this file's folder.",
            {"learning": False, "checkpoint": checkpoint, "relative_to": "file"},
        ),
    ]


def command_fields(names: Sequence[str], wiring: Wiring) -> tuple[list[str], str]:
    """Return the path of each joint's command, and the message's type."""
    if wiring.route and wiring.route.target.kind == PID:
        return [field_path(wiring.command, "values", name) for name in names], NAMED
    return [f"{wiring.command}:data[{k}]" for k in range(len(names))], ARRAY


def signals(
    states: list[str], commands: list[str], kind: str, interface: str, wiring: Wiring
) -> list[Section]:
    """Return the sections on the rate, the clock, the topics and the controllers."""
    route, rate = wiring.route, wiring.rate
    order = f"One {interface} per joint. The controller must list exactly these, in this order."
    sections: list[Section] = [
        ("The control rate in Hz. The joint states' rate should be a multiple.", {"rate": rate}),
        ("The state. Every list of states below is in this order.", {"state_fields": states}),
        (
            "The base's command." if wiring.twist else order,
            {"command_fields": commands, "command_type": kind},
        ),
    ]
    if wiring.realtime:
        comment = "The node learns through this controller, and uses none of the topics above."
        sections.append((comment, {"realtime_controller": wiring.realtime}))
    if wiring.simulated:
        sections.append(("The robot runs on a simulator's clock.", {"use_sim_time": True}))
    if route and route.target.kind == FORWARD and interface == "position":
        comment = "Ramp the commands up to the states' rate, as a staircase jolts the drives."
        sections.append((comment, {"interpolate": True}))
    if route and route.fallback:
        comment = "The node replaces this controller while it runs, and then switches back to it."
        comment = (
            "This controller goes in front of the real-time one." if wiring.realtime else comment
        )
        sections.append((comment, {"fallback_controller": route.fallback.name}))
    return sections


def field_path(topic: str, quantity: str, joint: str) -> str:
    """Return the path of a joint's entry, or raise ValueError for a name that none can hold."""
    path = f"{topic}:{entry(quantity, joint)}"
    if {"[", "]"} & set(joint) or Field.parse(path, "").steps != ((quantity, joint),):
        raise ValueError(f"a field path cannot hold the name '{joint}'; rename that joint")
    return path


def _limits(axes: Sequence[Axis]) -> list[Section]:
    fence = [axis.position for axis in axes] + [axis.velocity for axis in axes if axis.velocity]
    values = {
        "u_min": [axis.command.low for axis in axes],
        "u_max": [axis.command.high for axis in axes],
        "x_min": [span.low for span in fence],
        "x_max": [span.high for span in fence],
    }
    comment = (
        f"Command limits (u), and state limits (x): the middle {1 - MARGIN:.0%} of the robot's.\n"
        "If a state leaves its limits, the node returns to the initial law."
    )
    legal = [axis.legal["position"] for axis in axes]
    legal += [axis.legal["velocity"] for axis in axes if axis.velocity]
    sections: list[Section] = [
        (comment, values),
        (
            "The robot's full limits. A setpoint beyond them is followed only up to there.",
            {"setpoint_min": [s.low for s in legal], "setpoint_max": [s.high for s in legal]},
        ),
    ]
    if any(math.isfinite(axis.slew) for axis in axes):
        comment = "The most that each command may change per second. These drives refuse more."
        sections.append((comment, {"u_slew": [axis.slew for axis in axes]}))
    return sections


def tolerance(wishes: Wishes, travel: float) -> float:
    """Return the acceptable error of a state with this range."""
    most, share = _TOLERANCE
    return wishes.tolerance or min(most, share * travel)


def _tolerance(axis: Axis) -> float:
    return tolerance(axis.wishes, axis.position.high - axis.position.low)


def _weights(axes: Sequence[Axis], interface: str, route: Route | None) -> Section:
    errors = [_tolerance(axis) for axis in axes]
    speeds = [_BANDWIDTH * _tolerance(axis) for axis in axes if axis.velocity]
    commands = [max(map(abs, axis.command)) for axis in axes]
    if interface == "position":
        commands = [
            min(PID_GAIN * error, route.saturation[axis.name])
            if route and axis.name in route.saturation
            else _POSITION_GAIN * error
            for axis, error in zip(axes, errors, strict=True)
        ]
    return lqr_weights(errors + speeds, commands)


def lqr_weights(errors: list[float], commands: list[float]) -> Section:
    """Return the section for these acceptable sizes."""
    if (least := min(errors + commands)) < _SMALLEST:
        raise ValueError(f"a limit or tolerance of {least:g} is too small; check its unit")
    q, r = ([float(f"{size**-2:.3g}") for size in sizes] for sizes in (errors, commands))
    comment = (
        "LQR weights: 1 / (acceptable error)^2 in q, and 1 / (acceptable command)^2 in r.\n"
        "A lower r gives a stiffer law, as far as the stability margin disk_margin allows."
    )
    return comment, {"q": q, "r": r, "disk_margin": _DISK_MARGIN}


def _first_law(axes: Sequence[Axis], interface: str) -> Section:
    m = len(axes)
    n = m + sum(axis.velocity is not None for axis in axes)
    P, I, D = ([[0.0] * n for _ in axes] for _ in "PID")
    velocities = iter(range(m, n))
    for k, axis in enumerate(axes):
        if not axis.wishes.p and interface != "position":
            raise ValueError(
                f"give the PID that holds '{axis.name}' now, from position error to {interface}: "
                "--p, with --i and --d if it has them"
            )
        P[k][k], I[k][k] = axis.wishes.p, axis.wishes.i
        if axis.velocity:
            P[k][next(velocities)] = axis.wishes.d
        else:
            D[k][k] = axis.wishes.d
    terms = {"initial_p": P, "initial_i": I, "initial_d": D}
    values = {name: rows for name, rows in terms.items() if any(map(any, rows))}
    if not values:
        comment = "The initial law adds no feedback: the robot's own position loop holds it."
        return comment, {"initial_gain": 0.0}
    comment = "The initial law: your PID, on e = setpoint - x. It is also the fallback."
    if n > m:
        comment += "\nIt has a row per joint. Your d is the gain on the measured velocity."
    return comment, values


def _operating_point(axes: Sequence[Axis], interface: str) -> list[Section]:
    held = [axis.wishes.setpoint for axis in axes]
    for axis, position in zip(axes, held, strict=True):
        if position is not None and (breach := axis.outside(position)):
            raise ValueError(f"the setpoint of {breach}")
    values: dict[str, Any] = {"setpoint": CURRENT}
    comment = "At activation, the node holds the robot's present pose."
    if None not in held:
        values = {"setpoint": held + [0.0 for axis in axes if axis.velocity]}
        comment = "The joints go here at activation."
    if interface == "position":
        n = len(axes) + sum(axis.velocity is not None for axis in axes)
        values["feedforward_gain"] = [[float(i == k) for i in range(n)] for k in range(len(axes))]
        comment += "\nEach command is its joint's setpoint, plus what the law adds."
    stop = "0 stops the joints" if interface == "velocity" else "steady keeps the holding command"
    safe = {"safe_command": 0.0 if interface == "velocity" else STEADY}
    return [(comment, values), (f"Sent after a fault and at shutdown: {stop}.", safe)]


def _section(comment: str, values: dict[str, Any]) -> str:
    lines = [f"    # {line}" for line in comment.splitlines()]
    for name, value in values.items():
        start = f"    {name}: "
        if not isinstance(value, list):
            lines.append(start + _scalar(value))
            continue
        # ROS has no lists of lists, so a matrix is a flat one, with a line for each row.
        is_matrix = isinstance(value[0], list)
        parts = (
            [", ".join(map(_scalar, row)) for row in value] if is_matrix else [*map(_scalar, value)]
        )
        line = f"{start}[{', '.join(parts)}]"
        if is_matrix or (len(line) > _WIDTH and isinstance(value[0], str)):
            line = start + "[" + f",\n{' ' * len(start)} ".join(parts) + "]"
        lines.append(line)
    return "\n".join(lines)


def _scalar(value: Any) -> str:
    if isinstance(value, float):
        value = float(f"{value:.9g}")
    style = '"' if isinstance(value, str) else None
    text: str = yaml.safe_dump(value, default_style=style, allow_unicode=True, width=math.inf)
    return text.removesuffix("...\n").strip()
