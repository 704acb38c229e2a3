"""Changes of variable, one value at a time, under which a skewed field is nearer to Gaussian.

In every shape, the columns are the variables of one field, and the rows are states.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from scorefilter.errors import DomainError

KINDS = ("log", "logit", "rank")
# A tail of `Rank` has the mean slope of this share of the members at its end.
TAIL = 0.2
# A logarithm strays if it lies this far below the median, beyond what the spread above explains.
FAR = 6.0


class Change(Protocol):
    """z = T(x), with x and z of the shape (rows, columns)."""

    def forward(self, x: Tensor) -> Tensor:
        """Return z."""

    def back(self, z: Tensor) -> Tensor:
        """Return x, which is differentiable in z."""


class Log:
    """z = ln x."""

    def forward(self, x: Tensor) -> Tensor:
        return x.log()

    def back(self, z: Tensor) -> Tensor:
        return z.exp().clamp(min=torch.finfo(z.dtype).tiny)


@dataclass(frozen=True)
class Logit:
    """z = ln((x − low)/(high − x)), where the bounds are (columns,)."""

    low: Tensor
    high: Tensor

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.low.to(x)).log() - (self.high.to(x) - x).log()

    def back(self, z: Tensor) -> Tensor:
        low, high = self.low.to(z), self.high.to(z)
        # Rounding must not put a value on a bound, from where it could not be transformed again.
        return low.lerp(high, z.sigmoid()).clamp(low.nextafter(high), high.nextafter(low))


@dataclass(frozen=True)
class Rank:
    """Gaussian anamorphosis by the members' ranks (Bertino, Evensen and Wackernagel 2003).

    The member of rank i among N has z = Φ⁻¹((i − ½)/N), and x is linear in z between members and
    beyond them. Equal members share the mean of their z. Between them x is flat, and so is the tail
    that they end in, which keeps a point mass such as that of dry cells.

    Attributes:
        knots: (members, columns) each variable's values in increasing order.
        floor: The least value that `back` gives.
    """

    knots: Tensor
    floor: float

    @classmethod
    def of(cls, x: Tensor, signed: bool) -> "Rank":
        """Fit it to the members x. A field that is not `signed` never becomes negative."""
        return cls(x.sort(0).values, -math.inf if signed else 0.0)

    @property
    def scores(self) -> Tensor:
        """(members,) the z of each rank."""
        count = len(self.knots)
        ranks = torch.arange(count, dtype=self.knots.dtype, device=self.knots.device)
        return torch.special.ndtri((ranks + 0.5) / count)

    def forward(self, x: Tensor) -> Tensor:
        """Return z for the very members that it was fitted to."""
        knots, values = self.knots.T.contiguous(), x.T.contiguous()
        first, last = (torch.searchsorted(knots, values, side=side) for side in ("left", "right"))
        sums = torch.nn.functional.pad(self.scores.cumsum(0), (1, 0))
        return ((sums[last] - sums[first]) / (last - first)).T.nan_to_num(0, 0, 0)

    def back(self, z: Tensor) -> Tensor:
        knots, scores = self.knots, self.scores
        inside = z.clamp(scores[0], scores[-1])
        upper = torch.bucketize(inside.detach().contiguous(), scores).clamp(1, len(scores) - 1)
        share = (inside - scores[upper - 1]) / (scores[upper] - scores[upper - 1])
        x = knots.gather(0, upper - 1).lerp(knots.gather(0, upper), share)

        reach = math.ceil(TAIL * (len(scores) - 1))
        run = scores[reach] - scores[0]
        below = (knots[reach] - knots[0]) / run * (knots[1] > knots[0])
        above = (knots[-1] - knots[-1 - reach]) / run * (knots[-1] > knots[-2])
        return (x + torch.where(z < inside, below, above) * (z - inside)).clamp(min=self.floor)


def require_domain(name: str, change: Change, x: Tensor) -> None:
    """Raise `DomainError` if the field `name` has a finite value that cannot be transformed."""
    if isinstance(change, Logit):
        kind, wrong = "logit", (x <= change.low.to(x)) | (x >= change.high.to(x))
        domain = "lie strictly within its bounds"
    elif isinstance(change, Log):
        kind, wrong, domain = "log", x <= 0, "be positive"
    else:
        return
    if (wrong := wrong & x.isfinite()).any():
        raise DomainError(
            f"{name} has the value {float(x[wrong][0]):g}, but under the transform {kind} it must "
            f"{domain}, in the prior and in every forecast. Use the transform rank, which takes "
            "any value, or change the prior and the noise so that they stay inside."
        )


def strays(name: str, change: Change, x: Tensor) -> str | None:
    """Return a warning if a logarithm throws some of the members x far below the others."""
    if not isinstance(change, Log) or not (x.amin(0) < x.amax(0) * math.exp(-FAR)).any():
        return None
    z = x.log().sort(0).values
    middle, top = z[len(z) // 2], z[-1]
    if not (middle - z[0] > FAR + 2 * (top - middle)).any():
        return None
    return (
        f"Some members of {name} lie near zero, as on a tiny bound, and their logarithms would "
        "dominate the update. Use the transform rank for a field that can vanish"
    )


def storable(change: Change, x: Tensor) -> Tensor:
    """Return x far enough inside the domain to stay there when it is stored in single precision."""
    if isinstance(change, Logit):
        low, high = change.low.float(), change.high.float()
        return x.clamp(low.nextafter(high).to(x), high.nextafter(low).to(x))
    return x.clamp(min=torch.finfo(torch.float32).tiny) if isinstance(change, Log) else x
