"""The settings of a learned filter that had no effect, judged by what a run recorded."""

from dataclasses import MISSING, fields
from typing import NamedTuple

import numpy as np
import xarray as xr

from scorefilter.filters.base import Filter
from scorefilter.filters.learned import LearnedFilter

# These matter only while a network is trained.
TRAINING = ("warm_start", "batch_size", "learning_rate", "loss", "loss_weight", "patience")


class Idle(NamedTuple):
    """A note on settings that had no effect, and whether the user moved one from its default."""

    note: str
    chosen: bool


def idle_settings(filter: Filter, results: xr.Dataset) -> list[Idle]:
    """Return what the results' `learned` and `train_steps` show to have been set in vain."""
    if not isinstance(filter, LearnedFilter):
        return []
    weight = _largest(results, "learned")
    # The first step's count includes any fit to the prior.
    later = _largest(results.isel(time=slice(1, None)), "train_steps")
    steps = later or _largest(results, "train_steps")
    training = [field.name for field in fields(filter) if field.name in TRAINING]
    trained = filter.train_steps > 0 and steps != 0
    # Without training, only a pretrained network can have had a weight.
    if not weight and _largest(results, "network_weight"):
        names = tuple(name for name in training if name != "warm_start")
        note = (
            "The network's correction had no weight at any step, so "
            f"{_listed(*names)} had no effect. Its terms of the covariance were in use."
        )
        return [Idle(note, _any_chosen(filter, *names))]
    if weight == 0 or (weight is None and not trained):
        cause = "had a weight of 0 at every step" if trained else "was never trained or used"
        budget = ["train_steps"] * (filter.train_steps > 0)
        names = ("network", *training, *budget)
        note = f"The network {cause}, so {_listed('width', *names)} had no effect."
        return [Idle(note, _any_chosen(filter, *names))]
    if not trained:
        note = f"The network was used but never trained, so {_listed(*training)} had no effect."
        return [Idle(note, _any_chosen(filter, *training))]
    if steps is not None and steps < filter.train_steps:
        note = (
            f"train_steps={filter.train_steps} was never reached, so a larger number has no "
            f"effect: no fit took more than {steps:.0f} optimiser steps."
        )
        if getattr(filter, "patience", None) is not None:
            note += " filter.patience=null (in Python, patience=None) trains for all of them."
        return [Idle(note, _any_chosen(filter, "train_steps"))]
    return []


def _largest(results: xr.Dataset, name: str) -> float | None:
    values = results[name].values if name in results else np.array(np.nan)
    return None if np.isnan(values).all() else float(np.nanmax(values))


def _any_chosen(filter: LearnedFilter, *names: str) -> bool:
    """Return whether any of these settings differs from its default."""
    defaults = {
        field.name: field.default if field.default_factory is MISSING else field.default_factory()
        for field in fields(filter)
        if field.name in names
    }
    return any(getattr(filter, name) != default for name, default in defaults.items())


def _listed(*names: str) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}"
