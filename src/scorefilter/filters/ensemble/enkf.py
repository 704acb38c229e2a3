"""The ensemble Kalman filter."""

from dataclasses import dataclass, replace

from torch import Generator

from scorefilter.filters.base import Filter, Info, State
from scorefilter.filters.ensemble.analysis import (
    global_analysis,
    local_analysis,
    require_ring,
    spread_out,
)
from scorefilter.models.model import Model
from scorefilter.models.sensors import Likelihood
from scorefilter.numerics import checks


@dataclass(kw_only=True)
class EnKF(Filter):
    """The EnKF, with perturbed observations as in the paper, or in square-root form.

    Args:
        square_root: Transform the anomalies, then rotate them at random, with no perturbations.
        inflation: Factor on the anomalies after each update.
        radius: Gaspari–Cohn localisation radius in sites, for a model on a ring.
    """

    samples: int = 100
    square_root: bool = False
    inflation: float = 1.0
    radius: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("square_root", self.square_root)
        checks.number("inflation", self.inflation, 1)
        if self.radius is not None:
            checks.number("radius", self.radius, 0, strict=True)

    def check(self, model: Model) -> None:
        if self.radius is not None:
            require_ring(model, "Localisation")

    def analyse(
        self, model: Model, state: State, likelihood: Likelihood, generator: Generator
    ) -> tuple[State, Info]:
        x, info = state.samples, {}
        noise = None if self.square_root else self.noise(len(x), likelihood.size, generator, x)
        if self.radius is None:
            x, info["log_likelihood"] = global_analysis(x, likelihood, noise)
        else:
            x = local_analysis(x, likelihood, self.radius, noise)
        x = spread_out(x, self.inflation, self.square_root, generator)
        return replace(state, samples=x), info
