"""Lightning's Trainer, kept from taking over the process that it runs in."""

import logging
import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from scorefilter.errors import InputError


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


def new_trainer(
    device: torch.device, callbacks: list[Callback], plugins: Sequence[Any] = (), **options: Any
) -> Trainer:
    """Return a Trainer with these callbacks, and none of its own."""
    # Lightning refuses a callback whose feature is off, and adds its own where one is on.
    features: dict[str, Any] = {
        "enable_checkpointing": any(isinstance(c, Checkpoint) for c in callbacks),
        "enable_progress_bar": any(isinstance(c, ProgressBar) for c in callbacks),
        "enable_model_summary": False,
        "logger": False,
    }
    with _quiet():
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.type == "cpu" else [device.index or 0],
            callbacks=callbacks,
            # Under SLURM, Lightning would otherwise take over the job's signals.
            plugins=[LightningEnvironment(), *plugins],
            **options | ({} if options.get("barebones") else features),
        )
    # Lightning's SIGTERM handler exits with status 0, which would pass for a finished run.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer


def fitted(trainer: Trainer, module: LightningModule, **arguments: Any) -> None:
    """Run `trainer.fit`, whatever the caller has switched off."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        with _quiet(), torch.inference_mode(False), torch.enable_grad():
            trainer.fit(module, **arguments)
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
