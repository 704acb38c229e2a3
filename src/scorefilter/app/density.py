"""The filtering density that a run stored."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike
from omegaconf import OmegaConf

from scorefilter.app.config.build import build_filter, build_model
from scorefilter.app.resume import stored_config
from scorefilter.errors import InputError
from scorefilter.filters.base import Filter, State
from scorefilter.filters.score.filter import ScoreFilter
from scorefilter.io.checkpoints import load_state
from scorefilter.models.model import Model
from scorefilter.numerics import checks
from scorefilter.numerics.random import stream


@dataclass(frozen=True)
class Density:
    """A filter's density at one step of a run."""

    _model: Model = field(repr=False)
    _filter: Filter = field(repr=False)
    _state: State = field(repr=False)

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Return (count, dim) draws. A filter with no score model can only repeat its samples."""
        generator = stream(checks.whole("seed", seed, 0), 0, "looking")
        count = checks.whole("count", count)
        with torch.no_grad():
            x = self._filter.sample(self._model, self._state, count, generator)
        return x.numpy()

    def score(self, x: ArrayLike, tau: float = 0.0, *, forecast: bool = False) -> np.ndarray:
        """Return the learned score at the states x, as `ScoreFilter.score` does."""
        if not isinstance(self._filter, ScoreFilter):
            raise InputError("This filter has no score model. Run with filter=score or paper.")
        return self._filter.score(self._model, self._state, x, tau, forecast=forecast)


def load_density(
    run_dir: str | os.PathLike[str],
    repeat: int = 0,
    step: int | None = None,
    *,
    model: Model | None = None,
) -> Density:
    """Return the filtering density that a command-line run stored, with its score model.

    `.sample(count, seed)` draws (count, dim) new states. For `filter=score` and `filter=paper`,
    `.score(x, tau, forecast=False)` is the learned score at the states x: see `ScoreFilter.score`.

    The filter, and the model unless given, are rebuilt from the run's config.yaml. That imports
    and calls each `_target_` in it, so load only runs that you trust.

    Args:
        step: The observation's place, from 0; unset, the last. Others need `keep_models=true`.
        model: The run's model, for when its `_target_` cannot be imported here.
    """
    folder = Path(run_dir).expanduser()
    config = stored_config(folder)
    if config is None:
        raise InputError(f"{folder} has no config.yaml. Give the folder of one job.")
    step = config["steps"] - 1 if step is None else step
    for name, value, size in (("repeat", repeat, "repeats"), ("step", step, "steps")):
        if checks.whole(name, value, 0) >= config[size]:
            raise InputError(f"{name} must be from 0 to {config[size] - 1}, not {value}.")
    state, cfg = load_state(folder, repeat, step), OmegaConf.create(config)
    model, dim = build_model(cfg) if model is None else model, state.samples.shape[1]
    if not isinstance(model, Model) or model.dim != dim:
        raise InputError(f"model must be the run's scorefilter.Model, which has {dim} variables.")
    return Density(model, build_filter(cfg), state)
