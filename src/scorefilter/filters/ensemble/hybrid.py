"""The EnKF under a covariance that tunes itself."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.filters.base import Info, State
from scorefilter.filters.covariance.archive import usual_capacity
from scorefilter.filters.covariance.estimator import Estimate, Estimator
from scorefilter.filters.covariance.forecast import Forecast
from scorefilter.filters.covariance.gain import Departures
from scorefilter.filters.covariance.space import Space, space_of
from scorefilter.filters.covariance.surrogates import WithSurrogates
from scorefilter.filters.covariance.training import Teacher
from scorefilter.filters.covariance.update import updated
from scorefilter.filters.ensemble.analysis import global_analysis, global_response
from scorefilter.filters.ensemble.enkf import EnsembleFilter
from scorefilter.filters.ensemble.inflation import USUAL, capped, spread_out
from scorefilter.geometry.windows import warn_if_short
from scorefilter.models.model import Model
from scorefilter.models.prior import PriorSamples
from scorefilter.numerics import checks
from scorefilter.observations.likelihood import Likelihood


@dataclass(kw_only=True)
class HybridEnKF(WithSurrogates, EnsembleFilter):
    """The EnKF with a covariance that is localised by scale and by field, and fitted as it runs.

    The covariance is a sum over the members, an archive of the filter's own past forecast
    anomalies, and any surrogates. Each member is analysed by a gain that never saw it.

    If any radius, weight or climatology is given, it is the classical hybrid instead: the
    square-root EnKF with P = p ρ(a) ∘ C_members + q ρ(b) ∘ C_archive, where ρ is a taper.
    Whichever of p, q, a and b is not given is fitted.

    Args:
        inflation: The factor on the anomalies after each update, or "auto" to estimate it.
        radius, archive_radius: a and b, in the geometry's units. Infinity means no taper.
        member_weight, archive_weight: p and q.
        surrogates: The number of extra members that the model's cheap `surrogate` forecasts.
        archive: The number of past anomalies to keep; unset, 400, or as many as fit in 256 MiB.
        climatology: States, in any form that `prior_samples` takes but a function. Their
            covariance replaces the archive's. With `member_weight=0`, the filter is then ensemble
            optimal interpolation.
    """

    samples: int = 20
    inflation: float | Literal["auto"] = "auto"
    archive_radius: float | None = None
    member_weight: float | None = None
    archive_weight: float | None = None
    archive: int | None = None
    climatology: Any = None
    _climate: tuple[Any, Tensor] | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        # An infinite radius, which the other filters spell None, would not pass their check.
        radius, self.radius = self.radius, None
        super().__post_init__()
        self.radius = radius
        for name in ("radius", "archive_radius"):
            if getattr(self, name) not in (None, math.inf):
                checks.number(name, getattr(self, name), 0, strict=True)
        for name in ("member_weight", "archive_weight"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), 0)
        if self.archive is not None and checks.whole("archive", self.archive, 0) == 1:
            raise InputError("One anomaly has no covariance. Give archive=0 for none, or more.")
        if self.climatology is not None and self.archive is not None:
            raise InputError("A climatology takes the archive's place, so leave archive unset.")
        if self.member_weight == 0 and not self._blends:
            raise InputError(
                "With member_weight=0, the covariance is that of the archive or climatology alone, "
                "so give that some weight and some anomalies."
            )

    @property
    def _blends(self) -> bool:
        return self.archive != 0 and self.archive_weight != 0

    def check(self, model: Model) -> None:
        WithSurrogates.check(self, model)
        radii = [r for r in (self.radius, self.archive_radius) if r not in (None, math.inf)]
        if (radii or self._space(model)) and not model.sensors.placed:
            raise InputError(
                "Localisation needs a model with a geometry (or ring=True), and sensors that are "
                "placed by observed or stations. To do without it, give radius=inf."
            )
        for radius in radii:
            warn_if_short(radius, model.geometry)
        if self.climatology is not None:
            self._climate_of(model)

    def working_values(self, model: Model) -> int:
        rows = 0 if self.climatology is not None else self._capacity(model)
        return super().working_values(model) + rows * (model.dim + 4 * model.sensors.size)

    def analyse(
        self, model: Model, state: State, likelihood: Likelihood, generator: Generator
    ) -> tuple[State, Info]:
        return self.respond(model, state, likelihood, generator)[:2]

    def respond(
        self,
        model: Model,
        state: State,
        likelihood: Likelihood,
        generator: Generator,
        teacher: Teacher | None = None,
        asked: Departures | None = None,
    ) -> tuple[State, Info, Departures]:
        """Return `analyse`, and the increments that its gains give to the departures `asked`."""
        x = state.samples
        alone = not (self._blends or self.surrogates) and self.member_weight in (None, 1)
        if alone and self._space(model) is None:
            answers = x[:0] if asked is None else global_response(x, likelihood, asked.shared)
            x, freedom, log_likelihood = global_analysis(x, likelihood, None)
            factor, state, info = self.factors(state, x, likelihood, freedom)
            x = spread_out(x, factor, self.rotates(model.mixable), generator)
            info["log_likelihood"] = log_likelihood
            return replace(state, samples=x), info, Departures(x[None][:0], answers)

        forecast = Forecast(x, model, likelihood, self._space(model))
        estimate, state = self.estimator(model, teacher).estimate(forecast, state, generator)
        x, surrogates, increments = updated(estimate, asked, generator)
        if self.surrogates:
            state = state.remember(surrogates=surrogates)
        # Perturbed observations keep the members well mixed by themselves.
        rotate = self.rotates(model.mixable and estimate.classical)
        state, info = self.inflated(state, x, estimate, not estimate.classical, rotate, generator)
        return state, estimate.info | info, increments

    def estimator(self, model: Model, teacher: Teacher | None) -> Estimator:
        """Return the covariance's settings. Without a `teacher`, it has no network."""
        climate = self._climate_of(model) if self._blends and self.climatology is not None else None
        return Estimator(
            radii=_given(members=self.radius, archive=self.archive_radius),
            weights=_given(members=self.member_weight, archive=self.archive_weight),
            capacity=self._capacity(model) if self._blends and climate is None else 0,
            climate=climate,
            teacher=teacher,
        )

    def inflated(
        self,
        forecast: State,
        x: Tensor,
        estimate: Estimate,
        left_out: bool,
        rotate: bool,
        generator: Generator,
    ) -> tuple[State, Info]:
        """Return the state of the analysis x, inflated. Its members may have been `left_out`."""
        # A covariance that has been stretched takes in little noise, and needs less than the usual.
        usual = 0.0 if left_out else 0.7 * USUAL if estimate.stretched else USUAL
        factor, state, info = self.factors(forecast, x, estimate.forecast.likelihood, 0, usual)
        del info["variance_kept"]
        if left_out:
            limit, growth = capped(forecast.samples, x, state.memory.get("growth"))
            factor, state = factor * limit, state.remember(growth=growth)
        return replace(state, samples=spread_out(x, factor, rotate, generator)), info

    def _space(self, model: Model) -> Space | None:
        """Return where the variables are, or None if nothing is to be tapered."""
        untapered = self.radius == math.inf and self.archive_radius in (None, math.inf)
        return None if model.geometry is None or untapered else space_of(model.geometry)

    def _capacity(self, model: Model) -> int:
        return usual_capacity(model.dim) if self.archive is None else self.archive

    def _climate_of(self, model: Model) -> Tensor:
        """Return the climatology's anomalies (states, dim), with none for estimated parameters."""
        free = len(model.dynamics.free)
        key = (model.geometry, model.dim, free, str(model.dynamics.transforms))
        if self._climate is None or self._climate[0] != key:
            if callable(self.climatology):
                raise InputError("climatology must hold states, one to a row, and not draw them.")
            try:
                states = PriorSamples(
                    self.climatology, model.dim - free, model.fields or model.geometry
                ).members
            except InputError as error:
                raise InputError(str(error).replace("prior_samples", "climatology")) from None
            assert states is not None
            states = states if model.dynamics.transforms is None else model.entered(states)
            self._climate = key, torch.nn.functional.pad(states - states.mean(0), (0, free))
        return self._climate[1]


def _given(**values: float | None) -> dict[str, float]:
    return {name: value for name, value in values.items() if value is not None}
