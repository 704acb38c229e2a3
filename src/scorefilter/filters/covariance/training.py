"""Each step's training of the covariance."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator

from scorefilter.filters.covariance.denoising import Denoising
from scorefilter.filters.covariance.forecast import Forecast
from scorefilter.filters.covariance.localisation import FIRST, Evidence, Localisation, plenty

# The optimiser's steps and its rate at the first analysis, and at later ones. A longer first
# fit would learn the chance correlations of that one forecast.
FIRST_FIT, FIT = (12, 0.008), (2, 0.004)
# After this many fits the rate has halved, and one step is enough. A floor on the rate lets it
# follow a system that changes.
HALVING, FLOOR = 50, 0.1
# The largest band's first radius is at least this many of its correlation lengths.
FIRST_REACH = 1.25

Carried = dict[str, Any]
# Given the task, what the last fit left, the steps and the rate, it returns what this fit leaves.
Fit = Callable[[Denoising, Carried, int, float], Carried]


def adam(task: Denoising, carried: Carried, steps: int, rate: float) -> Carried:
    """Fit the few numbers alone (Kingma and Ba 2015).

    Lightning and torch's optimisers take seconds to import, which `analyse` would pay each cycle.
    """
    numbers = task.localisation.numbers
    numbers.data[:] = carried["weights"][0] if carried else 0
    count, mean, square = carried.get("adam", (0, 0.0, 0.0))
    for _ in range(steps):
        with torch.inference_mode(False), torch.enable_grad():
            (gradient,) = torch.autograd.grad(task.loss(), numbers)
        count += 1
        mean = 0.9 * mean + 0.1 * gradient
        square = 0.999 * square + 0.001 * gradient.square()
        size = (square / (1 - 0.999**count)).sqrt() + 1e-8
        numbers.data -= rate * mean / (1 - 0.9**count) / size
    return {"weights": [numbers.detach().clone()], "adam": [count, mean, square]}


@dataclass(frozen=True)
class Teacher:
    """A localisation, and how it is fitted. Without `fit`, its stored weights stay as they are."""

    localisation: Localisation
    fit: Fit | None = adam

    def trained(
        self, evidence: Evidence, memory: dict[str, Any], generator: Generator
    ) -> dict[str, Any]:
        """Train on one forecast, and return the new entry `covariance` of the state's `memory`."""
        learned = memory.get("covariance", {})
        carried, fits = learned.get("carried", {}), learned.get("fits", 0)
        if self.fit is None or not evidence.teaches:
            return learned
        if carried:
            steps, rate = FIT
            steps = steps if fits < HALVING else 1
            rate *= max(FLOOR, 1 / (1 + fits / HALVING))
        elif "tuning" in memory:
            carried = self._migrated(memory["tuning"], evidence, generator)
            steps, rate = FIT
        else:
            # The network would learn one forecast by heart, so it waits for the next.
            evidence = replace(evidence, inputs=None)
            carried = self._started(evidence.forecast, generator)
            steps, rate = FIRST_FIT
        task = Denoising(self.localisation, replace(evidence, stretch=1.0), generator)
        return {"carried": self.fit(task, carried, steps, rate)}

    def load(self, memory: dict[str, Any], evidence: Evidence) -> None:
        """Give the localisation the weights in a state's memory, or else its first ones."""
        carried = memory.get("covariance", {}).get("carried")
        if carried is None:
            generator = Generator(evidence.forecast.x.device).manual_seed(0)
            carried = self._migrated(memory.get("tuning"), evidence, generator)
        # The numbers come first, and serve without the network too.
        self.localisation.load(carried["weights"][: len(self.localisation.tensors())])

    def _started(self, forecast: Forecast, generator: Generator) -> Carried:
        """Return longer first radii for a very smooth forecast, which a short fit cannot reach."""
        standard = (forecast.anomalies / forecast.local_spread).nan_to_num_(0, 0, 0)
        length = forecast.space.length(standard) if forecast.space else 0
        if (factor := FIRST_REACH * length / FIRST["members"][0][-1]) <= 1:
            return {}
        self.localisation.reset(generator)
        self.localisation.lengthen(factor)
        return self._carried()

    def _carried(self) -> Carried:
        return {"weights": [own.detach().clone() for own in self.localisation.tensors()]}

    def _migrated(
        self, tuning: dict[str, Any] | None, evidence: Evidence, generator: Generator
    ) -> Carried:
        """Return the weights that stand for version 0.3's two weights and two radii."""
        localisation, forecast = self.localisation, evidence.forecast
        localisation.reset(generator)
        if tuning is not None:
            p, a, q, b = map(math.exp, tuning["theta"])
            cell = forecast.space.cell if forecast.space else 1
            stretch = evidence.stretch * plenty(forecast)
            localisation.start_at("members", p / (p + q), a / cell / stretch)
            localisation.start_at("archive", q / (p + q), b / cell)
        return self._carried()
