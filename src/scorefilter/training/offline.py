"""An ordinary Lightning training of a denoiser, on an archive of states."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.plugins import CheckpointIO
from torch import Generator, Tensor

from scorefilter.diffusion.losses import stratified
from scorefilter.errors import FilterError, InputError
from scorefilter.networks.climate import Climate
from scorefilter.numerics.random import normal, stream
from scorefilter.storage import archive
from scorefilter.training.muon import Muon
from scorefilter.training.trainers import fitted, new_trainer

KIND = "checkpoint of a denoiser's training"
# The held-out loss is found, and a checkpoint written, so many times. It takes so many batches.
LOOKS, HELD_OUT_BATCHES = 20, 4
WARM_UP = 20


@dataclass(frozen=True)
class Plan:
    """The settings of a training. With the same ones and the same `digest` of data, it resumes."""

    steps: int
    batch_size: int
    learning_rate: float
    seed: int
    digest: str


class DenoiserModule(LightningModule):
    """Denoising score matching on windows of standardised states (runs, times, dim).

    A batch depends on the seed and its step alone, so a training that resumes repeats none.
    """

    def __init__(self, climate: Climate, training: Tensor, held_out: Tensor, plan: Plan) -> None:
        super().__init__()
        self.climate, self.network, self.plan = climate, climate.network, plan
        self.states = {"training": training, "held out": held_out}
        self.losses: list[Tensor] = []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        output = self.network.layers[-1].weight
        assert isinstance(output, Tensor)
        return Muon(self, output, self.plan.learning_rate)

    def _loss(self, part: str, index: int) -> Tensor:
        """Return ‖net(a x + b ζ) − (a ζ − b x)‖²/size, where a = cos φ and b = sin φ."""
        generator = stream(self.plan.seed, 0, f"{part} {index}")
        x = _windows(self.states[part], self.climate.window, self.plan.batch_size, generator)
        # Small noise gets more of the examples, since the finest scales are learned from it.
        angle = math.pi / 2 * stratified(len(x), generator) ** 1.5
        noise = normal(tuple(x.shape), generator)
        x, angle, noise = (own.to(self.device, self.network.dtype) for own in (x, angle, noise))
        found = self.climate.velocity(angle.cos() * x + angle.sin() * noise, angle)
        return (found - (angle.cos() * noise - angle.sin() * x)).square().mean()

    def training_step(self, batch: int, index: int) -> Tensor:
        step, plan = self.global_step, self.plan
        share = min(1.0, (step + 1) / WARM_UP, 1.5 * (1 - step / plan.steps))
        self.trainer.optimizers[0].param_groups[0]["lr"] = plan.learning_rate * share
        loss = self._loss("training", step)
        self.losses.append(loss.detach())
        self.log("loss", loss, prog_bar=True, batch_size=plan.batch_size)
        return loss

    def validation_step(self, batch: int, index: int) -> None:
        loss = self._loss("held out", batch)
        self.log("held_out", loss, prog_bar=True, batch_size=self.plan.batch_size)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["plan"] = self.identity

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if changed := [k for k, v in checkpoint["plan"].items() if self.identity[k] != v]:
            raise InputError(
                f"{self.trainer.ckpt_path} is of an unfinished training with another "
                f"{', '.join(changed).replace('digest', 'archive')}. Give the same again, or "
                "delete that file."
            )

    @property
    def identity(self) -> dict[str, Any]:
        return vars(self.plan) | {"window": self.climate.window, "width": self.climate.width}


def _windows(states: Tensor, window: int, count: int, generator: Generator) -> Tensor:
    """Return (count, window · dim) runs of consecutive states, chosen at random."""
    runs, times, _ = states.shape
    run = torch.randint(runs, (count, 1), generator=generator)
    first = torch.randint(times - window + 1, (count, 1), generator=generator)
    return states[run, first + torch.arange(window)].flatten(1)


@dataclass
class _Looking(Callback):
    """At each look, stops a training that has diverged, saves one that has not, and reports."""

    checkpoint: Path | None
    report: Callable[[dict[str, float]], None]

    def on_validation_end(self, trainer: Any, module: Any) -> None:
        if not module.losses:
            return
        loss, module.losses = float(torch.stack(module.losses).mean()), []
        if not math.isfinite(loss):
            raise FilterError("The denoiser's training diverged. Lower learning_rate.")
        if self.checkpoint is not None:
            trainer.save_checkpoint(self.checkpoint, weights_only=False)
        held_out = float(trainer.callback_metrics["held_out"])
        self.report({"step": trainer.global_step, "loss": loss, "held_out": held_out})


class _Archived(CheckpointIO):
    """Checkpoints in the format of all our others: versioned, atomic, and free of code."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        archive.save(Path(path), KIND, checkpoint)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return archive.load(Path(path), KIND)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def train(
    module: DenoiserModule,
    device: torch.device,
    checkpoint: Path | None,
    report: Callable[[dict[str, float]], None],
    progress: bool,
) -> None:
    """Train, going on from the `checkpoint` if it exists."""
    steps = module.plan.steps
    callbacks: list[Callback] = [_Looking(checkpoint, report), *[TQDMProgressBar(10)] * progress]
    trainer = new_trainer(
        device,
        callbacks,
        [_Archived()],
        max_steps=steps,
        val_check_interval=math.ceil(steps / LOOKS),
        num_sanity_val_steps=0,
    )
    resumed = checkpoint if checkpoint is not None and checkpoint.exists() else None
    batches = {"train_dataloaders": range(steps), "val_dataloaders": range(HELD_OUT_BATCHES)}
    fitted(trainer, module, ckpt_path=resumed, **batches)
