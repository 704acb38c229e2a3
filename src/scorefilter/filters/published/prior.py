"""What the filters that take a trained prior have in common."""

import os
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from scorefilter.diffusion.denoisers import Denoiser
from scorefilter.errors import InputError
from scorefilter.filters.base import Filter
from scorefilter.geometry.base import Geometry
from scorefilter.geometry.fields import Fields
from scorefilter.models.model import Model
from scorefilter.networks.climate import Climate


def describes(geometry: Geometry | None, dim: int) -> dict[str, str]:
    """Return what a denoiser and a model must agree on, as far as each of them knows it."""
    found = {"number of variables": str(dim)}
    if geometry is not None and (canvas := geometry.canvas).regular:
        found["grid"] = " by ".join(map(str, (canvas.channels, *canvas.shape)))
        places = np.arange(canvas.size) if canvas.places is None else canvas.places
        found["mask's checksum"] = f"{zlib.crc32(places.astype('<i8').tobytes()):08x}"
    if isinstance(geometry, Fields):
        found["fields"] = ", ".join(geometry.names)
    return found


@dataclass(kw_only=True)
class WithPrior(Filter):
    """A filter whose prior is a diffusion model of the climate.

    Args:
        pretrained: A file of `train_denoiser`, or what that returned. Any other `Denoiser` must
            have the linear schedule and the model's units, and may state its `window`.
    """

    samples: int = 20
    pretrained: str | os.PathLike[str] | Denoiser | None = None

    needs_gradient: ClassVar[bool] = True

    @cached_property
    def _prior(self) -> Denoiser:
        if isinstance(self.pretrained, Denoiser):
            return self.pretrained
        if not isinstance(self.pretrained, str | os.PathLike):
            raise InputError(
                f"{type(self).__name__} needs a trained prior. Make one with scorefilter-train or "
                "train_denoiser, and give its file as pretrained (filter.pretrained=FILE)."
            )
        return Climate.load(self.pretrained)

    @property
    def window(self) -> int:
        """The number of consecutive states that the prior describes."""
        return getattr(self._prior, "window", 1)

    def check(self, model: Model) -> None:
        prior, own = self._prior, describes(model.fields or model.geometry, model.dim)
        if model.transforms is not None:
            raise InputError(
                f"The prior of {type(self).__name__} holds for the fields' own values. Leave "
                "transforms out, or put the transformed fields in the state and the archive."
            )
        for name, value in prior.describes.items() if isinstance(prior, Climate) else ():
            if own.get(name, value) != value:
                raise InputError(
                    f"pretrained={self.pretrained} does not fit the model: its {name} is {value}, "
                    f"and the model's is {own[name]}. Train a denoiser on this model's states."
                )

    def prior_for(self, x: Tensor) -> tuple[Denoiser, Tensor, Tensor]:
        """Return the denoiser on x's device, and the mean and scale (dim,) of its variables."""
        if isinstance(prior := self._prior, Climate):
            return prior.to(x.device), prior.mean, prior.scale
        return prior, torch.zeros_like(x[0]), torch.ones_like(x[0])
