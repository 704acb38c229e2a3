"""The interface of every filter, and the steps that filters on samples have in common."""

import functools
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from scorefilter.errors import FilterError, InputError, warn
from scorefilter.filters.blowup import survivors
from scorefilter.filters.coordinates import in_coordinates, in_fixed_coordinates
from scorefilter.filters.guard import judge
from scorefilter.filters.innovations import compare, unobserved
from scorefilter.filters.moments import moderated
from scorefilter.filters.state import State as State
from scorefilter.filters.state import confined, transformed
from scorefilter.models.model import Model
from scorefilter.numerics import checks
from scorefilter.numerics.random import balanced, systematic, uniform
from scorefilter.observations.likelihood import Likelihood

# One step's diagnostics: numbers, and tensors with one entry a sensor or a variable.
Info = dict[str, Any]

# More samples than this add nothing to the innovation statistics or the guard.
MAX_TYPICAL = 2000


def _in_coordinates(method: Callable[..., Any]) -> Callable[..., Any]:
    """Make a method keep the model's bounds and transforms, so that no filter has to know of them.

    It takes the model, and a state or a time. It returns a state, samples, or (state, diagnostics).
    """

    @functools.wraps(method)
    def wrapped(self: "Filter", model: Model, *args: Any, **keywords: Any) -> Any:
        own = method
        if method.__name__ == "sample" and model.transforms and model.transforms.ranked:
            # The ranks that a learned density was fitted to are gone.
            own = inspect.unwrap(Filter.sample)
        given = inspect.signature(own).bind(self, model, *args, **keywords) if keywords else None
        first, *rest = args if given is None else given.args[2:]
        more = {} if given is None else given.kwargs

        def call(seen: Model, first: Any) -> Any:
            return own(self, seen, first, *rest, **more)

        return transformed(call, model, in_fixed_coordinates(model), first)

    return wrapped


@dataclass(kw_only=True)
class Filter(ABC):
    """Start from the prior, predict, update, sample. Tensors live on the generator's device.

    A filter of your own derives from this and implements `analyse`. The forecast, missing
    readings, bounds, the guard, the scores and the checkpoints then come with it.

    Args:
        samples: Number of samples, members or particles.
        guard: Widen the forecast when the observation shows a jump that the model lacks.
    """

    samples: int = 300
    guard: bool = False

    # Whether the filter differentiates the observation operator.
    needs_gradient: ClassVar[bool] = False
    # Whether it replaces the law of the readings by a Gaussian with the same two moments.
    uses_moments: ClassVar[bool] = False
    # Whether its update takes each member's own prediction of an earlier record.
    uses_paths: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        # Filters that were written for version 0.1 have this method under its first name.
        if "_analyse" in vars(cls) and "analyse" not in vars(cls):
            cls.analyse = vars(cls)["_analyse"]  # type: ignore[method-assign]
        for name in vars(cls).keys() & {"start", "predict", "update", "sample"}:
            setattr(cls, name, _in_coordinates(vars(cls)[name]))

    def __post_init__(self) -> None:
        checks.whole("samples", self.samples, 2)
        checks.flag("guard", self.guard)

    def check(self, model: Model) -> None:  # noqa: B027
        """Raise `InputError` if the filter cannot run on this model."""

    @_in_coordinates
    def start(self, model: Model, time: float, generator: Generator) -> State:
        """Return the prior, which holds at `time`."""
        x = model.from_prior(self.noise(self.samples, model.dim, generator))
        if (own := model.prior_samples) is not None:
            x[:, : own.dim] = own.ensemble(self.samples, generator)
        return State(time, model.entered(x))

    @_in_coordinates
    def predict(self, model: Model, state: State, time: float, generator: Generator) -> State:
        """Return the forecast for `time`. Samples that blow up are replaced by sound ones.

        The memory's `blown_up` counts them. If any did, `origins` has each forecast's former row.
        """
        x = self.propagate(model, state.samples, state.time, time, generator)
        log_weights, lost = state.log_weights, 0
        weighted = log_weights is not None
        sound, strays = survivors(model, x, state.samples, state.time, time, weighted)
        if strays is not None and not state.memory.get("strays"):
            warn(strays)
            state = state.remember(strays=True)
        if sound is not None:
            bad, good = (~sound).nonzero()[:, 0], sound.nonzero()[:, 0]
            origins = torch.arange(len(x), device=x.device)
            origins[bad] = good[(uniform((len(bad),), generator) * len(good)).long()]
            x[bad], lost = x[origins[bad]], len(bad)
            state = state.remember(origins=origins)
            if log_weights is not None:
                log_weights = log_weights.masked_fill(~sound, -math.inf).log_softmax(0)
                if log_weights.isnan().any():
                    raise FilterError(f"Every particle with weight blew up before time {time:g}.")
        x = model.unwrap(x, log_weights)
        return State(time, x, log_weights, state.memory | {"blown_up": lost})

    @_in_coordinates
    def update(
        self, model: Model, state: State, y: Tensor, generator: Generator
    ) -> tuple[State, Info]:
        """Return the posterior given y (sensors,), in which NaN is missing, and diagnostics."""
        info: Info = {"blown_up": state.memory.get("blown_up", 0), "guard": 0.0}
        y, typical = y.to(state.samples), self.typical(state)
        if y.isnan().all():
            return state, info | unobserved(model.sensors, typical, state.time)
        likelihood = Likelihood(model.sensors, y, state.time, typical)
        typical, innovation, found = compare(typical, likelihood, generator)
        info |= found
        if self.guard:
            suspect = state.memory.get("suspect", -1)
            verdict = judge(model, typical, likelihood, innovation, suspect, generator)
            state, likelihood = state.remember(suspect=verdict.suspect), verdict.likelihood
            if verdict.width is not None:
                state = confined(model, self.widen(state, verdict.width, generator))
                if not likelihood.gaussian:
                    likelihood = Likelihood(model.sensors, y, state.time, self.typical(state))
                info |= {
                    "guard": float(verdict.width.square().mean().sqrt()),
                    "width": verdict.width,
                }
        state, found = analysed(self, model, state, likelihood, generator)
        return state, info | found

    @_in_coordinates
    def sample(self, model: Model, state: State, count: int, generator: Generator) -> Tensor:
        """Return (count, dim) draws of the density. Without a score model, they repeat samples."""
        x = state.samples
        log_weights = torch.zeros_like(x[:, 0]) if state.log_weights is None else state.log_weights
        chosen = systematic(log_weights, checks.whole("count", count), uniform((), generator))
        return x[chosen[torch.randperm(count, generator=generator, device=x.device)]]

    @abstractmethod
    def analyse(
        self, model: Model, state: State, likelihood: Likelihood, generator: Generator
    ) -> tuple[State, Info]:
        """Return the posterior and diagnostics, given a forecast and at least one reading.

        Take all randomness from `generator`, and return a new state, such as
        `dataclasses.replace(state, samples=x)`. The diagnostics are a dictionary. Each is a number,
        or has one entry a variable, a sensor or a reading, and becomes a variable of the results.
        """

    def marginals(self, state: State) -> Distribution | None:
        """Return each variable's law, with batch shape (dim,), if the samples do not stand for it.

        It must have `mean`, `stddev`, `cdf` and `icdf`. The estimates and scores then come from it.
        """
        return None

    def prepare(self) -> None:  # noqa: B027
        """Do slow imports now, so that they are not timed as filtering."""

    def working_values(self, model: Model) -> int:
        """Return roughly how many numbers a step holds at once."""
        return 6 * self.samples * (model.dim + model.sensors.size)

    def noise(
        self, samples: int, columns: int, generator: Generator, against: Tensor | None = None
    ) -> Tensor:
        """Return (samples, columns) N(0, I) draws to be added to the samples `against`."""
        return balanced(samples, columns, generator, against)

    def propagate(
        self, model: Model, x: Tensor, start: float, end: float, generator: Generator
    ) -> Tensor:
        """Return the samples (samples, dim) at `end`, with the model's noise."""
        return model.dynamics.advance(
            x, start, end, lambda z, n: self.noise(len(z), n, generator, z)
        )

    def typical(self, state: State) -> Tensor:
        """Return equally weighted samples that stand for the forecast."""
        if state.log_weights is None:
            return state.samples[:MAX_TYPICAL]
        count = min(MAX_TYPICAL, len(state.samples))
        return state.samples[systematic(state.log_weights, count, 0.5)]

    def widen(self, state: State, width: Tensor, generator: Generator) -> State:
        """Return the forecast convolved with N(0, diag(width²))."""
        x = state.samples
        return replace(state, samples=x + width * self.noise(len(x), x.shape[1], generator, x))


def analysed(
    filter: Filter, model: Model, state: State, likelihood: Likelihood, generator: Generator
) -> tuple[State, Info]:
    """Return the filter's analysis, once it is known to be well formed, finite and in bounds."""
    if model.transforms is not None:
        seen = in_fixed_coordinates(model)
        if seen is model:
            seen = in_coordinates(model, model.transforms.fitted(state.samples))
        assert seen.dynamics.transforms is not None
        sensors = likelihood.sensors.through(seen.dynamics.transforms)

        def call(seen: Model, state: State) -> tuple[State, Info]:
            own = Likelihood(sensors, likelihood.row, likelihood.time, filter.typical(state))
            return analysed(filter, seen, state, own, generator)

        return transformed(call, model, seen, state)
    if filter.uses_moments and not likelihood.gaussian:
        likelihood = moderated(likelihood, filter.typical(state))
    try:
        state, found = _checked(filter.analyse(model, state, likelihood, generator), state)
        finite = math.isfinite(state.samples.sum())
    except torch.linalg.LinAlgError:
        finite = False
    if not finite:
        raise FilterError(
            f"The update at time {state.time:g} is not finite. Check that "
            f"{'observe is finite' if likelihood.gaussian else 'likelihood is defined'} "
            "over the whole forecast, and turn any safeguard that is off back on."
        )
    return confined(model, state), found


def _checked(result: Any, forecast: State) -> tuple[State, Info]:
    """Return what `analyse` returned, with float64 samples and normalised weights."""
    if not isinstance(result, tuple) or [*map(type, result)] != [State, dict]:
        raise InputError(
            "analyse must return (state, diagnostics), as in "
            f"(dataclasses.replace(state, samples=x), {{}}), not {result!r:.60}."
        )
    state, info = result
    like, dim = forecast.samples, forecast.samples.shape[1]
    x = torch.as_tensor(state.samples, dtype=like.dtype, device=like.device)
    if x.ndim != 2 or x.shape[1] != dim:
        raise InputError(f"analyse must return samples (samples, {dim}), not {tuple(x.shape)}.")
    log_weights = state.log_weights
    if log_weights is not None and not abs(float(log_weights.logsumexp(0))) < 1e-9:
        log_weights = log_weights.to(x).log_softmax(0)
        x = x + log_weights.max() * 0  # Weights that are not finite make the update so.
    return replace(state, samples=x, log_weights=log_weights), info
