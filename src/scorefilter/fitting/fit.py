"""`fit`: maximum likelihood over the arguments of a function that makes a model."""

import inspect
import math
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from scorefilter.errors import FilterError, FilterWarning, InputError, WorkerError, warn
from scorefilter.filters.base import Filter
from scorefilter.filters.kalman import KalmanFilter
from scorefilter.filters.particle.bootstrap import BootstrapFilter
from scorefilter.fitting.box import Box
from scorefilter.fitting.objective import first_outlier, log_likelihood
from scorefilter.fitting.search import Maximum, Search
from scorefilter.io.posing import Columns, pose
from scorefilter.io.tables import ReadOptions
from scorefilter.models.model import Model
from scorefilter.numerics.codes import exactly, is_fill_code
from scorefilter.numerics.random import stream
from scorefilter.run.assimilation import Assimilation
from scorefilter.run.problem import Problem
from scorefilter.run.resources import usable_device

# A noisy log-likelihood is too low by half its variance, which shifts the maximum above this sd.
MAX_NOISE = 5.0
# Runs for each coefficient of the last surface, for records below and above this many rows. A short
# record's likelihood is further from quadratic, and its runs are cheap.
RUNS, LONG = (12, 3), 1000


@dataclass(frozen=True)
class Fit:
    """What `fit` found.

    Attributes:
        parameters: The estimates, by name.
        standard_errors: From the curvature of the log-likelihood. They are NaN for an estimate on
            a bound, and for a fit that did not converge.
        log_likelihood: At the estimates. For a filter with samples it is estimated from many runs.
        converged: Whether the search found a maximum.
        model: The model with the estimates.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    log_likelihood: float
    converged: bool
    model: Model = field(repr=False, compare=False)


@torch.inference_mode(False)
def fit(
    make: Callable[..., Model],
    observations: Any,
    start: Mapping[str, float],
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    filter: Filter | None = None,
    *,
    controls: Any = None,
    columns: Columns = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    progress: bool = True,
) -> Fit:
    """Return the arguments of `make` under which the observations are most likely.

    Args:
        make: Takes each parameter by name, as a number, and returns a `Model`.
        observations, controls, columns: As for `assimilate`. No observation is rejected, since
            likelihoods of different observations cannot be compared.
        start: A first guess of each parameter.
        bounds: (low, high) for any of them, with None for no bound.
        filter: One that gives a `log_likelihood`: the Kalman filter, a particle filter, or an EnKF
            with no radius. Unset, it is the Kalman filter where that applies, and else bootstrap.
        progress: Whether to draw a progress bar.

    Raises:
        InputError: Before the search, if the model, filter or data cannot be used at the start.
    """
    box, device = Box.of(start, bounds), usable_device(device)
    if observations is None:
        raise InputError("fit needs observations. Give a file, an array or a table of them.")
    _check_arguments(make, box)
    problem = _posed(_made(make, box.named(box.start)), observations, controls, columns)
    _warn_of_timing(problem)
    filter = _default_filter(problem.typical_model()) if filter is None else filter
    # This makes every check that a run makes.
    Assimilation(problem, filter, seed=seed, device=device)
    if filter.guard:
        raise InputError("The guard changes the model that is being fitted. Set guard=False.")
    if problem.observations is None or np.isnan(problem.observations).all():
        raise InputError("Every reading is missing, so there is nothing to fit. Check the table.")

    with _bar(progress) as bar, warnings.catch_warnings(action="ignore", category=FilterWarning):
        try:
            log_likelihood(problem, filter, stream(seed, 0, "fit", device))
        except FilterError as error:
            raise InputError(f"The filter fails at the start. {error} Try another start.") from None

        def objective(theta: np.ndarray, run: int) -> float:
            try:
                trial = _with_model(problem, _made(make, box.named(theta)))
                value = log_likelihood(trial, filter, stream(seed, run, "fit", device))
            except (_Unfittable, WorkerError):
                raise
            except (ArithmeticError, ValueError, FilterError):
                # Such as a negative variance, or a model so wrong that the filter diverges.
                value = -math.inf
            bar.set_postfix_str(f"log-likelihood {value:.2f}", refresh=False)
            bar.update()
            return value

        found = Search(objective, box, np.random.default_rng(seed)).maximise(
            RUNS[len(problem.times) > LONG]
        )
    _report(found, box)
    parameters = box.named(found.theta)
    errors, model = box.named(found.errors), _made(make, parameters)
    _warn_of_outlier(_with_model(problem, model), filter, stream(seed, 0, "fit", device))
    # Particles estimate the likelihood without bias, so its logarithm is low by half its variance.
    value = found.value + found.noise**2 / 2 * isinstance(filter, BootstrapFilter)
    return Fit(parameters, errors, value, found.trouble is None, model)


class _Unfittable(InputError):
    """A fault that other values of the parameters would not mend."""


def _check_arguments(make: Any, box: Box) -> None:
    try:
        inspect.signature(make).bind(**box.named(box.start))
    except TypeError as error:
        raise InputError(
            f"make must be a function that takes the names in start, and returns a Model ({error})."
        ) from None


def _made(make: Callable[..., Model], parameters: dict[str, float]) -> Model:
    model = make(**parameters)
    if not isinstance(model, Model):
        raise _Unfittable(f"make must return a scorefilter.Model, not {model!r:.60}.")
    return model


def _warn_of_timing(problem: Problem) -> None:
    if (records := problem.records) is None or records.ends is None or records.lasting is None:
        return
    moved = records.ends != problem.times[records.steps]
    if count := int(((moved | records.lasting) & (records.steps >= 0)).sum()):
        warn(
            f"fit takes each record for an instant at the nearest analysis time, and {count:,} lie "
            "between those or have a duration. If the state changes much meanwhile, give a shorter "
            "dt, or use estimate_parameters with timing=exact."
        )


def _posed(model: Model, observations: Any, controls: Any, columns: Any) -> Problem:
    try:
        return pose(model, observations, None, controls, columns)
    except InputError as error:
        # The remedy may be an option of reading, which `assimilate` takes and `fit` does not.
        if not any(f"read.{key}=" in str(error) for key in ReadOptions.__annotations__):
            raise
        raise InputError(
            f"{error} For fit, give the option to read_table, and pass the table that it returns."
        ) from None


def _with_model(problem: Problem, model: Model) -> Problem:
    """Return the same times, readings and controls for another model."""
    first, controls = problem.model, problem.model.dynamics.controls
    if len({(m.dt, str(m.start_time), m.time_unit, m.sensors.size) for m in (first, model)}) > 1:
        raise _Unfittable(
            "A fitted parameter changes dt, start_time or the number of sensors, which place the "
            "observations. Keep those fixed, and fit a rate in the dynamics instead."
        )
    if controls is not None:
        model = model.with_controls(controls.times, controls.values)
    if problem.records and (
        not model.sensors.instruments or repr(model.geometry) != repr(first.geometry)
    ):
        raise _Unfittable("A fitted parameter changes the geometry or the sensors. Keep them.")
    return replace(problem, model=model)


def _default_filter(model: Model) -> Filter:
    try:
        KalmanFilter().check(model)
    except InputError:
        return BootstrapFilter()
    return KalmanFilter() if model.bounds is None else BootstrapFilter()


def _bar(shown: bool) -> tqdm:
    # How many runs a search needs is not known in advance, and a log file keeps every redraw.
    return tqdm(
        bar_format="fit: run {n_fmt}{postfix}, {elapsed}",
        mininterval=0.2 if sys.stderr.isatty() else 30,
        miniters=1,
        disable=not shown,
    )


def _warn_of_outlier(problem: Problem, filter: Filter, generator: torch.Generator) -> None:
    """Warn of a reading that even the fitted model cannot explain, since it decides the fit."""
    if (found := first_outlier(problem, filter, generator)) is not None:
        row, sensor, value, size = found
        remedy = "If it is wrong, blank it"
        if is_fill_code(value):
            remedy = f"If it stands for no reading, give missing={exactly(value)} to read_table"
        warn(
            f"The reading {value:g} of {sensor} at time {problem.labels[row]} is "
            f"{size:.0f} sd from the fitted model's forecast, and may decide the fit. {remedy}. "
            "Otherwise use a likelihood with heavy tails."
        )


def _report(found: Maximum, box: Box) -> None:
    if found.trouble is not None:
        warn(
            f"The fit did not converge: {found.trouble}. Its parameters are the best so far. Fix "
            "any that the readings cannot tell apart, give bounds, or try another start"
            f"{' or more samples' if found.noise else ''}."
        )
    elif held := [n for n, error in box.named(found.errors).items() if math.isnan(error)]:
        warn(
            f"The estimate of {', '.join(held)} lies on a bound, and so has no standard error. "
            "Widen the bound if it is not part of the model."
        )
    if found.noise > MAX_NOISE:
        warn(
            f"The log-likelihood varies by {found.noise:.0f} between runs of the filter, which is "
            "enough to bias the fit. Use more samples."
        )
