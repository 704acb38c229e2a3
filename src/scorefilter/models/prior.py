"""An initial ensemble of the user's own."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.geometry.base import Geometry
from scorefilter.geometry.fields import Fields
from scorefilter.geometry.grid import Grid
from scorefilter.geometry.placing import on_points
from scorefilter.geometry.points import Points
from scorefilter.models.transforms import Transforms
from scorefilter.netcdf.files import is_netcdf
from scorefilter.numerics.covariance import as_tensor
from scorefilter.numerics.random import borrowed, normal, seed_from
from scorefilter.numerics.signatures import wanted


class PriorSamples:
    """An ensemble (members, dim), or a function that draws one of any size.

    Attributes:
        members: The ensemble, or None for a function.
    """

    def __init__(self, given: Any, dim: int | None, geometry: Geometry | None = None) -> None:
        self.dim, self.geometry = dim, geometry
        self.function: Callable[..., Any] | None = given if callable(given) else None
        self.members: Tensor | None = None
        if self.function is not None:
            self.wants = wanted("prior_samples", given, ("generator", "rng"), ())
            return
        if isinstance(given, str | os.PathLike) and not (
            isinstance(geometry, Fields) and is_netcdf(given)
        ):
            try:
                given = np.load(given)
            except (OSError, ValueError):
                raise InputError(f"prior_samples: {given} is not a readable .npy file.") from None
        self.members = self._checked(given)
        if len(self.members) < 2:
            raise InputError("prior_samples needs at least 2 members, one to a row.")

    def _checked(self, value: Any, count: int | None = None) -> Tensor:
        geometry = self.geometry
        labelled = isinstance(value, xr.Dataset | xr.DataArray)
        if isinstance(geometry, Points) and labelled:
            value = on_points(geometry, value, members=True)
        elif (
            isinstance(geometry, Fields)
            and (labelled or is_netcdf(value))
            and "variable" not in getattr(value, "dims", ())
        ):
            value = _members(geometry, value)
        given = as_tensor("prior_samples", value)
        x = given.reshape(len(given) if given.ndim else 1, -1)
        if self.dim not in (None, x.shape[1]) or count not in (None, len(x)):
            raise InputError(
                f"prior_samples must give shape ({count or 'members'}, {self.dim or 'dim'}), one "
                f"row a member, but gave {tuple(given.shape)}."
            )
        if self.geometry is not None:
            _check_order(tuple(given.shape[1:]), self.geometry)
        return x

    def require(self, count: int) -> None:
        """Raise `InputError` unless `count` different members can be had."""
        if self.members is not None and count > len(self.members):
            raise InputError(
                f"prior_samples has {len(self.members)} members, and the filter needs {count}. "
                f"Set samples={len(self.members)}, or give a function that draws any number."
            )

    def ensemble(self, count: int, generator: Generator) -> Tensor:
        """Return (count, dim): the members as given, or a random choice if they are more."""
        if self.members is None:
            return self.new(count, generator)
        self.require(count)
        members, device = self.members.to(generator.device, copy=True), generator.device
        if count == len(members):
            return members
        return members[torch.randperm(len(members), generator=generator, device=device)[:count]]

    def new(self, count: int, generator: Generator, transforms: Transforms | None = None) -> Tensor:
        """Return (count, dim) new draws.

        From an ensemble, they are of the Gaussian with its moments under any fixed `transforms`.
        """
        if self.function is None:
            assert self.members is not None
            x = self.members.to(generator.device)
            z = x if transforms is None else transforms.forward(x)
            weights = normal((count, len(z)), generator) / (len(z) - 1) ** 0.5
            z = z.mean(0) + weights @ (z - z.mean(0))
            return z if transforms is None else transforms.back(z)
        seed, before = seed_from(generator), np.random.get_state()
        offered = {"generator": Generator().manual_seed(seed), "rng": np.random.default_rng(seed)}
        try:
            # A function that draws from the global generators repeats with the seed too.
            np.random.seed(seed % 2**32)
            with borrowed(generator):
                drawn = self.function(count, **{name: offered[name] for name in self.wants})
        except Exception as error:
            raise InputError(
                f"prior_samples failed to draw {count} members ({type(error).__name__}: "
                f"{error!s:.200}). Its first argument is the number of members to return."
            ) from error
        finally:
            np.random.set_state(before)
        return self._checked(drawn, count).to(generator.device)


def _check_order(shape: tuple[int, ...], geometry: Geometry) -> None:
    """Refuse a member of the right size whose axes are in another order, such as fields last."""
    space = geometry.shape if isinstance(geometry, Grid) else (geometry.cells,)
    needed = (geometry.layers, *space) if geometry.layers > 1 else space
    # Joining or splitting neighbouring axes keeps the order, and only drops or adds such products.
    has, needs = ({1, *np.cumprod(sizes).tolist()} for sizes in (shape, needed))
    if not (has <= needs or needs <= has):
        raise InputError(
            f"Each member of prior_samples has the shape {shape}, but the state has {needed}. "
            "Transpose the members so that their axes come in that order."
        )


def _members(geometry: Fields, data: Any) -> np.ndarray:
    """Return labelled members as (members, dim)."""
    x = geometry.packed(data)
    x = x.squeeze(
        [dim for dim, size in x.sizes.items() if size == 1 and dim not in (x.dims[-1], "member")]
    )
    if x.ndim != 2:
        raise InputError(
            "prior_samples must have one dimension beside those of its fields, such as member, but "
            f"has {x.dims[:-1]}. Join the members along it, and select one time."
        )
    if (holes := np.argwhere(np.isnan(x.values))).size:
        name = geometry.names[geometry.field_of(holes[0, 1])]
        raise InputError(
            f"Member {holes[0, 0]} of prior_samples, counting from 0, is missing the field {name} "
            "in a cell that the geometry does not mask. Give every member the geometry's mask."
        )
    return x.values
