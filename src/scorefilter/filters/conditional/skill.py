"""Running tests of whether a correction to the ensemble Kalman filter helps."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from scorefilter.errors import FilterError
from scorefilter.filters.conditional.flow import Law
from scorefilter.filters.conditional.importance import weighting_gain
from scorefilter.filters.conditional.left_out import MANY
from scorefilter.filters.conditional.pairs import NUDGE, Frame, Pairs
from scorefilter.filters.conditional.transport import Transport

# The weight of one step's result falls by this factor at each later step. Real readings say less
# than members do, and are remembered for longer.
FORGETTING, REAL_FORGETTING = 0.95, 0.985
STANDARD_ERRORS, REAL_STANDARD_ERRORS = 3.0, 2.0
# One stray sample or reading can neither make nor break the case.
MAX_GAIN = 5.0
# The least held-out gain for which the network moves the members. Few members can show a gain that
# the truth does not share: below 1/members it must reach the second value, and real readings agree.
MIN_GAIN, MIN_GAIN_OF_FEW = 0.005, 0.02
# On a large field, members with this many values in all are enough for a step's test.
MAX_TESTED = 8000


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

    def exceeds(self, least: float) -> bool:
        """Return whether the mean gain is clearly above `least`."""
        return self.total - STANDARD_ERRORS * math.sqrt(self.variance) > least * self.weight


class RealSkill(NamedTuple):
    """Discounted sums of Δ·e, of Δ², and of the first one's variance, over the real readings.

    Δ is the network's correction and e the Kalman analysis's true error, both as the sensors see
    them, in units of their noise. The weight w on Δ that leaves the least error is ΣΔ·e/ΣΔ². The
    truth is unknown, but by the lemma of Stein (1981), E Δ·e = E[Δ·(y − analysis) − ∂Δ/∂y].
    """

    overlap: float = 0.0
    size: float = 0.0
    variance: float = 0.0

    def add(self, pairs: Pairs, corrections: Tensor) -> "RealSkill":
        """Return the skill with Δ (2, dim) added, for the real reading and for the nudged one."""
        likelihood, analyses = pairs.likelihood, pairs.mean + pairs.wide.whole[:2]
        before, after = (
            likelihood.noise.whiten(likelihood.residual(x))
            for x in (analyses, analyses + corrections)
        )
        delta, nudge = before - after, likelihood.noise.whiten(pairs.innovations.diff(dim=0))[0]
        terms = delta[0] * before[0] - nudge * (delta[1] - delta[0]) / NUDGE**2
        terms = terms.nan_to_num(0, 0, 0).clamp(-MAX_GAIN, MAX_GAIN)
        size = delta[0].square().nan_to_num(0, 0, 0).clamp(max=MAX_GAIN)
        return RealSkill(
            REAL_FORGETTING * self.overlap + float(terms.sum()),
            REAL_FORGETTING * self.size + float(size.sum()),
            REAL_FORGETTING**2 * self.variance + float(terms.square().sum()),
        )

    def weights(self) -> tuple[float, float]:
        """Return the least and the most that the best weight is likely to be."""
        if not self.size > 0:
            return -math.inf, math.inf
        doubt = REAL_STANDARD_ERRORS * math.sqrt(self.variance)
        return (self.overlap - doubt) / self.size, (self.overlap + doubt) / self.size


@dataclass(frozen=True)
class Verdict:
    """How far the network is to be trusted at this step.

    Attributes:
        held: The laws of the members that were tested.
        whole: The laws of the pairs' `innovations`, the real one first, given all members.
        gain: What those members gained.
        moves: Whether the network is to carry the members.
        weight: 1 if so, and else the weight on its correction of the mean alone.
        shift: (dim,) that correction's odd part in the innovation, times the weight.
        promising: Whether training is still worth its cost at every step.
    """

    transport: Transport
    held: list[tuple[slice, Law]]
    whole: Law
    gain: float
    moves: bool
    weight: float
    shift: Tensor
    promising: bool


def judge(transport: Transport, memory: dict[str, Any]) -> Verdict:
    """Test the network on the last members and on the real reading, adding to the `memory`."""
    features, pairs = transport.features, transport.features.pairs
    count, gaussian = features.count, pairs.likelihood.gaussian
    tested = min(count // 4, max(1, MAX_TESTED // features.layout.dim))
    held, whole = transport.own(count - tested, count), transport.law(features.whole())
    gains, corrections = transport.gains(held), transport.corrections(whole)
    if not math.isfinite(gain := float(gains.mean())):
        time = pairs.likelihood.time
        raise FilterError(f"Training diverged at time {time:g}. Lower learning_rate.")
    # What does not depend on the reading smooths the mean. That lowers this step's error, and
    # raises that of later forecasts, so a shift keeps only what changes sign with the innovation.
    odd = (corrections[:2] - corrections[2:]) / 2
    skill = Skill(*memory.get("learning", ())).add(gains)
    real, real_odd = (RealSkill(*memory.get(name, ())) for name in ("real", "real_odd"))
    # Stein's lemma holds for Gaussian noise alone.
    if gaussian:
        real, real_odd = real.add(pairs, corrections[:2]), real_odd.add(pairs, odd)
    memory |= {"learning": list(skill), "real": list(real), "real_odd": list(real_odd)}

    # A correction whose best weight is ½ does as much harm as good.
    least, most = real.weights()
    ample = max(MIN_GAIN, (2 if features.layout.kind == "dense" else 1) / count)
    moves = skill.exceeds(ample) and most > 0.5
    moves = moves or (skill.exceeds(MIN_GAIN_OF_FEW) and (least > 0.5 or not gaussian))
    # Going back and forth is worse than either update, so it takes less to stay than to begin.
    if memory.get("moves") and skill.exceeds(MIN_GAIN):
        moves = moves or not gaussian or least + most > 1
    memory["moves"] = moves
    weight, (least, most) = float(moves), real_odd.weights()
    if not moves and least > 0 and count < MANY:
        weight = min((least + most) / 2, 2 * least, 1.0)
    promising = weight > 0 or skill.total > MIN_GAIN_OF_FEW / 2 * skill.weight
    return Verdict(transport, held, whole, gain, moves, weight, weight * odd[0], promising)


def weights_help(pairs: Pairs, frame: Frame, memory: dict[str, Any]) -> bool:
    """Return whether importance weights beat the EnKF, adding this step's test to the `memory`."""
    # Under any other law, the EnKF is not exact even on a linear model.
    if not pairs.likelihood.gaussian:
        return True
    skill = Skill(*memory.get("weighting", ())).add(weighting_gain(pairs, frame))
    memory["weighting"] = list(skill)
    return skill.exceeds(MIN_GAIN)
