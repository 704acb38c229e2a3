"""Records from before the analysis time, as functions of the state at that time.

Member j predicted hⱼ for a record, at the record's own time. The same sensor at the analysis time
would read g(xⱼ). Over the members,

    hⱼ = offset + slope · g(xⱼ) + ηⱼ.

The members' own update uses all of hⱼ. Any other state has no η, which then counts as noise.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

# Records of one kind whose lags lie in the same one of so many parts of the interval are pooled.
PARTS = 4
# A correlation counts as at least this far from 0, so that its slope can be divided by.
FAINT = 1e-4
# A spread below this share of the mean has too few digits to regress on.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Late:
    """The regression for each of one analysis's records.

    Attributes:
        lags: (records,) how long before the analysis each lies, as a share of the interval. Those
            at 0 have an offset of 0, a slope of 1 and no η.
        offset, slope: (records,).
        own: (members, records) η.
        spread: (records,) that of g over the members.
    """

    lags: Tensor
    offset: Tensor
    slope: Tensor
    own: Tensor
    spread: Tensor

    @classmethod
    def of(cls, then: Tensor, now: Tensor, lags: Tensor, kinds: np.ndarray) -> "Late":
        """Regress the members' h on their g(x), each (members, records)."""
        late = lags > 0
        then, now = (torch.where(late, values, 0) for values in (then, now))
        h, g = then - then.mean(0), now - now.mean(0)
        wide, spread = h.std(0), g.std(0)
        correlation = (h * g).sum(0) / (len(h) - 1) / wide / spread
        known = correlation.isfinite() & (spread > ROUNDING * now.mean(0).abs())

        parts = (lags * PARTS).ceil().clamp(max=PARTS).long()
        groups = torch.from_numpy(kinds).to(parts) * (PARTS + 1) + parts
        pooled = _pooled(correlation[known], groups[known], len(h))
        slope = torch.ones_like(spread)
        slope[known] = pooled.abs().clamp(min=FAINT).copysign(pooled) * (wide / spread)[known]
        return cls(lags, then.mean(0) - slope * now.mean(0), slope, h - slope * g, spread)

    @property
    def unexplained(self) -> Tensor:
        """(records,) the variance of η."""
        return self.own.var(0)

    def at(self, rows: Tensor) -> "Late":
        """Return it for some of the records."""
        return Late(*(values[..., rows] for values in vars(self).values()))

    def moved(self, y: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values and the errors of records at the analysis time that say as much."""
        widened = (errors.square() + self.unexplained).sqrt() / self.slope.abs()
        return (y - self.offset) / self.slope, torch.where(self.lags > 0, widened, errors)

    def share(self, errors: Tensor) -> Tensor:
        """Return (records,) the share of a misfit to the analysed state that is put down to η."""
        return self.unexplained / (self.unexplained + errors.square())

    def imitated(self, predicted: Tensor) -> Tensor:
        """Return an η for anomalies that have no past, given their slope · g, (count, records).

        It borrows other rows, one more for each part of the lag. So it has the correlation of g in
        space, and is alike for records that are close in time.
        """
        steps = torch.arange(PARTS, device=predicted.device)[:, None]
        weights = torch.nn.functional.normalize((PARTS * self.lags - steps).clamp(0, 1), dim=0)
        shifts = [max(1, (k + 1) * len(predicted) // (PARTS + 1)) for k in range(PARTS)]
        others = sum(predicted.roll(n, 0) * w for n, w in zip(shifts, weights, strict=True))
        return others * (self.unexplained.sqrt() / (self.slope * self.spread)).nan_to_num(0, 0, 0)


def _pooled(correlation: Tensor, groups: Tensor, members: int) -> Tensor:
    """Draw correlations towards their group's mean, by as much as is due to sampling error.

    That has the variance 1/(members − 3) in Fisher's z = artanh r.
    """
    z = correlation.clamp(-1 + 1e-12, 1 - 1e-12).atanh()
    for group in groups.unique():
        own = z[groups == group]
        if len(own) > 3:
            kept = (1 - 1 / (max(members - 3, 1) * own.var())).clamp(min=0)
            z[groups == group] = own.mean().lerp(own, kept)
    return z.tanh()
