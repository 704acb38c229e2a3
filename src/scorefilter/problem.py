"""The tables that a filtering problem is made from."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Table:
    """One row a time, and one column a quantity.

    Attributes:
        values: (rows, columns) in float64. NaN means missing.
        times: (rows,) increasing numbers or dates, or None for one row each observation interval.
        names: The columns' names, where known.
        source: What to call the table in messages.
    """

    values: np.ndarray
    times: np.ndarray | None = None
    names: tuple[str, ...] | None = None
    source: str = "the observations"
