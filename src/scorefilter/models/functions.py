"""Users' functions, called with the arguments that they name."""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorefilter.errors import InputError
from scorefilter.numerics.covariance import Covariance


def from_numpy(function: Callable[..., Any], batched: bool = True) -> Callable[..., Tensor]:
    """Wrap a NumPy function, or any black box, for use in a `Model`. It has no gradient.

    Args:
        function: Takes the arguments that `Model` describes, as arrays.
        batched: If false, it is called on one state (dim,) at a time, not on (samples, dim).
    """

    @functools.wraps(function)
    def wrapped(x: Tensor, **given: Any) -> Tensor:
        states = x.detach().cpu().numpy()
        extra = {k: v.detach().cpu().numpy() if torch.is_tensor(v) else v for k, v in given.items()}
        # Samples that blow up are found and reported by the filter.
        with np.errstate(over="ignore", invalid="ignore"):
            if batched:
                result = function(states, **extra)
            else:
                # Each sample has its own row of noise, and shares every other argument.
                own = [{"noise": row} for row in extra.get("noise", ())] or [{}] * len(states)
                result = [
                    np.atleast_1d(function(row, **(extra | noise)))
                    for row, noise in zip(states, own, strict=True)
                ]
        if result is None:
            raise InputError("A function wrapped in from_numpy returned None. Return an array.")
        return torch.from_numpy(np.array(result, dtype=np.float64)).to(x.device)

    return wrapped


class UserFunction:
    """A function of the state and of any of the `offered` names."""

    def __init__(self, role: str, function: Callable[..., Any], offered: Collection[str]) -> None:
        if not callable(function):
            raise InputError(f"{role} must be a function, not {function!r:.60}.")
        try:
            arguments = list(inspect.signature(function).parameters.values())[1:]
        except ValueError:  # Compiled functions such as torch.atan have no signature.
            arguments = []
        named = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
        for argument in named:
            if argument.name not in offered and argument.default is argument.empty:
                raise InputError(
                    f"{role} takes an argument {argument.name!r} that the model cannot supply. "
                    f"The state comes first, then any of: {', '.join(offered)}. "
                    "Give constants in parameters={...}."
                )
        self.role, self.function = role, function
        self.wants = tuple(a.name for a in named if a.name in offered)

    def __call__(self, x: Tensor, context: dict[str, Any], columns: int | None) -> Tensor:
        """Return the value at x (samples, dim), which must be (samples, columns)."""
        # The copy lets the function work in place without changing the filter's samples.
        result = self.function(x.clone(), **{name: context[name] for name in self.wants})
        if not isinstance(result, Tensor | np.ndarray):
            raise InputError(
                f"{self.role} must return a tensor of shape ({len(x)}, {columns or 'sensors'}), "
                f"but returned {type(result).__name__}. Join columns with torch.stack(..., dim=1)."
            )
        if isinstance(result, np.ndarray):
            # The function may write its next result into the same array.
            result = result.copy()
        value = torch.as_tensor(result, dtype=x.dtype, device=x.device)
        if value.shape == (len(x),) and columns in (None, 1):
            return value[:, None]
        if value.ndim != 2 or len(value) != len(x) or columns not in (None, value.shape[1]):
            raise InputError(
                f"{self.role} must return shape ({len(x)}, {columns or 'sensors'}) for states of "
                f"shape {tuple(x.shape)}, one row a sample, but returned {tuple(value.shape)}."
            )
        return value


class Noise:
    """A covariance given by a standard deviation or a matrix, either of them a function of t."""

    def __init__(self, name: str, std: Any, cov: Any, size: int, definite: bool = False) -> None:
        self.name, self.std, self.cov, self.size, self.definite = name, std, cov, size, definite
        self.varies = callable(std if cov is None else cov)
        self._fixed = None if self.varies else Covariance.of(name, std, cov, size, definite)

    def at(self, time: float, device: torch.device) -> Covariance:
        """Return the covariance at `time`."""
        if self._fixed is not None:
            return self._fixed.to(device)
        std, cov = self.std, self.cov
        try:
            std, cov = (std(time), None) if cov is None else (None, cov(time))
            return Covariance.of(self.name, std, cov, self.size, self.definite).to(device)
        except InputError as error:
            raise InputError(f"At t = {time:g}, {error}") from None
        except Exception as error:
            raise InputError(
                f"{self.name}_{'std' if self.cov is None else 'cov'} failed at t = {time:g} "
                f"({type(error).__name__}: {error!s:.80}). It must be a function of t alone."
            ) from error
