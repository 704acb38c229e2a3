"""The interface of every filter, and the steps that filters on samples have in common."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor

from scorefilter.errors import FilterError
from scorefilter.filters.blowup import survivors
from scorefilter.filters.guard import judge
from scorefilter.models.model import Model
from scorefilter.models.sensors import Likelihood
from scorefilter.numerics import checks
from scorefilter.numerics.random import balanced, systematic, uniform

# One step's diagnostics: numbers, and tensors with one entry a sensor or a variable.
Info = dict[str, Any]

# More samples than this add nothing to the innovation statistics or the guard.
MAX_TYPICAL = 2000


@dataclass(frozen=True)
class State:
    """A filter's density at one time. Filters never change a state in place.

    Attributes:
        samples: (samples, dim) in float64. The Kalman filter holds its mean here, as one row.
        log_weights: (samples,) normalised, or None for equal weights.
        memory: Whatever else the filter carries: nested tensors and plain values.
    """

    time: float
    samples: Tensor
    log_weights: Tensor | None = None
    memory: dict[str, Any] = field(default_factory=dict)

    def remember(self, **entries: Any) -> "State":
        """Return the state with these entries in its memory."""
        return replace(self, memory=self.memory | entries)


@dataclass(kw_only=True)
class Filter(ABC):
    """Start from the prior, predict, update, sample. Tensors live on the generator's device.

    Args:
        samples: Number of samples, members or particles.
        guard: Widen the forecast when the observation shows a jump that the model lacks.
    """

    samples: int = 300
    guard: bool = False

    # Whether the filter differentiates the observation operator.
    needs_gradient: ClassVar[bool] = False

    def __post_init__(self) -> None:
        checks.whole("samples", self.samples, 2)
        checks.flag("guard", self.guard)

    def check(self, model: Model) -> None:  # noqa: B027
        """Raise `InputError` if the filter cannot run on this model."""

    def start(self, model: Model, time: float, generator: Generator) -> State:
        """Return the prior, which holds at `time`."""
        noise = self.noise(self.samples, model.dim, generator)
        return State(time, model.from_prior(noise))

    def predict(self, model: Model, state: State, time: float, generator: Generator) -> State:
        """Return the forecast for `time`. Samples that blow up are replaced by sound ones."""
        x = self.propagate(model, state.samples, state.time, time, generator)
        sound = survivors(x, state.samples, time)
        log_weights, lost = state.log_weights, 0
        if sound is not None:
            bad, good = (~sound).nonzero()[:, 0], sound.nonzero()[:, 0]
            x[bad] = x[good[(uniform((len(bad),), generator) * len(good)).long()]]
            lost = len(bad)
            if log_weights is not None:
                log_weights = log_weights.masked_fill(~sound, -math.inf).log_softmax(0)
                if log_weights.isnan().any():
                    raise FilterError(f"Every particle with weight blew up before time {time:g}.")
        x = model.unwrap(x, log_weights)
        return State(time, x, log_weights, state.memory | {"blown_up": lost})

    def update(
        self, model: Model, state: State, y: Tensor, generator: Generator
    ) -> tuple[State, Info]:
        """Return the posterior given y (sensors,), in which NaN is missing, and diagnostics."""
        likelihood = Likelihood(model.sensors, y.to(state.samples), state.time)
        info: Info = {"blown_up": state.memory.get("blown_up", 0), "guard": 0.0}
        if likelihood.size == 0:
            return state, info
        typical = self.typical(state)
        residual = likelihood.ensemble_residual(typical)
        if not math.isfinite(residual.sum()):
            # A particle filter goes on without the samples that are outside the domain of g.
            sound = typical[likelihood.residual(typical).isfinite().all(1)]
            if len(sound) > 1:
                typical, residual = sound, likelihood.ensemble_residual(sound)
        variance, mean = torch.var_mean(residual, 0)
        innovation = mean / variance.add_(likelihood.noise.std.square()).sqrt_()
        info["innovation"] = likelihood.scatter(innovation, math.nan)
        info["predicted"] = likelihood.scatter(likelihood.y - mean, math.nan)
        if self.guard:
            suspect = state.memory.get("suspect", -1)
            verdict = judge(typical, likelihood, innovation, suspect, model.ring, generator)
            state, likelihood = state.remember(suspect=verdict.suspect), verdict.likelihood
            if verdict.width is not None:
                state = self.widen(state, verdict.width, generator)
                info |= {
                    "guard": float(verdict.width.square().mean().sqrt()),
                    "width": verdict.width,
                }
        try:
            state, found = self.analyse(model, state, likelihood, generator)
            finite = math.isfinite(state.samples.sum())
        except torch.linalg.LinAlgError:
            finite = False
        if not finite:
            raise FilterError(
                f"The update at time {state.time:g} is not finite. Check that observe is finite "
                "over the whole forecast, and turn any safeguard that is off back on."
            )
        return state, info | found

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
        """Return the posterior, given a forecast and at least one reading."""

    def prepare(self) -> None:  # noqa: B027
        """Do slow imports now, so that they are not timed as filtering."""

    def working_values(self, model: Model) -> int:
        """Return roughly how many numbers a step holds at once."""
        return 6 * self.samples * (model.dim + model.sensors.size)

    def noise(
        self, samples: int, columns: int, generator: Generator, against: Tensor | None = None
    ) -> Tensor:
        return balanced(samples, columns, generator, against)

    def propagate(
        self, model: Model, x: Tensor, start: float, end: float, generator: Generator
    ) -> Tensor:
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
