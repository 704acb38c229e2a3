"""All that is learned of the covariance: each term's radii and loadings, and a network."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor, nn

from scorefilter.filters.covariance.flow import Flow, FlowNetwork
from scorefilter.filters.covariance.forecast import Forecast
from scorefilter.filters.covariance.sources import Members, Source
from scorefilter.filters.covariance.terms import Localised, Term
from scorefilter.networks.layers import ScoreNetwork

# Each term's first radius in cells for each of its bands, and its first weight.
FIRST = {
    "members": ((3.0, 6.0, 10.0), 1.0),
    "archive": ((8.0,), 0.3),
    "surrogates": ((3.0, 8.0, 14.0), 0.5),
    "network": ((6.0,), 0.2),
}
# Those values suit this many members.
MEMBERS = 20
# The few numbers learn this many times as fast as the network's weights.
SPEED = 10.0
# The directions in which the loadings can differ, beside one for each field.
SPARE = 2


@dataclass(frozen=True)
class Evidence:
    """What one step's covariance is built from.

    Attributes:
        sources: The members, and any archive and surrogates.
        classical: Whether each term has one radius and one weight, for all scales and fields.
        radii, weights: Those that the user has given, by term. Radii are in cells.
        rescaled: Whether the sum is to have the members' variance at the observations.
        stretch: Above 1, it brings P nearer to the members' own covariance. It lengthens their
            radius, and shortens the loadings of the other terms.
        inputs: What the network is told, or None to leave its terms out.
    """

    forecast: Forecast
    sources: Mapping[str, Source]
    classical: bool
    radii: Mapping[str, float]
    weights: Mapping[str, float]
    rescaled: bool
    stretch: float
    inputs: Flow | None

    @property
    def teaches(self) -> bool:
        """Whether there is anything to fit, and anything to fit it to."""
        radii = self.sources.keys() <= self.radii.keys()
        weights = len(self.sources) == 1 or self.sources.keys() <= self.weights.keys()
        seen = any(source.predicted.any() for source in self.sources.values())
        return seen and not (radii and weights)


class Localisation(ScoreNetwork):
    """The radii and loadings of a covariance, and the network that adds terms to it, if any.

    Attributes:
        numbers: A row for each band of each term: its log radius, and for each field a log weight
            and a direction. They are departures from the first values, over `SPEED`.
    """

    def __init__(self, fields: int, flow: FlowNetwork | None = None) -> None:
        super().__init__([])
        self.fields = fields
        bands = sum(len(radii) for radii, _ in FIRST.values())
        shape = (bands, 1 + fields * (1 + fields + SPARE))
        self.numbers = nn.Parameter(torch.zeros(shape, dtype=torch.float32, device="cpu"))
        self.flow = flow

    @torch.no_grad()
    def reset(self, generator: Generator) -> None:
        self.numbers.zero_()
        if self.flow is not None:
            self.flow.reset(generator)

    def rows(self, name: str) -> Tensor:
        """Return the `numbers` of one term."""
        parts = self.numbers.split([len(radii) for radii, _ in FIRST.values()])
        return parts[[*FIRST].index(name)]

    @torch.no_grad()
    def start_at(self, name: str, weight: float, radius: float) -> None:
        """Give a classical term this weight, and this radius in cells."""
        radii, first = FIRST[name]
        self.rows(name)[-1, 0] = math.log(radius / radii[-1]) / SPEED
        self.rows(name)[-1, 1] = math.log(weight / first) / SPEED

    @torch.no_grad()
    def lengthen(self, factor: float) -> None:
        """Multiply the radius of each term's largest band."""
        for name in FIRST:
            self.rows(name)[-1, 0] += math.log(factor) / SPEED

    def covariance(self, evidence: Evidence) -> Localised:
        """Return P, which is differentiable in the numbers and in the network's weights."""
        forecast, sources = evidence.forecast, dict(evidence.sources)
        if self.flow is not None and evidence.inputs is not None:
            sources["network"] = _observed(self.flow(evidence.inputs, len(forecast.mean)), forecast)
        terms = {name: self._term(name, own, evidence) for name, own in sources.items()}
        places = (forecast.variables, forecast.observations, forecast.correlation, forecast.space)
        covariance = Localised(terms, forecast.unit, *places)
        total = sum(shares(covariance, forecast).values()) if evidence.rescaled else 0
        if not 0 < total < math.inf:
            return covariance
        return replace(covariance, terms={n: term.times(1 / total) for n, term in terms.items()})

    def _term(self, name: str, source: Source, evidence: Evidence) -> Term:
        """Return a source with its radii and loadings. One band takes those of the largest."""
        bands, (first, weight) = len(source.anomalies), FIRST[name]
        numbers = SPEED * self.rows(name)[-bands:].double()
        radii = numbers.new_tensor(first[-bands:]) * numbers[:, 0].exp()
        by_field = numbers[:, 1:].unflatten(1, (self.fields, -1))
        lengths = math.sqrt(weight) * (by_field[..., :1] / 2).exp()
        if name == "members":
            radii = radii * evidence.stretch * plenty(evidence.forecast)
        elif evidence.rescaled:
            lengths = lengths / evidence.stretch / plenty(evidence.forecast)
        if evidence.classical:
            lengths = lengths[:, :1].expand(-1, self.fields, -1)
            if name in evidence.radii:
                radii = torch.full_like(radii, evidence.radii[name])
            if name in evidence.weights:
                lengths = torch.full_like(lengths, math.sqrt(evidence.weights[name]))
            return Term(source, radii, lengths)

        # Directions that start alike would have no gradient to part them.
        directions = torch.zeros_like(by_field[..., 1:])
        directions[..., 0] = 1
        directions[..., 1] = 0.1 * torch.arange(bands, device=numbers.device)[:, None]
        directions[..., SPARE:].diagonal(dim1=1, dim2=2).fill_(0.2)
        directions = nn.functional.normalize(directions + by_field[..., 1:], dim=2)
        return Term(source, radii, lengths * directions)


def plenty(forecast: Forecast) -> float:
    """Return the stretch of the first values for a larger ensemble, which has less noise."""
    return max(1.0, len(forecast.x) / MEMBERS) ** 0.5


def _observed(copies: Tensor, forecast: Forecast) -> Members:
    """Return the source of anomalies (count, dim) that are in units of the local spread."""
    scale = forecast.local_spread / math.sqrt(len(copies))
    read = forecast.footprints[0]
    predicted = (copies[:, read] * (scale[read] * forecast.slopes)).sum(2)
    return Members(copies[None], scale / forecast.unit, predicted[None])


def shares(covariance: Localised, forecast: Forecast) -> dict[str, Tensor]:
    """Return each term's variance at the observations, over the members' own.

    One observation of a very wide forecast must not outvote the rest, so each counts at most 1.
    """
    votes = 1 / (1 + forecast.variance)
    members = (votes * forecast.variance).sum()
    return {name: (votes * own).sum() / members for name, own in covariance.variances().items()}
