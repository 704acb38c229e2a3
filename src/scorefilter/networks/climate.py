"""A denoiser of a model's climate, which is trained once and kept in a file."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorefilter.diffusion.denoisers import Denoiser
from scorefilter.diffusion.samplers import exponential_sampler, root_times
from scorefilter.diffusion.schedules import LinearSchedule
from scorefilter.geometry.canvas import Canvas
from scorefilter.networks.gated import Gated
from scorefilter.networks.layers import ScoreNetwork
from scorefilter.networks.unet import UNet
from scorefilter.numerics import checks
from scorefilter.numerics.chunks import by_rows
from scorefilter.numerics.random import normal, stream
from scorefilter.storage import archive

KIND = "denoiser"
# The network is told this many waves of the noise level, and off a grid has this many blocks.
WAVES, DEPTH = 8, 4
SAMPLER_STEPS = 50


@dataclass(eq=False)
class Climate(Denoiser):
    """x̂ = a u − b net(u), for u = z/n, a = α/n, b = β/n and n² = α² + β² (Salimans and Ho 2022).

    Its variables are (x − mean)/scale of `window` consecutive states, one state after another, so z
    is (samples, window · dim). Without the network, it is the exact denoiser of N(0, I).

    Attributes:
        mean, spread: (dim,) those of each variable over the archive.
        scale: (dim,) the root mean square spread of each variable's field.
        grid: Where the variables lie, or None for a network on the whole state.
        describes: What a model must agree with, as text.
        interval: The time between two states of a window, and its unit, as far as they are known.
    """

    mean: Tensor
    spread: Tensor
    scale: Tensor
    grid: Canvas | None
    window: int
    width: int
    describes: dict[str, str]
    interval: tuple[float | None, str | None]

    def __post_init__(self) -> None:
        self.schedule, grid = LinearSchedule(), self.grid
        self.network: ScoreNetwork
        if grid is None:
            size = self.window * len(self.mean)
            self.network = Gated(size + WAVES, size, 4 * self.width, DEPTH)
            self.network.learning_rate = UNet.learning_rate
        else:
            size = self.window * grid.channels
            self.network = UNet(grid, size + grid.channels, size, WAVES, self.width)

    def __repr__(self) -> str:
        return f"a denoiser of {self.window} by {len(self.mean)} variables"

    def velocity(self, u: Tensor, angle: Tensor) -> Tensor:
        """Return the estimate of a ζ − b Z₀, for u (samples, window · dim) and b = sin(angle)."""
        own, grid = u.to(self.network.dtype), self.grid
        # The waves are closer together near the data, where the noise level matters most.
        phases = angle.sqrt() * torch.arange(1, WAVES + 1, device=u.device) * math.pi / 2
        waves = phases.cos().to(own).expand(len(u), -1)
        if grid is None:
            return self.network(torch.cat([own, waves], 1)).to(u)
        fields = grid.spread(own.reshape(len(u) * self.window, -1)).reshape(len(u), -1, *grid.shape)
        # This is 0 in masked cells, and so shows the coast too.
        relative = grid.spread((self.spread / self.scale).to(own)[None])
        inputs = torch.cat([fields, relative.expand(len(u), *relative.shape[1:])], 1)
        found = self.network(inputs.movedim(1, -1), waves).movedim(-1, 1)
        return grid.gather(found.reshape(-1, grid.channels, *grid.shape)).reshape(u.shape).to(u)

    def __call__(self, z: Tensor, tau: Tensor) -> Tensor:
        alpha, beta = self.scales(z, tau)
        size, angle = torch.hypot(alpha, beta), torch.atan2(beta, alpha).reshape(-1, 1)
        u = z / size
        velocity = by_rows(self.velocity, u, angle.expand(len(z), 1))
        return (alpha * u - beta * velocity) / size

    def to(self, device: torch.device) -> "Climate":
        """Move it to a device, and return it."""
        self.mean, self.spread, self.scale = (
            values.to(device) for values in (self.mean, self.spread, self.scale)
        )
        self.network.to(device)
        return self

    @torch.no_grad()
    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Return new states (count, dim) in their own units, or windows (count, window, dim)."""
        generator = stream(checks.whole("seed", seed, 0), 0, "looking", self.mean.device)
        z = normal((checks.whole("count", count), self.window * len(self.mean)), generator)
        taus = root_times(SAMPLER_STEPS, self.schedule).to(z.device)
        z = exponential_sampler(self, z, taus, generator).unflatten(1, (self.window, -1))
        x = self.mean + self.scale * z * (self.spread > 0)
        return x.squeeze(1).numpy(force=True)

    def save(self, path: Path) -> None:
        """Write it atomically, as tensors and plain values."""
        grid: dict[str, Any] | None = self.grid and dict(vars(self.grid))  # type: ignore[assignment]
        if grid is not None and grid["places"] is not None:
            grid["places"] = torch.from_numpy(grid["places"])
        own = {name: getattr(self, name) for name in self.__dataclass_fields__} | {"grid": grid}
        weights = [tensor.detach() for tensor in self.network.tensors()]
        archive.save(path, KIND, own | {"weights": weights})

    @classmethod
    @torch.inference_mode(False)
    def load(cls, path: str | os.PathLike[str]) -> "Climate":
        """Undo `save`, which runs no code."""
        stored = archive.load(Path(path).expanduser(), KIND)
        weights, grid = stored.pop("weights"), stored.pop("grid")
        if grid is not None and grid["places"] is not None:
            grid["places"] = grid["places"].numpy()
        found = cls(grid=grid and Canvas(**grid), **stored)
        found.network.load(weights)
        found.network.requires_grad_(False)
        return found
