"""Random draws. Each takes an explicit generator, and lands on that generator's device."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Generator, Tensor

# Balancing costs samples × columns², so it stops where it would dominate a step.
MAX_BALANCED_COLUMNS = 32


def stream(seed: int, repeat: int, purpose: str, device: torch.device | str = "cpu") -> Generator:
    """Return the generator of `purpose`, independent of every other seed, repeat and purpose."""
    key = np.random.SeedSequence(seed, spawn_key=(repeat, *purpose.encode()))
    return Generator(device).manual_seed(int(key.generate_state(1, np.uint64)[0] >> 1))


def seed_from(generator: Generator) -> int:
    """Return a seed for another library's random numbers."""
    return int(uniform((), generator) * 2**53)


def forked(generator: Generator) -> Generator:
    """Return a new generator, whose draws leave this one's later ones as they are."""
    return Generator(generator.device).manual_seed(seed_from(generator))


def cloned(generator: Generator) -> Generator:
    """Return a new generator that will give the same draws as this one."""
    clone = Generator(generator.device)
    clone.set_state(generator.get_state())
    return clone


@contextmanager
def borrowed(generator: Generator, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch's global generator from this one, for code that takes none, then restore it.

    That of `device` is seeded too; unset, the generator's own.
    """
    device = device or generator.device
    with torch.random.fork_rng([] if device.type == "cpu" else [device]):
        seed = seed_from(generator)
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index or 0].manual_seed(seed)
        yield


def normal(shape: tuple[int, ...], generator: Generator) -> Tensor:
    """Return N(0, 1) draws in float64. They are drawn in float32, which is five times faster."""
    device = generator.device
    return torch.randn(shape, generator=generator, device=device, dtype=torch.float32).double()


def uniform(shape: tuple[int, ...], generator: Generator) -> Tensor:
    """Return U(0, 1) draws in float64."""
    return torch.rand(shape, generator=generator, device=generator.device, dtype=torch.float64)


def balanced(
    samples: int, columns: int, generator: Generator, against: Tensor | None = None
) -> Tensor:
    """Return N(0, I) draws whose sample moments are as exact as their number allows.

    The mean is zero. Given enough samples and few columns, the covariance is also exactly I and
    the covariance with `against` exactly zero, which removes the sampling error of a linear model.

    Shapes: `against` is (samples, any), and the result is (samples, columns).
    """
    noise = normal((samples, columns), generator)
    noise -= noise.mean(0)
    total = columns + (0 if against is None else against.shape[1])
    if total > MAX_BALANCED_COLUMNS or samples < 4 * (total + 1):
        return noise
    known = [torch.ones_like(noise[:, :1])]
    if against is not None:
        # A sample that has blown up must not spoil the noise of the others.
        known.append((against - against[:1]).nan_to_num_(0, 0, 0).clamp_(-1e100, 1e100))
    return orthonormal(torch.cat([*known, noise], 1))[:, -columns:] * math.sqrt(samples - 1)


def orthonormal(matrix: Tensor) -> Tensor:
    """Return the Gram–Schmidt basis of the columns, each keeping its direction."""
    q, r = torch.linalg.qr(matrix)
    return torch.where(r.diagonal() < 0, -q, q)


def systematic(log_weights: Tensor, count: int, offset: Tensor | float) -> Tensor:
    """Return the indices at positions (k + offset)/count of the cumulative weights.

    Shapes: `log_weights` (samples,) gives (count,), in increasing order.
    """
    cumulative = log_weights.softmax(0).cumsum(0)
    positions = torch.arange(count, device=cumulative.device, dtype=cumulative.dtype) + offset
    found = torch.searchsorted(cumulative, positions * (cumulative[-1] / count), right=True)
    return found.clamp_(max=len(cumulative) - 1)


def smoothed(x: Tensor, count: int, generator: Generator) -> Tensor:
    """Return (count, dim) new draws from the samples x, smoothed so as to keep two moments."""
    mean = x.mean(0)
    width = len(x) ** (-1 / (x.shape[1] + 4)) / 2

    def anomalies() -> Tensor:
        rows = systematic(torch.zeros_like(x[:, 0]), count, uniform((), generator))
        return x[rows[torch.randperm(count, generator=generator, device=x.device)]] - mean

    draws = anomalies() * math.sqrt(1 - width**2)
    # Random multiples of other samples have the ensemble's covariance, without its matrix.
    for factor in normal((4, count, 1), generator):
        draws += width / 2 * factor * anomalies()
    return mean + draws
