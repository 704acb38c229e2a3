"""`space=observed`: only the variables that the observations depend on are diffused.

The others follow them by regression (Anderson 2003). The Gaussian part is the covariance that
`HybridEnKF` fits, so that it is localised, has no seams, and costs in proportion to the field.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from scorefilter.filters.base import Info, State
from scorefilter.filters.covariance.hybrid import Hybrid, Part
from scorefilter.filters.moments import moderated
from scorefilter.filters.score.field import FieldFold, FieldView
from scorefilter.filters.score.marginal import Marginal
from scorefilter.filters.score.settings import ScoreSettings
from scorefilter.filters.score.space import LEFT_OUT, Lesson, Space
from scorefilter.models.model import Model
from scorefilter.networks.layers import ScoreNetwork
from scorefilter.numerics.moments import standardise, unseen
from scorefilter.observations.likelihood import Likelihood
from scorefilter.training import replay

# With fewer members, those that remain after two are left out have no reliable spread.
MIN_MEMBERS = 6
# A step's training draws each new member about this many times. With more, it overfits.
PASSES = 12


@dataclass
class ObservedSpace(Space):
    """The forecast `samples`, with their fitted `covariance`.

    Attributes:
        moments: The likelihood, as the covariance and the inflation see it.
        fitted: The covariance's radii and weights.
    """

    settings: ScoreSettings
    model: Model
    samples: Tensor
    covariance: Hybrid
    moments: Likelihood
    fitted: Info
    diffused: Tensor

    def __post_init__(self) -> None:
        _, self.mean, self.scale = standardise(self.samples)
        if len(self.diffused):
            self.marginal = Marginal.of(self.covariance, self.scale, self.diffused)
            self.gaussian = self.marginal.gaussian
            self.view = FieldView.of(self.marginal, self.mean, self.scale)

    @classmethod
    def fit(
        cls, settings: ScoreSettings, model: Model, state: State, likelihood: Likelihood
    ) -> tuple["ObservedSpace", State]:
        """Return the space of a forecast, and the state with the covariance's new memory."""
        x = state.samples
        moments = likelihood if likelihood.gaussian else moderated(likelihood, x)
        covariance, state, fitted = settings.hybrid(model).covariance(model, state, moments)
        observed = (likelihood.gradient(x) != 0).any(0) & (x != x[0]).any(0)
        space = cls(settings, model, x, covariance, moments, fitted, observed.nonzero()[:, 0])
        return space, state

    def stored(self) -> dict[str, Any]:
        # The covariance is far larger than the forecast, from which it can be fitted again.
        return {"forecast": self.samples}

    def learned(self, state: State) -> dict[str, Any]:
        return state.memory.get("field", {})

    def remember(self, state: State, learned: dict[str, Any]) -> State:
        return state.remember(field=learned)

    def correction(self, network: ScoreNetwork, z: Tensor, tau: Tensor) -> Tensor:
        return self.view.correction(network, z, tau)

    def lesson(self, learned: dict[str, Any], generator: Generator) -> Lesson | None:
        """Train on half of the left-out members and on those of past steps; judge on the rest."""
        if len(self.samples) < MIN_MEMBERS:
            return None
        fold = self._left_out(generator)
        fresh, held = fold.halves()
        past = learned.get("folds", [])

        def training(step: int) -> FieldFold:
            if step == 0 or not past:
                return fresh
            return FieldFold.read(replay.chosen(past, generator))

        added = len(fold.samples)
        rows = self.settings.batch_size or min(self.settings.batch_for(self.model), 4 * added)
        steps = self.settings.train_steps
        if self.settings.patience is not None:
            steps = min(steps, math.ceil(PASSES * added / rows))
        return Lesson(training, held, rows, steps, {"folds": replay.extended(past, fold.stored())})

    def _left_out(self, generator: Generator) -> FieldFold:
        """Return a fifth of the members, against the mean, scale and covariance of the others."""
        order = torch.randperm(len(self.samples), generator=generator, device=generator.device)
        x = self.samples[order]
        own, others = x.tensor_split([max(2, len(x) // LEFT_OUT)])
        _, mean, scale = standardise(others)
        members, *archive = self.covariance.parts
        members = replace(Part.of(others - mean, others[:, :0]), setting=members.setting)
        covariance = replace(self.covariance, parts=(members, *archive))
        marginal = Marginal.of(covariance, scale, self.diffused)
        u = unseen(own, mean, scale, len(others))
        regressed = marginal.extended(u[:, self.diffused])
        return FieldFold(u, regressed, FieldView.of(marginal, mean, scale))

    def states(
        self, z: Tensor, around: Tensor, network: ScoreNetwork | None, weight: float
    ) -> Tensor:
        u = self.restricted(around)
        if network is None or len(self.diffused) == self.model.dim:
            return around + self.scale * self.marginal.extended(z - u)
        regressed = self.marginal.extended(torch.cat([z, u]))
        after, before = (regressed + weight * self.view.mending(network, regressed)).chunk(2)
        return around + self.scale * (after - before)

    def inflated(self, state: State, x: Tensor, generator: Generator) -> tuple[State, Info]:
        hybrid = self.settings.hybrid(self.model)
        return hybrid.inflated(state, x, self.moments, self.fitted, generator, rotate=False)
