"""The words that programs read keep their spelling, and those that people read are documented."""

import json
from pathlib import Path

import pytest

from pfdeepo_ros.core.monitor.monitor import Verdict
from pfdeepo_ros.core.reason import Mode, Phase, Reason

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("words", [Mode, Phase, Reason, Verdict])
def test_released_values_keep_their_spelling(words):
    released = json.loads((ROOT / "test/fixtures/released-words.json").read_text())
    for name, value in released[words.__name__].items():
        assert words[name].value == words[name] == value
        assert words(value) is words[name]
