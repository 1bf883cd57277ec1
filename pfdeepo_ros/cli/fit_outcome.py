"""What either kind of fit hands back to `pfdeepo fit`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pfdeepo_ros.core.memory import Memory
from pfdeepo_ros.data.fit import Fit


class Outcome(NamedTuple):
    """A verdict, and the means to show it and to use it."""

    result: Fit
    summary: str
    facts: dict[str, Any]
    """More keys for --json."""
    for_node: Callable[[bool], tuple[dict[str, Any], Memory]]
    """Returns the node's settings and memory. Its argument asks for an initial law among them."""
    draw: Callable[[str], None] | None = None
    """Writes the report, under this text."""
