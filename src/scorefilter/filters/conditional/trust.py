"""How far to trust the learned estimate, against the base analysis.

The network replaces the base if it gains more on members that it was not trained on than real
readings show it to lose. Otherwise its estimate gets the weight that real readings demand.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from scorefilter.observations.likelihood import Likelihood
from scorefilter.training.skill import FORGETTING, MAX_GAIN, MIN_GAIN, STANDARD_ERRORS, Skill

REAL_STANDARD_ERRORS = 2.0
# An update that removes the share s of the error leaves what a network brings in for 1/s steps,
# which one step's gain does not see. Below this s, the gain that is asked for grows as 1/s².
WEAK = 0.15


class RealSkill(NamedTuple):
    """Discounted sums of Δ·e, of Δ², of the first one's variance and of e², over real readings.

    Δ is the learned estimate less the base analysis, and e the base's true error, both as the
    sensors see them, in units of their noise. The weight on Δ that leaves the least error is
    ΣΔ·e/ΣΔ². The truth is unknown, but by the lemma of Stein (1981), E Δ·e = E[Δ·(y − base) −
    ∂Δ/∂y]. That is exact for Gaussian noise, and holds to first order in Δ(y) for any other.
    """

    overlap: float = 0.0
    size: float = 0.0
    variance: float = 0.0
    error: float = 0.0

    def add(
        self, likelihood: Likelihood, analysis: Tensor, corrections: Tensor, nudge: Tensor
    ) -> "RealSkill":
        """Return the skill with one step added.

        Shapes: the base `analysis` is (members, dim), and its variance stands for e². `corrections`
        is (2, dim): Δ for the real reading y, and for y + `nudge`, which is (1, m).
        """
        mean, whiten = analysis.mean(0, keepdim=True), likelihood.noise.whiten
        left, nudge = (
            whiten(likelihood.residual(torch.cat([mean, mean + corrections]))),
            whiten(nudge),
        )
        error = whiten(likelihood.ensemble_residual(analysis)).var(0)
        delta = left[0] - left[1]
        terms = delta * left[0] - nudge * (left[1] - left[2]) / nudge.square().mean()
        terms, size, error = (
            v.nan_to_num(0, 0, 0).clamp(-MAX_GAIN, MAX_GAIN) for v in (terms, delta.square(), error)
        )
        return RealSkill(
            FORGETTING * self.overlap + float(terms.sum()),
            FORGETTING * self.size + float(size.sum()),
            FORGETTING**2 * self.variance + float(terms.square().sum()),
            FORGETTING * self.error + float(error.sum()),
        )

    def weights(self) -> tuple[float, float]:
        """Return the least and the most that the best weight is likely to be."""
        if not self.size > 0:
            return -math.inf, math.inf
        doubt = REAL_STANDARD_ERRORS * math.sqrt(self.variance)
        return (self.overlap - doubt) / self.size, (self.overlap + doubt) / self.size


def replaces(skill: Skill, real: RealSkill, already: bool, signal: float) -> bool:
    """Return whether the network's members are to replace the base's.

    At the sensors, all of Δ adds (1 − 2w) ΣΔ² to the squared error, if the best weight is w. Both
    estimates are at their best there, so the share that is lost counts twice against the gain.
    Going back and forth is worse than either update, so it takes less to stay than to begin.
    `signal` is s, the mean share of an innovation's variance that is the forecast's.
    """
    lost = max(1 - 2 * real.weights()[1], 0) * real.size / real.error if real.error else 0
    least = MIN_GAIN * max(1, WEAK / signal) ** 2 if signal else math.inf
    return skill.exceeds(least + lost, 0 if already else STANDARD_ERRORS)


def weight(real: RealSkill) -> float:
    """Return the weight, from 0 to 1, that the learned estimate deserves at the least."""
    return min(max(real.weights()[0], 0.0), 1.0)
