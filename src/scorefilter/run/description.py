"""Plain settings as short texts, by which a saved filter knows its model and filter again."""

import dataclasses
import zlib
from typing import Any

import numpy as np
import torch

from scorefilter.filters.base import Filter
from scorefilter.models.model import Model

CPU = torch.device("cpu")
# A larger state is known by its geometry, since making its names would slow every save.
MAX_NAMES = 10_000


def description(model: Model, filter: Filter) -> dict[str, Any]:
    """Return the plain settings that must agree for a saved state to mean the same."""
    shape = {"dim": model.dim, "sensors": model.sensors.size, "dt": model.dt}
    return shape | settings_of("filter", filter) | _meaning(model)


def settings_of(prefix: str, settings: Any) -> dict[str, Any]:
    """Return the class and each field of a dataclass as text, under dotted names."""
    found = {prefix: type(settings).__name__}
    for field in dataclasses.fields(settings):
        name, value = f"{prefix}.{field.name}", getattr(settings, field.name)
        if field.compare and dataclasses.is_dataclass(value):
            found |= settings_of(name, value)
        elif field.compare:
            # The text of a function or of most objects holds an address, which varies by run.
            varies = callable(value) or " at 0x" in str(value)
            found[name] = "a function or an object" if varies else str(value)
    return found


def _meaning(model: Model) -> dict[str, str]:
    """Return what gives a saved state its meaning, beside its size."""
    found: dict[str, Any] = {
        "bounds": model.bounds and torch.stack(model.bounds),
        "periodic": model.periodic,
        "names": model.names if model.dim <= MAX_NAMES else None,
        "time_unit": model.time_unit,
        "transforms": model.transforms and str(model.transforms),
    }
    for name in ("coordinates", "names", "periods", "scales", "sphere"):
        found[f"geometry.{name}"] = getattr(model.geometry, name, None)
    return {name: _text(value) for name, value in found.items()}


def tuning(model: Model) -> dict[str, str]:
    """Return the settings that a saved state outlives. Functions cannot be compared."""
    sensors, stations = model.sensors, model.sensors.stations
    found: dict[str, Any] = {"observed": sensors.sites, "angles": sensors.angles}
    found["stations"] = None if stations is None or stations.moves else stations.at(0)
    for noise in (model.dynamics.noise, sensors.noise):
        fixed = None if noise.varies else noise.at(0, CPU)
        found[f"{noise.name}_std"] = fixed and fixed.std
        found[f"{noise.name}_cov"] = fixed and fixed.correlation
    for name, value in model.dynamics.parameters.items():
        if isinstance(value, int | float | str | np.ndarray | torch.Tensor):
            found[f"parameters.{name}"] = value
    return {name: _text(value) for name, value in found.items()}


def _text(value: Any) -> str:
    """Return a few values as they are, and more by a checksum."""
    if value is None:
        return "unset"
    array = np.asarray(value.detach().cpu().double() if torch.is_tensor(value) else value).ravel()
    if array.dtype.kind in "biuf":
        # The last digits of a computed setting vary between machines.
        array = array.astype(np.float32)
    if len(array) <= 4:
        return ", ".join(map(str, array))
    data = array.tobytes() if array.dtype.kind == "f" else "\n".join(map(str, array)).encode()
    return f"{len(array)} values with checksum {zlib.crc32(data):08x}"
