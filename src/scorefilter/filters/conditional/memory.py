"""What the conditional filter carries from step to step, beside the base analysis's own memory."""

from dataclasses import dataclass, field, fields
from typing import Any

from torch import Tensor

from scorefilter.filters.conditional.features import Climate
from scorefilter.filters.conditional.trust import RealSkill
from scorefilter.training.skill import Skill


@dataclass
class Memory:
    """A step works on a copy, and replaces its entries without changing them in place.

    Attributes:
        layout: The network's shape, as `Layout.stored` gives it.
        climate: The running statistics that give the network's inputs their units.
        averaged: The running average of its weights, which the filter uses. Empty before a fit.
        covariance: The `width` and the `weights` of the covariance's network, for another run.
        carried: What the warm start takes to the next fit.
        replay: The recent examples, as a pair of residuals and contexts for each step.
        fits: How many fits the network has had.
        learning, real: The evidence on the network, from held-out members and from real readings.
        moves: Whether the network's members replace the base's.
        idle: Roughly, the steps since the network last showed promise.
        weighting, weighted: The evidence on importance weights, and whether it favours them.
    """

    layout: dict[str, Any] = field(default_factory=dict)
    climate: Climate | None = None
    averaged: list[Tensor] = field(default_factory=list)
    covariance: dict[str, Any] = field(default_factory=dict)
    carried: dict[str, Any] = field(default_factory=dict)
    replay: list[list[Tensor]] = field(default_factory=list)
    fits: int = 0
    learning: Skill = field(default_factory=Skill)
    real: RealSkill = field(default_factory=RealSkill)
    moves: bool = False
    idle: int = 0
    weighting: Skill = field(default_factory=Skill)
    weighted: bool = False

    @classmethod
    def read(cls, stored: dict[str, Any]) -> "Memory":
        """Return the memory in a state's plain values. Version 0.2 stored some more, now unused."""
        memory = cls(**{f.name: stored[f.name] for f in fields(cls) if f.name in stored})
        memory.learning, memory.weighting = Skill(*memory.learning), Skill(*memory.weighting)
        memory.real = RealSkill(*memory.real)
        return memory

    def stored(self) -> dict[str, Any]:
        """Return the plain values that a checkpoint can hold."""
        return {name: list(v) if isinstance(v, tuple) else v for name, v in vars(self).items()}

    def reusable(self) -> "Memory":
        """Return the part that another run starts from: the network, and what members showed."""
        kept = ("layout", "climate", "averaged", "covariance", "fits", "learning", "moves")
        return Memory(**{name: getattr(self, name) for name in kept})
