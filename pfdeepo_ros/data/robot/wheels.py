"""Speed loops: a differential drive's twist, or wheels whose own controller takes their speeds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pfdeepo_ros.data.robot.axis import MARGIN, Wishes
from pfdeepo_ros.data.robot.starter import (
    PID_GAIN,
    Section,
    Wiring,
    command_fields,
    field_path,
    learning,
    lqr_weights,
    render,
    signals,
    tolerance,
)
from pfdeepo_ros.data.robot.urdf import Joint
from pfdeepo_ros.link.fields import entry

TWISTS = {"geometry_msgs/msg/TwistStamped": "twist.", "geometry_msgs/msg/Twist": ""}
"""The command messages of a base, and where each holds the twist."""
AXES = "linear.x", "angular.z"
_SIDES = "left", "right"
BASE_PARAMETERS = (
    *(f"{side}_wheel_{what}" for side in _SIDES for what in ("names", "radius_multiplier")),
    *("wheel_radius", "wheel_separation", "wheel_separation_multiplier"),
    *(
        f"{a}.{end}_{of}"
        for a in AXES
        for end in ("min", "max")
        for of in ("velocity", "acceleration")
    ),
    *(f"{axis}.has_{of}_limits" for axis in AXES for of in ("velocity", "acceleration")),
    *(f"{axis}.max_deceleration" for axis in AXES),
)
_SILENCE = 0.5  # s, as diff_drive_controller's own cmd_vel_timeout


class Speed(NamedTuple):
    """One speed under control."""

    name: str
    state: str
    """Its field path."""
    limit: float
    slew: float
    tolerance: float

    @classmethod
    def of(cls, name: str, state: str, limit: float, slew: float, wishes: Wishes) -> "Speed":
        """Apply the user's options, or raise ValueError if no limit is known."""
        if math.isinf(limit := min(limit, wishes.max_velocity)):
            raise ValueError(f"the robot gives '{name}' no velocity limit; give --max-velocity")
        return cls(name, state, limit, slew, tolerance(wishes, 2 * limit))

    @classmethod
    def of_wheel(cls, joint: Joint, topic: str, wishes: Wishes) -> "Speed":
        """Return a joint's own speed."""
        state = field_path(topic, "velocity", joint.name)
        return cls.of(joint.name, state, _top_speed(joint), math.inf, wishes)


class Base(NamedTuple):
    """A diff_drive_controller. Its twist is computed from the wheels, and not read from `~/odom`.

    The odometry is averaged over ten periods, and with `open_loop` it only repeats the command.
    """

    parameters: Mapping[str, Any]
    """Those of BASE_PARAMETERS that it has."""
    enforced: bool
    """Whether the controller manager holds the wheels to the URDF's limits."""

    @property
    def wheels(self) -> list[str]:
        """The joints, without the name of a PID that is chained in between."""
        return [name for side in _SIDES for name in self._wheels(side)]

    def speeds(self, joints: Sequence[Joint], topic: str, wishes: list[Wishes]) -> list[Speed]:
        """Return the forward speed and the turn rate."""
        p = self.parameters
        track = p["wheel_separation"] * p.get("wheel_separation_multiplier", 1.0)
        if not (track > 0 and p["wheel_radius"] > 0):
            raise ValueError("the base's wheel_separation and wheel_radius must be above 0")
        # Both at their limits at once must not ask too much of a wheel.
        rim = min(map(_top_speed, joints)) * p["wheel_radius"] / 2
        found = []
        for axis, shares, most, own in zip(
            AXES, ((0.5, 0.5), (-1 / track, 1 / track)), (rim, 2 * rim / track), wishes, strict=True
        ):
            limit = self._limit(axis, "velocity")
            limit = min(limit, most) if self.enforced or math.isinf(limit) else limit
            slew = (1 - MARGIN) * self._limit(axis, "acceleration")
            found.append(Speed.of(axis, f"{topic}:{self._sum(shares)}", limit, slew, own))
        return found

    def _wheels(self, side: str) -> list[str]:
        return [name.rpartition("/")[2] for name in self.parameters[f"{side}_wheel_names"]]

    def _sum(self, shares: tuple[float, float]) -> str:
        p, terms = self.parameters, []
        for side, share in zip(_SIDES, shares, strict=True):
            radius = p["wheel_radius"] * p.get(f"{side}_wheel_radius_multiplier", 1.0)
            weight = share * radius / len(names := self._wheels(side))
            terms += [f"{weight:+.6g}*{entry('velocity', name)}" for name in names]
        return " ".join(terms).removeprefix("+")

    def _limit(self, axis: str, of: str) -> float:
        """An end that is not set is NaN. Humble has a switch for each kind of limit."""
        p, ends = self.parameters, [f"min_{of}", f"max_{of}"]
        ends += ["max_deceleration"] * (of == "acceleration")
        sizes = [abs(p.get(f"{axis}.{end}", math.nan)) for end in ends]
        limits = p.get(f"{axis}.has_{of}_limits", True)
        if limits and of == "velocity" and 0 in sizes:
            raise ValueError(f"the base's limits forbid one sign of {axis}; tuning needs both")
        return min((size for size in sizes if limits and size > 0), default=math.inf)


def speed_file(speeds: Sequence[Speed], wiring: Wiring, checkpoint: str) -> str:
    """Return the text of the file. The node accepts it, or this raises ValueError."""
    names, errors = [speed.name for speed in speeds], [speed.tolerance for speed in speeds]
    commands, kind = command_fields(names, wiring)
    references = [f"~/reference:data[{k}]" for k in range(len(speeds))]
    if wiring.twist:
        paths, kind = [TWISTS[wiring.twist] + axis for axis in AXES], wiring.twist
        commands, references = ([f"{t}:{p}" for p in paths] for t in (wiring.command, "~/cmd_vel"))
    top = [speed.limit for speed in speeds]
    fence = [(1 + MARGIN) * limit for limit in top]
    limits = {
        "u_min": [-u for u in top],
        "u_max": top,
        "x_min": [-x for x in fence],
        "x_max": fence,
    }
    if any(math.isfinite(speed.slew) for speed in speeds):
        limits["u_slew"] = [speed.slew for speed in speeds]
    sections: list[Section] = [
        *signals([speed.state for speed in speeds], commands, kind, "velocity", wiring),
        (
            "Send the speeds that you want here, in place of the controller's own topic.\n"
            "The robot stops when they cease.",
            {"reference_fields": references, "reference_timeout": _SILENCE},
        ),
        ("Limits of the commands (u), of the speeds (x), and of a command's change.", limits),
        lqr_weights(errors, [PID_GAIN * error for error in errors]),
        (
            "Each command is its setpoint, plus what the learned law and load model add.",
            {"feedforward_gain": 1.0, "initial_gain": 0.0, "integral": True},
        ),
        (
            "No dither: with it, the wheels' ordinary moves can pass for a change of plant.",
            {"v_min": 1.0, "v_max": 1.0},
        ),
        ("The wheels' own loop and the motors have states that are not measured.", {"history": 2}),
        ("Sent after a fault and at shutdown: 0 stops the wheels.", {"safe_command": 0.0}),
        *learning(errors, 0, checkpoint),
    ]
    return render(sections)


def _top_speed(joint: Joint) -> float:
    return min(map(abs, joint.limits["velocity"]))
