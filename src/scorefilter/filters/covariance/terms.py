"""A sum of sample covariances, each localised by scale and by field (Buehner and Shlyaeva 2015).

For variables i and j, in the fields f and g, at a distance d, one term is

    P_ij = Σ_bc (l_bf · l_cg) (r_b r_c/s²)^(axes/2) exp(−1.5 d²/s²) cov(a_b,i, a_c,j),

where a_b is band b of the anomalies, r_b is its radius, s² = (r_b² + r_c²)/2, and l_bf is a vector
for each band and field. The power of r_b r_c/s² keeps P positive definite (Paciorek and Schervish
2006).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from scorefilter.filters.covariance.sources import Source
from scorefilter.filters.covariance.space import Space


class Term(NamedTuple):
    """One localised sample covariance.

    Attributes:
        radii: (bands,) r, in cells. Infinity means no taper.
        loadings: (bands, fields, any) l. Its length is a weight, and its direction links it to
            other bands and fields.
    """

    source: Source
    radii: Tensor
    loadings: Tensor

    def times(self, factor: Tensor | float) -> "Term":
        """Return the term with its covariance multiplied."""
        return self._replace(loadings=self.loadings * factor**0.5)


@dataclass(frozen=True)
class Sites:
    """Where some variables or observations are.

    Attributes:
        points: (count, axes) in a `Space`.
        fields: (count,) the field of each.
    """

    points: np.ndarray
    fields: Tensor

    def __len__(self) -> int:
        return len(self.points)

    def at(self, rows: np.ndarray) -> "Sites":
        """Return some of them."""
        return Sites(self.points[rows], self.fields[indices(rows, self.fields)])


@dataclass(frozen=True)
class Localised:
    """P, at one time's observations. They are in units of their noise, and the state in `unit`.

    A *view* is the covariance without some members. Views are given as `kept`, (views, members),
    which is true for the members that each keeps. None is the one view of all.

    Attributes:
        unit: (dim,) about the forecast's spread.
        variables: Those that lie somewhere. Any others are estimated parameters.
        correlation: R, (m, m), or None for the identity.
        space: None if nothing is tapered.
    """

    terms: dict[str, Term]
    unit: Tensor
    variables: Sites
    observations: Sites
    correlation: Tensor | None
    space: Space | None

    @property
    def radius(self) -> float:
        """The longest radius, in cells."""
        return max(float(term.radii.detach().max()) for term in self.terms.values())

    def at(self, rows: np.ndarray) -> "Localised":
        """Return the covariance at some of the observations."""
        index = indices(rows, self.unit)
        correlation = None if self.correlation is None else self.correlation[index[:, None], index]
        sites = self.observations.at(rows)
        return self.seeing(lambda own: own.predicted.index_select(2, index), sites, correlation)

    def seeing(
        self, predict: Callable[[Source], Tensor], observations: Sites, correlation: Tensor | None
    ) -> "Localised":
        """Return the covariance at other observations, of which `predict` gives a source's Y."""
        terms = {
            name: term._replace(source=replace(term.source, predicted=predict(term.source)))
            for name, term in self.terms.items()
        }
        return replace(self, terms=terms, observations=observations, correlation=correlation)

    def single(self) -> "Localised":
        """Return the covariance in single precision."""
        terms = {
            name: Term(replace(own, predicted=own.predicted.float()), r.float(), loadings.float())
            for name, (own, r, loadings) in self.terms.items()
        }
        return replace(self, terms=terms)

    def variances(self) -> dict[str, Tensor]:
        """Return each term's part (m,) of the diagonal of HPHᵀ."""
        found = {}
        for name, (source, radii, loadings) in self.terms.items():
            own = loadings[:, self.observations.fields]
            links = self._overlaps(radii)[1][..., None] * (own[:, None] * own).sum(3)
            found[name] = (links * source.products).sum((0, 1))
        return found

    def variance(self) -> Tensor:
        """Return the diagonal of HPHᵀ, (m,)."""
        return torch.stack([*self.variances().values()]).sum(0)

    def among(self, kept: Tensor | None = None) -> Tensor:
        """Return HPHᵀ, (views, m, m)."""
        rows = [term.source.predicted for term in self.terms.values()]
        return self._between(rows, self.observations, kept)

    def across(self, variables: np.ndarray, kept: Tensor | None = None) -> Tensor:
        """Return some rows of PHᵀ, (views, variables, m)."""
        index = indices(variables, self.unit)
        rows = [term.source.at(index) for term in self.terms.values()]
        return self._between(rows, self.variables.at(variables), kept)

    def across_parameters(self, kept: Tensor | None = None) -> Tensor:
        """Return the rows of PHᵀ for the estimated parameters, which lie nowhere.

        A taper of 1 would add up the estimates of distant groups of observations, and overshoot
        many times over. An observation's mean taper to all the others averages them instead.
        """
        like = self.terms["members"].radii
        seen = self.observations
        index = torch.arange(len(self.variables), len(self.unit), device=self.unit.device)
        squares = _squares(*[like.new_tensor(seen.points - seen.points.mean(0))] * 2)
        total = like.new_zeros(1 if kept is None else len(kept), len(index), len(seen))
        for source, radii, loadings in self.terms.values():
            tapers = torch.stack([_taper(squares, radius**-2).mean(0) for radius in radii])
            weights = tapers * loadings[:, seen.fields].square().sum(2)
            right = (weights[:, None] * source.predicted).sum(0, keepdim=True)
            left = source.at(index).sum(0, keepdim=True)
            total += source.viewed(left, right, kept)(0, 0)
        return total

    def _between(self, rows: list[Tensor], sites: Sites, kept: Tensor | None) -> Tensor:
        """Return the covariance of the observations with `sites`, where the terms have `rows`."""
        seen, like = self.observations, rows[0]
        # Small coordinates keep the squared distances exact enough in single precision.
        origin = seen.points.mean(0)
        squares = _squares(*(like.new_tensor(own.points - origin) for own in (sites, seen)))
        total = like.new_zeros(1 if kept is None else len(kept), *squares.shape)
        # What is the same in every view is summed apart, which is quicker.
        shared = like.new_zeros(1, *squares.shape)
        for (source, radii, loadings), left in zip(self.terms.values(), rows, strict=True):
            product = source.viewed(left, source.predicted, kept)
            here, there = loadings[:, sites.fields], loadings[:, seen.fields]
            precisions, overlaps = self._overlaps(radii)
            for pair in combinations_with_replacement(range(len(radii)), 2):
                taper = _taper(squares, precisions[pair])
                for b, c in {pair, pair[::-1]}:
                    links = (overlaps[pair] * here[b]) @ there[c].T
                    found = product(b, c)
                    (total if len(found) > 1 else shared).addcmul_(found, links * taper)
        return total.add_(shared)

    def _overlaps(self, radii: Tensor) -> tuple[Tensor, Tensor]:
        """Return 1/s² and (r_b r_c/s²)^(axes/2), each (bands, bands)."""
        precisions = 2 / (radii[:, None] ** 2 + radii**2)
        if len(radii) == 1 or self.space is None:
            return precisions, torch.ones_like(precisions)
        return precisions, (radii[:, None] * radii * precisions) ** (self.space.axes / 2)


def indices(rows: np.ndarray, like: Tensor) -> Tensor:
    """Return indices as a tensor on the device of `like`."""
    return torch.from_numpy(rows).to(like.device)


def _squares(a: Tensor, b: Tensor) -> Tensor:
    """Return (len(a), len(b)) the squared distances between points."""
    return torch.addmm(a.square().sum(1, keepdim=True) + b.square().sum(1), a, b.T, alpha=-2)


def _taper(squares: Tensor, precision: Tensor | float) -> Tensor:
    """Return exp(−1.5 d²/s²): 0.22 at d = s, close to Gaspari and Cohn's 0.21."""
    # The floor keeps subnormal numbers, which are slow, out of the products.
    return (squares * (-1.5 * precision)).clamp_(min=-30).exp_()
