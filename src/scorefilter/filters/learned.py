"""What the filters that train a network have in common."""

from abc import abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.filters.base import Filter, Info
from scorefilter.models.model import Model
from scorefilter.networks.choice import Network
from scorefilter.networks.layers import ScoreNetwork
from scorefilter.numerics import checks

if TYPE_CHECKING:
    from scorefilter.training.learner import Learner
    from scorefilter.training.module import Task

PRECISIONS = ("32-true", "64-true", "bf16-mixed")


@dataclass(kw_only=True)
class LearnedFilter(Filter):
    """A filter whose network a Lightning Trainer retrains at every step.

    Args:
        network: The network's kind and size.
        train_steps: The most optimiser steps in one filtering step; 0 leaves the network out.
        batch_size: Samples in one optimiser step; unset, the filter chooses.
        warm_start: Start each fit from the last one's weights and optimiser state.
        precision: The network's, as Lightning names it. Samples are always float64.
    """

    network: Network = field(default_factory=Network)
    train_steps: int = 30
    batch_size: int | None = None
    learning_rate: float = 3e-4
    warm_start: bool = True
    precision: str = "32-true"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.network, Network):
            raise InputError(f"network must be a scorefilter.Network, not {self.network!r:.60}.")
        checks.whole("train_steps", self.train_steps, 0)
        if self.batch_size is not None:
            checks.whole("batch_size", self.batch_size)
        checks.number("learning_rate", self.learning_rate, 0, strict=True)
        checks.flag("warm_start", self.warm_start)
        checks.choice("precision", self.precision, PRECISIONS)
        # Reusable machinery alone: everything learned is in the state.
        self._networks: dict[Any, ScoreNetwork] = {}
        self._learners: dict[Any, Learner] = {}

    def check(self, model: Model) -> None:
        self.network.convolves(model.ring, preferred=False)

    def prepare(self) -> None:
        if self.train_steps:
            import scorefilter.training.learner  # noqa: F401

    @abstractmethod
    def build(self, model: Model) -> ScoreNetwork:
        """Return a new network for this model."""

    def network_for(
        self, model: Model, device: torch.device, weights: list[Tensor] | None = None
    ) -> ScoreNetwork:
        """Return the filter's network for this model, holding `weights` if they are given."""
        key = (model.dim, model.sensors.size, model.ring, device, self.network, self.precision)
        if key not in self._networks:
            dtype = torch.float64 if self.precision == "64-true" else torch.float32
            with torch.inference_mode(False):
                self._networks[key] = self.build(model).to(device, dtype).eval()
        network = self._networks[key]
        if weights is not None:
            for parameter, weight in zip(network.parameters(), weights, strict=True):
                parameter.data.copy_(weight)
        return network

    def fit(
        self,
        network: ScoreNetwork,
        task: "Task",
        carried: dict[str, Any],
        generator: Generator,
        budget: int,
        patience: int | None = None,
        learning_rate: float | None = None,
    ) -> tuple[dict[str, Any], Info]:
        """Train `network` on `task`, and return what to carry forward and the diagnostics."""
        from scorefilter.training.learner import Learner

        key = (network, self.warm_start)
        if key not in self._learners:
            self._learners[key] = Learner(
                network, generator.device, self.precision, self.warm_start
            )
        rate = learning_rate or self.learning_rate
        return self._learners[key].fit(task, carried, generator, budget, rate, patience)

    def autocast(self, device: torch.device) -> AbstractContextManager[Any]:
        """Return the context in which the network runs outside the Trainer."""
        return torch.autocast(device.type, torch.bfloat16, enabled=self.precision == "bf16-mixed")
