"""The paper's third example, and the field's standard chaotic benchmark (Lorenz 1996)."""

from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.models.builtin.settings import built_in
from scorefilter.models.integrators import rk4
from scorefilter.models.model import Model, Scenario, check_dim
from scorefilter.numerics import checks
from scorefilter.numerics.random import normal

SHOCKS = (21, 41)
SHOCK_STD = 3.0
OBSERVATIONS = {"cube": lambda x: x**3, "identity": None, "arctan": lambda x: x.atan()}
LAWS = {"counts": lambda x: torch.distributions.Poisson((x / 2 - 1).exp())}

# (mean, sd) of each variable: as the paper's runs start, and on the attractor for F = 8.
START = (4.0, 2.0)
CLIMATE = (2.3, 3.6)


def _drift(x: Tensor, forcing: float | Tensor) -> Tensor:
    ring = torch.cat([x[:, -2:], x, x[:, :1]], 1)
    return torch.addcmul(forcing - x, ring[:, 3:] - ring[:, :-3], ring[:, 1:-2])


def lorenz96(
    dim: int = 10,
    beta: float = 0.1,
    *,
    forcing: float = 8.0,
    observation: str = "cube",
    stride: int = 1,
    shocks: bool = True,
    spin_up: bool = False,
    prior_mean: Any = None,
    prior_std: Any = None,
    **settings: Any,
) -> Model:
    """Return dxᵢ = ((xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F) dt + β dWᵢ on a ring.

    The model does not know of the shocks, so give the filter `guard=True` to follow them. The
    command line turns the guard on for this model; in Python it is the filter's own setting.

    Args:
        forcing: F, which `estimate_parameters` knows by this name.
        observation: "cube", "identity" or "arctan" of each observed variable x, with Gaussian
            noise, or "counts" for Poisson(exp(x/2 − 1)). A `likelihood` replaces it.
        stride: Observe variables 1, 1 + stride, 1 + 2·stride, ...
        shocks: Whether the simulated truth jumps by N(0, 3²) at steps 21 and 41.
        spin_up: Whether it starts on the attractor, and not at N(4, 2²).
        prior_mean, prior_std: Without a mean, the prior of a twin experiment has sd 0.5 round a
            noisy copy of the start, and that of a file is the law of the start. With a mean, the
            simulated truth is drawn from the prior.
        settings: Arguments of `Model`, which replace the paper's.
    """
    check_dim(dim, "Lorenz-96", 4)
    mean, std = CLIMATE if checks.flag("spin_up", spin_up) else START
    if checks.choice("observation", observation, [*OBSERVATIONS, *LAWS]) in LAWS:
        settings["likelihood"] = settings.get("likelihood") or LAWS[observation]
    if settings.get("stations") is not None and settings.get("observe") is None:
        if observation != "identity" and settings.get("likelihood") is None:
            raise InputError("Stations read the field itself. Set observation to identity.")
    elif settings.get("observed") is settings.get("stations") is None:
        settings["observed"] = np.arange(0, dim, checks.whole("stride", stride))
    paper = {
        "dim": dim,
        "dt": 0.01,
        "drift": _drift,
        "integrator": "euler",
        "parameters": {"forcing": checks.number("forcing", forcing)},
        "observe": OBSERVATIONS.get(observation),
        "obs_std": 0.5,
        "prior_mean": mean if prior_mean is None else prior_mean,
        "prior_std": (std if prior_mean is None else 0.5) if prior_std is None else prior_std,
        "ring": True,
    }
    model = built_in(paper, beta, settings)

    def start(generator: Generator) -> Tensor:
        x = START[0] + START[1] * normal((1, dim), generator)
        for _ in range(200 if spin_up else 0):
            x = rk4(lambda z, _: _drift(z, **model.dynamics.parameters), x, 0.0, 0.05)
        return x

    def shock(x: Tensor, step: int, generator: Generator) -> Tensor:
        return x + SHOCK_STD * normal((1, dim), generator) if step in SHOCKS else x

    jump = shock if checks.flag("shocks", shocks) else None
    if prior_mean is None and model.prior_samples is None:
        spread = 0.5 if prior_std is None and settings.get("prior_cov") is None else model.prior.std
        model.scenario = Scenario(start=start, jump=jump, prior_std=spread)
    else:
        model.scenario = Scenario(jump=jump)
    return model
