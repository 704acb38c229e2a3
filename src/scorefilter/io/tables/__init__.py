"""Read users' tables, as they come.

Each kind of source becomes a `Grid` of cells, from which `selection` makes the `Table`.
"""

from scorefilter.io.tables.reader import read_table

__all__ = ["read_table"]
