"""One filtering step's fit."""

import copy
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from lightning.pytorch import Callback
from torch import Generator

from scorefilter.networks.layers import ScoreNetwork
from scorefilter.numerics.random import borrowed, cloned
from scorefilter.training.module import ScoreModule, Task
from scorefilter.training.trainers import fitted, new_trainer
from scorefilter.training.warm_start import WarmStart


class Learner:
    """A Trainer and its module, reused for every fit. What is learned goes in and comes out."""

    def __init__(
        self,
        network: ScoreNetwork,
        device: torch.device,
        precision: Any,
        warm_start: bool,
        callbacks: Sequence[Callback] = (),
    ) -> None:
        self.network, self.device, self.callbacks = network, device, callbacks
        self.module = ScoreModule(network, hooks=bool(callbacks))
        self.warm_start = WarmStart() if warm_start else None
        own = [self.warm_start] if self.warm_start else []
        self.trainer = new_trainer(
            device, [*own, *callbacks], precision=precision, max_epochs=-1, barebones=not callbacks
        )

    def fit(
        self,
        task: Task,
        carried: dict[str, Any],
        generator: Generator,
        budget: int,
        learning_rate: float,
        patience: int | None = None,
    ) -> tuple[dict[str, Any], dict[str, float]]:
        """Train the network, from `carried` if there is a warm start and else from new weights.

        Returns:
            What to carry to the next fit, "weights" among it, and the diagnostics.
        """
        carried = dict(carried)
        # A callback's own state travels with the filter's, and so survives a checkpoint.
        states = carried.pop("callbacks", {})
        for callback in self.callbacks:
            if states.get(callback.state_key):
                callback.load_state_dict(copy.deepcopy(states[callback.state_key]))
        if not carried:
            self.network.reset(generator)
        elif self.warm_start is None:
            # The run's other draws then stay those of a warm start.
            self.network.reset(cloned(generator))
        if self.warm_start is not None:
            self.warm_start.carried = carried
        module = self.module.train()
        module.assign(task, budget, learning_rate, patience)
        with borrowed(generator) if self.network.random else nullcontext():
            self.trainer.should_stop = False
            fitted(self.trainer, module, train_dataloaders=range(2**31))
        # The Trainer leaves the module on the CPU.
        module.to(self.device).eval()
        info = {"loss": module.loss, "held_out": module.held_out, "train_steps": module.steps}
        if self.warm_start is not None:
            carried = self.warm_start.carried
        else:
            carried = {"weights": [tensor.detach().clone() for tensor in self.network.tensors()]}
        states = {c.state_key: copy.deepcopy(c.state_dict()) for c in self.callbacks}
        return carried | ({"callbacks": states} if states else {}), info
