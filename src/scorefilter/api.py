"""The one call that does the whole job."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from typing import Any

import torch
import xarray as xr

from scorefilter.errors import FilterError, InputError
from scorefilter.filters.base import Filter
from scorefilter.filters.score.filter import ScoreFilter
from scorefilter.io.tables import read_table
from scorefilter.models.model import Model
from scorefilter.run.assimilation import Assimilation, Step
from scorefilter.run.problem import Problem, Table
from scorefilter.run.resources import usable_device


# Training and gradients need autograd, whatever the caller has switched off.
@torch.inference_mode(False)
def assimilate(
    model: Model,
    observations: Any = None,
    *,
    filter: Filter | None = None,
    truth: Any = None,
    controls: Any = None,
    columns: Sequence[str] | None = None,
    steps: int | None = None,
    repeats: int = 1,
    seed: int = 0,
    device: torch.device | str = "cpu",
    observers: Iterable[Callable[[Step], None]] = (),
) -> xr.Dataset:
    """Filter the observations, and return the estimates, metrics and diagnostics of every step.

    Args:
        observations: A file, array, DataFrame or DataArray with one row a time, or what
            `read_table` returned. Without it, a twin experiment is simulated.
        filter: Unset, the paper's `ScoreFilter`.
        truth: A table of the true state, which reaches the metrics alone.
        controls: A table of control inputs. Each row applies up to its own time.
        columns: The observed columns by name, in the model's order.
        steps: Number of observation times; unset, all rows.
        repeats: Independent repetitions, each with its own truth in a twin experiment.
        observers: Functions to call with each `Step`.

    Raises:
        InputError: Before any work, if the model, filter or data cannot be used.
        FilterError: If the filter diverges. Its `results` holds the steps that finished.
    """
    problem = pose(model, observations, truth, controls, columns, steps)
    filter = ScoreFilter() if filter is None else filter
    run = Assimilation(problem, filter, repeats, seed, usable_device(device))
    observers = list(observers)
    try:
        for step in run:
            for observer in observers:
                observer(step)
    except FilterError as error:
        error.results = results_of(run)
        raise
    return results_of(run)


def pose(
    model: Model,
    observations: Any = None,
    truth: Any = None,
    controls: Any = None,
    columns: Sequence[str] | None = None,
    steps: int | None = None,
    read: Mapping[str, Any] | None = None,
) -> Problem:
    """Read the tables with the options `read`, and return the problem that they pose."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a scorefilter.Model, not {model!r:.60}.")
    options = dict(read or {})
    if observations is not None:
        size = model.sensors.size
        observations = read_table(observations, columns=columns, expected=size, **options)
        if columns is None:
            observations = _in_model_order(model, observations)
    elif columns is not None:
        raise InputError("columns is given without observations. Give the file, or drop columns.")
    if truth is not None:
        try:
            truth = read_table(truth, expected=model.dim, **options)
        except InputError:
            # The truth may hold only some of the variables. Any other fault is raised again.
            truth = read_table(truth, **options)
    if controls is not None:
        controls = read_table(controls, **options)
    return Problem.of(model, observations, truth, controls, steps)


def _in_model_order(model: Model, table: Table) -> Table:
    """Return the table, reordered if its columns are named after the variables that are read."""
    sites = model.sensors.sites
    if sites is None or table.names is None:
        return table
    wanted = [model.names[site].casefold() for site in sites.tolist()]
    found = {name.casefold(): k for k, name in enumerate(table.names)}
    if [*found] == wanted or sorted(found) != sorted(wanted):
        return table
    order = [found[name] for name in wanted]
    return replace(table, values=table.values[:, order], names=tuple(table.names[k] for k in order))


def results_of(run: Assimilation) -> xr.Dataset:
    """Return the steps that a run has finished, with what is needed to repeat it."""
    packages = ("scorefilter", "torch", "lightning", "numpy")
    versions = {f"{name}_version": _version(name) for name in packages}
    return run.recorder.dataset().assign_attrs(filter=repr(run.filter), seed=run.seed, **versions)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"
