"""ROS parameter files, and the scenarios that ship as such."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import yaml

from pfdeepo_ros.core.settings.parsing import is_unset
from pfdeepo_ros.core.settings.schema import refuse_unknown
from pfdeepo_ros.data.parameters.sections import MARKER, Section, home, misplaced, sections

_PATHS = "checkpoint", "urdf", "initial_data"


def is_ros_parameter(name: str) -> bool:
    """Tell whether a name belongs to rclpy itself."""
    return name in ("use_sim_time", "start_type_description_service") or name.startswith(
        "qos_overrides"
    )


def scenarios() -> dict[str, Path]:
    """Return the shipped scenarios by name, from the source tree or the install prefix."""
    package = Path(__file__).resolve().parents[2]
    prefixes = (prefix / "share/pfdeepo/config" for prefix in package.parents)
    for folder in (package.parent / "config", *prefixes):
        if (folder / "paper.yaml").is_file():
            return {path.stem: path for path in sorted(folder.glob("*.yaml"))}
    return {}


def find(scenario: str) -> Path:
    """Return the file of a shipped scenario, or the user's own."""
    shipped, path = scenarios(), Path(scenario).expanduser()
    if scenario not in shipped and (path.exists() or path.suffix or len(path.parts) > 1):
        return path
    try:
        refuse_unknown([scenario], shipped, "scenario")
    except ValueError as error:
        raise ValueError(f"{error} There are {', '.join(shipped)}, or give a file") from None
    return shipped[scenario]


def read(
    path: Path,
    nodes: tuple[str, ...],
    namespace: str | None,
    is_foreign: Callable[[str, str], bool] = lambda name, node: False,
) -> dict[str, dict[str, Any]]:
    """Return what a file gives to each of `nodes`, in its own namespace if that is None.

    A name in a section for nodes of any name is left out if `is_foreign(name, node)`.
    """
    written, found, reached = sections(path), {}, False
    for node in nodes:
        kept = [
            Section(s.heading, {n: v for n, v in s.values.items() if not is_foreign(n, node)})
            if s.shared
            else s
            for s in written
        ]
        try:
            place = home(kept, node) if namespace is None else namespace
        except ValueError as error:
            raise ValueError(f"{path} {error}") from None
        mine = [section for section in kept if section.reaches(node, place)]
        values = {name: value for section in mine for name, value in section.values.items()}
        found[node] = values | anchored(values, path)
        reached |= bool(mine)
    if all(is_ros_parameter(name) for values in found.values() for name in values):
        causes = [misplaced(written, node, namespace) for node in nodes if namespace is not None]
        if any(causes) or not reached:
            usual = f"they belong under `/**/{nodes[0]}:` and then `{MARKER}:`"
            cause = next(filter(None, causes), usual)
            raise ValueError(f"{path} has no parameters for {' or '.join(nodes)}; {cause}")
    return found


def anchored(values: Mapping[str, Any], file: Path) -> dict[str, str]:
    """Return the absolute form of each path that a file gives relative to itself."""
    if values.get("relative_to") != "file":
        return {}
    return {
        name: str(file.resolve().parent / Path(text).expanduser())
        for name in _PATHS
        if isinstance(text := values.get(name), str)
        if not (is_unset(text) or text.lstrip().startswith("<"))  # a URDF may be given as XML
    }


def dump(nodes: Mapping[str, Mapping[str, Any]]) -> str:
    """Return the text of a file that serves these nodes in any namespace. None is left out."""
    tree = {
        f"/**/{node}": {MARKER: {k: v for k, v in values.items() if v is not None}}
        for node, values in nodes.items()
    }
    return yaml.dump(tree, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=96)


class _Dumper(yaml.SafeDumper):
    """Writes what ROS's parser reads: no aliases, and quoted strings, so that "1e3" stays text."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_dict(self, data: Any) -> yaml.MappingNode:
        pairs = [(self.represent_str(k), self._value(v)) for k, v in data.items()]
        return yaml.MappingNode("tag:yaml.org,2002:map", pairs, flow_style=False)

    def _value(self, value: Any) -> yaml.Node:
        if isinstance(value, str):
            return self.represent_scalar("tag:yaml.org,2002:str", value, style='"')
        if isinstance(value, list):
            items = [self._value(item) for item in value]
            return yaml.SequenceNode("tag:yaml.org,2002:seq", items, flow_style=True)
        return self.represent_data(value)


_Dumper.add_representer(dict, _Dumper.represent_dict)
