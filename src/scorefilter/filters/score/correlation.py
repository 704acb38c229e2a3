"""The Gaussian part of a whole state: its correlation, in blocks of neighbouring variables."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from scorefilter.diffusion.gaussian import MAX_BLOCK, Gaussian
from scorefilter.geometry.base import Geometry
from scorefilter.geometry.windows import taper as gaspari_cohn
from scorefilter.numerics.blocks import Blocks


@lru_cache(maxsize=2)
@torch.inference_mode(False)
def _layout(
    geometry: Geometry | None, dim: int, block: int, radius: float | None, device: torch.device
) -> tuple[Blocks, Tensor | None]:
    """Return compact blocks, and the taper (blocks, block, block) within each if there is one."""
    if geometry is None:
        return Blocks(block), None
    order = geometry.compact_order(block)
    variables: np.ndarray = np.arange(-(-dim // block) * block)
    if order is not None:
        variables[: geometry.dim] = order
    blocks = Blocks(block, None if order is None else torch.from_numpy(variables[:dim]).to(device))
    if radius is None:
        return blocks, None
    variables = variables.reshape(-1, block)
    places = geometry.coordinates[variables % geometry.cells]
    weights = gaspari_cohn(geometry.distance(places[:, None], places[:, :, None]), radius)
    # An estimated parameter is near everything.
    shared = variables >= geometry.dim
    weights[shared[:, None] | shared[:, :, None]] = 1
    return blocks, torch.from_numpy(weights).to(device)


def fit_correlation(u: Tensor, geometry: Geometry | None, radius: float | None) -> Gaussian:
    """Fit the correlation of standardised samples (samples, dim).

    Unless there are far more samples than variables, it is tapered with `radius` or, without
    one, shrunk towards the identity by the share of it that is sampling noise.
    """
    samples, dim = u.shape
    block = math.ceil(dim / math.ceil(dim / MAX_BLOCK))
    blocks, taper = _layout(geometry, dim, block, radius, u.device)
    parts = blocks.cut(u)
    correlation = parts.mT @ parts / (samples - 1)
    index = torch.arange(block, device=u.device)
    apart = index != index[:, None]
    if taper is not None:
        correlation *= taper
    elif samples < 20 * block:
        squared = correlation.square() * apart
        noise = ((1 - squared) ** 2 * apart).sum((1, 2), keepdim=True) / samples
        share = noise / squared.sum((1, 2), keepdim=True).clamp(min=1e-300)
        correlation *= 1 - share.clamp(max=1) * apart
    values, vectors = torch.linalg.eigh(correlation)
    return Gaussian(vectors, values.clamp(min=0)[:, None], blocks)
