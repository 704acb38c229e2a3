"""Bearing-only tracking, the second example of Bao, Zhang and Zhang (2023)."""

from typing import Any

import torch
from torch import Tensor

from scorefilter.models.builtin.settings import built_in, fixed_dim
from scorefilter.models.model import Model, Scenario

VELOCITY = (4.0, 6.0)
PLATFORM = (-5.0, 10.0)


def _bearing(x: Tensor) -> Tensor:
    return torch.atan((x[:, 1] - PLATFORM[1]) / (x[:, 0] - PLATFORM[0]))


def bearing(dim: int | None = None, beta: float = 0.2, **settings: Any) -> Model:
    """Return a target at velocity (4, 6), whose bearing is measured from (−5, 10).

    Args:
        settings: Arguments of `Model`, which replace the paper's.
    """
    paper = {
        "dim": fixed_dim("bearing", dim, 2),
        "dt": 0.05,
        "drift": lambda x: x.new_tensor(VELOCITY).expand_as(x),
        "integrator": "euler",
        "observe": _bearing,
        "obs_std": 0.01,
        "prior_mean": 1,
        "prior_std": 0.5,
    }
    model = built_in(paper, beta, settings)
    model.scenario = Scenario(
        steps=20, start=lambda _: torch.ones(1, 2, dtype=torch.float64, device="cpu")
    )
    return model
