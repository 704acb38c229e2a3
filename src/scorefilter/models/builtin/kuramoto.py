"""The Kuramoto–Sivashinsky equation, solved by the ETD-RK4 of Kassam and Trefethen (2005)."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from scorefilter.models.builtin.settings import built_in
from scorefilter.models.model import Model, Scenario, check_dim
from scorefilter.numerics.random import normal

SPACING = math.pi / 4
CLIMATE_STD = 1.3


@lru_cache(maxsize=16)
def _coefficients(dim: int, dt: float, device: torch.device) -> tuple[Tensor, ...]:
    """Return the factors of one ETD-RK4 step for each wavenumber."""
    k = 2 * math.pi * np.fft.rfftfreq(dim, SPACING)
    growth = dt * (k**2 - k**4)
    # The φ-functions cancel badly near zero, so each is a mean over a circle round its argument.
    z = growth[:, None] + np.exp(1j * math.pi * (np.arange(32) + 0.5) / 32)
    e = np.exp(z)
    weights = (
        (np.exp(z / 2) - 1) / z,
        (e * (z**2 - 3 * z + 4) - z - 4) / z**3,
        2 * (e * (z - 2) + z + 2) / z**3,
        (e * (4 - z) - z**2 - 3 * z - 4) / z**3,
    )
    arrays = [-0.5j * k, np.exp(growth), np.exp(growth / 2)]
    arrays += [dt * weight.mean(1).real for weight in weights]
    return tuple(torch.from_numpy(array).to(device) for array in arrays)


def _step(x: Tensor, dt: float) -> Tensor:
    dim = x.shape[1]
    slope, whole, half, q, f1, f2, f3 = _coefficients(dim, dt, x.device)

    def advection(v: Tensor) -> Tensor:
        return slope * torch.fft.rfft(torch.fft.irfft(v, dim).square())

    v = torch.fft.rfft(x)
    n0 = advection(v)
    a = half * v + q * n0
    na = advection(a)
    nb = advection(half * v + q * na)
    nc = advection(half * a + q * (2 * nb - n0))
    return torch.fft.irfft(whole * v + f1 * n0 + f2 * (na + nb) + f3 * nc, dim)


def kuramoto(
    dim: int = 128,
    beta: float = 0.0,
    *,
    prior_mean: Any = None,
    prior_std: Any = None,
    **settings: Any,
) -> Model:
    """Return u_t = −u u_x − u_xx − u_xxxx on a ring of length dim·π/4, observed directly.

    Args:
        prior_mean, prior_std: Without a mean, the simulated truth starts on the attractor and the
            prior has sd 0.1 round a noisy copy of it; for a file the prior is N(0, 1.3²).
        settings: Arguments of `Model`, which replace these.
    """
    check_dim(dim, "kuramoto", 16)
    defaults = {
        "dim": dim,
        "substeps": 2,
        "transition": _step,
        "obs_std": 1.0,
        "prior_mean": 0.0 if prior_mean is None else prior_mean,
        "prior_std": CLIMATE_STD if prior_std is None else prior_std,
        "ring": True,
    }
    model = built_in(defaults, beta, settings)

    def start(generator: Generator) -> Tensor:
        x = normal((1, dim), generator)
        x -= x.mean()
        for _ in range(300):
            x = _step(x, 0.5)
        return x

    if prior_mean is None and model.prior_samples is None:
        spread = 0.1 if prior_std is None and settings.get("prior_cov") is None else model.prior.std
        model.scenario = Scenario(start=start, prior_std=spread)
    return model
