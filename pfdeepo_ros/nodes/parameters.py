"""Declares a schema's settings as ROS parameters."""

import array
from collections.abc import Callable
from typing import Any, TypeVar

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from pfdeepo_ros.core.settings.schema import Schema
from pfdeepo_ros.scenario import refuse_misspelt

S = TypeVar("S", bound=Schema)


def declare(node: Node, schema: type[S], apply: Callable[[dict[str, Any]], None]) -> S:
    """Return the checked start-up settings, and pass each later change to `apply`.

    `apply` gets all values of an atomic set together, and refuses them by raising ValueError.
    """
    given = {name: _value(parameter) for name, parameter in node._parameter_overrides.items()}
    refuse_misspelt(given, schema)
    try:
        settings = schema.pick(given)
    except ValueError as error:
        hint = "" if given else f" No parameter reached {node.get_fully_qualified_name()}."
        raise ValueError(f"{error}{hint}") from None

    fields = schema.fields()
    for name, value in settings.as_dict().items():
        about = fields[name].metadata
        # Dynamic typing lets an integer stand for a float, and a string for a matrix.
        descriptor = ParameterDescriptor(
            description=about["doc"], read_only=not about["live"], dynamic_typing=True
        )
        node.declare_parameter(name, "none" if value is None else value, descriptor, True)

    def on_set(parameters: list[Parameter]) -> SetParametersResult:
        changes = {p.name: _value(p) for p in parameters if p.name in fields}
        try:
            for name in (name for name, value in changes.items() if value is None):
                raise ValueError(f"{name} cannot be deleted; set it to a value, or to 'none'")
            if changes:
                apply(changes)
        except ValueError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    node.add_on_set_parameters_callback(on_set)
    return settings


def _value(parameter: Parameter) -> Any:
    value = parameter.value
    return value.tolist() if isinstance(value, array.array) else value
