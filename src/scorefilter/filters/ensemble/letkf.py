"""The local ensemble transform Kalman filter of Hunt, Kostelich and Szunyogh (2007)."""

from dataclasses import dataclass, field
from typing import Literal

from scorefilter.filters.ensemble.enkf import EnKF


@dataclass(kw_only=True)
class LETKF(EnKF):
    """The square-root EnKF, solved for each part of a geometry on the readings near it."""

    samples: int = 20
    square_root: bool = field(default=True, init=False)
    inflation: float | Literal["auto"] = 1.02
    radius: float | None = 7.0
