"""Work on many samples in pieces that fit the processor's cache."""

from collections.abc import Callable

import torch
from torch import Tensor

CPU_ELEMENTS = 2**17
ACCELERATOR_ELEMENTS = 2**26


def rows_per_chunk(columns: int, device: torch.device) -> int:
    """Return how many rows of this length make one piece."""
    return max(1, (CPU_ELEMENTS if device.type == "cpu" else ACCELERATOR_ELEMENTS) // columns)


def by_rows(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """Return `function(*tensors)` for a function that treats each row on its own."""
    first = tensors[0]
    rows = rows_per_chunk(max(1, first.numel() // max(1, len(first))), first.device)
    if rows >= len(first):
        return function(*tensors)
    head = function(*(tensor[:rows] for tensor in tensors))
    result = head.new_empty((len(first), *head.shape[1:]))
    result[:rows] = head
    for start in range(rows, len(first), rows):
        result[start : start + rows] = function(*(t[start : start + rows] for t in tensors))
    return result
