"""A filtering problem: a model, its observation times and, unless simulated, the data."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from scorefilter.errors import InputError, warn
from scorefilter.numerics import checks
from scorefilter.run.clock import UNITS, Clock

if TYPE_CHECKING:
    from scorefilter.models.model import Model

MAX_STEPS = 10_000_000


@dataclass(frozen=True)
class Table:
    """One row a time, and one column a quantity.

    Attributes:
        values: (rows, columns) in float64. NaN means missing.
        times: (rows,) increasing numbers or dates, or None for one row each observation interval.
        names: The columns' names, where known.
        source: What to call the table in messages.
    """

    values: np.ndarray
    times: np.ndarray | None = None
    names: tuple[str, ...] | None = None
    source: str = "the observations"


@dataclass(frozen=True)
class Problem:
    """Everything that a run needs but the filter.

    Attributes:
        times: (steps,) the model's t at each observation.
        labels: (steps,) the same times as the user gave them.
        observations: (steps, sensors), or None for a twin experiment.
        truth: (steps, dim) with NaN where unknown, or None.
    """

    model: "Model"
    start: float
    times: np.ndarray
    labels: np.ndarray
    observations: np.ndarray | None = None
    truth: np.ndarray | None = None
    sensor_names: tuple[str, ...] | None = None

    @classmethod
    def of(
        cls,
        model: "Model",
        observations: Table | None = None,
        truth: Table | None = None,
        controls: Table | None = None,
        steps: int | None = None,
    ) -> "Problem":
        """Line the tables up in time, and check that the model can cross every gap."""
        if steps is not None and checks.whole("steps", steps) > MAX_STEPS:
            raise InputError(f"steps={steps} is over the limit of {MAX_STEPS:,}. Use fewer.")
        if observations is None and truth is not None:
            raise InputError("truth is given without observations. Give both, or neither.")
        if observations is not None and (steps or 0) > len(observations.values):
            raise InputError(
                f"steps={steps}, but {observations.source} has {len(observations.values)} rows. "
                "Leave steps out to use them all."
            )
        labels = None if observations is None else observations.times
        clock = Clock.of(model, labels)
        rows = (steps or model.scenario.steps) if observations is None else len(observations.values)
        if labels is None:
            times = clock.regular(model.dt, np.arange(1, (steps or rows) + 1))
            labels = clock.labels(times)
        else:
            labels = labels[:steps]
            times = clock.numbers(labels, "")
            _check_times(model, clock, times, labels)
        for table in (truth, controls):
            if observations and table and table.times is None and len(table.values) > rows:
                raise InputError(
                    f"{table.source} has {len(table.values)} rows for {rows} observations. "
                    "Give it a time column, or one row for each observation."
                )
        if controls is not None:
            model = _controlled(model, controls, clock, times)
        if controls is not None or (observations and observations.times is not None):
            _check_gaps(model, clock.start, times)
        if observations is None:
            return cls(model, clock.start, times, labels)
        known = None if truth is None else _align(model, truth, clock, times)
        values = observations.values[:steps]
        return cls(model, clock.start, times, labels, values, known, observations.names)


def _controlled(model: "Model", table: Table, clock: Clock, times: np.ndarray) -> "Model":
    if np.isnan(table.values).any():
        row = np.isnan(table.values).any(1).argmax() + 1
        raise InputError(f"{table.source} lacks a value in data row {row}. Controls have no gaps.")
    if table.times is not None:
        return model.with_controls(clock.numbers(table.times, table.source), table.values)
    if len(table.values) < len(times):
        raise InputError(
            f"{table.source} has no time column, so it needs a row for each of the {len(times)} "
            f"observations, but has {len(table.values)}."
        )
    return model.with_controls(times, table.values[: len(times)])


def _check_times(model: "Model", clock: Clock, times: np.ndarray, labels: np.ndarray) -> None:
    if times[0] < clock.start:
        raise InputError(
            f"start_time {model.start_time} is after the first observation, at {labels[0]}. "
            "Set it to that time or earlier."
        )
    if clock.origin is not None and model.time_unit is None and len(times) > 1:
        gap = np.diff(times).min()
        if not 0.5 < gap / model.dt < 2:
            raise InputError(
                f"The observations have dates, at least {gap:g} days apart, and the model's dt is "
                f"{model.dt:g}. Say what one unit of its time is with the model's time_unit: "
                f"{UNITS}."
            )


def _check_gaps(model: "Model", start: float, times: np.ndarray) -> None:
    """Try one gap of each length. Control inputs cut the gaps at their own times."""
    dynamics, edges = model.dynamics, np.concatenate([[start], times])
    if dynamics.controls is not None:
        pieces = dynamics.pieces(start, float(times[-1]))
        cuts = np.array([end for _, end, _ in pieces])
        # A control that changes within rounding of an observation changes at the observation.
        nearest = times[
            np.searchsorted(times, cuts - 1e-6 * dynamics.step).clip(max=len(times) - 1)
        ]
        apart = np.abs(nearest - cuts) > 1e-6 * dynamics.step
        edges = np.union1d(edges, cuts[apart])
    lengths = (np.diff(edges) / dynamics.step).round(6)
    for k in np.sort(np.unique(lengths, return_index=True)[1]):
        dynamics.divide(float(edges[k]), float(edges[k + 1]))


def _align(model: "Model", table: Table, clock: Clock, times: np.ndarray) -> np.ndarray:
    """Return the truth at the observation times, in the model's order of variables."""
    own = (
        times[: len(table.values)]
        if table.times is None
        else clock.numbers(table.times, table.source)
    )
    slack = 1e-3 * min(model.dt, np.diff(times).min(initial=np.inf))
    rows = np.searchsorted(own, times - slack).clip(max=len(own) - 1)
    matched = np.abs(own[rows] - times) <= slack
    if not matched.any():
        raise InputError(f"{table.source} has no row at any observation time. Use the same times.")
    if not matched.all():
        warn(
            f"{table.source} has rows at {matched.sum()} of the {len(times)} observation times. "
            "Errors are measured at those alone."
        )
    truth = np.full((len(times), model.dim), np.nan)
    truth[:, _variables(model, table)] = table.values[rows]
    truth[~matched] = np.nan
    return truth


def _variables(model: "Model", table: Table) -> Any:
    """Return the variable in each column of the truth: by name if all match, else in order."""
    index = {name.casefold(): i for i, name in enumerate(model.names)}
    index |= {name: i for i, name in enumerate(model.names)}
    if table.names is not None and all(name.casefold() in index for name in table.names):
        return [index.get(name, index[name.casefold()]) for name in table.names]
    columns = table.values.shape[1]
    if columns not in (model.dim, model.dim - len(model.dynamics.free)):
        shown = ", ".join(model.names[:4]) + (", ..." if model.dim > 4 else "")
        raise InputError(
            f"{table.source} has {columns} value columns, but the model has {model.dim} variables. "
            f"Give them all in order, or head the columns with their names ({shown})."
        )
    return slice(columns)
