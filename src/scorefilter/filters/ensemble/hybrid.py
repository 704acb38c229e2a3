"""The square-root EnKF under a hybrid covariance that tunes itself."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.filters.base import Info, State
from scorefilter.filters.covariance.archive import extended, normalised, recalled, usual_capacity
from scorefilter.filters.covariance.crowds import merged
from scorefilter.filters.covariance.gain import increments
from scorefilter.filters.covariance.hybrid import Hybrid, Part, Setting
from scorefilter.filters.covariance.space import Space, space_of
from scorefilter.filters.covariance.tuning import Tuning
from scorefilter.filters.ensemble.analysis import global_analysis, global_response
from scorefilter.filters.ensemble.enkf import EnsembleFilter
from scorefilter.filters.ensemble.inflation import spread_out
from scorefilter.geometry.windows import warn_if_short
from scorefilter.models.model import Model
from scorefilter.models.prior import PriorSamples
from scorefilter.numerics import checks
from scorefilter.numerics.moments import centre
from scorefilter.observations.likelihood import Likelihood


@dataclass(kw_only=True)
class HybridEnKF(EnsembleFilter):
    """The square-root EnKF with the covariance P = p ρ(a) ∘ C_members + q ρ(b) ∘ C_archive.

    The archive holds the filter's own past forecast anomalies, and ρ is a taper. Whichever of p,
    q, a and b is not given is fitted to the innovations as the filter runs.

    Args:
        inflation: The factor on the anomalies after each update, or "auto" to estimate it.
        radius, archive_radius: a and b, in the geometry's units. Infinity means no taper.
        member_weight, archive_weight: p and q.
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
        return self.respond(model, state, likelihood, generator, None)[:2]

    def respond(
        self,
        model: Model,
        state: State,
        likelihood: Likelihood,
        generator: Generator,
        nudge: Tensor | None,
    ) -> tuple[State, Info, Tensor]:
        """Return `analyse`, and the mean's response K · nudge (1, dim) to a `nudge` (1, m) of y."""
        x, space = state.samples, self._space(model)
        rotate = self.rotates(model.mixable)
        if space is None and not self._blends and self.member_weight in (None, 1):
            response = x[:0] if nudge is None else global_response(x, likelihood, nudge)
            x, freedom, log_likelihood = global_analysis(x, likelihood, None)
            factor, state, info = self.factors(state, x, likelihood, freedom)
            x = spread_out(x, factor, rotate, generator)
            return replace(state, samples=x), info | {"log_likelihood": log_likelihood}, response

        covariance, state, info = self.covariance(model, state, likelihood, nudge)
        moves = increments(covariance)
        state, info = self.inflated(state, x + moves[: len(x)], likelihood, info, generator, rotate)
        return state, info, moves[len(x) :]

    def covariance(
        self, model: Model, state: State, likelihood: Likelihood, nudge: Tensor | None = None
    ) -> tuple[Hybrid, State, Info]:
        """Return the forecast's fitted covariance, the state's new memory, and the settings.

        Their `size` is the factor by which the innovations would scale the members' variance.
        """
        x, space = state.samples, self._space(model)
        tuning, residual = Tuning(**state.memory.get("tuning", {})), likelihood.ensemble_residual(x)
        past, state = self._past(model, state, likelihood, tuning.steps + 1)
        parts = [Part.of(x - centre(x), residual), *([past] if past else [])]
        covariance = merged(Hybrid.of(parts, residual.mean(0), likelihood, space, nudge))
        a, b = (self.radius, self.archive_radius) if space else (math.inf, math.inf)
        fixed = (self.member_weight, a, self.archive_weight, b)
        tuning = tuning.updated(covariance, fixed)

        (p, a), (q, b), size = *tuning.settings(fixed), 1.0
        if past is None:
            p, q = (1.0 if self._blends or self.member_weight is None else p), 0.0
        elif all(v is None for v in (self.member_weight, self.archive_weight, self.climatology)):
            # Both parts have the members' spread, whose size is the inflation's business.
            size, p, q = p + q, p / (p + q), q / (p + q)
        info = {"member_weight": p, "archive_weight": q, "size": size}
        if space is not None:
            info |= {"radius": a, "archive_radius": b}
        covariance = covariance.using([Setting(p, a), Setting(q, b)][: len(parts)])
        return covariance, state.remember(tuning=tuning._asdict()), info

    def inflated(
        self,
        forecast: State,
        x: Tensor,
        likelihood: Likelihood,
        fitted: Info,
        generator: Generator,
        rotate: bool = True,
    ) -> tuple[State, Info]:
        """Return the state of the analysis x, inflated, given what `covariance` fitted."""
        factor, state, _ = self.factors(forecast, x, likelihood, 0)
        info = {name: value for name, value in fitted.items() if name != "size"}
        if self.inflation == "auto":
            # Members that the fit finds too wide need less than an LETKF's usual inflation.
            factor = 1 + (factor - 1) * min(fitted["size"], 1) ** 2
            info["inflation"] = float(torch.as_tensor(factor, device=x.device).mean())
        return replace(state, samples=spread_out(x, factor, rotate, generator)), info

    def _past(
        self, model: Model, state: State, likelihood: Likelihood, step: int
    ) -> tuple[Part | None, State]:
        """Return the archive's or climatology's part, if any, and the state with today archived."""
        if not self._blends:
            return None, state
        x, past = state.samples, state.memory.get("archive")
        if self.climatology is not None:
            past, unit = self._climate_of(model).to(x), torch.ones_like(x[0])
        else:
            today, unit = normalised(x, self._space(model))
            state = state.remember(archive=extended(past, today, self._capacity(model), step))
        if past is None:
            return None, state

        def residual(z: Tensor) -> Tensor:
            return likelihood.ensemble_residual(model.confine(z))

        return recalled(past, centre(x), unit, residual), state

    def _space(self, model: Model) -> Space | None:
        """Return where the variables are, or None if nothing is to be tapered."""
        untapered = self.radius == math.inf and self.archive_radius in (None, math.inf)
        return None if model.geometry is None or untapered else space_of(model.geometry)

    def _capacity(self, model: Model) -> int:
        return usual_capacity(model.dim) if self.archive is None else self.archive

    def _climate_of(self, model: Model) -> Tensor:
        """Return the climatology's anomalies (states, dim), with none for estimated parameters."""
        free = len(model.dynamics.free)
        key = (model.geometry, model.dim, free)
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
            self._climate = key, torch.nn.functional.pad(states - states.mean(0), (0, free))
        return self._climate[1]
