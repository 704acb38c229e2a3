"""The one call that does the whole job."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib import metadata
from typing import Any, Unpack

import numpy as np
import torch
import xarray as xr

from scorefilter.errors import FilterError, InputError, warn
from scorefilter.filters.base import Filter
from scorefilter.filters.score.filter import ScoreFilter
from scorefilter.io.fields.store import with_layout
from scorefilter.io.tables import ReadOptions, read_table
from scorefilter.io.tables.options import NoTimeColumn, choosing
from scorefilter.models.model import Model
from scorefilter.run.assimilation import Assimilation, Step
from scorefilter.run.naming import find, read_variables, warn_of_misnamed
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
    smooth: bool | int = False,
    repeats: int = 1,
    seed: int = 0,
    device: torch.device | str = "cpu",
    observers: Iterable[Callable[[Step], None]] = (),
    **read: Unpack[ReadOptions],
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
        smooth: Also estimate each state given all the observations or, with a whole number, given
            those up to that many rows later. The results gain `smoothed_mean` and the like.
        repeats: Independent repetitions, each with its own truth in a twin experiment.
        observers: Functions to call with each `Step`.
        read: Options of `read_table` for all the tables, such as `time_column` or `missing`.

    Raises:
        InputError: Before any work, if the model, filter or data cannot be used.
        FilterError: If the filter diverges. Its `results` holds the steps that finished.
    """
    for key in read.keys() - ReadOptions.__annotations__.keys():
        raise TypeError(f"assimilate() got an unexpected keyword argument {key!r}")
    problem = pose(model, observations, truth, controls, columns, steps, read)
    filter = ScoreFilter() if filter is None else filter
    run = Assimilation(problem, filter, repeats, seed, usable_device(device), smooth=smooth)
    run.check_disk(None)
    observers = list(observers)
    try:
        for step in run:
            for observer in observers:
                observer(step)
    except FilterError as error:
        error.results = results_of(run)
        raise
    finally:
        run.close()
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
    if observations is None and columns is not None:
        raise InputError("columns is given without observations. Give the file, or drop columns.")
    options, lacking = dict(read or {}), list[InputError]()

    def table(source: Any, **own: Any) -> Table:
        try:
            return read_table(source, **own, **options)
        except NoTimeColumn as error:
            # The tables need not all have the same name for their times.
            try:
                found = read_table(source, **own, **options | {"time_column": None})
            except InputError:
                raise error from None
            lacking.append(error)
            return found

    given = sum(source is not None for source in (observations, truth, controls))
    if observations is not None:
        observations = table(observations, columns=columns, expected=model.sensors.size)
        if columns is None:
            observations = _in_model_order(model, observations)
    try:
        if truth is not None:
            try:
                truth = table(truth, expected=model.dim)
            except InputError:
                # The truth may hold only some of the variables. Any other fault is raised again.
                truth = table(truth)
        controls = None if controls is None else table(controls)
    except InputError as error:
        # `columns` reaches the observations alone, so it is no remedy here.
        raise InputError(re.sub(r"set columns=.*", "drop it.", str(error))) from None
    if lacking and len(lacking) == given:
        raise lacking[0]
    return Problem.of(model, observations, truth, controls, steps)


def _in_model_order(model: Model, table: Table) -> Table:
    """Return the table, reordered if its columns are named after the variables that are read."""
    if table.names is None:
        return table
    names, wanted = table.names, read_variables(model)
    places: list[Any] = [None] if wanted is None else find(names, wanted)
    if None in places:
        remedy = f"If that is meant, say so with {choosing(names)}."
        if table.from_log and len(names) > 1 and not all(map(str.isdecimal, names)):
            warn(f"The sensors in {table.source} are taken in alphabetical order. {remedy}")
        elif wanted is not None:
            warn_of_misnamed(table.source, names, wanted, model, remedy)
        return table
    if places == sorted(places):
        return table
    order = np.argsort(places)
    ordered = tuple(names[k] for k in order)
    return replace(table, values=table.values[:, order], names=ordered, axes=None)


def results_of(run: Assimilation) -> xr.Dataset:
    """Return the steps that a run has finished, with what is needed to repeat it."""
    packages = ("scorefilter", "torch", "lightning", "numpy")
    versions = {f"{name}_version": _version(name) for name in packages}
    results = with_layout(run.recorder.dataset(), run.problem)
    return results.assign_attrs(filter=repr(run.filter), seed=run.seed, **versions)


@cache
def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"
