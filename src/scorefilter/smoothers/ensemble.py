"""The smoother of any filter on samples: links between analysis members and their forecasts."""

from itertools import pairwise
from numbers import Real

import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.filters.base import Filter, State
from scorefilter.numerics.random import balanced, uniform
from scorefilter.observations.sensors import wrap
from scorefilter.smoothers.base import Link, Passage, Smoother
from scorefilter.smoothers.regression import smoothed

# A filter whose samples are not an ensemble is represented by at least this many draws.
LEAST_DRAWS = 1000


def _link(time: float, analysis: Tensor, forecast: Tensor) -> Link:
    # Between two readings at one time nothing moves, and there is nothing to regress.
    if torch.equal(analysis, forecast):
        return {"time": time}
    return {"time": time, "analysis": analysis, "forecast": forecast}


class EnsembleSmoother(Smoother):
    """Uses the filter's own forecasts where it can, and so runs the model no further.

    A filter that has weights, or states its marginals, is sampled, and the draws are forecast.
    """

    def head(self, analysis: State, generator: Generator) -> State:
        law = self.filter.marginals(analysis)
        if law is None and analysis.log_weights is None:
            return State(analysis.time, analysis.samples, memory={"drawn": False})
        count = max(LEAST_DRAWS, len(analysis.samples))
        if law is not None and len(analysis.samples) == 1 and not self._samples_itself():
            # The marginals are all that such a filter tells of its density.
            x = law.icdf(uniform((count, self.model.dim), generator).clamp(min=1e-12))
        else:
            x = self.filter.sample(self.model, analysis, count, generator)
        return State(
            analysis.time, self.model.confine(x.to(analysis.samples)), memory={"drawn": True}
        )

    def _samples_itself(self) -> bool:
        return type(self.filter).sample is not Filter.sample

    def extend(
        self, links: list[Link], head: State, passage: Passage, generator: Generator
    ) -> tuple[list[Link], State]:
        path, time = self._trajectory(passage.analysis), passage.analysis.time
        if len(path) < 2:
            link = _link(head.time, *self._pairs(head, passage, generator))
            return [*links, link], self.head(passage.analysis, generator)
        links = [*links, {"time": head.time}]
        # The path may reach back further than the links that are still wanted.
        for back, (later, earlier) in enumerate(pairwise(path[::-1][: len(links) + 1]), 1):
            links[-back] = _link(links[-back]["time"], earlier, later)
        return links, State(time, passage.analysis.samples, memory={"drawn": False})

    def _trajectory(self, analysis: State) -> list[Tensor]:
        """Return the members' path given all readings so far, if the filter knows it."""
        if not hasattr(self.filter, "trajectory"):
            return []
        path, shape = list(self.filter.trajectory(analysis)), tuple(analysis.samples.shape)
        if not all(torch.is_tensor(x) and x.shape == shape for x in path):
            raise InputError(f"trajectory must return a list of tensors, each of shape {shape}.")
        path = [x.to(analysis.samples) for x in path]
        # What a filter remembers is in its own coordinates, unlike the samples that end the path.
        return [*map(self._own, path[:-1]), *path[-1:]] if self.model.transforms else path

    def _pairs(self, head: State, passage: Passage, generator: Generator) -> tuple[Tensor, Tensor]:
        """Return the head's members, and the forecast of each as the update saw it."""
        x, start, end = head.samples, head.time, passage.forecast.time
        forecast = passage.forecast
        if head.memory["drawn"] or forecast.samples.shape != x.shape:
            forecast = Filter.predict(self.filter, self.model, State(start, x), end, generator)
        ahead = forecast.samples
        if forecast.memory.get("blown_up"):
            x = x[forecast.memory.get("origins", slice(None))]
        if passage.width is not None:
            noise = balanced(len(x), x.shape[1], generator, ahead)
            ahead = self._own(self._seen(ahead) + passage.width * noise)
        return x, ahead

    def _seen(self, x: Tensor) -> Tensor:
        """Return states (samples, dim) with the model's logarithms and logits taken."""
        fixed = self.model.transforms and self.model.transforms.fixed
        return x if fixed is None else fixed.forward(x)

    def _own(self, z: Tensor) -> Tensor:
        """Undo that, and keep the bounds."""
        fixed = self.model.transforms and self.model.transforms.fixed
        return self.model.confine(z if fixed is None else fixed.back(z))

    def _turned(self, x: Tensor, centre: Tensor) -> Tensor:
        """Return x (samples, dim) with each periodic variable within half a turn of `centre`."""
        if self.model.periodic is None:
            return x
        index = self.model.periodic.to(x.device)
        return x.index_copy(1, index, (centre + wrap(x - centre))[:, index])

    def back(self, link: Link, later: State) -> State:
        if "analysis" not in link:
            return State(link["time"], later.samples)
        model, radius = self.model, getattr(self.filter, "radius", None)
        analysis, forecast, x = (
            model.unwrap(self._seen(part), None)
            for part in (link["analysis"], link["forecast"], later.samples)
        )
        if model.periodic is not None:
            # The later members turn together, so that none is parted from the rest.
            centre = x.mean(0, keepdim=True)
            x = x + (self._turned(centre, forecast.mean(0)) - centre)
        radius = (
            float(radius) if isinstance(radius, Real) and 0 < float(radius) < torch.inf else None
        )
        x = smoothed(analysis, forecast, x, model.geometry, radius)
        return State(link["time"], self._own(x))

    def unsettled(self, analysis: State) -> int:
        return len(self._trajectory(analysis))

    def link_values(self) -> int:
        stated = type(self.filter).marginals is not Filter.marginals
        return 2 * self.model.dim * max(self.filter.samples, LEAST_DRAWS if stated else 0)
