"""Read YAML with size limits, since nested aliases can expand a few lines to fill all memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from pfdeepo_ros.core.settings.parsing import MAX_CHARACTERS, MAX_DEPTH, MAX_VALUES
from pfdeepo_ros.data.table.text import choose_encoding

_Loader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_MAX_NAME = 1000

Leaf = tuple[tuple[str, ...], Any]
"""The keys that lead to a value, and the value."""


def leaves(path: Path) -> list[Leaf]:
    """Return a file's values in their order. A key that comes twice counts twice, as in ROS."""
    text = _decoded(path)
    try:
        with _reading(text) as loader:
            found: list[Leaf] = []
            while loader.check_node():  # ROS reads on after a `---`
                found += _leaves(loader, loader.get_node(), ())
            return found
    except ValueError as error:
        raise ValueError(f"{path} {error}") from None


def value_of(text: str) -> Any:
    """Parse one value as YAML. If that fails, return the text for the setting's own check."""
    try:
        with _reading(text) as loader:
            node = loader.get_single_node()
            return node and _value(loader, node)
    except ValueError:
        return text


def _decoded(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_CHARACTERS + 1)
    except OSError as error:
        raise ValueError(f"cannot read parameter file {path}: {error.strerror}") from None
    if len(data) > MAX_CHARACTERS:
        raise ValueError(f"{path} has more than {MAX_CHARACTERS:,} bytes, a parameter file's limit")
    try:
        text = data.decode(choose_encoding(data, "utf-8", ()))
        if "\0" not in text:
            return text.lstrip("\ufeff")
        at = data.index(0)
    except UnicodeDecodeError as error:
        at = error.start
    line = data.count(b"\n", 0, at) + 1
    raise ValueError(
        f"{path} is not UTF-8 text: line {line} has the byte 0x{data[at]:02X}; save it as UTF-8"
    )


@contextmanager
def _reading(text: str) -> Iterator[Any]:
    try:
        _require_small(text)
        yield _Loader(text)
    except yaml.YAMLError as error:
        cause = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise ValueError(f"is not valid YAML: {cause}") from None


@dataclass
class _Collection:
    """An open list or mapping, and how much of the document came before it."""

    event: Any
    values: int
    characters: int
    height: int = 1
    children: int = 0
    key: str = ""


def _require_small(text: str) -> None:
    """Check the document's size with its aliases expanded, before anything is built."""
    anchors: dict[str | None, tuple[int, int, int]] = {}
    stack: list[_Collection] = []
    values = characters = 0
    for event in _events(text, stack):
        if isinstance(event, yaml.ScalarEvent):
            anchors[event.anchor] = size = 1, len(event.value), 0
            if stack and not stack[-1].children % 2:
                stack[-1].key = event.value
        elif isinstance(event, yaml.AliasEvent):
            size = anchors.get(event.anchor, (0, 0, 0))  # the loader names an unknown one
        elif isinstance(event, yaml.CollectionStartEvent):
            stack.append(_Collection(event, values, characters, children=-1))
            anchors[event.anchor] = 0, 0, MAX_DEPTH  # an alias inside its own anchor is endless
            size = 1, 0, 0
        elif isinstance(event, yaml.CollectionEndEvent):
            done = stack.pop()
            anchors[done.event.anchor] = (
                values - done.values,
                characters - done.characters,
                done.height,
            )
            size = 0, 0, done.height
        else:
            continue
        values, characters = values + size[0], characters + size[1]
        if stack:
            stack[-1].children += 1
            stack[-1].height = max(stack[-1].height, size[2] + 1)
        if len(stack) + size[2] > MAX_DEPTH:
            raise _beyond(f"{MAX_DEPTH} levels of nesting", stack, event.start_mark)
        if values > MAX_VALUES:
            raise _beyond(f"{MAX_VALUES:,} values", stack, event.start_mark)
        if characters > MAX_CHARACTERS:
            raise _beyond(f"{MAX_CHARACTERS:,} characters", stack, event.start_mark)


def _events(text: str, stack: list[_Collection]) -> Iterator[Any]:
    try:
        yield from yaml.parse(text, _Loader)
    except yaml.MarkedYAMLError as error:
        if "nesting depth" in str(error):  # libyaml looks ahead, and may meet its own limit first
            raise _beyond(f"{MAX_DEPTH} levels of nesting", stack, error.problem_mark) from None
        raise


def _beyond(limit: str, stack: list[_Collection], mark: Any) -> ValueError:
    keys = [c.key[:40] for c in stack if isinstance(c.event, yaml.MappingStartEvent)]
    place = f" in {'.'.join(filter(None, keys[2:5] or keys))}" if keys else ""
    return ValueError(
        f"passes the limit of {limit}{place} at line {mark.line + 1} (aliases count in full)"
    )


def _leaves(loader: Any, node: yaml.Node, keys: tuple[str, ...]) -> Iterator[Leaf]:
    if sum(map(len, keys)) > _MAX_NAME:
        raise ValueError(f"has a name of more than {_MAX_NAME} characters: {keys[-1][:40]}")
    if isinstance(node, yaml.MappingNode):
        for key, child in _entries(node):
            yield from _leaves(loader, child, (*keys, key))
    else:
        yield keys, _value(loader, node)


def _entries(node: yaml.Node) -> list[tuple[str, yaml.Node]]:
    """Return a mapping's entries, after those that it inherits through `<<` and leaves alone."""
    own = []
    inherited: dict[str, yaml.Node] = {}
    for key, child in node.value if isinstance(node, yaml.MappingNode) else ():
        if key.tag.endswith(":merge"):
            for parent in child.value[::-1] if isinstance(child, yaml.SequenceNode) else [child]:
                inherited.update(_entries(parent))
        elif isinstance(key, yaml.ScalarNode):
            own.append((key.value, child))
        else:
            raise ValueError(f"has a list or a mapping as a key at line {key.start_mark.line + 1}")
    for name, _ in own:
        inherited.pop(name, None)
    return [*inherited.items(), *own]


def _value(loader: Any, node: yaml.Node) -> Any:
    if isinstance(node, yaml.SequenceNode):
        return [_value(loader, item) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        return {key: _value(loader, child) for key, child in _entries(node)}
    if ":" in node.value:  # text in ROS; PyYAML reads 1:30 as 90, and is slow on long ones
        return node.value
    try:
        return loader.construct_object(node)
    except (ValueError, LookupError, AttributeError):  # such as 2024-13-01, which is no date
        return node.value
