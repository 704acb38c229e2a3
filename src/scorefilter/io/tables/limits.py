"""Sizes beyond which a table is refused before it is loaded."""

import math

from scorefilter.errors import InputError

# Text takes about 100 bytes a cell while it is parsed, and an array takes 8.
TEXT_BYTES = 1_000_000_000
TEXT_CELLS = 50_000_000
TEXT_LINES = 10_000_000
WORKBOOK_BYTES = 500_000_000
WORKBOOK_CELLS = 20_000_000
ARRAY_VALUES = 500_000_000
ARRAY_COLUMNS = 20_000_000


def check_size(source: str, size: int, limit: int, unit: str) -> None:
    """Refuse a source whose size is over the limit."""
    if size > limit:
        raise InputError(
            f"{source} is too large: {size:,} {unit}, and the limit is {limit:,}. "
            "Split it, or keep only the rows and columns that you need."
        )


def check_shape(source: str, shape: tuple[int, ...]) -> None:
    """Refuse an array that is too large, or has too many dimensions for a table."""
    if len(shape) > 2:
        raise InputError(f"{source} has shape {shape}. Reshape it to (times, quantities).")
    check_size(source, math.prod(shape), ARRAY_VALUES, "values")
    check_size(source, math.prod(shape[1:]), ARRAY_COLUMNS, "columns")
