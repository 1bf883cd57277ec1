"""The words that programs read keep their spelling, and those that people read are documented."""

import ast
import inspect
import json
import re
from pathlib import Path

import pytest

from pfdeepo_ros.core.monitor.monitor import Verdict
from pfdeepo_ros.core.reason import Mode, Phase, Reason
from pfdeepo_ros.data import checkpoint
from pfdeepo_ros.link.health import Health, event_message, level_of
from pfdeepo_ros.link.loop import ControlLoop
from pfdeepo_ros.link.wiring import NodeSettings

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "diagnostics.md").read_text("utf-8")
SOURCES = {  # the files that write diagnostics, each with its functions whose texts go elsewhere
    "link/assembler.py": (),
    "link/controllers.py": (),
    "link/fields.py": ("parse",),
    "link/handover.py": (),
    "link/health.py": (),
    "link/log_lines.py": ("_costs", "_idle", "_effect_of_gamma", "_effect_of_delta"),
    "link/loop.py": (),
    "link/reference.py": (),
    "nodes/controller.py": ("_offer", "_reset", "_resume", "_offer_save"),
    "nodes/manager.py": ("__init__", "of"),
    "nodes/messages.py": (),
    "nodes/ports.py": (),
    "nodes/setpoint.py": (),
    "nodes/telemetry.py": (),
    "core/supervisor/supervisor.py": (),
}


def texts(node, skipped=()):
    """Yield the fixed parts of a module's strings, without its docstrings."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    for child in ast.iter_child_nodes(node):
        docstring = isinstance(child, ast.Expr) and isinstance(child.value, ast.Constant)
        if not (docstring or (isinstance(child, ast.FunctionDef) and child.name in skipped)):
            yield from texts(child, skipped)


def parsed(path):
    return ast.parse((ROOT / "pfdeepo_ros" / path).read_text("utf-8"))


def undocumented(found):
    page = " ".join(PAGE.replace("`", "").split())
    phrases = (text.replace("`", "").strip(" ,;:(") for text in found)
    return [text for text in phrases if re.search(r"\w\w \w\w", text) and text not in page]


@pytest.mark.parametrize("words", [Mode, Phase, Reason, Verdict])
def test_released_values_keep_their_spelling(words):
    released = json.loads((ROOT / "test/fixtures/released-words.json").read_text())
    for name, value in released[words.__name__].items():
        assert words[name].value == words[name] == value
        assert words(value) is words[name]


@pytest.mark.parametrize("reason", Reason, ids=lambda reason: reason.name)
def test_each_reason_is_listed_with_its_level_and_its_value(reason):
    assert f"| `{reason.message}` | {level_of(reason).name} |" in PAGE
    assert f"`{reason.value}`" in PAGE


@pytest.mark.parametrize("verdict", Verdict, ids=lambda verdict: verdict.name)
def test_each_rollback_is_logged_as_one_and_listed(verdict):
    line = event_message(f"a law was taken back because {verdict.value}")
    assert line == f"rollback: {verdict.message}"
    assert f"| `{line}` | `{verdict.value}` |" in PAGE


@pytest.mark.parametrize("path", SOURCES)
def test_each_other_message_is_listed(path):
    assert not undocumented(texts(parsed(path), SOURCES[path]))


def test_each_failure_to_save_is_listed_by_its_first_sentence():
    module = parsed(inspect.getsourcefile(checkpoint.save))
    calls = (node for node in ast.walk(module) if isinstance(node, ast.Call))
    errors = [call for call in calls if getattr(call.func, "id", "") == "CheckpointError"]
    assert errors
    assert not undocumented(text.partition(". ")[0] for call in errors for text in texts(call))


def test_each_key_is_listed_and_learning_keeps_the_released_value():
    health = Health(ControlLoop(NodeSettings(1, 1, gamma="auto")))
    _, message, values = health.assess(health.snapshot())
    assert (message, values["learning"]) == (Reason.MEASURING.message, "measuring the rest")
    keys = PAGE.partition("## Keys")[2]
    assert [key for key in values if f"`{key}`" not in keys] == []
