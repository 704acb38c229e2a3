"""One step's score matching, and the weight that the trained network deserves."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Generator, Tensor

from scorefilter.diffusion.denoisers import Correction, GaussianDenoiser
from scorefilter.diffusion.gaussian import Gaussian
from scorefilter.diffusion.losses import Loss
from scorefilter.diffusion.schedules import Schedule
from scorefilter.errors import InputError
from scorefilter.filters.score.space import Fold, Lesson
from scorefilter.networks.layers import ScoreNetwork
from scorefilter.numerics.random import borrowed, cloned, seed_from
from scorefilter.training.skill import Skill

# Held-out samples are repeated until they have the first number of values, and cut to the second.
HELD_OUT_VALUES, MAX_HELD_OUT_VALUES = 4096, 65_536


@dataclass
class ScoreMatching:
    """The training task: the mean of `loss` over batches from a lesson's folds."""

    network: ScoreNetwork
    lesson: Lesson
    schedule: Schedule
    loss_of: Loss
    generator: Generator
    settles: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._steps = 0
        self._held_out_seed = seed_from(self.generator)

    def loss(self) -> Tensor:
        """Return the loss on a fresh training batch."""
        fold, generator = self.lesson.training(self._steps), self.generator
        self._steps += 1
        shape = (self.lesson.rows,)
        rows = torch.randint(len(fold.samples), shape, generator=generator, device=generator.device)
        return self._losses(fold, 1.0, rows, generator).mean()

    def held_out(self) -> Tensor:
        """Return the loss on the held-out samples."""
        return self.held_out_losses(1.0).mean()

    def held_out_losses(self, weight: float) -> Tensor:
        """Return each held-out sample's loss, with the network's output times `weight`."""
        fold, device = self.lesson.held_out, self.generator.device
        count, dim = fold.samples.shape
        count = min(count, max(2, MAX_HELD_OUT_VALUES // dim))
        # Two draws of the noise give a standard error, even for one sample.
        repeats = max(HELD_OUT_VALUES // (count * dim), 2 if count == 1 else 1)
        rows = torch.arange(count, device=device).repeat(repeats)
        # The same noise at every evaluation makes a small fall in the loss visible.
        losses = self._losses(
            fold, weight, rows, Generator(device).manual_seed(self._held_out_seed)
        )
        return losses.view(-1, count).mean(0) if count > 1 else losses

    def judge(self, earlier: list | None, weighs: bool) -> tuple[list, dict[str, float]]:
        """Return the evidence on the trained network so far, as plain values, and the diagnostics.

        Args:
            earlier: The evidence of the step before.
            weighs: Whether the evidence sets the network's weight, which is else 1.
        """
        plain, whole = self.held_out_losses(0.0), self.held_out_losses(1.0)
        evidence = Evidence(*(Skill(*sums) for sums in earlier or ()))
        if weighs:
            evidence = evidence.add(plain, self.held_out_losses(0.5), whole)
        gain = float((plain - whole).mean() / plain.mean().abs())
        weight = evidence.weight() if weighs else 1.0
        found = {"held_out": float(whole.mean()), "gain": gain, "learned": weight}
        return [list(sums) for sums in evidence], found

    def _losses(self, fold: Fold, weight: float, rows: Tensor, generator: Generator) -> Tensor:
        def matching(gaussian: Gaussian, correction: Correction, x: Tensor) -> Tensor:
            denoiser = GaussianDenoiser(self.schedule, gaussian, correction if weight else None)
            # A loss that draws from torch's global generator is then repeatable too.
            with borrowed(cloned(generator)):
                losses = self.loss_of(denoiser, x, generator)
            if not isinstance(losses, Tensor) or losses.shape != (len(x),):
                raise InputError(
                    f"loss must return one loss for each sample, a tensor of shape ({len(x)},), "
                    f"not {getattr(losses, 'shape', losses)!s:.60}. Take the mean over dim 1 alone."
                )
            if torch.is_grad_enabled() and not losses.requires_grad:
                raise InputError("loss does not depend on the denoiser. Do not detach its result.")
            return losses

        return fold.losses(matching, self.network, weight, rows)


class Evidence(NamedTuple):
    """What held-out samples have shown of the network, over this step and earlier ones.

    With its output times w, the network saves the share 2wa − w²b of the Gaussian part's loss. So
    the best weight is a/b, which is known as well as a is.
    """

    a: Skill = Skill()
    b: Skill = Skill()

    def add(self, plain: Tensor, halved: Tensor, whole: Tensor) -> "Evidence":
        """Return it with one step's held-out losses (samples,) at w = 0, ½ and 1."""
        b = 2 * (plain - 2 * halved + whole)
        a = (plain - whole + b) / 2
        a, b = (torch.stack([a, b])[..., None] / plain.mean().abs()).nan_to_num(0, 0, 0)
        return Evidence(self.a.add(a), self.b.add(b))

    def weight(self) -> float:
        """Return the mean of the best weight, under a uniform prior from 0 to 1.

        It is ½ without evidence, and nears 0 for a network that has learned only noise.
        """
        a, b = self.a.total, self.b.total
        w = torch.linspace(0.001, 1, 1000, dtype=torch.float64, device="cpu")
        # This is −(w − a/b)²/2s², up to a constant, where s is the standard error of a/b.
        log_density = (2 * w * a - w**2 * b) * abs(b) / (2 * self.a.variance + 1e-100)
        return float(log_density.softmax(0) @ w)
