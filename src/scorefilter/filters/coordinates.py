"""The model as a filter sees it when fields are transformed, so that no filter knows of that."""

from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from scorefilter.errors import FilterError
from scorefilter.models.model import Model
from scorefilter.models.transforms import Transforms


def in_coordinates(model: Model, transforms: Transforms) -> Model:
    """Return the model of z = T(x). Its dynamics and its sensors turn z back into x."""
    transforms = replace(transforms, bounds=model.bounds)
    ranks = transforms.ranked is not None
    dynamics = replace(model.dynamics, transforms=transforms, bounds=transforms.bounds_of_z())
    return model.replace(
        dynamics=dynamics,
        sensors=model.sensors.through(transforms),
        transforms=None if ranks or model.transforms is None else model.transforms.ranked,
        # A mixture of members would smear a point mass.
        partial=model.partial or ranks,
    )


def in_fixed_coordinates(model: Model) -> Model:
    """Do that for its logarithms and logits, which hold for the forecast too."""
    return model if model.transforms is None else _in_fixed(model)


@lru_cache(maxsize=2)
def _in_fixed(model: Model) -> Model:
    fixed = model.transforms and model.transforms.fixed
    return model if fixed is None else in_coordinates(model, fixed)


def returned(transforms: Transforms, z: Tensor, before: tuple[Tensor, Tensor] | None) -> Tensor:
    """Return x for z (samples, dim). A value that is as it was `before`, (x, z), stays exact."""
    x = transforms.back(z)
    if before is not None and before[1].shape == z.shape:
        x = torch.where(z == before[1], before[0], x)
    if (x.isinf() & z.isfinite()).any():
        raise FilterError(
            f"The update went so far in the {transforms} that the field itself overflowed. Give it "
            "an upper bound, or use the transform rank."
        )
    return x
