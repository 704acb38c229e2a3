"""The score filter's settings, their checks, and the parts and the network that they choose."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

from torch import Generator, Tensor

from scorefilter.diffusion.denoisers import Denoiser
from scorefilter.diffusion.guidance.base import Guidance
from scorefilter.diffusion.guidance.damped import DampedGuidance
from scorefilter.diffusion.losses import LOSSES, Loss, sliced_loss
from scorefilter.diffusion.samplers import (
    SAMPLERS,
    Sampler,
    euler_sampler,
    root_times,
    uniform_times,
)
from scorefilter.diffusion.schedules import LinearSchedule, Schedule, check_schedule
from scorefilter.errors import InputError, warn
from scorefilter.filters.ensemble.hybrid import HybridEnKF
from scorefilter.filters.learned import LearnedFilter, grid_of
from scorefilter.filters.score.space import TIME_FEATURES
from scorefilter.geometry.canvas import Canvas
from scorefilter.geometry.windows import warn_if_short
from scorefilter.models.model import Model
from scorefilter.networks.choice import MAX_DENSE, Network
from scorefilter.networks.convolutional import Conv, GatedScore
from scorefilter.networks.dense import Dense
from scorefilter.networks.layers import ScoreNetwork
from scorefilter.networks.own import OwnScore
from scorefilter.numerics import checks
from scorefilter.numerics.random import borrowed, cloned

# How many numbers the network is told of each variable, in the observed space.
FIELD_FEATURES = 5


@dataclass(kw_only=True)
class ScoreSettings(LearnedFilter):
    """The arguments of `ScoreFilter`, which describes them."""

    schedule: Schedule = field(default=LinearSchedule())
    guidance: Guidance = field(default_factory=DampedGuidance)
    sampler: str | Sampler = "exponential"
    sampler_steps: int = 20
    loss: str | Loss = "denoising"
    loss_weight: float | Callable[[Tensor], Tensor] = 0.0
    space: str = "auto"
    patience: int | None = 1
    standardise: bool = True
    gaussian: bool = True
    radius: float | None = None
    inflation: float | None = None

    needs_gradient: ClassVar[bool] = True
    # The fit to the prior, which starts from new weights, is this many times as long as the others.
    first_fit: ClassVar[int] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, kind in (("schedule", Schedule), ("guidance", Guidance)):
            if not isinstance(getattr(self, name), kind):
                raise InputError(
                    f"{name} must be an instance of a subclass of scorefilter.{kind.__name__}, not "
                    f"{getattr(self, name)!r:.60}. On the command line, give filter/{name}=NAME."
                )
        check_schedule(self.schedule)
        _check_part("sampler", self.sampler, SAMPLERS, "denoiser", "z", "taus", "generator")
        checks.whole("sampler_steps", self.sampler_steps, 2)
        _check_part("loss", self.loss, LOSSES, "denoiser", "x", "generator")
        if not callable(self.loss_weight):
            checks.number("loss_weight", self.loss_weight, -2)
        checks.choice("space", self.space, ("auto", "state", "observed"))
        if self.patience is not None:
            checks.whole("patience", self.patience)
        checks.flag("standardise", self.standardise)
        checks.flag("gaussian", self.gaussian)
        if self.radius is not None:
            checks.number("radius", self.radius, 0, strict=True)
        if self.inflation is not None:
            checks.number("inflation", self.inflation, 1)
        self._check_together()

    def _check_together(self) -> None:
        if not self.gaussian and self.train_steps == 0:
            raise InputError("gaussian=false with train_steps=0 leaves no score. Change either.")
        if self.space == "observed" and not self._has_gaussian:
            raise InputError(
                "space=observed regresses on the Gaussian part, which standardise=false and "
                "gaussian=false leave out. Turn both on, or give space=state."
            )
        if self.radius is not None and not self._has_gaussian:
            warn(
                "radius has no effect with standardise=false or gaussian=false, since it tapers "
                "the Gaussian part that these leave out. Unset radius, or turn both on."
            )
        if self.loss_weight != 0 and self._loss not in LOSSES.values():
            warn("loss_weight has no effect on a loss of your own. Weight the times within it.")

    def check(self, model: Model) -> None:
        if self.space == "observed" and not _placed(model):
            raise InputError(
                "space=observed needs a model with a geometry (or ring=True), and sensors that are "
                "placed by observed or stations and read no estimated parameter. Give space=state."
            )
        super().check(model)
        if self.diffuses_observed(model):
            self.hybrid(model).check(model)
        elif self.surrogates:
            raise InputError(
                "surrogates lend their covariance only in the observed space, which needs a "
                "geometry, placed sensors and the Gaussian part. Give surrogates=0."
            )
        elif self.radius is not None:
            if model.geometry is None:
                raise InputError(
                    "radius needs a model with a geometry (or ring=True). Leave it unset."
                )
            warn_if_short(self.radius, model.geometry)

    def working_values(self, model: Model) -> int:
        if self.diffuses_observed(model):
            return 2 * self.hybrid(model).working_values(model)
        return super().working_values(model)

    @property
    def _has_gaussian(self) -> bool:
        return self.gaussian and self.standardise

    @property
    def weighs_network(self) -> bool:
        """Whether held-out samples set the weight of the network's output, which is else 1."""
        return self._has_gaussian and self.patience is not None

    def diffuses_observed(self, model: Model) -> bool:
        """Return whether only the observed variables are diffused, and not the whole state."""
        papers = self._is_euler or inspect.unwrap(self._loss) is sliced_loss
        wanted = self.space == "observed" or (self.space == "auto" and not papers)
        return wanted and self._has_gaussian and _placed(model)

    def hybrid(self, model: Model) -> HybridEnKF:
        """Return the filter that fits the covariance and the inflation, in the observed space."""
        return HybridEnKF(
            samples=self.samples,
            surrogates=self.surrogates,
            radius=self.radius,
            archive_radius=self.radius,
            # Members that span the state need no help, and after a shock the past misleads.
            archive=0 if self.samples > model.dim else None,
            inflation=self.inflation or "auto",
        )

    @property
    def _sampler(self) -> Sampler:
        return SAMPLERS[self.sampler] if isinstance(self.sampler, str) else self.sampler

    @property
    def _is_euler(self) -> bool:
        return inspect.unwrap(self._sampler) is euler_sampler

    def times(self, sharpness: float) -> Tensor:
        """Return the sampler's falling times, for a likelihood so much sharper than the prior."""
        if self._is_euler:
            return uniform_times(self.sampler_steps)
        return root_times(self.sampler_steps, self.schedule, sharpness * self.guidance.stiff)

    def solve(self, denoiser: Denoiser, z: Tensor, taus: Tensor, generator: Generator) -> Tensor:
        """Return the sampler's Z₀, (samples, dim)."""
        # A sampler that draws from torch's global generator is then repeatable too.
        with borrowed(cloned(generator)):
            x = self._sampler(denoiser, z, taus, generator)
        if not isinstance(x, Tensor) or x.shape != z.shape:
            raise InputError(
                f"sampler must return the samples, a tensor of the shape of z, {tuple(z.shape)}, "
                f"not {getattr(x, 'shape', x)!s:.60}."
            )
        return x.detach()

    @property
    def _loss(self) -> Loss:
        return LOSSES[self.loss] if isinstance(self.loss, str) else self.loss

    @property
    def loss_function(self) -> Loss:
        """The loss, with its weight λ if it is one of ours."""
        for ours in LOSSES.values():
            if ours is self._loss:
                return partial(ours, weight=self.weight)
        return self._loss

    def weight(self, tau: Tensor) -> Tensor:
        """Return λ(τ)."""
        return self.loss_weight(tau) if callable(self.loss_weight) else tau**self.loss_weight

    def batch_for(self, model: Model) -> int:
        """Return the number of examples in one optimiser step."""
        if self.batch_size:
            return self.batch_size
        # The gradient's noise must fall as the samples' own does, or it sets the error.
        rows = max(128, 2 * self.samples // 5)
        # To a convolution every cell is an example, so a large field needs fewer samples.
        return max(4, rows * 100 // max(100, model.dim)) if self._convolves(model) else rows

    def prefers_convolution(self, model: Model) -> bool:
        """Return whether `network=auto` convolves this model, if it lies on a grid."""
        return model.dim > MAX_DENSE

    def _convolves(self, model: Model) -> bool:
        on_grid = grid_of(model) is not None
        if not isinstance(self.network, Network):
            return on_grid
        # A convolution has no output for an estimated parameter.
        preferred = self.prefers_convolution(model) and not model.dynamics.free
        return self.network.convolves(on_grid, preferred)

    def convolution(self, grid: Canvas, extras: int, spec: Network, features: int) -> ScoreNetwork:
        """Return a new network for a grid, which is also told `extras` numbers."""
        if features == 1:
            return Conv(grid, extras, spec.width or 16, spec.depth or 2, spec.kernel)
        return GatedScore(grid, extras, spec.width or 24, spec.depth or 3, spec.kernel, features)

    def build(self, model: Model) -> ScoreNetwork:
        spec, dim, grid = self.network, model.dim, grid_of(model)
        features = FIELD_FEATURES if self.diffuses_observed(model) else 1
        if not isinstance(spec, Network):
            return OwnScore(spec, grid, dim, TIME_FEATURES, features)
        if grid is not None and self._convolves(model):
            return self.convolution(grid, TIME_FEATURES + dim - grid.dim, spec, features)
        # The paper's widths: 50 for its small examples, and 200 and 400 for Lorenz-96.
        papers = (200 if dim <= 10 else 400) if model.ring else 50
        return Dense(dim, features, TIME_FEATURES, 1, spec.width or papers, spec.depth or 2)


def _placed(model: Model) -> bool:
    return model.sensors.placed and not model.sensors.reads_parameters


def _check_part(name: str, part: object, names: dict[str, Callable], *arguments: str) -> None:
    """Raise `InputError` unless the part is one of the `names`, or takes these `arguments`."""
    if isinstance(part, str) and part in names:
        return
    try:
        inspect.signature(part).bind(*arguments)  # type: ignore[arg-type]
    except TypeError:
        raise InputError(
            f"{name} must be {' or '.join(names)}, or a function ({', '.join(arguments)}), not "
            f"{part!r:.60}. In YAML, a function is a _target_ with _partial_: true."
        ) from None
