"""A filtering problem: a model, its observation times and, unless simulated, the data."""

import warnings
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from scorefilter.errors import FilterWarning, InputError
from scorefilter.numerics import checks

if TYPE_CHECKING:
    from scorefilter.models.model import Model

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
MONTHS = {"month": 1, "year": 12}
MAX_STEPS = 100_000_000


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
class Clock:
    """Turns the times in tables into the model's t.

    Attributes:
        start: The t at which the prior holds.
        origin: For dates, the date that stands at t = `offset`.
    """

    start: float
    origin: np.datetime64 | None = None
    offset: float = 0.0
    unit: str = "day"

    @classmethod
    def of(cls, model: "Model", times: np.ndarray | None) -> "Clock":
        """Return the clock for observations at `times`. With dates, the prior stands at t = 0."""
        given = model.start_time
        if times is None or times.dtype.kind != "M":
            if given is not None:
                return cls(checks.number("With numbers as times, start_time", given))
            return cls(0.0 if times is None else float(times[0]) - model.dt)
        unit = model.time_unit or "day"
        if given is None:
            return cls(0.0, times[0], model.dt, unit)
        try:
            return cls(0.0, np.datetime64(str(given), "ns"), 0.0, unit)
        except ValueError:
            raise InputError(f"start_time must be a date like 2024-01-31, not {given!r}.") from None

    def numbers(self, times: np.ndarray, source: str) -> np.ndarray:
        """Return t for each of the numbers or dates."""
        if (times.dtype.kind == "M") != (self.origin is not None):
            raise InputError(
                f"{source} and the observations must both have dates, or both numbers."
            )
        if self.origin is None:
            return times.astype(np.float64)
        if self.unit in SECONDS:
            # In microseconds, since a span of nanoseconds overflows at 292 years.
            span = times.astype("M8[us]") - self.origin.astype("M8[us]")
            return self.offset + span / np.timedelta64(SECONDS[self.unit], "s")
        return self.offset + _months(times, np.array([self.origin])) / MONTHS[self.unit]


def _months(dates: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Return calendar months since the origin. Month ends are whole months apart."""
    both, day = np.concatenate([origin, dates]), np.timedelta64(1, "D")
    if (both.astype("M8[M]") != (both + day).astype("M8[M]")).all():
        both = both + day
    months = both.astype("M8[M]")
    position = months.astype(np.int64) + (both - months) / (31 * day)
    return position[1:] - position[0]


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
        if labels is None:
            rows = model.scenario.steps if observations is None else len(observations.values)
            labels = _regular(clock, model, steps or rows)
        labels = labels[:steps]
        times = clock.numbers(labels, "")
        if controls is not None:
            model = _controlled(model, controls, clock, times)
        _check_gaps(model, clock, times, labels)
        if observations is None:
            return cls(model, clock.start, times, labels)
        known = None if truth is None else _align(model, truth, clock, times)
        values = observations.values[:steps]
        return cls(model, clock.start, times, labels, values, known, observations.names)


def _regular(clock: Clock, model: "Model", rows: int) -> np.ndarray:
    """Return one time each interval, with 3 × 0.1 as 0.3 so that files show what users expect."""
    times = clock.start + model.dt * np.arange(1, rows + 1)
    return times.round(12) if model.dt > 1e-4 and np.abs(times).max() < 1e3 else times


def _controlled(model: "Model", table: Table, clock: Clock, times: np.ndarray) -> "Model":
    if np.isnan(table.values).any():
        row = np.isnan(table.values).any(1).argmax() + 1
        raise InputError(f"{table.source} lacks a value in data row {row}. Controls have no gaps.")
    if table.times is not None:
        return model._with_controls(clock.numbers(table.times, table.source), table.values)
    if len(table.values) < len(times):
        raise InputError(
            f"{table.source} has no time column, so it needs a row for each of the {len(times)} "
            f"observations, but has {len(table.values)}."
        )
    return model._with_controls(times, table.values[: len(times)])


def _check_gaps(model: "Model", clock: Clock, times: np.ndarray, labels: np.ndarray) -> None:
    if times[0] < clock.start:
        raise InputError(
            f"start_time {model.start_time} is after the first observation, at {labels[0]}. "
            "Set it to that time or earlier."
        )
    for start, end in pairwise([clock.start, *times.tolist()]):
        for a, b, _ in model.dynamics.pieces(start, end):
            model.dynamics.divide(a, b)
    if clock.origin is not None and model.time_unit is None and len(times) > 1:
        gap = np.diff(times).min()
        if not 0.5 < gap / model.dt < 2:
            raise InputError(
                f"The observations have dates, at least {gap:g} days apart, and the model's dt is "
                f"{model.dt:g}. Say what one unit of its time is with the model's time_unit: "
                f"{', '.join([*SECONDS, *MONTHS])}."
            )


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
        warnings.warn(
            f"{table.source} has rows at {matched.sum()} of the {len(times)} observation times. "
            "Errors are measured at those alone.",
            FilterWarning,
            stacklevel=4,
        )
    truth = np.full((len(times), model.dim), np.nan)
    truth[:, _variables(model, table)] = table.values[rows]
    truth[~matched] = np.nan
    return truth


def _variables(model: "Model", table: Table) -> Any:
    """Return the variable that each column of the truth holds: by name if all are, else in order."""
    index = {name.casefold(): i for i, name in enumerate(model.names)}
    if table.names is not None and all(name.casefold() in index for name in table.names):
        return [index[name.casefold()] for name in table.names]
    columns = table.values.shape[1]
    if columns not in (model.dim, model.dim - len(model.dynamics.free)):
        shown = ", ".join(model.names[:4]) + (", ..." if model.dim > 4 else "")
        raise InputError(
            f"{table.source} has {columns} value columns, but the model has {model.dim} variables. "
            f"Give them all in order, or head the columns with their names ({shown})."
        )
    return slice(columns)
