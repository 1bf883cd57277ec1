"""What a node was given at start-up, and where it came from."""

import array
import os
import sys
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

from rclpy.node import Node
from rclpy.parameter import Parameter

from pfdeepo_ros.core.settings.schema import Schema
from pfdeepo_ros.data.parameters.file import anchored
from pfdeepo_ros.data.parameters.sections import misplaced, sections
from pfdeepo_ros.scenario import is_foreign, refuse_misspelt


def given_to(node: Node, schema: type[Schema]) -> dict[str, Any]:
    """Return the start-up values, without those that are meant for other nodes."""
    given = {name: value_of(parameter) for name, parameter in node._parameter_overrides.items()}
    if foreign := {name for name in given if is_foreign(name, schema)}:
        foreign &= _shared_names(node)
    given = {name: value for name, value in given.items() if name not in foreign}
    refuse_misspelt(given, schema)
    if foreign:
        node.get_logger().info(f"ignoring other nodes' parameters: {', '.join(sorted(foreign))}")
    return given | _anchored(node, given)


def _anchored(node: Node, given: dict[str, Any]) -> dict[str, str]:
    """Rclpy does not say which file a value came from, so read the files again."""
    found: dict[str, str] = {}
    for path in files() if given.get("relative_to") == "file" else ():
        with suppress(ValueError):  # `file_notes` reports it
            mine = (s for s in sections(path) if s.reaches(node.get_name(), node.get_namespace()))
            own = {name: value for section in mine for name, value in section.values.items()}
            found = {name: full for name, full in found.items() if name not in own}
            found |= {n: full for n, full in anchored(own, path).items() if own[n] == given.get(n)}
    return found


def value_of(parameter: Parameter) -> Any:
    """Return a parameter's value, with an array as a list."""
    value = parameter.value
    return value.tolist() if isinstance(value, array.array) else value


def files() -> list[Path]:
    """Return the parameter files on the command line. A pipe cannot be read a second time."""
    paths = (Path(name) for flag, name in pairwise(sys.argv) if flag == "--params-file")
    return [path for path in paths if path.is_file()]


def file_notes(node: Node) -> list[str]:
    """Name the files that speak of this node in another namespace only, or pass our limits."""
    notes = []
    for path in files():
        try:
            if note := misplaced(sections(path), node.get_name(), node.get_namespace()):
                notes.append(f"{path}: {note}")
        except ValueError as error:  # ROS has read it, so this alone is no reason to stop
            notes.append(str(error))
    return notes


def _shared_names(node: Node) -> set[str]:
    """Ask rclpy what a neighbour of another name would get: it keeps no record of the sections."""
    name = f"_{node.get_name()}_neighbour_{os.getpid()}"
    neighbour = Node(
        name,
        context=node.context,
        cli_args=["--ros-args", "-r", f"__node:={name}", "-r", f"__ns:={node.get_namespace()}"],
        enable_rosout=False,
        start_parameter_services=False,
    )
    try:
        return set(neighbour._parameter_overrides)
    finally:
        neighbour.destroy_node()
