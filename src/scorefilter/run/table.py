"""A table of observations, truths or controls, as the readers hand it to a run."""

from dataclasses import dataclass

import numpy as np

from scorefilter.run.axes import Axes
from scorefilter.times.stamps import Stamps


@dataclass(frozen=True)
class Table:
    """One row a time, and one column a quantity.

    Attributes:
        values: (rows, columns) in float64. NaN means missing.
        times: (rows,) numbers or dates in order, or None for one row each observation interval.
            Durations are in seconds, and dates with a zone are in UTC.
        names: The columns' names, where known.
        source: What to call the table in messages.
        axes: The labelled layout of a row, if the source was netCDF or an xarray object.
        stamps: What else the source says about the times, such as their zone or unit.
        rows: (rows,) each row's place in the source, if they had to be sorted.
        from_log: Whether the columns are the sensors of a log, which gives them no order.
    """

    values: np.ndarray
    times: np.ndarray | None = None
    names: tuple[str, ...] | None = None
    source: str = "the observations"
    axes: Axes | None = None
    stamps: Stamps | None = None
    rows: np.ndarray | None = None
    from_log: bool = False

    @property
    def when(self) -> Stamps | None:
        """The times with what is known of them, unless they were replaced since being read."""
        if self.times is None:
            return None
        known = self.stamps is not None and np.array_equal(self.stamps.values, self.times)
        return self.stamps if known else Stamps.of(self.times)
