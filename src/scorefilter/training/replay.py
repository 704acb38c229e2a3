"""The replay: the training examples of recent steps, as a list of tensors for each step."""

import math

import torch
from torch import Generator, Tensor

Replay = list[list[Tensor]]

# A replay holds at most this many steps, and about this many values.
STEPS, VALUES = 200, 15_000_000


def extended(replay: Replay, fresh: list[Tensor]) -> Replay:
    """Return the replay with one step's examples added, and the oldest dropped to make room."""
    steps = min(STEPS, max(1, VALUES // max(part.numel() for part in fresh)))
    return [*replay, fresh][-steps:]


def chosen(replay: Replay, generator: Generator) -> list[Tensor]:
    """Return the examples of one step, at random."""
    return replay[int(torch.randint(len(replay), (), generator=generator, device=generator.device))]


def drawn(replay: Replay, count: int, generator: Generator) -> list[Tensor]:
    """Return about `count` examples, evenly from the steps. Each is a row of every tensor."""
    if sum(len(step[0]) for step in replay) > 2 * count:
        shape = (len(replay), math.ceil(count / len(replay)))
        picks = torch.rand(shape, generator=generator, device=generator.device)
        replay = [
            [part[(pick * len(part)).long()] for part in step]
            for step, pick in zip(replay, picks, strict=True)
        ]
    return [torch.cat(parts) for parts in zip(*replay, strict=True)]
