"""A schema's settings as ROS parameters."""

import math
from collections.abc import Callable, Collection
from typing import Any, Generic, TypeVar

import numpy as np
from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy.node import Node
from rclpy.parameter import Parameter

from pfdeepo_ros.core.settings.parsing import Range
from pfdeepo_ros.core.settings.schema import Schema, plain
from pfdeepo_ros.nodes import overrides, qos

S = TypeVar("S", bound=Schema)


class Parameters(Generic[S]):
    """Declares the settings, checks each change, and keeps `settings` current.

    Only the schema validates a value. Types, ranges and locks are described to clients but not
    declared to rclpy, which would refuse an integer for a float, `none`, and values off a slider.
    """

    def __init__(self, node: Node, schema: type[S], fixed: Collection[str] = ()) -> None:
        """Raise ValueError for bad start-up values. Those named in `fixed` never change."""
        self._node, self._fields, self._fixed = node, schema.fields(), fixed
        self.apply: Callable[[dict[str, Any]], S] | None = None
        """Applies changes together, or raises ValueError. While set, only live settings change."""
        self.explain: Callable[[Collection[str]], str] = lambda changed: ""
        """Says what the changes that `apply` has just made do. The client gets it as `reason`."""
        self._recording, self._explanation = False, ""
        self._given = overrides.given_to(node, schema)
        qos.check(node)
        notes = overrides.file_notes(node)
        try:
            self.settings = schema.pick(self._given)
        except ValueError as error:
            if not self._given.keys() & self._fields.keys():
                notes.insert(0, f"No parameter reached {node.get_fully_qualified_name()}")
            raise ValueError(". ".join([str(error).rstrip("."), *notes])) from None
        for note in notes:
            node.get_logger().warning(note)

        for name, value in self.settings.as_dict().items():
            descriptor = ParameterDescriptor(dynamic_typing=True)
            node.declare_parameter(name, _for_ros(value), descriptor, ignore_override=True)
        node.add_on_set_parameters_callback(self._on_set)
        describe = node.describe_parameter
        node.describe_parameter = lambda name: (
            self._describe(name) if name in self._fields else describe(name)
        )
        self._set_atomically = node.set_parameters_atomically
        node.set_parameters_atomically = self._set_and_explain

    def record(self, settings: S, name: str) -> None:
        """Let a parameter show a value that is already in force."""
        value = np.asarray(getattr(settings, name)).tolist()
        self._given[name] = value
        self.settings, self._recording = settings, True
        try:
            self._node.set_parameters([Parameter(name, value=value)])
        finally:
            self._recording = False

    def _set_and_explain(self, parameter_list: list[Parameter]) -> SetParametersResult:
        """Both of the set services call this. rclpy drops the reason of a callback that agrees."""
        self._explanation = ""
        result = self._set_atomically(parameter_list)
        if result.successful:
            result.reason = self._explanation
        return result

    def _on_set(self, parameters: list[Parameter]) -> SetParametersResult:
        changes = {p.name: overrides.value_of(p) for p in parameters if p.name in self._fields}
        if changes and not self._recording:
            before = self.settings
            try:
                self._change(changes)
            except ValueError as error:
                return SetParametersResult(successful=False, reason=str(error))
            # rclpy stores what this list holds afterwards; Humble has no other way to amend it.
            amended = self._amendments(before, changes)
            parameters[:] = [p for p in parameters if p.name not in amended]
            parameters += [Parameter(name, value=_for_ros(v)) for name, v in amended.items()]
        return SetParametersResult(successful=True)

    def _change(self, changes: dict[str, Any]) -> None:
        for name, value in changes.items():
            if value is None:
                raise ValueError(f"{name} cannot be deleted; set it to a value, or to 'none'")
            if lock := self._lock(name):
                raise ValueError(f"{name} is {lock}")
        given = self._given | changes
        # From what was given, so that the defaults which follow other settings follow them anew.
        self.settings = self.apply(changes) if self.apply else self.settings.pick(given)
        self._given = given
        self._explanation = self.explain(changes) if self.apply else ""

    def _amendments(self, before: S, changes: dict[str, Any]) -> dict[str, Any]:
        """Return the values that followed a change, and its single numbers in their own type."""
        s = self.settings
        amended = {
            name: plain(getattr(s, name))
            for name, value in changes.items()
            if not isinstance(value, list) and s.range_of(name)
        }
        if not self.apply:  # nothing follows a live setting
            old = before.as_dict()
            amended |= {k: v for k, v in s.as_dict().items() if k not in changes and v != old[k]}
        return amended

    def _lock(self, name: str) -> str:
        if name in self._fixed:
            return "read-only; set it at start-up"
        if self.apply and not self._fields[name].metadata["live"]:
            return "read-only while the node is configured; set it after cleanup, or at start-up"
        return ""

    def _describe(self, name: str) -> ParameterDescriptor:
        parameter, lock = self._node.get_parameter(name), self._lock(name)
        limits, value = self.settings.range_of(name), parameter.value
        descriptor = ParameterDescriptor(
            name=name,
            type=parameter.type_.value,
            description=self._fields[name].metadata["doc"],
            additional_constraints="; ".join(filter(None, [limits and str(limits), lock])),
            read_only=bool(lock),
            dynamic_typing=True,
        )
        if limits and isinstance(value, int | float):
            low, high = _slider(limits, value)
            if isinstance(value, float):
                descriptor.floating_point_range = [
                    FloatingPointRange(from_value=low, to_value=high)
                ]
            elif low < high < 2**31:  # Qt's sliders count in 32 bits
                ends = IntegerRange(from_value=math.ceil(low), to_value=int(high), step=1)
                descriptor.integer_range = [ends]
        return descriptor


def _slider(limits: Range, value: float) -> tuple[float, float]:
    """Return finite ends. rqt_reconfigure cuts them into 100 steps, and fails on infinity."""
    reach = 10.0 ** math.ceil(math.log10(2 * abs(value) or 1))
    low = max(limits.least, min(limits.above + 1e-6, value))
    low = low if math.isfinite(low) else min(-reach, limits.most - reach)
    return float(low), float(limits.most if math.isfinite(limits.most) else max(reach, 10 * low))


def _for_ros(value: Any) -> Any:
    if isinstance(value, int) and abs(value) >= 2**63:
        return str(value)
    return "none" if value is None else value
