"""Limits that the state never leaves."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scorefilter.errors import InputError


class Bounds(NamedTuple):
    """The least and greatest value (dim,) of each variable, infinite where there is none.

    A value outside is moved to the nearest bound. Reflection would leave no mass on the bound, but
    it would turn an analysis far below zero into one far above, and it does not keep quantiles.
    """

    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, given: Any, dim: int) -> "Bounds | None":
        """Check the setting `bounds`. Return None if it bounds nothing."""
        if given is None:
            return None
        try:
            low, high = given
            low, high = _edge(low, -math.inf, dim), _edge(high, math.inf, dim)
        except (TypeError, ValueError):
            raise InputError(
                f"bounds must be (low, high), each a number, None or a list of {dim} of these, as "
                f"in (0, None), not {given!r:.60}."
            ) from None
        if not (low < high).all():
            index = int((low >= high).nonzero()[0])
            raise InputError(
                f"bounds must be (low, high) with low below high, but variable {index + 1} has "
                f"({low[index]:g}, {high[index]:g})."
            )
        return None if (low.isinf() & high.isinf()).all() else cls(low, high)

    def extended(self, count: int) -> "Bounds":
        """Return the bounds with this many free variables after the others."""
        free = self.low.new_full((count,), math.inf)
        return Bounds(torch.cat([self.low, -free]), torch.cat([self.high, free]))

    def confine(self, x: Tensor) -> Tensor:
        """Return samples (..., dim) within the bounds. Estimated parameters may be left off."""
        low, high = (edge[: x.shape[-1]].to(x) for edge in self)
        # A sample that has overflowed must still be seen to have.
        return torch.where(x.isinf(), x, x.clamp(low, high))

    def confine_values(self, values: np.ndarray) -> np.ndarray:
        """Return an array (dim, ...) within the bounds."""
        return np.clip(values.T, self.low.numpy(), self.high.numpy()).T


def _edge(given: Any, none: float, dim: int) -> Tensor:
    given = given.numpy(force=True) if isinstance(given, Tensor) else given
    array = np.asarray(given)
    if array.dtype == object:
        array = np.array([none if value is None else value for value in np.atleast_1d(array)])
    if array.dtype.kind not in "iuf" or array.ndim > 1 or np.isnan(array).any():
        raise ValueError
    return torch.from_numpy(np.broadcast_to(array, dim).astype(np.float64))
