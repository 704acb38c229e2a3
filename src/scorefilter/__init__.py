"""Nonlinear filtering with score-based diffusion models. `__all__` is the public API."""

from importlib import import_module
from typing import Any

# Names are imported on first use, so that `scorefilter --help` does not wait for torch.
_HOMES = {
    "api": ["assimilate"],
    "app.density": ["load_density"],
    "run.assimilation": ["Step"],
    "filters.score.guidance": ["DampedGuidance", "MomentGuidance"],
    "networks.choice": ["Network"],
    "errors": ["FilterError", "FilterWarning", "InputError"],
    "filters.particle.auxiliary": ["AuxiliaryParticleFilter"],
    "filters.base": ["Filter", "State"],
    "filters.particle.bootstrap": ["BootstrapFilter"],
    "filters.conditional.filter": ["ConditionalFilter"],
    "filters.ensemble.enkf": ["EnKF"],
    "filters.ensf": ["EnSF"],
    "filters.kalman": ["KalmanFilter"],
    "filters.ensemble.letkf": ["LETKF"],
    "filters.score.filter": ["ScoreFilter"],
    "io.tables": ["read_table"],
    "models.builtin.bearing": ["bearing"],
    "models.builtin.double_well": ["double_well"],
    "models.functions": ["from_numpy"],
    "models.builtin.kuramoto": ["kuramoto"],
    "models.builtin.linear": ["linear"],
    "models.builtin.lorenz63": ["lorenz63"],
    "models.builtin.lorenz96": ["lorenz96"],
    "models.model": ["Model"],
    "models.parameters": ["estimate_parameters"],
    "online": ["OnlineFilter"],
    "run.recording": ["summarise"],
    "report.figures": ["save_figures"],
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}

__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'scorefilter' has no attribute {name!r}")
    return getattr(import_module(f"scorefilter.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
