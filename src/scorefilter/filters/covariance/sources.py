"""The anomalies of which a covariance is made, and how members are left out of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

# Given two bands, returns their sample covariance in each view, (views or 1, rows, columns).
Product = Callable[[int, int], Tensor]


@dataclass(frozen=True)
class Source:
    """Anomalies whose sample covariance is XᵀX, for X = anomalies · scale. No member made them.

    The two are kept apart so that a large archive is never copied whole.

    Attributes:
        anomalies: (bands, count, dim), in any precision.
        scale: (dim,) their unit, over √(count − 1).
        predicted: (bands, count, m) Y, the same of g(x), in units of the noise. It stands for XHᵀ.
    """

    anomalies: Tensor
    scale: Tensor
    predicted: Tensor

    def at(self, variables: Tensor) -> Tensor:
        """Return X at some variables, (bands, count, variables), in the precision of Y."""
        chosen = self.anomalies.index_select(2, variables).to(self.predicted)
        return chosen * self.scale[variables].to(chosen)

    @cached_property
    def products(self) -> Tensor:
        """(bands, bands, m) the covariance of two bands at each observation."""
        return torch.linalg.vecdot(self.predicted[:, None], self.predicted, dim=2)

    def viewed(self, left: Tensor, right: Tensor, kept: Tensor | None) -> Product:
        """Return the product of two parts of X or Y, in the views `kept` (views, members).

        Shapes: `left` is (bands, count, rows), and `right` is (bands, count, columns).
        """
        return lambda b, c: (left[b].T @ right[c])[None]


@dataclass(frozen=True)
class Members(Source):
    """A source whose rows are the members', in one or more whole sets."""

    def viewed(self, left: Tensor, right: Tensor, kept: Tensor | None) -> Product:
        if kept is None:
            return super().viewed(left, right, kept)
        members = kept.shape[1]
        mask = kept.to(left)[:, None, :, None]
        count = mask.sum(2, keepdim=True)

        def centred(rows: Tensor) -> Tensor:
            """Return (bands, views, count, any) about each view's mean, with 0 for the others."""
            sets = rows.unflatten(1, (-1, members))[:, None]
            mean = (mask / count).mT @ sets
            return ((sets - mean) * (mask * ((members - 1) / (count - 1)).sqrt())).flatten(2, 3)

        left, right = centred(left), centred(right)
        return lambda b, c: left[b].mT @ right[c]


@dataclass(frozen=True)
class Past(Source):
    """A source of earlier anomalies. In a slow field, each is still much like its member's own.

    Attributes:
        owners: (count,) the member that each came from, or −1 if that is not known.
    """

    owners: Tensor

    def viewed(self, left: Tensor, right: Tensor, kept: Tensor | None) -> Product:
        whole = super().viewed(left, right, kept)
        if kept is None:
            return whole
        dropped = ~kept[:, self.owners] & (self.owners >= 0)
        most = int(dropped.sum(1).max())
        rows = dropped.byte().argsort(dim=1, descending=True, stable=True)[:, :most]
        mask = dropped.gather(1, rows)[..., None]
        # The rows that stay must make up the variance of those that go.
        factors = (len(self.owners) / (~dropped).sum(1).clamp(min=1)).to(left)[:, None, None]

        def product(b: int, c: int) -> Tensor:
            less = torch.baddbmm(whole(b, c), left[b, rows].mT, right[c, rows] * mask, alpha=-1)
            return less.mul_(factors)

        return product
