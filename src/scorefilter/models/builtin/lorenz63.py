"""The three-variable model of Lorenz (1963)."""

from typing import Any

import torch
from torch import Tensor

from scorefilter.models.builtin.settings import built_in, fixed_dim
from scorefilter.models.model import Model


def _drift(x: Tensor, sigma: Any, rho: Any, b: Any) -> Tensor:
    u, v, w = x.split(1, 1)
    return torch.cat([sigma * (v - u), u * (rho - w) - v, u * v - b * w], 1)


def lorenz63(dim: int | None = None, beta: float = 0.0, **settings: Any) -> Model:
    """Return Lorenz-63, with all variables observed every 25 steps of 0.01 at variance 2.

    Its parameters are `sigma` = 10, `rho` = 28 and `b` = 8/3.

    Args:
        settings: Arguments of `Model`, which replace these.
    """
    defaults = {
        "dim": fixed_dim("lorenz63", dim, 3),
        "dt": 0.25,
        "substeps": 25,
        "drift": _drift,
        "parameters": {"sigma": 10.0, "rho": 28.0, "b": 8 / 3},
        "obs_std": 2**0.5,
        "prior_mean": [1.509, -1.531, 25.46],
        "prior_std": 2**0.5,
    }
    return built_in(defaults, beta, settings)
