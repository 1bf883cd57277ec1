"""Rewrites the parameter tables of interface.md from their definitions."""

import re
from pathlib import Path

from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.core.settings.schema import REQUIRED, Schema
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.sim import PlantSettings

PAGE = Path(__file__).with_name("interface.md")


def table(schema: type[Schema], without: type[Schema] = Schema) -> str:
    """Return a row for each setting that `without` lacks."""
    rows = ["| name | default | live | meaning |", "| --- | --- | --- | --- |"]
    for name, field in schema.fields().items():
        if name not in without.fields():
            default = "required" if field.default is REQUIRED else str(field.default).lower()
            live = "yes" if field.metadata["live"] else ""
            rows.append(f"| `{name}` | {default} | {live} | {field.metadata['doc']} |")
    return "\n".join(rows)


def render() -> str:
    """Return the page with fresh tables."""
    tables = iter((table(Settings), table(NodeSettings, Settings), table(PlantSettings)))
    pattern = r"^\| name \| default \| live \|.*(\n\|.*)*"
    return re.sub(pattern, lambda _: next(tables), PAGE.read_text("utf-8"), flags=re.MULTILINE)


if __name__ == "__main__":
    PAGE.write_text(render(), "utf-8")
