"""One filtering step's fit."""

import copy
import logging
import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Generator

from scorefilter.errors import InputError
from scorefilter.networks.layers import ScoreNetwork
from scorefilter.numerics.random import borrowed, cloned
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
        # Lightning refuses a callback whose feature is off, and adds its own where one is on.
        features: dict[str, Any] = {
            "enable_checkpointing": any(isinstance(c, Checkpoint) for c in callbacks),
            "enable_progress_bar": any(isinstance(c, ProgressBar) for c in callbacks),
            "enable_model_summary": False,
            "logger": False,
        }
        with _quiet():
            self.trainer = Trainer(
                accelerator=device.type,
                devices=1 if device.type == "cpu" else [device.index or 0],
                precision=precision,
                callbacks=[*([self.warm_start] if self.warm_start else []), *callbacks],
                # Under SLURM, Lightning would otherwise take over the job's signals.
                plugins=[LightningEnvironment()],
                max_epochs=-1,
                **(features if callbacks else {"barebones": True}),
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
            self._run()
        # The Trainer leaves the module on the CPU.
        module.to(self.device).eval()
        info = {"loss": module.loss, "held_out": module.held_out, "train_steps": module.steps}
        if self.warm_start is not None:
            carried = self.warm_start.carried
        else:
            carried = {"weights": [tensor.detach().clone() for tensor in self.network.tensors()]}
        states = {c.state_key: copy.deepcopy(c.state_dict()) for c in self.callbacks}
        return carried | ({"callbacks": states} if states else {}), info

    def _run(self) -> None:
        self.trainer.should_stop = False
        on_interrupt = signal.getsignal(signal.SIGINT)
        try:
            with _quiet(), torch.inference_mode(False), torch.enable_grad():
                self.trainer.fit(self.module, train_dataloaders=range(2**31))
        except MisconfigurationException as error:
            raise InputError(
                f"Lightning refuses one of the callbacks: {error} Leave it out."
            ) from error
        except SystemExit as error:
            if not isinstance(error.__context__, KeyboardInterrupt):
                raise
            # Lightning answers Ctrl-C by ignoring the signal and exiting, which ends a notebook.
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
