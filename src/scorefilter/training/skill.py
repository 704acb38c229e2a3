"""The running evidence that a network gains on samples that it was not trained on."""

import math
from typing import NamedTuple

from torch import Tensor

# The weight of one step's evidence falls by this factor at each later step.
FORGETTING = 0.98
# The test is made at every step, and one false alarm would bring the network in.
STANDARD_ERRORS = 3.0
# One stray member or reading can neither make nor break the case.
MAX_GAIN = 5.0
# A gain of less than this, in nats a variable or as a share of the loss, is not worth having.
MIN_GAIN = 0.01


class Skill(NamedTuple):
    """Discounted sums over steps: of the held-out members' gain, of its variance, and of 1."""

    total: float = 0.0
    variance: float = 0.0
    weight: float = 0.0

    def add(self, gains: Tensor) -> "Skill":
        """Return the skill with one step's gains (held-out members, parts) added."""
        rows = gains.clamp(-MAX_GAIN, MAX_GAIN).mean(1)
        return Skill(
            FORGETTING * self.total + float(rows.mean()),
            FORGETTING**2 * self.variance + float(rows.var()) / len(rows),
            FORGETTING * self.weight + 1,
        )

    def exceeds(self, least: float, errors: float = STANDARD_ERRORS) -> bool:
        """Return whether the mean gain is above `least`, by so many standard errors."""
        return self.total - errors * math.sqrt(self.variance) > least * self.weight
