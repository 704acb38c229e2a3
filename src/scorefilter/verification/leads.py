"""Forecasts of several steps from the analyses, scored when the run reaches their time.

They are carried along beside the filter with random streams of their own, so the run is the same
with and without them.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Generator

from scorefilter.errors import FilterError, InputError, WorkerError, warn
from scorefilter.filters.base import Filter, State
from scorefilter.geometry.fields import Fields
from scorefilter.models.model import Model
from scorefilter.numerics import checks
from scorefilter.numerics.random import borrowed, stream
from scorefilter.observations.likelihood import Likelihood
from scorefilter.observations.sensors import wrap
from scorefilter.observations.sources import Observations
from scorefilter.verification.scores import Ensemble, Marginals, marginals

# A density that is stated as a law is compared with the observations through this many draws.
DRAWS = 500


@dataclass
class Leads:
    """The settings `leads` and `lead_every`, and the forecasts that are under way.

    Attributes:
        steps: The number of steps in a repeat.
        running: Each forecast, by the step of the analysis that it started from.
    """

    leads: list[int]
    every: int
    steps: int
    running: dict[int, State] = field(default_factory=dict)
    warned: bool = False

    @classmethod
    def of(cls, leads: Any, every: int, steps: int) -> "Leads | None":
        """Check the settings. Return None if they ask for no forecast."""
        every = checks.whole("lead_every", every)
        several = isinstance(leads, Iterable) and not isinstance(leads, str)
        given = () if leads is None else leads if several else [leads]
        found = sorted({checks.whole("Each of leads, in steps,", lead) for lead in given})
        if found and found[-1] >= steps:
            raise InputError(
                f"No forecast of {found[-1]} steps from an analysis ends within a run of {steps}. "
                "Give shorter leads, or more steps."
            )
        return cls(found, every, steps) if found else None

    @property
    def most_running(self) -> int:
        return math.ceil(self.leads[-1] / self.every)

    @torch.no_grad()
    def step(
        self,
        filter: Filter,
        model: Model,
        key: tuple[int, int, int],
        forecast: State,
        against: np.ndarray | Observations,
    ) -> dict[str, np.ndarray]:
        """Bring the forecasts up to the filter's own, and score those that have reached a lead.

        Args:
            key: The seed, the repeat and the step.
            forecast: The filter's, for this step. It is the first step of the newest forecast.
            against: The truth (dim,), or else the observations, with NaN for those to leave out.

        Returns:
            Scores (leads,), and for `Fields` (leads, fields), with NaN where none is due.
        """
        seed, repeat, index = key
        fields = model.geometry.fields if isinstance(model.geometry, Fields) else 0
        scores = np.full((3, len(self.leads), 1 + fields), np.nan)
        if index and (index - 1) % self.every == 0:
            self.running[index - 1] = _light(filter, forecast)
        for origin, state in list(self.running.items()):
            lead = index - origin
            generator = stream(seed, repeat, f"lead {origin} {lead}", state.samples.device)
            del self.running[origin]
            try:
                # A model may draw from torch's global generator, which the run needs as it was.
                with borrowed(generator):
                    if lead > 1:
                        state = _advance(filter, model, state, forecast.time, generator)
                    if lead in self.leads:
                        found = _errors(filter, model, state, against, generator)
                        scores[:, self.leads.index(lead)] = _means(*found, fields)
            except WorkerError:
                raise
            except FilterError as error:
                self._lose(lead, error)
                continue
            if any(lead < later < self.steps - origin for later in self.leads):
                self.running[origin] = state
        named = {"rmse": np.sqrt(scores[0]), "crps": scores[1], "fair_crps": scores[2]}
        by_field = {f"lead_field_{name}": x[:, 1:] for name, x in named.items() if fields}
        return {f"lead_{name}": x[:, 0] for name, x in named.items()} | by_field

    def _lose(self, lead: int, error: FilterError) -> None:
        if not self.warned:
            self.warned = True
            warn(
                f"A forecast for leads failed at its step {lead}. Such forecasts have NaN from "
                f"there on, so the mean scores of longer leads are too good. {error}"
            )


def _needs_memory(filter: Filter) -> bool:
    """Return whether the density is more than its samples, or the user's code forecasts it."""
    own = not type(filter).predict.__module__.startswith("scorefilter.")
    stated = (getattr(type(filter), n) is not getattr(Filter, n) for n in ("marginals", "typical"))
    return own or any(stated)


def _light(filter: Filter, state: State) -> State:
    """Return the state without the archives and networks that only an analysis needs."""
    return state if _needs_memory(filter) else replace(state, memory={})


def _advance(
    filter: Filter, model: Model, state: State, time: float, generator: Generator
) -> State:
    # The run itself warns of stray samples.
    state = state.remember(strays=True)
    predict = type(filter).predict if _needs_memory(filter) else Filter.predict
    return predict(filter, model, state, time, generator)


def _errors(
    filter: Filter,
    model: Model,
    state: State,
    against: np.ndarray | Observations,
    generator: Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `_scores` (3, n) and the field (n,) of each variable or observation.

    The forecast of an observation includes its error, so that the CRPS stays a proper score.
    """
    if isinstance(against, np.ndarray):
        density = marginals(filter, state, model.bounds)
        truth, places = model.nearest_turn(against, density.mean), np.arange(model.dim)
        fields = places if model.geometry is None else model.geometry.field_of(places)
        return _scores(density.mean - truth, density, truth), fields
    sensors, seen = against.sensors, ~against.y.isnan()
    if not seen.any():
        return np.zeros((3, 0)), np.zeros(0, int)
    x = filter.typical(state)
    likelihood = Likelihood(sensors, against.y.to(x), state.time, x)
    error = likelihood.ensemble_residual(x).nanmean(0)
    if filter.marginals(state) is not None:
        x = filter.sample(model, state, DRAWS, generator)
    gaps = (likelihood.simulate(x, generator) - likelihood.y).cpu()
    if sensors.angles is not None:
        gaps = torch.where(sensors.angles[seen], wrap(gaps), gaps)
    # As in the update, samples outside the domain of g are passed over.
    if (sound := gaps.isfinite().all(1)).sum() < 2:
        raise FilterError(f"The observations at time {state.time:g} cannot be predicted from it.")
    misses = Ensemble(State(state.time, gaps[sound]))
    known = sensors.sites is not None or sensors.interpolates or not sensors.fixed
    fields = sensors.kinds if known else np.full(sensors.size, -1)
    return _scores(error.cpu().numpy(), misses, np.zeros(likelihood.size)), fields[seen.numpy()]


def _scores(error: np.ndarray, density: Marginals, truth: np.ndarray) -> np.ndarray:
    """Return (3, n) the squared error of the mean, the CRPS and the fair CRPS."""
    crps = density.crps(truth)
    return np.stack([error**2, crps, crps - density.size_penalty()])


def _means(scores: np.ndarray, field: np.ndarray, fields: int) -> np.ndarray:
    """Return (3, 1 + fields) the means of the scores: of all, and then of each field."""
    known = ~np.isnan(scores[0])
    parts = [known, *(known & (field == k) for k in range(fields))]
    return np.array([scores[:, own].mean(1) if own.any() else [np.nan] * 3 for own in parts]).T
