"""Sample moments."""

import torch
from torch import Tensor


def standardise(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return u = (x − mean)/scale, the mean and the scale. A known variable has u = scale = 0.

    Shapes: x (samples, dim) gives (samples, dim), (dim,) and (dim,).
    """
    # Subtracting a sample first keeps a constant column exactly constant.
    shifted = x - x[0]
    offset = shifted.mean(0)
    centred = shifted.sub_(offset)
    scale = (centred.square().sum(0) / (len(x) - 1)).sqrt()
    return centred.div_(torch.where(scale > 0, scale, 1)), x[0] + offset, scale
