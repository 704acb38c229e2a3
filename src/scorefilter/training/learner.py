"""One filtering step's fit."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Generator

from scorefilter.networks.layers import ScoreNetwork
from scorefilter.training.module import ScoreModule, Task
from scorefilter.training.warm_start import WarmStart


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Lightning's notices for the duration, and leave its loggers as they were."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class Learner:
    """A Trainer and its module, reused for every fit. What is learned goes in and comes out."""

    def __init__(
        self, network: ScoreNetwork, device: torch.device, precision: Any, warm_start: bool
    ) -> None:
        self.network, self.device = network, device
        self.module = ScoreModule(network)
        self.warm_start = WarmStart() if warm_start else None
        with _quiet():
            self.trainer = Trainer(
                accelerator=device.type,
                devices=1 if device.type == "cpu" else [device.index or 0],
                precision=precision,
                callbacks=[self.warm_start] if self.warm_start else [],
                # Under SLURM, Lightning would otherwise take over the job's signals.
                plugins=[LightningEnvironment()],
                max_epochs=-1,
                barebones=True,
            )
        # Lightning's SIGTERM handler exits with status 0, which would pass for a finished run.
        self.trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]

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
        if self.warm_start is None or not carried:
            self.network.reset(generator)
        if self.warm_start is not None:
            self.warm_start.carried = carried
        module = self.module.train()
        module.assign(task, budget, learning_rate, patience)
        self._run()
        # The Trainer leaves the module on the CPU.
        module.to(self.device).eval()
        info = {"loss": module.loss, "held_out": module.held_out, "train_steps": module.steps}
        if self.warm_start is not None:
            return self.warm_start.carried, info
        return {"weights": [p.detach().clone() for p in self.network.parameters()]}, info

    def _run(self) -> None:
        self.trainer.should_stop = False
        on_interrupt = signal.getsignal(signal.SIGINT)
        try:
            with _quiet(), torch.inference_mode(False), torch.enable_grad():
                self.trainer.fit(self.module, train_dataloaders=range(2**31))
        except SystemExit as error:
            if not isinstance(error.__context__, KeyboardInterrupt):
                raise
            # Lightning answers Ctrl-C by ignoring the signal and exiting, which ends a notebook.
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
