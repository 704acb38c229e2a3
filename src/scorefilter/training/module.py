"""The LightningModule that is retrained at every filtering step."""

import math
from typing import Any, Protocol

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

# Optimiser steps between two looks at the held-out loss.
ROUND = 10


class Task(Protocol):
    """One filtering step's training problem. It slices its own batches from tensors."""

    def loss(self) -> Tensor:
        """Return the loss on a fresh training batch."""

    def held_out(self) -> Tensor:
        """Return the loss on data that is not trained on."""


class ScoreModule(LightningModule):
    """A network, its Adam optimiser, and the task at hand.

    One Lightning batch is a round of optimiser steps, which keeps the Trainer's own cost small
    beside steps that take a millisecond.

    Attributes:
        steps: Optimiser steps taken on this task.
        loss: Mean training loss of the last round.
        held_out: Held-out loss after the last round; NaN without early stopping.
    """

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self.automatic_optimization = False

    def assign(self, task: Task, budget: int, learning_rate: float, patience: int | None) -> None:
        """Set the next `fit`: `budget` steps, or fewer after `patience` rounds with no gain."""
        self.task, self.budget, self.patience = task, budget, patience
        self.learning_rate = learning_rate
        self.steps, self.loss, self.held_out = 0, math.nan, math.nan
        self._best, self._stale = math.inf, 0

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.learning_rate, fused=True)

    def training_step(self, batch: Any, index: int) -> None:
        if self.steps == 0:
            self._look()
        optimizer, losses = self.trainer.optimizers[0], []
        for _ in range(min(ROUND, self.budget - self.steps)):
            loss = self.task.loss()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            # Under mixed precision, autocast would go on using its copy of the old weights.
            torch.clear_autocast_cache()
            losses.append(loss.detach())
        self.steps += len(losses)
        self.loss = float(torch.stack(losses).mean())
        self._look()
        stalled = self.patience is not None and self._stale >= self.patience
        self.trainer.should_stop = stalled or self.steps >= self.budget

    def _look(self) -> None:
        if self.patience is None:
            return
        with torch.no_grad():
            self.held_out = float(self.task.held_out())
        torch.clear_autocast_cache()
        self._stale = 0 if self.held_out < self._best * (1 - 1e-4) else self._stale + 1
        self._best = min(self._best, self.held_out)
