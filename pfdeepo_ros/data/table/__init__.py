"""Stream numeric columns from CSV logs, as people and their programs really save them."""

from .reader import Block, read_table

__all__ = ["Block", "read_table"]
