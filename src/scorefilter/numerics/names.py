"""Names as people write them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

_UNIT = re.compile(r"\s*[(\[].*|[\s_/]+(?:[mun]?s|secs?|seconds|min|minutes|h|hours|d|days|utc)$")


def fold(name: object) -> str:
    """Return a name without the differences of case and spacing that people overlook."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def stem(name: object) -> str:
    """Return a folded name without its unit: "Time (s)" gives "time"."""
    return _UNIT.sub("", fold(name)[:200])


def natural(name: str) -> str:
    """Return a key under which "S2" sorts before "S10"."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def in_natural_order(codes: np.ndarray, labels: Iterable[object]) -> tuple[np.ndarray, np.ndarray]:
    """Sort the labels of a factorised column as names, and return its new codes and those names."""
    names = np.array([*map(str, labels)], object)
    order = np.array(sorted(range(len(names)), key=lambda k: natural(names[k])), int)
    return order.argsort()[codes], names[order]
