"""A running test of whether a correction to the EnKF predicts held-out samples better."""

import math
from typing import NamedTuple

from torch import Tensor

# The weight of one step's result falls by this factor at each later step.
FORGETTING = 0.95
STANDARD_ERRORS = 3.0
# One stray sample can neither make nor break the case.
MAX_GAIN = 5.0


class Skill(NamedTuple):
    """Discounted sums over steps: of the mean gain, of its sampling variance, and of 1."""

    total: float = 0.0
    variance: float = 0.0
    weight: float = 0.0

    def add(self, gains: Tensor) -> "Skill":
        """Return the skill with one step's gains (held-out samples, dim) added."""
        rows = gains.clamp(-MAX_GAIN, MAX_GAIN).mean(1)
        return Skill(
            FORGETTING * self.total + float(rows.mean()),
            FORGETTING**2 * self.variance + float(rows.var()) / len(rows),
            FORGETTING * self.weight + 1,
        )

    def exceeds(self, least: float) -> bool:
        """Return whether the mean gain is clearly above `least`."""
        return self.total - STANDARD_ERRORS * math.sqrt(self.variance) > least * self.weight
