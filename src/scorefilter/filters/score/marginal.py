"""The Gaussian part on a field: the learned covariance, among the variables that are read.

The likelihood depends on those alone, so only they need the reverse SDE. The others follow them by
regression, as in the two-step update of Anderson (2003).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from scorefilter.diffusion.gaussian import Gaussian
from scorefilter.filters.covariance import gain
from scorefilter.filters.covariance.terms import Localised, indices
from scorefilter.filters.covariance.tiles import tiles
from scorefilter.numerics.blocks import Overlapping


@dataclass(frozen=True)
class Marginal:
    """The covariance C of z = (x − mean)/scale.

    The variables that are read have the law N(0, C_rr + I/members). Without that share of noise,
    which stands for sampling error, the regression would follow directions that C barely has.

    Attributes:
        whole: The covariance of x.
        scale: (dim,).
        read: (r,) the variables that the observations depend on, in increasing order.
        kept: (1, members) the members that C is made of, or None for all.
    """

    whole: Localised
    scale: Tensor
    read: Tensor
    kept: Tensor | None = None

    @cached_property
    def _root(self) -> float:
        return self.whole.terms["members"].source.anomalies.shape[1] ** 0.5

    @cached_property
    def _seen(self) -> Localised:
        """The covariance, as if each z that is read were observed with that noise."""
        whole, read = self.whole, self.read
        factors = self._root * whole.unit[read] / self.scale[read]
        factors = factors.nan_to_num(0, 0, 0)
        sites = whole.variables.at(read.numpy(force=True))
        return whole.seeing(lambda source: source.at(read) * factors, sites, None)

    @cached_property
    def gaussian(self) -> Gaussian:
        """The law of the variables that are read, tile by tile."""
        points = self._seen.observations.points
        read, pieces = self.read.numpy(force=True), []
        for variables, near in tiles(
            self.whole.variables.points, points, gain.REACH * self.whole.radius
        ):
            if len(own := np.flatnonzero(np.isin(read, variables))):
                pieces.append((own, np.union1d(near, own)))
        size = max(len(near) for _, near in pieces)
        index, homes = np.full((len(pieces), size), len(points)), np.zeros(len(points), int)
        vectors = self.scale.new_zeros(len(pieces), size, size)
        values = self.scale.new_zeros(len(pieces), 1, size)
        for k, (own, near) in enumerate(pieces):
            count = len(near)
            found, vectors[k, :count, :count] = torch.linalg.eigh(
                self._seen.at(near).among(self.kept)[0]
            )
            values[k, 0, :count] = (found.clamp(min=0) + 1) / self._root**2
            index[k, :count] = near
            homes[own] = k * size + np.searchsorted(near, own)
        return Gaussian(
            vectors, values, Overlapping(indices(index, values), indices(homes, values))
        )

    @property
    def complete(self) -> bool:
        """Whether every variable that has any spread is read, which leaves nothing to regress."""
        return len(self.read) >= int((self.scale > 0).sum())

    def extended(self, z: Tensor) -> Tensor:
        """Return (rows, dim) E[Z | Z_r = z], for z (rows, r)."""
        if self.complete:
            return self._joined(z.new_zeros(len(z), len(self.scale)), z)
        return self._joined(gain.increments(self._seen, self._root * z, self.kept), z)

    def extended_apart(self, z: Tensor, x: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
        """Do the same with each member left out of its own regression, in the groups `kept`.

        Shapes: the members' draws z (members, r) and their anomalies x (members, dim) give the
        regressions of the draws and of the members themselves, each (members, dim).
        """
        before = x[:, self.read] / self.scale[self.read]
        change = self._root * (z - before)
        mean = change.mean(0, keepdim=True)
        asked = gain.Departures(self._root * before[None], mean)
        moves, ((own,), shift) = gain.member_increments(self._seen, kept, x, change - mean, asked)
        return self._joined(own + shift + moves, z), self._joined(own, before)

    def _joined(self, regressed: Tensor, z: Tensor) -> Tensor:
        """Return a regression of x in units of the scale, with z itself where that is read."""
        return (regressed / self.scale).nan_to_num_(0, 0, 0).index_copy_(-1, self.read, z)
