"""Parameter estimation by adding parameters to the state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch

from scorefilter.errors import InputError
from scorefilter.models.model import Model
from scorefilter.numerics import checks
from scorefilter.numerics.covariance import Covariance, as_tensor


def estimate_parameters(
    model: Model, priors: Mapping[str, Sequence[float]], walk: float = 0.01
) -> Model:
    """Return the model with some of its `parameters` appended to the state.

    The model's functions then get each such parameter as a column (samples, 1). In a twin
    experiment the truth keeps the model's own values.

    Args:
        model: A model that was given `parameters`.
        priors: (mean, standard deviation) for each parameter to estimate.
        walk: Each parameter's random walk over one interval, as a share of its prior standard
            deviation. It keeps the samples from collapsing on a wrong value.
    """
    known = model.dynamics.parameters
    walk = checks.number("walk", walk, 0)
    if model.dynamics.free or not priors:
        raise InputError("Name every parameter to estimate in one call of estimate_parameters.")
    for name, prior in priors.items():
        if name not in known:
            raise InputError(
                f"The model has no parameter {name!r}; it has: {', '.join(known) or 'none'}."
            )
        checks.number(f"The parameter {name}", known[name])
        if as_tensor(name, prior).shape != (2,) or prior[1] <= 0:
            raise InputError(f"The prior of {name} must be (mean, positive sd), not {prior!r}.")
    mean, std = as_tensor("priors", list(priors.values())).T
    free = dict(zip(priors, (walk * std).tolist(), strict=True))
    correlation = model.prior.correlation
    if correlation is not None:
        correlation = torch.block_diag(correlation, torch.diag(torch.ones_like(std)))
    return model._with(
        dim=model.dim + len(free),
        names=(*model.names, *free),
        prior_mean=torch.cat([model.prior_mean, mean]),
        prior=Covariance(torch.cat([model.prior.std, std]), correlation),
        dynamics=replace(model.dynamics, free=free),
        sensors=replace(model.sensors, free=free),
        # A parameter acts everywhere, so it has no place on a ring.
        ring=False,
        grid=None,
    )
