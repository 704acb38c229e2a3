"""Means and standard errors over independent repeats."""

import math
from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """A mean and its standard error. What cannot be known is NaN."""

    mean: float
    error: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Estimate":
        """Return the estimate from one value a repeat."""
        values = values[~np.isnan(values)]
        count = len(values)
        error = float(values.std(ddof=1)) / math.sqrt(count) if count > 1 else math.nan
        return cls(float(values.mean()) if count else math.nan, error)

    def __str__(self) -> str:
        """Show the error to two digits and the mean to the same place, or to four digits."""
        if math.isnan(self.mean):
            return "–"
        if not math.isfinite(self.error):
            return f"{self.mean:.0f}" if 1e3 <= abs(self.mean) < 1e7 else f"{self.mean:.3g}"
        size = max(abs(self.mean), self.error)
        if size == 0:
            return "0 ± 0"
        if not 1e-6 < size < 1e7:
            return f"{self.mean:.2e} ± {self.error:.1e}"
        places = max(0, 1 - math.floor(math.log10(max(self.error, size / 100))))
        return f"{self.mean:.{places}f} ± {self.error:.{places}f}"


def mean_where_known(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the mean of the values that are not NaN, and NaN where there are none."""
    count = (~np.isnan(values)).sum(axis)
    return np.nansum(values, axis) / np.where(count, count, np.nan)


def root_mean_square(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Reduce (repeats, steps) to the paper's curve, and one standard error below and above it."""
    squares = values**2
    mean, count = mean_where_known(squares, 0), (~np.isnan(values)).sum(0)
    error = np.sqrt(mean_where_known((squares - mean) ** 2, 0) / np.maximum(count - 1, 1))
    return np.sqrt(mean), np.sqrt(np.maximum(mean - error, 0)), np.sqrt(mean + error)
