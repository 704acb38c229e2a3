"""The filter's own past forecast anomalies, which lend today's members their correlations.

Each anomaly is stored divided by its own day's spread, and comes back multiplied by today's.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

# Unless told otherwise, it holds this many anomalies, or fewer if they would exceed so many values.
USUAL, MAX_VALUES = 400, 2**26


def usual_capacity(dim: int) -> int:
    """Return the number of anomalies to keep of a state of `dim` variables."""
    return max(2, min(USUAL, MAX_VALUES // dim))


class Archive(NamedTuple):
    """The anomalies (count, dim), newest first, and the member (count,) that each came from."""

    archive: Tensor
    archive_owners: Tensor

    @classmethod
    def read(cls, memory: dict[str, Any]) -> "Archive | None":
        """Return the archive in a state's memory. Version 0.3 did not record the members."""
        if (anomalies := memory.get("archive")) is None:
            return None
        unknown = torch.full((len(anomalies),), -1, device=anomalies.device)
        return cls(anomalies, memory.get("archive_owners", unknown))


def extended(past: Archive | None, anomalies: Tensor, capacity: int, step: int) -> Archive:
    """Return the archive of at most `capacity` rows, with some of today's anomalies put first.

    Forecasts of neighbouring steps are alike, so it takes few from many steps: capacity/(2·step)
    of them, counting from 1, and at least two. It so covers most of the run so far, and at most
    capacity/2 steps. The members take turns. Single precision halves its memory.
    """
    count = min(max(2, math.ceil(capacity / (2 * step))), len(anomalies))
    first = 0 if past is None else past.archive_owners[0] + 1
    owners = (first + torch.arange(count, device=anomalies.device).flip(0)) % len(anomalies)
    new = Archive(anomalies[owners].float(), owners)
    if past is None:
        return new
    return Archive(*(torch.cat([a, b[: capacity - count]]) for a, b in zip(new, past, strict=True)))
