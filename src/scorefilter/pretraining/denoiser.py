"""The one call that trains a denoiser."""

import hashlib
import math
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from scorefilter.errors import InputError, warn
from scorefilter.filters.published.prior import describes
from scorefilter.geometry.base import Geometry
from scorefilter.networks.climate import Climate
from scorefilter.numerics import checks
from scorefilter.numerics.random import stream
from scorefilter.pretraining.states import States, states_of
from scorefilter.run.resources import usable_device

# The last of so many parts of the archive is held out.
PARTS = 10
# A batch has about this many cells, in at least 8 and at most 256 examples.
BATCH_CELLS = 2560
# A held-out loss of this many times the training loss shows that the archive was learned by heart.
OVERFITTED = 1.3


# Training needs autograd, whatever the caller has switched off.
@torch.inference_mode(False)
def train_denoiser(
    states: Any,
    geometry: Geometry | None = None,
    window: int = 1,
    steps: int = 3000,
    save: str | os.PathLike[str] | None = None,
    *,
    width: int = 32,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    progress: bool = False,
    observers: Iterable[Callable[[dict[str, float]], None]] = (),
) -> Climate:
    """Train a diffusion model of a system's climate, as the prior of `DAISI` or `SDA`.

    Returns a `Denoiser`, whose `sample(count, seed)` draws new states in their own units.

    Args:
        states: An array or a Dataset along time, a .npy or netCDF file of one, or a `Model` to run
            freely. The last tenth is held out.
        geometry: Where the variables are; unset, that of the model or of the Dataset's fields. On a
            grid the network is a U-Net, and otherwise a perceptron.
        window: The number of consecutive states in an example. `DAISI` needs 1, and `SDA` more.
        steps: Optimiser steps.
        save: The file for a filter's `pretrained`. A figure of real and generated states goes
            beside it. So does a checkpoint, from which the same call goes on if it was stopped.
        width: Channels of the U-Net. The perceptron has four times as many units.
        batch_size, learning_rate: Unset, those that suit the network.
        progress: Show Lightning's progress bar.
        observers: Functions to call, twenty times, with the `step`, `loss` and `held_out` loss.
    """
    for name, value in (("window", window), ("steps", steps), ("width", width)):
        checks.whole(name, value)
    if batch_size is not None:
        checks.whole("batch_size", batch_size)
    if learning_rate is not None:
        checks.number("learning_rate", learning_rate, 0, strict=True)
    path, device = None if save is None else Path(save).expanduser(), usable_device(device)
    if path is not None and (path.is_dir() or not os.access(path.parent, os.W_OK)):
        raise InputError(f"save={save} must name a file in a directory that can be written to.")
    if path is not None and path.suffix in (".png", ".ckpt"):
        raise InputError(f"save={save} has the ending of a file that goes beside it. Use .pt.")
    archive = states_of(states, geometry, checks.whole("seed", seed, 0))
    training, held_out = _parted(archive, window)
    climate = _untrained(archive, training, window, width)
    climate.network.reset(stream(seed, 0, "weights"))

    from scorefilter.training.offline import DenoiserModule, Plan, train

    cells = math.prod(climate.grid.shape) if climate.grid else 1
    rows = batch_size or min(max(BATCH_CELLS // cells, 8), 256)
    digest = hashlib.sha256(training.contiguous().numpy().data).hexdigest()
    plan = Plan(int(steps), int(rows), learning_rate or climate.network.learning_rate, seed, digest)
    parts = (((own - climate.mean) / climate.scale).float() for own in (training, held_out))
    module = DenoiserModule(climate, next(parts), next(parts), plan)
    history: list[dict[str, float]] = []
    observers = [history.append, *observers]

    def report(row: dict[str, float]) -> None:
        for observer in observers:
            observer(row)

    checkpoint = path and path.with_suffix(".ckpt")
    train(module, device, checkpoint, report, progress)
    climate.network.requires_grad_(False).cpu()
    if history and history[-1]["held_out"] > OVERFITTED * history[-1]["loss"]:
        warn(
            f"The denoiser's held-out loss is {history[-1]['held_out']:.3g}, and its training loss "
            f"{history[-1]['loss']:.3g}, so it has learned its examples by heart, or the last "
            "tenth is unlike the rest. Give a longer archive, fewer steps, or a smaller width."
        )
    if path is not None and checkpoint is not None:
        from scorefilter.report.generated import save_generated

        climate.save(path)
        checkpoint.unlink(missing_ok=True)
        save_generated(climate, held_out.flatten(0, 1).numpy(), path.with_suffix(".png"))
    return climate


def _parted(archive: States, window: int) -> tuple[Tensor, Tensor]:
    """Return the states for training and the held-out ones, each (runs, times, dim)."""
    runs, times, _ = archive.values.shape
    if window > 1 and math.isnan(archive.interval[0] or 0):
        raise InputError("A window needs evenly spaced times, and the archive has gaps. Cut it.")
    needed = window if runs > 3 else PARTS * window
    if times < max(needed, 2):
        raise InputError(
            f"The archive has {times} times, and window={window} needs at least {max(needed, 2)}. "
            "Give a longer one, with time as its first axis."
        )
    axis, size = (0, runs) if runs > 3 else (1, times)
    training, held_out = archive.values.tensor_split([size - max(1, size // PARTS)], axis)
    return training, held_out


def _untrained(archive: States, training: Tensor, window: int, width: int) -> Climate:
    geometry, flat = archive.geometry, training.flatten(0, 1)
    spread = (flat - flat[0]).std(0)
    if not spread.any():
        raise InputError("All the archive's states are the same. Give one that varies in time.")
    scale, grid = spread.clone(), None
    if geometry is not None and geometry.canvas.regular and geometry.canvas.dim == len(spread):
        grid = geometry.canvas
        for field in geometry.slices:
            scale[field] = spread[field].square().mean().sqrt()
    scale, told = torch.where(scale > 0, scale, 1), describes(geometry, len(spread))
    return Climate(flat.mean(0), spread, scale, grid, window, width, told, archive.interval)
