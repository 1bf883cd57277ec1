"""What keeps the docs, the metadata and the layers honest."""

import ast
import re
import runpy
from pathlib import Path

import pytest

import pfdeepo_ros

ROOT = Path(__file__).parents[1]
LAYERS = {  # what each part may import of the others, and of ROS
    "core": set(),
    "link": {"core"},
    "sim": {"core"},
    "data": {"core", "link", "extras"},
    "report": {"core", "tune"},
    "export": {"core", "link", "data", "scenario"},
    "tune": {"core", "link"},
    "nodes": {"core", "link", "sim", "data", "scenario", "extras", "tune", "rclpy"},
    "cli": {
        *("core", "link", "sim", "data", "scenario", "extras"),
        *("report", "export", "tune", "nodes"),
    },
}


def test_the_reference_matches_the_settings():
    reference = runpy.run_path(str(ROOT / "docs" / "reference.py"))
    assert reference["PAGE"].read_text("utf-8") == reference["render"](), "run docs/reference.py"


def test_the_version_is_the_same_everywhere():
    assert f"<version>{pfdeepo_ros.__version__}<" in (ROOT / "package.xml").read_text()
    assert f'version="{pfdeepo_ros.__version__}"' in (ROOT / "setup.py").read_text()


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    names = set()
    for path in (ROOT / "pfdeepo_ros" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom | ast.Import):
                names.add(getattr(node, "module", None) or node.names[0].name)
    used = {
        found[0] for name in names if (found := re.search(r"(?<=^pfdeepo_ros\.)\w+|^rclpy", name))
    }
    assert layer in used
    assert used - {layer} <= LAYERS[layer]
