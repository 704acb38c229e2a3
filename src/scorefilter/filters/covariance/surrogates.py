"""Cheap members, which a surrogate of the model forecasts, and which lend only their covariance.

A state's memory holds their anomalies. They are always centred on the members' mean and given the
members' local spread, so a surrogate's bias and its damping do no harm.
"""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from scorefilter.errors import FilterError, InputError
from scorefilter.filters.base import Filter, State
from scorefilter.filters.covariance.space import space_of
from scorefilter.models.model import Model
from scorefilter.numerics import checks
from scorefilter.numerics.moments import standardise

# The two spreads are matched after this many smoothings, over about five cells. A closer match
# would copy the noise in the few members' spread, and the filter would lose track now and then.
PASSES = 30


@dataclass(kw_only=True)
class WithSurrogates(Filter):
    """A filter that can run cheap members beside its own.

    Args:
        surrogates: The number of extra members that the model's `surrogate` forecasts.
    """

    surrogates: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if checks.whole("surrogates", self.surrogates, 0) == 1:
            raise InputError(
                "One surrogate has no covariance. Give surrogates=0 for none, or more."
            )

    def check(self, model: Model) -> None:
        if self.surrogates and model.dynamics.surrogate is None:
            raise InputError(
                f"surrogates={self.surrogates} needs a cheap transition to forecast them. Give "
                "the model one, as Model(surrogate=...), or give surrogates=0."
            )

    def working_values(self, model: Model) -> int:
        return super().working_values(model) + 12 * self.surrogates * model.dim

    def start(self, model: Model, time: float, generator: Generator) -> State:
        state = super().start(model, time, generator)
        if not self.surrogates:
            return state
        return state.remember(surrogates=model.draw_prior(self.surrogates, generator))

    def predict(self, model: Model, state: State, time: float, generator: Generator) -> State:
        forecast = super().predict(model, state, time, generator)
        if not self.surrogates:
            return forecast
        x = state.samples.mean(0) + matched(state.memory["surrogates"], state.samples, model)
        cheap = model.replace(dynamics=model.dynamics.cheap())
        x = model.unwrap(self.propagate(cheap, x, state.time, time, generator), None)
        sound = x.isfinite().all(1)
        if 2 * sound.sum() < len(x):
            raise FilterError(
                f"Most of the surrogate's forecasts for time {time:g} are not finite. Give it "
                "shorter steps, or give surrogates=0."
            )
        # One that has blown up starts again from the mean, and the update's noise parts them.
        return forecast.remember(surrogates=torch.where(sound[:, None], x, x[sound].mean(0)))


def matched(surrogates: Tensor, x: Tensor, model: Model) -> Tensor:
    """Return the surrogates' anomalies (count, dim), with the local spread of the members x."""
    standard, _, own = standardise(surrogates)
    spreads = [own, standardise(x)[2]]
    if model.geometry is not None:
        spreads = [space_of(model.geometry).locally(spread, PASSES) for spread in spreads]
    return standard.mul_((own * spreads[1] / spreads[0]).nan_to_num_(0, 0, 0))
