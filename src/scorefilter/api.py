"""The one call that does the whole job."""

import logging
import os
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, Unpack

import torch
import xarray as xr

from scorefilter.errors import FilterError, InputError, warn
from scorefilter.filters.base import Filter
from scorefilter.filters.score.filter import ScoreFilter
from scorefilter.io.fields.store import with_layout
from scorefilter.io.posing import Columns, pose
from scorefilter.io.tables import ReadOptions
from scorefilter.models.model import Model
from scorefilter.online import going_on
from scorefilter.run.assimilation import Assimilation, Step
from scorefilter.run.idle import idle_settings
from scorefilter.run.resources import usable_device
from scorefilter.verification.feedback import tally


# Training and gradients need autograd, whatever the caller has switched off.
@torch.inference_mode(False)
def assimilate(
    model: Model,
    observations: Any = None,
    *,
    filter: Filter | None = None,
    truth: Any = None,
    controls: Any = None,
    columns: Columns = None,
    steps: int | None = None,
    reject: float | str | None = "auto",
    withhold: Sequence[str] | float | None = None,
    timing: str = "nearest",
    smooth: bool | int = False,
    leads: Sequence[int] | int | None = None,
    lead_every: int = 1,
    repeats: int = 1,
    seed: int = 0,
    device: torch.device | str = "cpu",
    observers: Iterable[Callable[[Step], None]] = (),
    save: str | os.PathLike[str] | None = None,
    **read: Unpack[ReadOptions],
) -> xr.Dataset:
    """Filter the observations, and return the estimates, metrics and diagnostics of every step.

    Args:
        observations: A file, array, DataFrame or DataArray with one row a time, or what
            `read_table` returned. For a model with a geometry and no sensors, it may be records
            with one row an observation, as `read_records` takes them. Without it, a twin
            experiment is simulated.
        filter: Unset, the paper's `ScoreFilter`.
        truth: A table of the true state, which reaches the metrics alone.
        controls: A table of control inputs. Each row applies up to its own time.
        columns: The observed columns by name, in the model's order. For records, what their
            columns are called, as in {"value": "WTMP"}.
        steps: Number of observation times; unset, all that the observations have.
        reject: Set an observation aside if it is this many standard deviations from its forecast,
            and its neighbours do not confirm it. "auto" is 5 for records and off for fixed
            sensors, and None is off.
        withhold: Stations to predict and never assimilate: their names, or a share of them.
        timing: "nearest" moves each record to the nearest analysis time. With "exact", it waits
            for the next analysis, and is compared with the forecast at its own time, or with the
            forecast's mean over its `duration`.
        smooth: Also estimate each state given all the observations or, with a whole number, given
            those up to that many rows later. The results gain `smoothed_mean` and the like.
        leads: Also forecast so many steps ahead from each analysis, which leaves the run unchanged.
            The results gain `lead_rmse`, `lead_crps` and `lead_fair_crps`, against the truth or
            else the observations.
        lead_every: Start those forecasts this many steps apart, from the first analysis on.
        repeats: Independent repetitions, each with its own truth in a twin experiment.
        observers: Functions to call with each `Step`.
        save: A file for the filter as the last repeat leaves it, which `OnlineFilter.load` and a
            filter's `pretrained` take.
        read: Options of `read_table` for all the tables, such as `time_column` or `missing`.

    Raises:
        InputError: Before any work, if the model, filter or data cannot be used.
        FilterError: If the filter diverges. Its `results` holds the steps that finished.
    """
    for key in read.keys() - ReadOptions.__annotations__.keys():
        raise TypeError(f"assimilate() got an unexpected keyword argument {key!r}")
    if save is not None and (Path(save).is_dir() or not os.access(Path(save).parent, os.W_OK)):
        raise InputError(f"save={save} must name a file in a directory that can be written to.")
    problem = pose(model, observations, truth, controls, columns, steps, read, timing)
    filter = ScoreFilter() if filter is None else filter
    settings = smooth, reject, withhold, leads, lead_every
    run = Assimilation(problem, filter, repeats, seed, usable_device(device), None, *settings)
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
    if save is not None:
        going_on(run).save(save)
    results = results_of(run)
    for idle in idle_settings(filter, results):
        if idle.chosen:
            warn(idle.note)
    if "observation_status" in results:
        line, unforeseen = tally(results)
        logging.getLogger("scorefilter").log(logging.WARNING if unforeseen else logging.INFO, line)
    return results


def results_of(run: Assimilation, notes: Sequence[str] = ()) -> xr.Dataset:
    """Return the steps that a run has finished, with what is needed to repeat it.

    The attribute `notes` has a line for each of `notes`, and for settings that had no effect.
    """
    packages = ("scorefilter", "torch", "lightning", "numpy")
    versions = {f"{name}_version": _version(name) for name in packages}
    results = with_layout(run.recorder.dataset(), run.problem)
    if run.problem.exact:
        results.attrs["timing"] = "exact"
    if run.leads is not None:
        results.coords["lead"] = "lead", run.leads.leads, {"long_name": "lead in steps"}
    if lines := [*notes, *(idle.note for idle in idle_settings(run.filter, results))]:
        results.attrs["notes"] = "\n".join(lines)
    return results.assign_attrs(filter=repr(run.filter), seed=run.seed, **versions)


@cache
def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"
