"""The sections of a parameter file, and which node each reaches by rclpy's rules."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pfdeepo_ros.data.parameters.document import leaves

MARKER = "ros__parameters"
_WILDCARDS = ("*", "**")


class Section(NamedTuple):
    """A heading such as `/robot1/**`, and its parameters under their dotted names."""

    heading: str
    values: dict[str, Any]

    @property
    def shared(self) -> bool:
        """Whether it is for nodes of any name."""
        return self._parts[-1] in _WILDCARDS

    @property
    def namespace(self) -> str:
        """The shortest namespace that it reaches."""
        parts = self._parts[:-1]
        return "/" + "/".join(part for part in parts if part != "**")

    def reaches(self, node: str, namespace: str | None) -> bool:
        """Tell whether it is for this node: `*` stands for one name, and `**` for any number."""
        if namespace is None:
            return self._parts[-1] in (node, *_WILDCARDS)
        names = [*filter(None, namespace.split("/")), node]
        taken = {0}  # how many of the names the heading so far can stand for
        for part in self._parts:
            if part == "**":
                taken = set(range(min(taken), len(names) + 1))
            else:
                taken = {i + 1 for i in taken if i < len(names) and part in ("*", names[i])}
            if not taken:
                return False
        return len(names) in taken

    @property
    def _parts(self) -> list[str]:
        return [part for part in self.heading.split("/") if part] or [""]


def sections(path: Path) -> list[Section]:
    """Return a file's sections. A later one wins, but a repeated heading keeps its first place."""
    found: dict[str, dict[str, Any]] = {}
    for keys, value in leaves(path):
        if MARKER in keys[:-1]:
            at = keys.index(MARKER)
            heading = "/".join(key.rstrip("/") for key in keys[:at])
            found.setdefault(heading, {})[".".join(keys[at + 1 :])] = value
    return [Section(*item) for item in found.items()]


def misplaced(found: Sequence[Section], node: str, namespace: str) -> str:
    """Return an error text if all of a node's own sections are in other namespaces."""
    own = [s for s in found if s.reaches(node, None) and not s.shared]
    if not own or any(section.reaches(node, namespace) for section in own):
        return ""
    return (
        f"the section {own[0].heading} lies in another namespace than the node's, "
        f"/{namespace.strip('/')}; start the node in {own[0].namespace}, "
        f"or rename the section to /**/{node}"
    )


def home(found: Sequence[Section], node: str) -> str:
    """Return the one namespace that a file describes, so two robots' values are never mixed."""
    mine = [section for section in found if section.values and section.reaches(node, None)]
    namespaces = list(dict.fromkeys(section.namespace for section in mine)) or ["/"]
    for namespace in namespaces:
        if all(section.reaches(node, namespace) for section in mine):
            return namespace
    if any(section.reaches(node, "/") and not section.shared for section in mine):
        return "/"
    raise ValueError(
        f"describes {node} in several namespaces, {' and '.join(namespaces[:4])}; "
        "choose one with --namespace"
    )
