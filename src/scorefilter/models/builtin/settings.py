"""What the built-in models do with their settings."""

import inspect
from collections.abc import Mapping
from typing import Any

from scorefilter.errors import InputError
from scorefilter.models.model import Model
from scorefilter.numerics import checks


def built_in(defaults: Mapping[str, Any], beta: float, settings: Mapping[str, Any]) -> Model:
    """Return the model with noise β dW, and with the user's `settings` in place of `defaults`."""
    merged, known = {**defaults, **settings}, defaults.get("parameters", {})
    for name in settings.keys() - inspect.signature(Model).parameters:
        raise InputError(f"This model has no setting {name!r}. Check the spelling.")
    if known and "parameters" in settings:
        merged["parameters"] = {**known, **settings["parameters"]}
        for name in merged["parameters"].keys() - known:
            raise InputError(f"The model has no parameter {name!r}; it has: {', '.join(known)}.")
    if settings.get("stations") is not None and "observed" not in settings:
        merged.pop("observed", None)
    if settings.get("likelihood") is not None:
        for name in {"observe", "obs_std", "obs_cov"} - settings.keys():
            merged.pop(name, None)
    dt = checks.number("dt", merged.get("dt", 1.0), 0, strict=True)
    return Model(**{"process_std": checks.number("beta", beta, 0) * dt**0.5, **merged})


def fixed_dim(name: str, dim: int | None, size: int) -> int:
    """Return `size`, after checking that `dim` asks for no other."""
    if dim is not None and dim != size:
        raise InputError(
            f"{name} has {size} variables, so dim={dim} cannot be used. Leave dim out."
        )
    return size
