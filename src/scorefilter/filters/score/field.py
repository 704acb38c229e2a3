"""What the network sees and corrects when only the observed variables are diffused."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from scorefilter.diffusion.gaussian import Gaussian
from scorefilter.diffusion.losses import MIN_TAU
from scorefilter.filters.score.marginal import Marginal
from scorefilter.filters.score.space import Fold, Matching, time_features
from scorefilter.networks.layers import ScoreNetwork
from scorefilter.numerics.blocks import Overlapping
from scorefilter.numerics.moments import standardise

# Below this β, the network's part of x̂ falls as β², so that its part of the score stays finite.
FINEST = 0.2


@dataclass(frozen=True)
class FieldView:
    """One forecast, as the network sees it.

    It is told five numbers of each variable: the Gaussian part's estimates of Z₀ and of the noise
    ζ, and the three rows of `context`.

    Attributes:
        gaussian: The Gaussian part of the observed variables.
        observed: (r,) their indices.
        context: (3, dim) whether a variable is observed, and the forecast's mean and log spread,
            each standardised over its field.
        free: (dim,) 1 where a variable is neither observed nor known exactly, and else 0.
    """

    gaussian: Gaussian
    observed: Tensor
    context: Tensor
    free: Tensor

    @classmethod
    def of(cls, marginal: Marginal, mean: Tensor, scale: Tensor) -> "FieldView":
        """Return the view of a forecast whose mean and scale are (dim,)."""
        context = mean.new_zeros(3, len(mean))
        context[0, marginal.read] = 1
        assert marginal.whole.space is not None
        for field in marginal.whole.space.geometry.slices:
            live = (scale[field] > 0).nonzero()[:, 0] + field.start
            if len(live) > 1:
                pair = torch.stack([mean[live], scale[live].log()], 1)
                context[1:, live] = standardise(pair)[0].T.clamp(-8, 8)
        return cls(marginal.gaussian, marginal.read, context, (scale > 0) * (1 - context[0]))

    def correction(self, network: ScoreNetwork, z: Tensor, tau: Tensor) -> Tensor:
        """Return about β/√(α² + β²) · net, the network's part of x̂, for α = 1 − τ and β = τ.

        Shapes: z (samples, r) and tau (1 or samples, 1) give (samples, r).
        """
        alpha, beta = 1 - tau, tau
        white = self.gaussian.apply(self.gaussian.precision(alpha, beta), z)
        noise = beta * white
        estimate = (z - beta * noise) / alpha
        blank = z.new_zeros(2, len(z), len(self.free))
        inputs = blank.index_copy(2, self.observed, torch.stack([estimate, noise]))
        factor = beta**2 / ((alpha**2 + beta**2) * (beta**2 + FINEST**2)).sqrt()
        return factor * self._run(network, inputs, tau)[:, self.observed]

    def mending(self, network: ScoreNetwork, regressed: Tensor) -> Tensor:
        """Return the network's change to states (samples, dim) whose free part is a regression."""
        inputs = torch.stack([regressed, torch.zeros_like(regressed)])
        return self.free * self._run(network, inputs, regressed.new_full((1, 1), MIN_TAU))

    def _run(self, network: ScoreNetwork, inputs: Tensor, tau: Tensor) -> Tensor:
        samples = inputs.shape[1]
        context = self.context[:, None].expand(-1, samples, -1)
        features = torch.stack([*inputs.to(network.dtype), *context.to(network.dtype)], 2)
        return network(features, time_features(tau, samples))[..., 0]


@dataclass
class FieldFold(Fold):
    """Left-out members, and their regression on their own observed variables, (samples, dim)."""

    samples: Tensor
    regressed: Tensor
    view: FieldView

    def losses(
        self, matching: Matching, network: ScoreNetwork, weight: float, rows: Tensor
    ) -> Tensor:
        """Return the mean over variables: score matching if observed, and else a squared error."""
        view, x = self.view, self.samples[rows]
        observed, dim = len(view.observed), x.shape[1]

        def correction(z: Tensor, tau: Tensor) -> Tensor:
            return weight * view.correction(network, z, tau)

        matched = matching(view.gaussian, correction, x[:, view.observed])
        if observed == dim:
            return matched
        # A batch may repeat a member, whose regression has no noise to tell the copies apart.
        members, copies = rows.unique(return_inverse=True)
        regressed = self.regressed[members]
        mended = regressed + weight * view.mending(network, regressed)
        errors = (mended - self.samples[members]).square() @ view.free
        return (observed * matched + errors[copies]) / dim

    def halves(self) -> list["FieldFold"]:
        """Return the fold cut in two."""
        parts = zip(self.samples.chunk(2), self.regressed.chunk(2), strict=True)
        return [replace(self, samples=x, regressed=regressed) for x, regressed in parts]

    def stored(self) -> list[Tensor]:
        """Return the fold as an entry of the replay, in single precision."""
        view, gaussian = self.view, self.view.gaussian
        assert isinstance(gaussian.blocks, Overlapping)
        numbers = (self.samples, self.regressed, view.context, view.free)
        floats = [part.float() for part in (*numbers, gaussian.vectors, gaussian.values)]
        return [*floats, view.observed, gaussian.blocks.index, gaussian.blocks.homes]

    @classmethod
    def read(cls, stored: list[Tensor]) -> "FieldFold":
        """Undo `stored`."""
        *floats, observed, index, homes = stored
        samples, regressed, context, free, vectors, values = (part.double() for part in floats)
        gaussian = Gaussian(vectors, values, Overlapping(index, homes))
        return cls(samples, regressed, FieldView(gaussian, observed, context, free))
