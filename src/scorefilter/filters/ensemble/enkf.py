"""The ensemble Kalman filter.

Evensen (1994), with the perturbed observations of Burgers, van Leeuwen and Evensen (1998), or as
the ensemble transform of Bishop, Etherton and Majumdar (2001).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal

from torch import Generator, Tensor

from scorefilter.filters.base import Filter, Info, State
from scorefilter.filters.ensemble.analysis import global_analysis
from scorefilter.filters.ensemble.inflation import (
    USUAL,
    adapted,
    calibrated,
    check_inflation,
    check_rotate,
    relaxed,
    spread_out,
)
from scorefilter.filters.ensemble.local import local_analysis, require_positions
from scorefilter.geometry.windows import warn_if_short
from scorefilter.models.model import Model
from scorefilter.numerics import checks
from scorefilter.observations.likelihood import Likelihood


@dataclass(kw_only=True)
class EnsembleFilter(Filter):
    """What the ensemble Kalman filters share.

    Args:
        inflation: The factor on the anomalies after each update, or "auto" to estimate it from the
            innovations.
        relaxation: The share, from 0 to 1, of each variable's lost spread to give back.
        radius: The Gaspari–Cohn localisation radius, in the geometry's units.
        rotate: Mix the members by a random rotation after a square-root update. "auto" does so
            only where that is harmless: never with bounds, in `analyse`, with `from_command`, or
            with a function that takes `member`.
    """

    inflation: float | Literal["auto"] = 1.0
    relaxation: float = 0.0
    radius: float | None = None
    rotate: bool | Literal["auto"] = "auto"

    uses_moments: ClassVar[bool] = True
    uses_paths: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_inflation(self.inflation, self.relaxation)
        check_rotate(self.rotate)
        if self.radius is not None:
            checks.number("radius", self.radius, 0, strict=True)

    def check(self, model: Model) -> None:
        if self.radius is not None:
            require_positions(model)
            warn_if_short(self.radius, model.geometry)

    def rotates(self, harmless: bool) -> bool:
        """Return whether to mix the members after an update, given whether that is harmless."""
        return harmless if self.rotate == "auto" else bool(self.rotate)

    def factors(
        self,
        forecast: State,
        analysis: Tensor,
        likelihood: Likelihood,
        freedom: float,
        usual: float = USUAL,
    ) -> tuple[Tensor | float, State, Info]:
        """Return the factors on the analysis anomalies, the state's new memory, and diagnostics.

        An update with `freedom` degrees of freedom for signal also removes that share of the
        members' own from every variable, by chance correlations. `variance_kept` is what is left
        of a variance that should have stayed the same, once the factors are applied. `usual` is as
        for `adapted`, or 0 for members that were left out of their own gains.
        """
        x, info = forecast.samples, {}
        kept = max(0.0, 1 - freedom / (len(x) - 1))
        factor = relaxed(x, analysis, self.relaxation) if self.relaxation else 1.0
        root = kept**0.5 + self.relaxation * (1 - kept**0.5)
        if self.inflation == "auto":
            name = "inflation" if usual else "calibration"
            adapt = partial(adapted, usual=usual) if usual else calibrated
            found, memory = adapt(x, analysis, likelihood, forecast.memory.get(name))
            forecast, factor = forecast.remember(**{name: memory}), factor * found
            info["inflation"] = typical = float(found.mean())
        else:
            factor, typical = factor * self.inflation, self.inflation
        return factor, forecast, info | {"variance_kept": (root * typical) ** 2}


@dataclass(kw_only=True)
class EnKF(EnsembleFilter):
    """The EnKF, with perturbed observations as in the paper, or in square-root form.

    Args:
        square_root: Transform the anomalies, with no perturbations.
        regulated: With a radius, lower the weights of sharp readings, so that their gain falls with
            distance as the taper does.
    """

    samples: int = 100
    square_root: bool = False
    regulated: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("square_root", self.square_root)
        checks.flag("regulated", self.regulated)

    def rotates(self, harmless: bool) -> bool:
        # Perturbed observations keep the members well mixed by themselves.
        return super().rotates(harmless and self.square_root)

    def analyse(
        self, model: Model, state: State, likelihood: Likelihood, generator: Generator
    ) -> tuple[State, Info]:
        x, info = state.samples, {}
        noise = None if self.square_root else self.noise(len(x), likelihood.size, generator, x)
        if self.radius is None:
            x, freedom, info["log_likelihood"] = global_analysis(x, likelihood, noise)
        else:
            x, freedom = local_analysis(x, likelihood, self.radius, noise, self.regulated)
        factor, state, found = self.factors(state, x, likelihood, freedom)
        x = spread_out(x, factor, self.rotates(model.mixable), generator)
        return replace(state, samples=x), info | found
