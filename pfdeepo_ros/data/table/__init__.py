"""Stream numeric columns from tables, as people and their programs really save them."""

from .block import Block
from .reader import read_header, read_table

__all__ = ["Block", "read_header", "read_table"]
