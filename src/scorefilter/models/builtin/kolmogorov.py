"""Kolmogorov flow: forced two-dimensional turbulence on a periodic square of side 2π.

    ∂u/∂t + (u·∇)u = −∇p + ∇²u/Re + F (sin 4y, 0) − 0.1 u,    ∇·u = 0

It is solved for the vorticity, by a spectral method.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.geometry.grid import Grid
from scorefilter.models.builtin.settings import built_in
from scorefilter.models.integrators import rk4
from scorefilter.models.model import Model, Scenario, check_dim
from scorefilter.numerics import checks
from scorefilter.numerics.random import normal

WAVENUMBER, DRAG = 4, 0.1
# A step lasts at most this long, over the cells along a side.
STEP_CELLS = 1.1
# The shortest waves that are kept decay at this rate, in place of those that the grid lacks.
FINEST_DECAY = 5.0
SPIN_UP = 15.0


@lru_cache(maxsize=4)
@torch.inference_mode(False)
def _waves(n: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return i k_y, i k_x, k², and k over the largest that is free of aliasing."""
    y, x = np.meshgrid(np.fft.fftfreq(n, 1 / n), np.fft.rfftfreq(n, 1 / n), indexing="ij")
    reach = np.maximum(np.abs(y), x) / ((n - 1) // 3)
    arrays = 1j * y, 1j * x, x**2 + y**2, reach
    dy, dx, squares, reach = (torch.from_numpy(array).to(device) for array in arrays)
    return dy, dx, squares, reach


def _step(x: Tensor, dt: float, reynolds: Any, forcing: Any) -> Tensor:
    """Return the velocities (samples, 2n²) `dt` later, without any divergence or mean flow."""
    n = math.isqrt(x.shape[1] // 2)
    dy, dx, squares, reach = _waves(n, x.device)
    kept, inverse = reach <= 1, torch.where(squares > 0, 1 / squares, 0)
    reynolds, forcing = (torch.as_tensor(v).to(x).reshape(-1, 1, 1) for v in (reynolds, forcing))
    decay = DRAG + squares / reynolds + FINEST_DECAY * reach.clamp(max=1) ** 16
    rows = torch.arange(n, dtype=x.dtype, device=x.device)[:, None].expand(n, n) * 2 * math.pi / n
    pushed = forcing * torch.fft.rfft2(-WAVENUMBER * (WAVENUMBER * rows).cos())

    def velocity(vorticity: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.stack([dy, -dx])[:, None] * inverse * vorticity, (n, n))

    def tendency(vorticity: Tensor, _: float) -> Tensor:
        u, v = velocity(vorticity)
        # With no divergence, the curl of (u·∇)u needs only these two products.
        shear, flux = torch.fft.rfft2(torch.stack([v.square() - u.square(), u * v]))
        advection = dx * dy * shear + (dx**2 - dy**2) * flux
        return kept * (pushed - advection - decay * vorticity)

    u, v = torch.fft.rfft2(x.reshape(-1, 2, n, n)).unbind(1)
    vorticity, steps = kept * (dx * v - dy * u), math.ceil(dt * n / STEP_CELLS)
    for _ in range(steps):
        vorticity = rk4(tendency, vorticity, 0.0, dt / steps)
    return velocity(vorticity).transpose(0, 1).flatten(1)


def kolmogorov(
    dim: int = 2048,
    beta: float = 0.0,
    *,
    reynolds: float = 1000.0,
    forcing: float = 1.0,
    stride: int = 1,
    **settings: Any,
) -> Model:
    """Return Kolmogorov flow, as the velocities u and v on n by n cells, observed at sd 0.1.

    Unless a prior is given, the members and the simulated truth are states of the climate.

    Args:
        dim: 2n², for n of at least 16.
        reynolds, forcing: Re and F, which `estimate_parameters` knows by these names.
        stride: Observe both velocities in every `stride`-th cell along each axis.
        settings: Arguments of `Model`, which replace these.
    """
    n = math.isqrt(check_dim(dim, "kolmogorov", 512) // 2)
    if dim != 2 * n**2:
        raise InputError(
            f"kolmogorov has two velocities on n by n cells, so dim={dim} cannot be used. Try 2048 "
            "or 8192."
        )
    parameters = {
        "reynolds": checks.number("reynolds", reynolds, 0, strict=True),
        "forcing": checks.number("forcing", forcing),
    }

    def climate(count: int, generator: Generator) -> Tensor:
        x = _step(normal((count, dim), generator), 0.01, **parameters)
        return _step(x / x.std(1, keepdim=True), SPIN_UP, **parameters)

    every = slice(None, None, checks.whole("stride", stride))
    defaults = {
        "dt": 0.2,
        "transition": _step,
        "parameters": parameters,
        "geometry": Grid((n, n), fields=2, periodic=True),
        "observed": np.arange(dim).reshape(2, n, n)[:, every, every].ravel(),
        "obs_std": 0.1,
    }
    if all(settings.get(f"prior_{name}") is None for name in ("mean", "std", "cov", "samples")):
        defaults["prior_samples"] = climate
    model = built_in(defaults, beta, settings)
    model.scenario = Scenario(steps=50)
    return model
