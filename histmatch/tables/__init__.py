"""Tables as people really save them, and tables that read back exactly."""

from histmatch.tables.read import read_table
from histmatch.tables.text import read_text
from histmatch.tables.write import write_table

__all__ = ["read_table", "read_text", "write_table"]
