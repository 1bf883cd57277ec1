"""Results as Markdown."""

from collections.abc import Iterable


def print_header(*names: str) -> None:
    """Start a table."""
    print()
    print_row(names)
    print_row(["---"] * len(names))


def print_row(cells: Iterable[object]) -> None:
    """Add a row to it."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)
