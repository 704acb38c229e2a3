"""Cutting a state into tiles, each to be analysed on the readings near it."""

from collections.abc import Iterator

import numpy as np

# One solve takes at most this many readings, since it costs their cube.
MAX_READINGS = 420
# A problem is not cut up if its variables times its readings come to at most this.
MAX_ENTRIES = 2**22
# A tile that is wider than the readings reach is halved, unless it has no more of them than this.
FEW = 32
# Where readings crowd, those of a tile reach this many times as far from its centre as its corners.
MARGIN = 1.4


def tiles(
    variables: np.ndarray, readings: np.ndarray, reach: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the indices of each tile's variables, and of the readings within `reach` of it.

    A small problem is one tile with every reading, and so is solved exactly. A large one is halved
    until its tiles are small, which makes the cost linear. Where readings crowd, a tile has only
    the nearest. Tiles with none are left out. Shapes: both arguments are points (count, axes).
    """
    from scipy.spatial import KDTree

    if len(readings) <= MAX_READINGS and len(variables) * len(readings) <= MAX_ENTRIES:
        yield np.arange(len(variables)), np.arange(len(readings))
        return
    tree, left = KDTree(readings), [(np.arange(len(variables)), variables.T.copy())]
    while left:
        index, own = left.pop()
        low, high = own.min(1), own.max(1)
        centre, corner = (low + high) / 2, np.linalg.norm(high - low) / 2
        gaps, near = tree.query(centre, MAX_READINGS + 1, distance_upper_bound=corner + reach)
        near = untied(gaps, near)
        beyond = readings[near] - readings[near].clip(low, high)
        if not len(near := near[np.linalg.norm(beyond, axis=1) <= reach]):
            continue
        large = len(index) * len(near) > MAX_ENTRIES or (corner > reach and len(near) > FEW)
        if np.isfinite(gaps[-1]):
            large = gaps[-1] < MARGIN * corner
        # Equal sides, and cells on the cut, must not be told apart by rounding.
        axis = np.argmax(high - low >= (1 - 1e-6) * (high - low).max())
        lower = own[axis] <= centre[axis] + 1e-6 * corner
        if lower.all() or not large:
            yield index, near
        else:
            left += [(index[half], own[:, half]) for half in (lower, ~lower)]


def covering(
    variables: np.ndarray, readings: np.ndarray, reach: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the `tiles`. A reading that none had room for joins that of its nearest variable."""
    from scipy.spatial import KDTree

    pieces, unused = list(tiles(variables, readings, reach)), np.ones(len(readings), bool)
    for _, near in pieces:
        unused[near] = False
    if not unused.any():
        return pieces
    left = np.flatnonzero(unused)
    nearest = KDTree(variables).query(readings[left], distance_upper_bound=reach)[1]
    return [(own, np.concatenate([near, left[np.isin(nearest, own)]])) for own, near in pieces]


def untied(gaps: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Return those of the `nearest` readings that are nearer than the last, given sorted `gaps`.

    The choice then does not depend on the readings' order, unless most of them lie at one place.
    """
    nearer = gaps < (1 - 1e-9) * gaps[-1]
    return nearest[nearer] if 2 * nearer.sum() >= np.isfinite(gaps).sum() else nearest[:-1]
