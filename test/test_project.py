"""What keeps the docs, the metadata and the layers honest."""

import ast
import re
import runpy
from pathlib import Path

import pytest

import pfdeepo_ros
from pfdeepo_ros.core.status import Phase
from pfdeepo_ros.core.supervisor.phases import TRANSITIONS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = {  # what each part may import of the others, and of ROS
    "core": set(),
    "link": {"core"},
    "sim": {"core"},
    "data": {"core", "link", "extras", "files"},
    "report": {"core", "tune", "files"},
    "export": {"core", "link", "data", "scenario"},
    "tune": {"core", "link"},
    "nodes": {"core", "link", "sim", "data", "scenario", "extras", "export", "tune", "rclpy"},
    "cli": {
        *("core", "link", "sim", "data", "scenario", "extras", "files"),
        *("report", "export", "tune", "nodes"),
    },
}


def test_the_reference_matches_the_settings():
    reference = runpy.run_path(str(ROOT / "docs" / "reference.py"))
    assert reference["PAGE"].read_text("utf-8") == reference["render"](), "run docs/reference.py"


def test_the_diagram_of_the_phases_matches_the_supervisor():
    page = (ROOT / "docs" / "method.md").read_text("utf-8")
    (diagram,) = re.findall(r"```mermaid\nflowchart \w+\n(.*?)\n```", page, re.DOTALL)
    diagram, drawn = diagram.replace("any([any but stop])", " & ".join(list(Phase)[:-1])), set()
    for arrow in diagram.splitlines():
        starts, label, end = re.split(r" [-=]{2}>? ", arrow.strip())
        drawn |= {(start, label, end) for start in starts.split(" & ")}
        assert f"\n| {label} |" in page, "explain this arrow in the table"
    assert drawn == {
        (start.value, event.name.lower().replace("_", " "), end.value)
        for event, (starts, end) in TRANSITIONS.items()
        for start in starts
    }


def prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", page.read_text("utf-8"))


def anchors(page):
    """Return the anchors that GitHub makes of a page's headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    return {*slugs, *(f"{slug}-{k}" for slug in slugs for k in range(1, slugs.count(slug)))}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", re.sub(r"`[^`]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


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
