"""Read users' tables, as they come.

Each kind of source becomes a `RawTable`, from which `selection` makes the `Table`.
"""

from scorefilter.io.tables.options import ReadOptions
from scorefilter.io.tables.reader import read_table

__all__ = ["ReadOptions", "read_table"]
