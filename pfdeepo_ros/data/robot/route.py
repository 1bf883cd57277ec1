"""Which controller the node commands, given the one that holds the robot today."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pfdeepo_ros.data.robot.urdf import Joint
from pfdeepo_ros.link.controllers import FORWARD, PID, TRAJECTORY, Loaded, interface_of, joint_of


class Route(NamedTuple):
    """The controllers between the node and the joints."""

    target: Loaded
    """The controller that receives the node's commands."""
    fallback: Loaded | None
    """The controller that is active before and after the node, unless the target stays active."""
    gains: Mapping[str, Mapping[str, float]] = {}
    """The p, i and d of `position_loop`, by joint."""
    saturation: Mapping[str, float] = {}
    """If the target is a PID on efforts: the error at which each joint's effort saturates."""

    @property
    def topic(self) -> str:
        """The target's topic, within its namespace."""
        return f"{self.target.name}/{'reference' if self.target.kind == PID else 'commands'}"

    @property
    def interface(self) -> str:
        """What the commands are."""
        return interface_of(self.target.inputs[0])

    @property
    def position_loop(self) -> Loaded | None:
        """The user's PID on the positions, which is either commanded or replaced."""
        target, holder = self.target, self.fallback
        if self.interface == "position":
            return target if target.kind == PID else None
        if not holder or set(holder.outputs) != set(target.inputs):
            return None
        on_positions = holder.kind == PID and interface_of(holder.inputs[0]) == "position"
        return holder if on_positions or holder.kind == TRAJECTORY else None

    def with_gains(
        self, gains: Mapping[str, Mapping[str, float]], joints: Mapping[str, Joint]
    ) -> "Route":
        """Return it with the gains of `position_loop`."""
        saturation = {
            name: joints[name].limits["effort"].high / terms["p"]
            for name, terms in gains.items()
            if self.target.kind == PID and f"{name}/effort" in self.target.outputs
            if name in joints and terms["p"] > 0
        }
        return self._replace(gains=gains, saturation=saturation)


def is_base(controller: Loaded) -> bool:
    """Tell whether it is a diff_drive_controller."""
    return controller.type.endswith("/DiffDriveController")


def choose_controller(loaded: Mapping[str, Loaded], joints: Sequence[str] = ()) -> str:
    """Return the one active controller at the head of a chain, of those that have these joints."""
    active = [c for c in loaded.values() if c.active and c.outputs]
    heads = [c for c in active if not any(other.drives(c) for other in active)]
    usable = [
        c.name
        for c in heads
        if c.kind or is_base(c)
        if set(joints) <= {joint_of(name).rpartition("/")[2] for name in c.outputs}
    ]
    if len(usable) > 1:
        raise ValueError(f"several controllers are active; give --controller {' or '.join(usable)}")
    if not usable:
        others = "".join(f"{c.name} is a {c.type}; " for c in heads)
        raise ValueError(
            f"no PID, forward, trajectory or diff drive controller holds "
            f"{', '.join(joints) or 'the robot'}; {others}activate one, or give --controller"
        )
    return usable[0]


def choose_route(
    loaded: Mapping[str, Loaded],
    name: str,
    commanded: str | None = None,
    namespace: str = "",
    direct: bool = True,
) -> Route:
    """Make the named controller the target if it takes commands on a topic, and else the fallback.

    `commanded` names the target explicitly. A route that cannot work raises ValueError.
    Unless the node is to send `direct` commands, a forward controller need not exist.
    """
    named = _usable(loaded, name)
    if commanded:
        target = _usable(loaded, commanded)
    else:
        target = _behind(named, loaded, namespace, direct) if named.kind == TRAJECTORY else named
    if not target.inputs or len(target.inputs) != len(target.joints):
        raise ValueError(
            f"{target.name} does not take one command per joint on a topic; "
            "command a pid_controller, or a forward controller of one interface"
        )
    if target is named:
        rivals = target.rivals(loaded.values())
        return Route(target, rivals[0] if len(rivals) == 1 else None)
    if not (named.drives(target) or set(named.joints) == set(map(joint_of, target.outputs))):
        raise ValueError(
            f"{named.name} holds {', '.join(named.joints)}, but {target.name} commands "
            f"{', '.join(target.joints)}; the two must have the same joints"
        )
    return Route(target, named)


def _usable(loaded: Mapping[str, Loaded], name: str) -> Loaded:
    if name not in loaded or not loaded[name].kind:
        choices = [c.name for c in loaded.values() if c.kind or is_base(c)]
        fault = f"{name} is a {loaded[name].type}" if name in loaded else f"{name} is not loaded"
        mend = f"choose from {', '.join(choices)}" if choices else "none is loaded"
        raise ValueError(f"{fault}; a PID, forward or trajectory controller is needed: {mend}")
    if not loaded[name].outputs:
        raise ValueError(f"{name} is {loaded[name].state}; configure it first")
    return loaded[name]


def _behind(
    trajectory: Loaded, loaded: Mapping[str, Loaded], namespace: str, direct: bool
) -> Loaded:
    """Return the controller that takes what a trajectory controller writes."""
    offered = set(map(interface_of, trajectory.outputs))
    interface = next((i for i in ("position", "velocity", "effort") if i in offered), "")
    wanted = {name for name in trajectory.outputs if interface_of(name) == interface}
    for other in loaded.values():
        if other.kind in (PID, FORWARD) and set(other.inputs) == wanted:
            return other
    if not direct:
        outputs = tuple(name for name in trajectory.outputs if name in wanted)
        return Loaded(f"forward_{interface}", "ForwardCommandController", "inactive", outputs)
    joints = ", ".join(f'"{joint}"' for joint in trajectory.joints)
    manager = f" -c {namespace}/controller_manager" if namespace else ""
    raise ValueError(
        f"{trajectory.name} takes whole trajectories, so the node needs a forward controller "
        "beside it. Put this into forward.yaml, and run "
        f"`ros2 run controller_manager spawner forward -p forward.yaml --inactive{manager}`:\n"
        "/**/forward:\n"
        "  ros__parameters:\n"
        "    type: forward_command_controller/ForwardCommandController\n"
        f"    joints: [{joints}]\n"
        f"    interface_name: {interface}"
    )
