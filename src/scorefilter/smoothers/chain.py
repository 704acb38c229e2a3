"""The links of one run, and the estimates that come from walking back along them."""

import math
from collections.abc import Iterator
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Generator

from scorefilter.errors import InputError, warn
from scorefilter.filters.base import Filter, State
from scorefilter.filters.innovations import forecast_readings
from scorefilter.filters.kalman import KalmanFilter
from scorefilter.filters.particle.bootstrap import BootstrapFilter
from scorefilter.models.model import Model
from scorefilter.numerics.random import systematic
from scorefilter.observations.sensors import Sensors
from scorefilter.smoothers.base import Link, Passage, Smoother
from scorefilter.smoothers.ensemble import EnsembleSmoother
from scorefilter.smoothers.kalman import KalmanSmoother
from scorefilter.smoothers.particle import ParticleSmoother
from scorefilter.verification.scores import Marginals, against_truth, field_spread, marginals


def lag_of(smooth: Any) -> float | None:
    """Return the lag that the setting `smooth` means: infinite for true, and None for false."""
    if smooth is None or isinstance(smooth, bool | np.bool_):
        return math.inf if smooth else None
    if not isinstance(smooth, Integral) or int(smooth) < 0:
        raise InputError(
            f"smooth must be true, false, or a lag as a whole number of steps, not {smooth!r:.60}."
        )
    return int(smooth)


def smoother_for(model: Model, filter: Filter) -> Smoother:
    """Return the filter's smoother. The special ones must know just what the filter does."""
    steps = ("predict", "propagate", "noise", "update", "widen", "analyse")
    if all(getattr(type(filter), name).__module__.startswith("scorefilter.") for name in steps):
        if isinstance(filter, KalmanFilter):
            return KalmanSmoother(model, filter)
        if isinstance(filter, BootstrapFilter) and model.transforms is None:
            return ParticleSmoother(model, filter)
    return EnsembleSmoother(model, filter)


class Chain:
    """A smoother that follows a filter, with a random stream of its own.

    Attributes:
        links: Those of the latest steps, oldest first. Their owner takes the old ones away.
        head: The smoother's form of the latest analysis, or None before the first.
    """

    def __init__(
        self,
        model: Model,
        filter: Filter,
        generator: Generator,
        snapshot: dict[str, Any] | None = None,
    ) -> None:
        self.smoother, self.generator = smoother_for(model, filter), generator
        self.links: list[Link] = []
        self.head: State | None = None
        self.warned = False
        if snapshot is not None:
            generator.set_state(snapshot["generator"].cpu())
            self.links, self.warned = list(snapshot["links"]), snapshot["warned"]
            self.head = snapshot["head"] and State(**snapshot["head"])

    def snapshot(self) -> dict[str, Any]:
        """Return all that is needed to go on, as tensors and plain values."""
        head, generator = self.head and dict(vars(self.head)), self.generator.get_state()
        return {"links": [*self.links], "head": head, "generator": generator, "warned": self.warned}

    @torch.no_grad()
    def add(self, passage: Passage) -> None:
        """Follow one step of the filter."""
        if self.head is None:
            self.head = self.smoother.head(passage.analysis, self.generator)
        else:
            self.links, self.head = self.smoother.extend(
                self.links, self.head, passage, self.generator
            )

    def walk(self) -> Iterator[State]:
        """Yield the smoothed density of the latest step, and then of each link's, going back."""
        state = self.head
        assert state is not None
        yield state
        for link in reversed(self.links):
            yield (state := self.smoother.back(link, state))

    def due(self, lag: float) -> State | None:
        """Return the density of the step `lag` back, if there is one, and let go of its link."""
        if len(self.links) < lag:
            return None
        state = next(islice(self.walk(), int(lag), None))
        del self.links[:1]
        return state

    @torch.no_grad()
    def describe(
        self,
        state: State,
        analysis: State,
        sensors: Sensors | None,
        truth: np.ndarray | None = None,
    ) -> dict[str, Any]:
        """Return the results for a smoothed density, with its scores if the truth (dim,) is given.

        Args:
            analysis: The filter's latest, which is its own smoothed density.
            sensors: Those of the smoothed step, if they are known.
        """
        smoother, model = self.smoother, self.smoother.model
        latest = state is self.head
        density: Marginals = (
            marginals(smoother.filter, analysis, model.bounds)
            if latest
            else smoother.marginals(state)
        )
        std, quantiles = density.std, density.quantiles()
        record = {"mean": density.mean.copy(), "std": std, "quantiles": quantiles}
        record["spread"] = math.sqrt(np.square(std).sum() / len(std))
        record |= field_spread(model.geometry, std)
        if sensors is not None:
            record["predicted"] = _readings(model.observing(sensors), state)
        if truth is not None:
            truth = model.nearest_turn(truth, density.mean)
            record |= against_truth(density, quantiles, truth, model.geometry)
        record |= smoother.diagnostics(state)
        if record.get("lag") == 0 and not latest and not self.warned:
            self.warned = True
            warn(
                f"The smoother's particles have collapsed at time {state.time:g}, so it gives the "
                "filter's estimate there. Use more samples, or enkf; 'smoothed_lag' in the results "
                "is 0 at every such step."
            )
        return {f"smoothed_{name}": value for name, value in record.items()}


def _readings(model: Model, state: State) -> np.ndarray:
    """Return (sensors,) the mean of every sensor's noise-free reading."""
    x = state.samples
    if state.log_weights is not None:
        x = x[systematic(state.log_weights, len(x), 0.5)]
    return forecast_readings(model.sensors, model.confine(x), state.time).cpu().numpy()
