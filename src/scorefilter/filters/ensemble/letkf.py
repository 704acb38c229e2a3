"""The local ensemble transform Kalman filter."""

from dataclasses import dataclass, field

from scorefilter.filters.ensemble.enkf import EnKF


@dataclass(kw_only=True)
class LETKF(EnKF):
    """The square-root EnKF, solved for each stretch of a ring on the readings near it."""

    samples: int = 20
    square_root: bool = field(default=True, init=False)
    inflation: float = 1.02
    radius: float | None = 7.0
