"""The LightningModule that is retrained at every filtering step."""

import math
from typing import Any, ClassVar, Protocol

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from scorefilter.networks.layers import ScoreNetwork
from scorefilter.training.muon import Muon

# Optimiser steps between two looks at the held-out loss.
ROUND = 10
# From this step on, a task that settles has a learning rate that falls to zero at its last.
SETTLING = 100


class Task(Protocol):
    """One filtering step's training problem. It slices its own batches from tensors."""

    # Whether a long fit must come to rest, since its last weights are used as they are.
    settles: ClassVar[bool]

    def loss(self) -> Tensor:
        """Return the loss on a fresh training batch."""

    def held_out(self) -> Tensor:
        """Return the loss on data that is not trained on."""


class ScoreModule(LightningModule):
    """A network, its optimiser, and the task at hand.

    With users' callbacks, a Lightning batch is one optimiser step, so that every hook fires.
    Without, it is a round of steps, which keeps the Trainer's own cost small beside steps that take
    a millisecond. The arithmetic is the same.

    Attributes:
        steps: Optimiser steps taken on this task.
        loss: Mean training loss of the last round.
        held_out: Held-out loss after the last round; NaN without early stopping.
    """

    def __init__(self, network: ScoreNetwork, hooks: bool) -> None:
        super().__init__()
        self.network = network
        self.automatic_optimization = hooks

    def assign(self, task: Task, budget: int, learning_rate: float, patience: int | None) -> None:
        """Set the next `fit`: `budget` steps, or fewer after `patience` rounds with no gain."""
        self.task, self.budget = task, budget
        # A fit of one round cannot stop early.
        self.patience = patience if budget > ROUND else None
        self.learning_rate = learning_rate
        self.steps, self.loss, self.held_out = 0, math.nan, math.nan
        self._best, self._stale = math.inf, 0
        self._losses: list[Tensor] = []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.network.orthogonal:
            output = self.network.layers[-1].weight
            assert isinstance(output, Tensor)
            return Muon(self, output, self.learning_rate)
        return torch.optim.Adam(self.parameters(), lr=self.learning_rate, fused=True)

    def training_step(self, batch: Any, index: int) -> Tensor | None:
        if self.steps == 0:
            self._look()
        if self.automatic_optimization:
            loss = self._next_loss()
            self.log("loss", loss, batch_size=1)
            return loss
        optimizer = self.trainer.optimizers[0]
        for _ in range(min(ROUND, self.budget - self.steps)):
            loss = self._next_loss()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        return None

    def _next_loss(self) -> Tensor:
        # Under mixed precision, autocast would go on using its copy of the old weights.
        torch.clear_autocast_cache()
        left, share = 1 - self.steps / self.budget, None
        if self.network.anneals:
            share = left
        elif self.steps >= SETTLING and self.task.settles:
            share = min(1, 2 * left)
        if share is not None:
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] = self.learning_rate * share
        loss = self.task.loss()
        self.steps += 1
        self._losses.append(loss.detach())
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        over = self.steps >= self.budget or self.trainer.should_stop
        if not over and len(self._losses) < ROUND:
            return
        self.loss, self._losses = float(torch.stack(self._losses).mean()), []
        with self.trainer.precision_plugin.forward_context():
            self._look()
        stalled = self.patience is not None and self._stale >= self.patience
        self.trainer.should_stop = over or stalled

    def _look(self) -> None:
        if self.patience is None:
            return
        torch.clear_autocast_cache()
        with torch.no_grad():
            self.held_out = float(self.task.held_out())
        self._stale = 0 if self.held_out < self._best * (1 - 1e-4) else self._stale + 1
        self._best = min(self._best, self.held_out)
