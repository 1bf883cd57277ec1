"""A controller and a plant from parameter files: launch, the demo and the CLI all read it here."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pfdeepo_ros.core.settings.parsing import flag
from pfdeepo_ros.core.settings.schema import Schema, is_near_miss, refuse_unknown
from pfdeepo_ros.data import parameters
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.sim.plant import PlantSettings

_SCHEMAS: dict[str, type[Schema]] = {"pfdeepo": NodeSettings, "plant": PlantSettings}
KNOWN = NodeSettings.fields().keys() | PlantSettings.fields().keys()
"""A `/**` section reaches both nodes, so each accepts the other's parameters."""


@dataclass(frozen=True)
class Scenario:
    """The parameters of both nodes, as they were written."""

    values: Mapping[str, Mapping[str, Any]]

    @classmethod
    def load(cls, name: str, params_file: str = "", namespace: str | None = None) -> "Scenario":
        """Read a shipped scenario or a file, and override it with the user's `params_file`."""
        values: dict[str, dict[str, Any]] = {node: {} for node in _SCHEMAS}
        for path in [parameters.find(file) for file in (name, params_file) if file]:
            found = parameters.read(
                path, tuple(_SCHEMAS), namespace, lambda key, node: is_foreign(key, _SCHEMAS[node])
            )
            for node, given in found.items():
                refuse_misspelt(given, _SCHEMAS[node], f"{path}: ")
                values[node].update(given)
        return cls(values)

    def changed(self, changes: Mapping[str, Any]) -> "Scenario":
        """Set parameters on every node that has them; `plant.delay` names one node alone."""
        values = {node: dict(given) for node, given in self.values.items()}
        for key, value in changes.items():
            prefix, _, name = key.rpartition(".")
            refuse_unknown([prefix] if prefix else [], _SCHEMAS, "node")
            refuse_unknown(
                [name], _SCHEMAS[prefix].fields() if prefix else {*KNOWN, "use_sim_time"}
            )
            for node in [prefix] if prefix else values:
                values[node][name] = value
        return Scenario(values)

    @property
    def controller(self) -> NodeSettings:
        """The controller's checked settings."""
        lockstep = {"trigger": "lockstep"} if self.values["plant"].get("lockstep") else {}
        return NodeSettings.pick({**self.values["pfdeepo"], **lockstep})

    @property
    def plant(self) -> PlantSettings:
        """The plant's checked settings."""
        try:
            return PlantSettings.pick(self.values["plant"])
        except ValueError as error:
            raise ValueError(f"plant: {error}") from None

    def for_ros(self, node: str) -> dict[str, Any]:
        """Return a node's checked values, in the forms that ROS can parse."""
        given = self.values[node]
        checked = (self.plant if node == "plant" else self.controller).as_dict()
        for name, field in _SCHEMAS[node].fields().items():
            # The node derives these itself, and again when a setting that they depend on changes.
            if field.default is None and name not in given:
                del checked[name]
        checked |= {name: v for name, v in given.items() if name.startswith("qos_overrides.")}
        if node == "plant":  # started beside its controller, it should not run ahead of it
            checked["wait_for_command"] = given.get("wait_for_command", True)
        if "use_sim_time" in given:
            checked["use_sim_time"] = flag(given["use_sim_time"])
        return {name: value for name, value in checked.items() if value not in (None, "")}


def is_foreign(name: str, schema: type[Schema]) -> bool:
    """Tell whether a name may be another node's: it is not ours, nor a typo for one of ours."""
    if name in KNOWN or parameters.is_ros_parameter(name):
        return False
    return not is_near_miss(name, [*schema.fields(), "use_sim_time"])


def refuse_misspelt(given: Mapping[str, Any], schema: type[Schema], where: str = "") -> None:
    """Raise ValueError for a parameter that neither our nodes nor rclpy know."""
    strange = (n for n in given if n not in KNOWN and not parameters.is_ros_parameter(n))
    try:
        refuse_unknown(strange, [*schema.fields(), "use_sim_time"])
    except ValueError as error:
        raise ValueError(f"{where}{error}") from None
