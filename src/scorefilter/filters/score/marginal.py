"""The Gaussian part on a field: the hybrid covariance, among the variables that are read.

The likelihood depends on those alone, so only they need the reverse SDE. The others follow them by
regression, as in the two-step update of Anderson (2003).
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from scorefilter.diffusion.gaussian import Gaussian
from scorefilter.filters.covariance.gain import REACH
from scorefilter.filters.covariance.hybrid import Hybrid
from scorefilter.filters.covariance.space import Space
from scorefilter.filters.covariance.tiles import MAX_ENTRIES, tiles
from scorefilter.numerics.blocks import Overlapping


@dataclass(frozen=True)
class Marginal:
    """The covariance C of z = (x − mean)/scale, tile by tile.

    Attributes:
        read: (r,) the variables that the readings depend on, in increasing order.
        gaussian: Their law N(0, C_rr + I/members). Without that share of noise, which stands for
            sampling error, the regression would follow directions that C barely has.
        covariance: C, as if each of them were a reading.
        pieces: Each tile's variables, and the places in `read` of those near it.
    """

    read: Tensor
    gaussian: Gaussian
    covariance: Hybrid
    space: Space
    pieces: list[tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of(cls, hybrid: Hybrid, scale: Tensor, read: Tensor) -> "Marginal":
        """Return it for the hybrid covariance of x, whose first part is the members'."""
        parts, space = hybrid.parts, hybrid.space
        assert space is not None
        unit, scaled = torch.where(scale > 0, 1 / scale, 0), []
        for part in parts:
            own = part.scale * unit
            seen = part.anomalies.T.index_select(0, read).T * own[read]
            scaled.append(replace(part, scale=own, predicted=seen))
        places, none = read.numpy(force=True), scale.new_zeros(len(read))
        covariance = Hybrid(tuple(scaled), none, none[None], None, space.variables[places], space)

        reach = REACH * max(part.setting.radius for part in parts if part.setting.weight)
        pieces = [
            (
                variables,
                np.union1d(near, np.searchsorted(places, np.intersect1d(variables, places))),
            )
            for variables, near in tiles(space.variables, covariance.points, reach)
        ]
        size, nugget = max(len(near) for _, near in pieces), 1 / len(parts[0].anomalies)
        index, homes = np.full((len(pieces), size), len(read)), np.zeros(len(read), int)
        vectors, values = (
            none.new_zeros(len(pieces), size, size),
            none.new_zeros(len(pieces), 1, size),
        )
        for k, (variables, near) in enumerate(pieces):
            local, count = covariance.at(near), len(near)
            found = torch.linalg.eigh(sum(local.among(local.squares())))
            values[k, 0, :count], vectors[k, :count, :count] = (
                found[0].clamp(min=0) + nugget,
                found[1],
            )
            index[k, :count], home = near, np.isin(places[near], variables)
            homes[near[home]] = k * size + np.flatnonzero(home)
        blocks = Overlapping(*(torch.from_numpy(a).to(read.device) for a in (index, homes)))
        return cls(read, Gaussian(vectors, values, blocks), covariance, space, pieces)

    def extended(self, z: Tensor) -> Tensor:
        """Return (rows, dim) E[Z | Z_r = z], for z (rows, r).

        Every tile estimates the model's parameters too, with a vote for each variable read.
        """
        gaussian, space = self.gaussian, self.space
        rotated = gaussian.blocks.cut(z) @ gaussian.vectors
        weights = (rotated / gaussian.values).nan_to_num_(0, 0, 0) @ gaussian.vectors.mT
        placed = len(space.variables)
        result = z.new_zeros(len(z), len(self.covariance.parts[0].scale))
        read = self.read.numpy(force=True)
        for own, (variables, near) in zip(weights, self.pieces, strict=True):
            local, own = self.covariance.at(near), own[:, : len(near)]
            unread, size = np.setdiff1d(variables, read[near]), max(1, MAX_ENTRIES // len(near))
            for some in (unread[k : k + size] for k in range(0, len(unread), size)):
                result[:, torch.from_numpy(some).to(z.device)] = own @ local.across(some).T
            if placed < result.shape[1]:
                result[:, placed:] += len(near) * own @ local.across_parameters().T
        result[:, placed:] /= sum(len(near) for _, near in self.pieces)
        result[:, self.read] = z
        return result
