"""Parameter estimation by adding parameters to the state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from scorefilter.errors import InputError
from scorefilter.models.functions import UserFunction
from scorefilter.models.model import Model
from scorefilter.numerics import checks
from scorefilter.numerics.covariance import Covariance, as_tensor


class PerSample(UserFunction):
    """A function written for constant parameters, now given one value of each for every sample.

    Code such as `a * x` needs the values as a column (samples, 1), and `a * x[:, 0]` needs them
    flat. The first call keeps whichever agrees with calling the function on one sample at a time.
    If neither does, that slow way stays.
    """

    def __init__(self, function: UserFunction, free: Sequence[str]) -> None:
        vars(self).update(vars(function))
        self.free = [name for name in free if name in self.wants]
        self.shape: tuple[int, ...] | None = None

    def __call__(self, x: Tensor, context: dict[str, Any], columns: int | None) -> Tensor:
        # The truth of a twin experiment keeps the constants.
        if not any(torch.is_tensor(context[name]) for name in self.free):
            return super().__call__(x, context, columns)
        if self.shape is None:
            self.shape = self._choose(x.detach(), context, columns)
        return self._call(self.shape, x, context, columns)

    def _call(
        self, shape: tuple[int, ...], x: Tensor, context: dict[str, Any], columns: int | None
    ) -> Tensor:
        """Return the value at x, with each free parameter in this shape; () is a sample a call."""
        if not shape and len(x) > 1:
            rows = [self._call((), *self._rows(x, context, j, 1), columns) for j in range(len(x))]
            return torch.cat(rows)
        values = {name: context[name].reshape(shape).clone() for name in self.free}
        return super().__call__(x, context | values, columns)

    def _rows(
        self, x: Tensor, context: dict[str, Any], first: int, count: int
    ) -> tuple[Tensor, dict[str, Any]]:
        own = (name for name in (*self.free, "noise") if context.get(name) is not None)
        rows = slice(first, first + count)
        return x[rows], context | {name: context[name][rows] for name in own}

    @torch.no_grad()
    def _choose(self, x: Tensor, context: dict[str, Any], columns: int | None) -> tuple[int, ...]:
        x, context = self._rows(x, context, 0, 7)
        expected = self._call((), x, context, columns)
        for shape in ((-1, 1), (-1,)):
            try:
                found = self._call(shape, x, context, columns)
            except Exception:  # A shape that does not suit the function can fail in any way.
                continue
            if ((found - expected).abs() <= 1e-11 * expected.abs().amax(0)).all():
                return shape
        return ()


@torch.inference_mode(False)
def estimate_parameters(
    model: Model, priors: Mapping[str, Sequence[float]], walk: float = 0.01
) -> Model:
    """Return the model with some of its `parameters` appended to the state.

    The model's functions need no change. In a twin experiment the truth keeps the model's values.

    Args:
        model: A model that was given `parameters`.
        priors: (mean, standard deviation) for each parameter to estimate.
        walk: Each parameter's random walk over one interval, as a share of its prior standard
            deviation. It keeps the samples from collapsing on a wrong value.
    """
    known, step, observe = (
        model.dynamics.parameters,
        model.dynamics.function,
        model.sensors.function,
    )
    walk = checks.number("walk", walk, 0)
    if model.dynamics.free or not priors:
        raise InputError("Name every parameter to estimate in one call of estimate_parameters.")
    for name, prior in priors.items():
        if name not in known:
            raise InputError(
                f"The model has no parameter {name!r}; it has: {', '.join(known) or 'none'}."
            )
        if name not in step.wants and not (observe and name in observe.wants):
            raise InputError(f"No function of the model takes {name}, so nothing can reveal it.")
        if name in model.names:
            raise InputError(f"{name} names both a variable and a parameter. Rename either.")
        checks.number(f"The parameter {name}", known[name])
        if as_tensor(name, prior).shape != (2,) or prior[1] <= 0:
            raise InputError(f"The prior of {name} must be (mean, positive sd), not {prior!r}.")
    mean, std = as_tensor("priors", list(priors.values())).T
    free = dict(zip(priors, (walk * std).tolist(), strict=True))
    correlation = model.prior.correlation
    if correlation is not None:
        correlation = torch.block_diag(correlation, torch.diag(torch.ones_like(std)))
    return model.replace(
        dim=model.dim + len(free),
        names=(*model.names, *free),
        prior_mean=torch.cat([model.prior_mean, mean]),
        prior=Covariance(torch.cat([model.prior.std, std]), correlation),
        dynamics=replace(model.dynamics, function=PerSample(step, [*free]), free=free),
        sensors=replace(model.sensors, function=observe and PerSample(observe, [*free]), free=free),
        # A parameter acts everywhere, so it has no place on a ring.
        ring=False,
        quadrature_range=None,
    )
