"""The rival that a practitioner would bring to a saturating sensor: undo it, and use an LETKF."""

from dataclasses import dataclass, replace

from torch import Generator

from scorefilter.filters.base import Info, State
from scorefilter.filters.ensemble.letkf import LETKF
from scorefilter.models.model import Model
from scorefilter.numerics.noise import Noise
from scorefilter.observations.likelihood import Likelihood

# Noise can take a reading beyond π/2, where the tangent changes sign.
LARGEST = 1.55


@dataclass(kw_only=True)
class InvertedLETKF(LETKF):
    """Take y = arctan x + N(0, σ²) as tan y = x + N(0, s²), s = max(σ (1 + tan² y), `floor`)."""

    floor: float = 1.0

    def analyse(
        self, model: Model, state: State, likelihood: Likelihood, generator: Generator
    ) -> tuple[State, Info]:
        y = likelihood.y.clamp(-LARGEST, LARGEST).tan()
        std = (likelihood.noise.std * (1 + y.square())).clamp(min=self.floor)
        noise = Noise("obs", std.numpy(), None, len(y), {})
        sensors = replace(likelihood.sensors, function=None, noise=noise, linear=True)
        return super().analyse(model, state, Likelihood(sensors, y, state.time), generator)
