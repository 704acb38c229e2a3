"""The analysis of parameters beside tiles. They lie nowhere, and so are in no tile."""

import numpy as np
import torch
from torch import Tensor

from scorefilter.geometry.fields import Fields
from scorefilter.geometry.interpolation import Corners
from scorefilter.geometry.lattice import Stencils
from scorefilter.offline.transforms import Finish, Update
from scorefilter.offline.writing import Analysed

# Nodes are solved this many at a time.
SOLVED = 4096


def analysed_parameters(
    x: Tensor, geometry: Fields, stencils: Stencils, update: Update, finish: Finish
) -> Tensor:
    """Return the analysis of x (members, parameters).

    As in `Patches`, it is the mean of every node's, weighted by the records that the node sees.
    """
    nodes = _nodes(geometry, stencils)
    total, votes = x.new_zeros(len(x), len(x)), 0.0
    for some in np.split(nodes, range(SOLVED, len(nodes), SOLVED)):
        own = torch.from_numpy(update.seen(some) + 1e-9)
        total += torch.einsum("n,nij->ij", own, update.transforms(some)[0])
        votes += float(own.sum())
    z = torch.from_numpy(finish.mixing) @ (total / votes) @ x
    return finish.inflated(x, z)[0]


def _nodes(geometry: Fields, stencils: Stencils) -> np.ndarray:
    """Return (nodes, axes): those that serve an unmasked cell."""
    from scipy.sparse import csr_array

    def shares(corners: Corners, count: int) -> csr_array:
        rows, corner = np.nonzero(corners[1])
        return csr_array(
            (np.ones(len(rows)), (rows, corners[0][rows, corner])), (len(corners[0]), count)
        )

    used = np.zeros((len(stencils.levels), len(stencils.places)), bool)
    for field, columns, layers in zip(
        geometry.parts, stencils.columns, stencils.layers, strict=True
    ):
        wet = field.wet.transpose(*field.layers.dims, *field.columns.dims).reshape(
            len(layers[0]), -1
        )
        used |= shares(layers, len(used)).T @ (wet @ shares(columns, used.shape[1])) > 0
    level, place = np.nonzero(used)
    return stencils.places[place] + stencils.levels[level]


def with_parameters(fields: Analysed, values: np.ndarray) -> list[np.ndarray]:
    """Return a member's fields, and then each of its parameters."""
    return [*fields(), *map(np.asarray, values)]
