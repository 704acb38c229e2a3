"""Nested dictionaries and lists of tensors."""

from typing import Any

import torch
from torch import Tensor


def to_device(tree: Any, device: torch.device) -> Any:
    """Return nested dictionaries and lists with every tensor in them on `device`."""
    if isinstance(tree, dict):
        return {key: to_device(value, device) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        return type(tree)(to_device(value, device) for value in tree)
    return tree.to(device) if isinstance(tree, Tensor) else tree
