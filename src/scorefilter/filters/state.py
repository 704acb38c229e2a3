"""What a filter knows at one time, and its way into and out of a model's coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from scorefilter.filters.coordinates import returned
from scorefilter.models.model import Model


@dataclass(frozen=True)
class State:
    """A filter's density at one time. Filters never change a state in place.

    Attributes:
        samples: (samples, dim) in float64. The Kalman filter holds its mean here, as one row.
        log_weights: (samples,) normalised, or None for equal weights.
        memory: Whatever else the filter carries from step to step. It goes into checkpoints, so it
            may hold tensors, numbers, text and None, in lists and dictionaries.
    """

    time: float
    samples: Tensor
    log_weights: Tensor | None = None
    memory: dict[str, Any] = field(default_factory=dict)

    def remember(self, **entries: Any) -> "State":
        """Return the state with these entries in its memory."""
        return replace(self, memory=self.memory | entries)


T = TypeVar("T", State, Tensor)


def confined(model: Model, found: T) -> T:
    """Return a state or samples within the model's bounds."""
    if model.bounds is None:
        return found
    if isinstance(found, State):
        return replace(found, samples=model.confine(found.samples))
    return model.confine(torch.as_tensor(found))


def transformed(call: Callable[[Model, Any], Any], model: Model, seen: Model, first: Any) -> Any:
    """Return `call` of the model as it is `seen`, in the coordinates and bounds of `model`."""
    transforms, before = None if seen is model else seen.dynamics.transforms, None
    if transforms is not None and isinstance(first, State):
        z = transforms.forward(first.samples)
        # A user's filter may update its samples in place.
        before, first = (first.samples, z), replace(first, samples=z.clone())
    result = call(seen, first)
    found, *diagnostics = result if isinstance(result, tuple) else [result]
    if transforms is not None and isinstance(found, State):
        found = replace(found, samples=returned(transforms, found.samples, before))
    elif transforms is not None:
        found = returned(transforms, torch.as_tensor(found), None)
    return (confined(model, found), *diagnostics) if diagnostics else confined(model, found)
