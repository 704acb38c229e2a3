"""Surface quasi-geostrophic turbulence, the benchmark of Bao et al. (arXiv 2404.00844)."""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.geometry.grid import Grid
from scorefilter.models.builtin.settings import built_in
from scorefilter.models.builtin.sqg_solver import DAY, SIDE, advance, advance_coarsely, solver
from scorefilter.models.model import Model, Scenario, check_dim
from scorefilter.numerics import checks
from scorefilter.numerics.random import normal, stream, uniform

ADVECTION, CLIMATE_STD = 2.25, 8.0
# Eddies grow from noise for 100 days, most of them on coarse grids: (cells along a side, hours).
NOISE, GROWTH, REFINING = 0.1, ((16, 75 * DAY), (32, 20 * DAY)), 5 * DAY
SNAPSHOTS, SNAPSHOT_GAP = 6, 2 * DAY
CPU = torch.device("cpu")
OBSERVATIONS = {"identity": None, "square": lambda x: (x / 7).square(), "arctan": torch.atan}


def _spun_up(n: int, c: float, generator: Generator, snapshots: int) -> Tensor:
    """Return (snapshots, 2, n, n) states on the attractor, of one run from small noise."""
    stages = [*GROWTH, (n, REFINING), *[(n, SNAPSHOT_GAP)] * (snapshots - 1)]
    grid, states = solver(GROWTH[0][0], CPU), []
    z = grid.spectrum(NOISE * normal((1, 2, grid.n, grid.n), generator).cpu())
    for cells, hours in stages:
        finer = solver(min(cells, n), CPU)
        z = finer.run(finer.spectrum(grid.fields(z, finer.n)), hours, c, max(1, c / ADVECTION))
        grid = finer
        states.append(grid.fields(z, n))
    return torch.cat(states[-snapshots:]).double()


@lru_cache(maxsize=4)
def _snapshots(n: int, c: float) -> Tensor:
    """Return the states that members are made of. No truth comes from their run."""
    with torch.inference_mode():
        q = _spun_up(n, c, stream(0, 0, "climate"), SNAPSHOTS)
    # The equation and its jet are the same after half a turn about the origin, and also after a
    # move of half a side in y with x and the sign reversed.
    q = torch.cat([q, q.flip(2, 3).roll(1, 2)])
    return torch.cat([q, -q.flip(3).roll(n // 2, 2)])


def _climate(n: int, c: float, count: int, generator: Generator) -> Tensor:
    """Return (count, 2n²) snapshots, each moved along the jet by a random distance."""
    pool = _snapshots(n, c)
    chosen = torch.randperm(len(pool), generator=generator)[torch.arange(count) % len(pool)]
    turns = uniform((count, 1, 1, 1), generator) * torch.arange(n // 2 + 1)
    moved = torch.fft.rfft(pool[chosen]) * (2j * math.pi * turns).exp()
    return torch.fft.irfft(moved).flatten(1)


def sqg(
    dim: int = 8192,
    beta: float = 0.0,
    *,
    advection: float = ADVECTION,
    coverage: float = 1.0,
    observation: str = "identity",
    prior_mean: Any = None,
    prior_std: Any = None,
    **settings: Any,
) -> Model:
    """Return the temperature at the ground and the lid of a turbulent, doubly periodic atmosphere.

    The state is in kelvin, flat over (level, y, x), on a `Grid` of side 20,000 km. Time is in
    hours. Readings come every 3 hours with noise of 5 K.

    Args:
        dim: 2n² for n × n cells, where n is a multiple of 4.
        advection: The factor c on the advection, which `estimate_parameters` knows by this name.
            The published benchmark has 2.25, and the textbook equation 1.
        coverage: The share of the cells that are read, on both levels. They are scattered at
            random, and are the same in every run. `observed` or `stations` replaces them.
        observation: What is read of a temperature x: "identity", "arctan", or "square" for (x/7)².
        prior_mean, prior_std: Without them, the simulated truth starts on the attractor, and the
            initial ensemble is an independent sample of the climate. With a spread alone, the prior
            lies round a noisy copy of that start. With a mean, the truth is drawn from the prior.
        settings: Arguments of `Model`, which replace these.
    """
    n = math.isqrt(check_dim(dim, "sqg", 512) // 2)
    if dim != 2 * n**2 or n % 4:
        raise InputError(
            f"sqg has two levels of n by n cells, with n a multiple of 4, so dim={dim} cannot be "
            "used. Try 2048, 8192 or 32768."
        )
    defaults = {
        "dim": dim,
        "dt": 3.0,
        "time_unit": "hour",
        "transition": advance,
        "surrogate": advance_coarsely,
        "parameters": {"advection": advection},
        "observe": OBSERVATIONS[checks.choice("observation", observation, tuple(OBSERVATIONS))],
        "obs_std": 5.0,
        "prior_mean": 0.0 if prior_mean is None else prior_mean,
        "prior_std": CLIMATE_STD if prior_std is None else prior_std,
        "geometry": Grid((n, n), fields=2, periodic=True, spacing=SIDE / 1000 / n),
    }
    given = settings.get("parameters") or {}
    c = checks.number("advection", given.get("advection", advection), 0, strict=True)
    partly = checks.number("coverage", coverage, 0, 1, strict=True) < 1
    if partly and settings.get("observed") is settings.get("stations") is None:
        cells = np.sort(np.random.RandomState(0).permutation(n**2)[: math.ceil(coverage * n**2)])
        settings["observed"] = np.concatenate([cells, n**2 + cells])
    own_prior = prior_mean is not None or settings.get("prior_samples") is not None
    own_spread = prior_std is not None or settings.get("prior_cov") is not None
    if not (own_prior or own_spread):
        settings["prior_samples"] = partial(_climate, n, c)
    model = built_in(defaults, beta, settings)

    def start(generator: Generator) -> Tensor:
        with torch.inference_mode():
            q = _spun_up(n, c, generator, 1)
        return q.flatten(1).clone()

    if not own_prior:
        model.scenario = Scenario(start=start, prior_std=model.prior.std if own_spread else None)
    return model
