"""The rivals that a practitioner would bring to a saturating sensor: undo it, and use an EnKF."""

from dataclasses import dataclass, replace

from torch import Generator

from scorefilter.filters.base import Info, State
from scorefilter.filters.ensemble.hybrid import HybridEnKF
from scorefilter.filters.ensemble.letkf import LETKF
from scorefilter.models.model import Model
from scorefilter.numerics.noise import Noise
from scorefilter.observations.likelihood import Likelihood

# Noise can take an observation beyond π/2, where the tangent changes sign.
LARGEST = 1.55


def inverted(likelihood: Likelihood) -> Likelihood:
    """Take y = arctan x + N(0, σ²) as tan y = x + N(0, s²), where s = σ (1 + tan² y)."""
    y = likelihood.y.clamp(-LARGEST, LARGEST).tan()
    std = likelihood.noise.std * (1 + y.square())
    noise = Noise("obs", std.numpy(force=True), None, len(y), {})
    sensors = replace(likelihood.sensors, function=None, noise=noise, linear=True)
    return Likelihood(sensors, y, likelihood.time)


@dataclass(kw_only=True)
class InvertedLETKF(LETKF):
    """The LETKF on the `inverted` observations."""

    def analyse(
        self, model: Model, state: State, likelihood: Likelihood, generator: Generator
    ) -> tuple[State, Info]:
        return super().analyse(model, state, inverted(likelihood), generator)


@dataclass(kw_only=True)
class InvertedHybrid(HybridEnKF):
    """The hybrid EnKF on the `inverted` observations."""

    def analyse(
        self, model: Model, state: State, likelihood: Likelihood, generator: Generator
    ) -> tuple[State, Info]:
        return super().analyse(model, state, inverted(likelihood), generator)
