"""The torques that a URDF predicts, by Pinocchio's recursive Newton-Euler algorithm."""

from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from pfdeepo_ros.core.linalg import Array

MISSING = (
    "Pinocchio is not installed, so the load model does without the URDF's torques; "
    "install ros-$ROS_DISTRO-pinocchio, or `pip install pin`"
)
_LARGEST = 32 * 2**20


def has_pinocchio() -> bool:
    """Tell whether the URDF's torques can be computed."""
    return find_spec("pinocchio") is not None


def description(urdf: str) -> str:
    """Return the XML that the setting `urdf` holds or names, or raise ValueError."""
    if urdf.lstrip().startswith("<"):
        return urdf
    try:
        with Path(urdf).expanduser().open("rb") as file:
            content = file.read(_LARGEST + 1)
    except OSError as error:
        raise ValueError(f"urdf cannot be read from {urdf}: {error.strerror}") from None
    if len(content) > _LARGEST:
        raise ValueError(f"urdf {urdf} passes the limit of {_LARGEST >> 20} MB")
    return content.decode("utf-8-sig", "replace")


class RigidBody:
    """The named joints of a robot, with all its others locked at 0. One thread may use it."""

    def __init__(self, xml: str, joints: tuple[str, ...]) -> None:
        import pinocchio

        self._source, self._pin = (xml, joints), pinocchio
        self.model, self.payload, self.limits = _models(xml, joints)
        """The robot, the same with nothing but 1 kg at the centre of each last link, and the lower
        and upper limits of the joints' positions, velocities and efforts, 3×2×m."""
        self.order = np.array([self.model.getJointId(name) - 1 for name in joints])
        """Where each joint stands in those models."""
        self.mass = float(sum(link.mass for link in list(self.model.inertias)[1:]))
        """That of the links that move."""
        self._inverse, self._zero = np.argsort(self.order), pinocchio.neutral(self.model)
        self._data, count = self.model.createData(), len(joints)
        self._is_plain = self.model.nq == count and self.order.tolist() == list(range(count))
        """Whether Pinocchio takes the positions as they are: in order, and none continuous."""

    def __reduce__(self) -> tuple[Any, ...]:
        return RigidBody, self._source

    @classmethod
    def of(cls, urdf: str, joints: tuple[str, ...]) -> "RigidBody | None":
        """Return the robot of these settings, or None without a URDF or without Pinocchio."""
        if not urdf:
            return None
        xml = description(urdf)
        return cls(xml, joints) if has_pinocchio() else None

    @property
    def chains(self) -> list[list[int]]:
        """The joints of each stretch between the base, the forks and the ends."""
        parents, roots = list(self.model.parents), [0]
        for k, parent in enumerate(parents[1:], 1):
            roots.append(roots[parent] if parent and parents.count(parent) == 1 else k)
        own = np.array(roots[1:])[self.order]
        return [np.flatnonzero(own == root).tolist() for root in np.unique(own)]

    def torques(self, q: Array, v: Array, a: Array) -> Array:
        """Return three rows: the whole torque, its share that is not gravity, and a payload's."""
        pin, model, data, inverse = self._pin, self.model, self._data, self._inverse
        if not self._is_plain:
            q, v, a = pin.integrate(model, self._zero, q[inverse]), v[inverse], a[inverse]
        whole = pin.rnea(model, data, q, v, a).copy()
        inertial = whole - pin.computeGeneralizedGravity(model, data, q)
        payload = pin.rnea(self.payload, data, q, v, a)
        rows = np.array((whole, inertial, payload))
        return rows if self._is_plain else rows.take(self.order, 1)


@lru_cache(maxsize=4)
def _models(xml: str, joints: tuple[str, ...]) -> tuple[Any, Any, Array]:
    import pinocchio as pin

    try:
        whole = pin.buildModelFromXML(xml)
    except (ValueError, RuntimeError):
        raise ValueError(
            "urdf is not a description that urdfdom reads; `check_urdf` names the fault, "
            "and without urdf the load model does without its torques"
        ) from None
    moving = [name for name, joint in zip(whole.names, whole.joints, strict=True) if joint.nv == 1]
    moving = [name for name in moving if name != "universe"]
    if unknown := [name for name in joints if name not in moving]:
        raise ValueError(f"joints names '{unknown[0]}', but urdf has {', '.join(moving)}")
    # Pinocchio's own reduction refuses a robot in which a link shares a joint's name.
    model, carriers = pin.Model(), {0: (0, pin.SE3.Identity())}
    for k in range(1, whole.njoints):
        parent, placement = carriers[whole.parents[k]]
        placement = placement * whole.jointPlacements[k]
        if whole.names[k] in joints:
            parent = model.addJoint(parent, whole.joints[k], placement, whole.names[k])
            placement = pin.SE3.Identity()
        carriers[k] = parent, placement
        model.appendBodyToJoint(parent, whole.inertias[k], placement)
    payload = model.copy()
    for k in range(1, model.njoints):
        mass = float(k not in model.parents)
        payload.inertias[k] = pin.Inertia(mass, model.inertias[k].lever, np.zeros((3, 3)))
    named = [whole.joints[whole.getJointId(name)] for name in joints]
    q, v = [joint.idx_q for joint in named], [joint.idx_v for joint in named]
    positions = whole.lowerPositionLimit[q], whole.upperPositionLimit[q]
    others = ((-limit[v], limit[v]) for limit in (whole.velocityLimit, whole.effortLimit))
    return model, payload, np.array((positions, *others))
