"""`space=state`: the whole state is diffused, as in the paper."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor

from scorefilter.diffusion.gaussian import Gaussian
from scorefilter.filters.base import Info, State
from scorefilter.filters.ensemble.inflation import spread_out
from scorefilter.filters.score.correlation import fit_correlation
from scorefilter.filters.score.settings import ScoreSettings
from scorefilter.filters.score.space import LEFT_OUT, Fold, Lesson, Matching, Space, time_features
from scorefilter.models.model import Model
from scorefilter.networks.layers import ScoreNetwork
from scorefilter.numerics.blocks import Blocks
from scorefilter.numerics.moments import standardise, unseen


def correction(
    network: ScoreNetwork, gaussian: Gaussian, alone: bool, z: Tensor, tau: Tensor
) -> Tensor:
    """Return the network's part of x̂, for α = 1 − τ, β = τ and c² = α² + β².

    The score is −(α²C + β²I)⁻¹ z + (α/c) net(z/c, τ). If the network is `alone`, the score is
    net(z, τ), and the correction takes the Gaussian part away again.
    """
    alpha, beta = 1 - tau, tau
    c = torch.hypot(alpha, beta)
    time = time_features(tau, len(z))
    if not alone:
        return beta**2 / c * network((z / c)[..., None], time)[..., 0]
    unit = c if network.preconditioned else 1
    score = network((z / unit)[..., None], time)[..., 0] / unit
    return beta**2 / alpha * (score + gaussian.apply(gaussian.precision(alpha, beta), z))


@dataclass
class StateFold(Fold):
    samples: Tensor
    gaussian: Gaussian
    alone: bool

    def losses(
        self, matching: Matching, network: ScoreNetwork, weight: float, rows: Tensor
    ) -> Tensor:
        learned = partial(correction, network, self.gaussian, self.alone)
        return matching(self.gaussian, lambda z, tau: weight * learned(z, tau), self.samples[rows])


@dataclass
class StateSpace(Space):
    """The forecast `samples`, with their mean, spread and correlation in blocks."""

    settings: ScoreSettings
    model: Model
    samples: Tensor
    mean: Tensor
    scale: Tensor
    gaussian: Gaussian
    diffused: None = None

    @classmethod
    def fit(cls, settings: ScoreSettings, model: Model, x: Tensor) -> "StateSpace":
        """Return the space of the samples x, (samples, dim)."""
        mean, scale = torch.zeros_like(x[0]), torch.ones_like(x[0])
        gaussian = Gaussian.identity(x)
        if settings.standardise:
            u, mean, scale = standardise(x)
            gaussian = fit_correlation(u, model.geometry, settings.radius)
        return cls(settings, model, x, mean, scale, gaussian)

    @classmethod
    def recall(cls, settings: ScoreSettings, model: Model, state: State) -> "StateSpace":
        """Undo `stored`."""
        density = state.memory["density"]
        blocks = Blocks(density["values"].shape[-1], density.get("order"))
        gaussian = Gaussian(density["vectors"], density["values"], blocks)
        return cls(settings, model, state.samples, density["mean"], density["scale"], gaussian)

    def stored(self) -> dict[str, Any]:
        gaussian = self.gaussian
        assert isinstance(gaussian.blocks, Blocks)
        parts = {"vectors": gaussian.vectors, "values": gaussian.values}
        return parts | {"order": gaussian.blocks.order, "mean": self.mean, "scale": self.scale}

    def learned(self, state: State) -> dict[str, Any]:
        return state.memory

    def remember(self, state: State, learned: dict[str, Any]) -> State:
        return state.remember(**learned)

    def correction(self, network: ScoreNetwork, z: Tensor, tau: Tensor) -> Tensor:
        return correction(network, self.gaussian, not self.settings.gaussian, z, tau)

    def lesson(self, learned: dict[str, Any], generator: Generator) -> Lesson | None:
        settings, count = self.settings, len(self.samples)
        if not settings.weighs_network:
            # The paper trains on the samples as they are.
            parts = self.restricted(self.samples).tensor_split([max(1, count // LEFT_OUT)])
            held, *folds = (StateFold(u, self.gaussian, not settings.gaussian) for u in parts)
        elif count >= 2 * LEFT_OUT:
            held, *folds = map(self._left_out, range(LEFT_OUT))
        else:
            return None
        rows = settings.batch_for(self.model)
        return Lesson(lambda step: folds[step % len(folds)], held, rows, settings.train_steps, {})

    def _left_out(self, first: int) -> StateFold:
        """Return every fifth sample from the `first`, against a Gaussian fitted to the others."""
        x = self.samples
        own = torch.arange(len(x), device=x.device) % LEFT_OUT == first
        others = StateSpace.fit(self.settings, self.model, x[~own])
        u = unseen(x[own], others.mean, others.scale, len(others.samples))
        return StateFold(u, others.gaussian, False)

    def states(
        self, z: Tensor, around: Tensor, network: ScoreNetwork | None, weight: float
    ) -> Tensor:
        return self.mean.addcmul(self.scale, z)

    def inflated(self, state: State, x: Tensor, generator: Generator) -> tuple[State, Info]:
        x = spread_out(x, self.settings.inflation or 1.0, False, generator)
        return replace(state, samples=x), {}
