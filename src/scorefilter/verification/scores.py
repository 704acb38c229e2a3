"""Summaries and scores of one step's density. Shapes: truth is (dim,), with NaN where unknown."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution, Normal

from scorefilter.errors import InputError
from scorefilter.filters.base import Filter, State
from scorefilter.geometry.base import Geometry
from scorefilter.geometry.fields import Fields
from scorefilter.models.bounds import Bounds
from scorefilter.numerics.random import systematic

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
RANK_BINS = 10
_EDGES = np.linspace(0, 1, RANK_BINS + 1)[:, None]
# Levels at which a stated law is integrated.
_NODES = (np.arange(200) + 0.5) / 200
# Quantiles and CRPS come from a subset once the ensemble holds more values than this.
MAX_SORTED_VALUES = 500_000


@lru_cache(maxsize=8)
def _places(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the ordered sample below each level, and the share of the way to the next."""
    position = np.clip(LEVELS * (count + 1) - 1, 0, count - 1)
    below = np.minimum(position.astype(int), count - 2)
    return below, position - below


class Ensemble:
    """The marginals of samples. `mean` and `std` are (dim,), and `ordered` is (dim, samples).

    Attributes:
        coincidence: The chance that two draws from `ordered` are the same member: 1/n for n
            members, and Σ w² if they have weights w.
    """

    def __init__(self, state: State, bounds: Bounds | None = None) -> None:
        x = state.samples.cpu().numpy()
        count = min(len(x), max(2000, MAX_SORTED_VALUES // x.shape[1]))
        if state.log_weights is None:
            # NumPy's own mean and std take three times as long on a small ensemble.
            self.mean, kept = x.sum(0) / len(x), x[:count]
            self.std = np.sqrt(np.square(x - self.mean).sum(0) / (len(x) - 1))
            self.coincidence = 1 / count
        else:
            weights = state.log_weights.exp().cpu().numpy()
            live = weights > 0
            self.mean = np.einsum("j,jd->d", weights[live], x[live])
            self.std = np.sqrt(np.einsum("j,jd->d", weights[live], (x[live] - self.mean) ** 2))
            drawn = systematic(state.log_weights, count, 0.5).cpu().numpy()
            kept = x[drawn]
            self.coincidence = float(np.square(np.bincount(drawn) / count).sum())
        # Rounding can take the mean of samples on a bound just past it.
        self.mean = self.mean if bounds is None else bounds.confine_values(self.mean)
        self.ordered = kept.T.copy()
        self.ordered.sort(1)

    def quantiles(self) -> np.ndarray:
        """Return (dim, levels). Sample k of n stands at level k/(n + 1), as calibration needs."""
        below, share = _places(self.ordered.shape[1])
        lower = self.ordered[:, below]
        return lower + share * (self.ordered[:, below + 1] - lower)

    def crps(self, truth: np.ndarray) -> np.ndarray:
        """Return E|X − truth| − ½ E|X − X′| for each variable."""
        error, count = self.ordered - truth[:, None], self.ordered.shape[1]
        slope = np.arange(1 - count, count, 2) / count
        return (np.abs(error) - error * slope).sum(1) / count

    def size_penalty(self) -> np.ndarray:
        """Return (dim,) what a finite ensemble adds to the CRPS of the distribution behind it.

        In E|X − X′|, a share c of the pairs hold one member twice. The fair CRPS of Ferro (2014)
        leaves those out, and so is lower by ½ E|X − X′| c/(1 − c).
        """
        if self.coincidence >= 1:  # One particle has all the weight, and there are no pairs.
            return np.zeros_like(self.mean)
        count = self.ordered.shape[1]
        anomalies = self.ordered - self.mean[:, None]
        half_gap = anomalies @ np.arange(1.0 - count, count, 2) / count**2
        return half_gap * self.coincidence / (1 - self.coincidence)

    def ranks(self, truth: np.ndarray) -> np.ndarray:
        """Return (bins + 1, dim): how much of the truth's rank lies below each bin edge."""
        rank = (self.ordered < truth[:, None]).sum(1)
        return np.minimum(np.maximum(_EDGES * (self.ordered.shape[1] + 1) - rank, 0), 1)


class Stated:
    """The same summaries, of the marginals that a filter states as a distribution.

    Whatever mass lies outside the bounds counts as on them, as it does for samples.
    """

    def __init__(self, law: Distribution, dim: int, bounds: Bounds | None = None) -> None:
        if not isinstance(law, Distribution) or law.batch_shape != (dim,):
            raise InputError(f"marginals must return a Distribution of batch shape ({dim},).")
        self.law = law
        self.mean = law.mean.numpy(force=True)
        self.std = law.stddev.numpy(force=True)
        self.bounds = None
        if bounds is not None:
            free = self._at(_NODES)
            held = bounds.confine_values(free)
            # As corrections, these leave a variable that is far from its bounds exact.
            self.mean = bounds.confine_values(self.mean + (held - free).mean(1))
            self.std = self.std * held.std(1) / np.maximum(free.std(1), 1e-300)
            self.bounds = bounds

    def _at(self, levels: np.ndarray) -> np.ndarray:
        found = self.law.icdf(torch.from_numpy(levels[:, None]).to(self.law.mean)).numpy(force=True)
        return found.T if self.bounds is None else self.bounds.confine_values(found.T)

    def quantiles(self) -> np.ndarray:
        return self._at(LEVELS)

    def crps(self, truth: np.ndarray) -> np.ndarray:
        if not isinstance(self.law, Normal) or self.bounds is not None:
            # CRPS is twice the mean pinball loss over all levels.
            error = self._at(_NODES) - truth[:, None]
            return 2 * (error * ((error > 0) - _NODES)).mean(1)
        z = (truth - self.mean) / np.maximum(self.std, 1e-100)
        shape = 2 * np.exp(-z * z / 2) / math.sqrt(2 * math.pi) - 1 / math.sqrt(math.pi)
        return (truth - self.mean) * (2 * self._level(truth) - 1) + self.std * shape

    def size_penalty(self) -> np.ndarray:
        return np.zeros_like(self.mean)

    def ranks(self, truth: np.ndarray) -> np.ndarray:
        return (np.clip(self._level(truth), 1e-9, 1) <= _EDGES).astype(float)

    def _level(self, truth: np.ndarray) -> np.ndarray:
        known = torch.from_numpy(np.where(np.isnan(truth), self.mean, truth)).to(self.law.mean)
        # A variable that is known exactly gives 0/0 at its own value.
        return self.law.cdf(known).nan_to_num(0.5).numpy(force=True)


Marginals = Ensemble | Stated


def marginals(filter: Filter, state: State, bounds: Bounds | None = None) -> Marginals:
    """Return the marginals of a filter's state."""
    law = filter.marginals(state)
    return Ensemble(state, bounds) if law is None else Stated(law, state.samples.shape[1], bounds)


def against_truth(
    density: Marginals, quantiles: np.ndarray, truth: np.ndarray, geometry: Geometry | None = None
) -> dict[str, Any]:
    """Return RMSE, CRPS, fair CRPS, the 90% interval's coverage and the ranks, over variables.

    `Fields` also have the first three for each field, in its own units.
    """
    known = ~np.isnan(truth)
    count = int(known.sum())
    if count == 0:
        return {}
    # A sum is much faster without a mask.
    where: Any = count == len(known) or known
    inside = (quantiles[:, 0] <= truth) & (truth <= quantiles[:, -1])
    below = density.ranks(truth).sum(1, where=where) / count
    squares, crps = np.square(density.mean - truth), density.crps(truth)
    fair = crps - density.size_penalty()
    scores = {
        "rmse": math.sqrt(squares.sum(where=where) / count),
        "crps": crps.sum(where=where) / count,
        "fair_crps": fair.sum(where=where) / count,
        "coverage": inside.sum() / count,
        "rank_histogram": below[1:] - below[:-1],
    }
    if isinstance(geometry, Fields):
        scores["field_rmse"] = np.sqrt(_field_means(geometry, squares))
        scores["field_crps"] = _field_means(geometry, np.where(known, crps, np.nan))
        scores["field_fair_crps"] = _field_means(geometry, np.where(known, fair, np.nan))
    return scores


def field_spread(geometry: Geometry | None, std: np.ndarray) -> dict[str, np.ndarray]:
    """Return the root mean square of `std` (dim,) in each field, if they are `Fields`."""
    if not isinstance(geometry, Fields):
        return {}
    return {"field_spread": np.sqrt(_field_means(geometry, np.square(std)))}


def _field_means(geometry: Fields, values: np.ndarray) -> np.ndarray:
    parts = (values[rows][~np.isnan(values[rows])] for rows in geometry.slices)
    return np.array([part.mean() if len(part) else np.nan for part in parts])
