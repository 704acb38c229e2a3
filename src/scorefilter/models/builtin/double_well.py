"""The double well, the first example of Bao, Zhang and Zhang (2023)."""

from typing import Any

import torch
from torch import Generator, Tensor

from scorefilter.models.builtin.settings import built_in
from scorefilter.models.model import Model, Scenario
from scorefilter.numerics import checks

SWITCHES = (21, 41, 61, 81)


def double_well(dim: int = 1, beta: float = 0.3, *, shocks: bool = True, **settings: Any) -> Model:
    """Return `dim` independent wells, dX = −4X(X² − 1) dt + β dW, observed directly.

    The model does not know of the shocks, so give the filter `guard=True` to follow them. The
    command line turns the guard on for this model; in Python it is the filter's own setting.

    Args:
        shocks: Whether the simulated truth changes sign at steps 21, 41, 61 and 81.
        settings: Arguments of `Model`, which replace the paper's.
    """

    def switch(x: Tensor, step: int, generator: Generator) -> Tensor:
        return -x if step in SWITCHES else x

    paper = {
        "dim": dim,
        "dt": 0.1,
        "drift": lambda x: -4 * x * (x * x - 1),
        "integrator": "euler",
        "obs_std": 0.1,
        "prior_mean": -1,
        "prior_std": 0.2,
    }
    model = built_in(paper, beta, settings)
    model.scenario = Scenario(
        start=lambda _: torch.full((1, dim), -1.0, dtype=torch.float64, device="cpu"),
        jump=switch if checks.flag("shocks", shocks) else None,
    )
    model.discrete = "dt" not in settings
    model.quadrature_range = None if model.prior_samples else (-2.5, 2.5)
    return model
