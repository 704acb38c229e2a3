"""Where each particle came from, noted only while a smoother asks."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from torch import Tensor

from scorefilter.filters.base import State


@dataclass(frozen=True)
class Move:
    """One forecast of all the particles.

    Attributes:
        parents: (samples,) each one's row in the last analysis, or None for its own.
        means: (samples, dim) where each was before its last draw of noise, or None without noise.
    """

    parents: Tensor | None
    means: Tensor | None
    forecast: State


@dataclass
class Lineage:
    """The moves of one step, and the means of the move under way, a chunk of particles each."""

    moves: list[Move] = field(default_factory=list)
    chunks: list[Tensor | None] = field(default_factory=list)


_current: ContextVar[Lineage | None] = ContextVar("lineage", default=None)


def current() -> Lineage | None:
    """Return the lineage being traced, if any."""
    return _current.get()


@contextmanager
def tracing(wanted: bool) -> Iterator[list[Move]]:
    """Yield a list that gains each move that a particle filter makes, if they are `wanted`."""
    lineage = Lineage()
    token = _current.set(lineage if wanted else None)
    try:
        yield lineage.moves
    finally:
        _current.reset(token)
