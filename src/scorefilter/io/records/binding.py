"""Records as a model reads them: in its geometry, and at its analysis times."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scorefilter.errors import InputError, warn
from scorefilter.io.records.durations import durations, lasting
from scorefilter.io.records.reader import RecordTable, load_records
from scorefilter.io.tables.options import NoTimeColumn
from scorefilter.models.dynamics import STEP_TOLERANCE
from scorefilter.models.model import Model
from scorefilter.numerics import checks
from scorefilter.observations.quality import OUTSIDE, USED
from scorefilter.observations.sources import Records
from scorefilter.run.clock import Clock, unit_advice
from scorefilter.run.problem import MAX_STEPS
from scorefilter.times.stamps import DAY, MICROSECONDS, MONTHS, Stamps

# Records, the clock, and the model's t at each analysis.
Timed = tuple[Records, Clock, np.ndarray]
# Times in files are rounded, so a record this close to an analysis, in intervals, lies on it.
ON_TIME = STEP_TOLERANCE / 2


def is_exact(timing: Any) -> bool:
    """Check the setting `timing`."""
    return checks.choice("timing", timing, ("nearest", "exact")) == "exact"


def table_for(model: Model, source: Any, columns: Any = None, **options: Any) -> RecordTable | None:
    """Return the source as records, or None if it is a table of the model's fixed sensors."""
    sensors, renamed = model.sensors, isinstance(columns, Mapping)
    if sensors.instruments is None or model.geometry is None:
        if renamed:
            raise InputError(
                "columns renames the columns of records, which need a model that has a geometry "
                "and names no sensors. For fixed sensors, give a list."
            )
        return None
    if columns is not None and not renamed:
        if sensors.size:
            return None
        raise InputError("For records, columns says what each is called, as in {'value': 'WTMP'}.")
    if sensors.size and isinstance(source, xr.DataArray) and source.name is None and not renamed:
        return None  # An array without a name has no column `value`.
    axes, required = model.geometry.axis_names, renamed or not sensors.size
    return load_records(source, columns=columns, positions=axes, required=required, **options)


def records_for(
    model: Model,
    source: Any,
    columns: Any,
    steps: int | None,
    options: Mapping[str, Any],
    exact: bool = False,
) -> Timed | None:
    """Return the records in a source, or None if it is a table of fixed sensors."""
    try:
        table = table_for(model, source, columns, **options)
    except NoTimeColumn:  # The option may be meant for another of the tables.
        table = table_for(model, source, columns, **{**options, "time_column": None})
        if table is not None and table.stamps is None:
            raise
    return None if table is None else _timed(model, table, steps, exact)


def scheduled(
    model: Model, steps: int | None, options: Mapping[str, Any], exact: bool = False
) -> Timed | None:
    """Return the records that a twin experiment is to simulate, or None if it has fixed sensors."""
    schedule = model.schedule
    if schedule is None:
        if not model.sensors.size:
            raise InputError(
                "The model names no sensors, so it needs records. Give observations; or for a twin "
                "experiment give the model a schedule, or stations and an obs_std."
            )
        return None
    assert model.geometry is not None

    def load(source: Any) -> RecordTable:
        axes = model.geometry.axis_names if model.geometry else ()
        table = load_records(source, positions=axes, needs_value=False, **options)
        assert table is not None
        return replace(
            table, frame=table.frame.drop(columns="value", errors="ignore"), source="the schedule"
        )

    table = None if callable(schedule) else load(schedule)
    if table is not None and table.stamps is not None:
        return _timed(model, table, steps, exact)
    clock = Clock.of(model, None)
    times = clock.regular(model.dt, np.arange(1, (steps or model.scenario.steps) + 1))
    frames = [table.frame if table else _called(schedule, t) for t in times.tolist()]
    step = np.repeat(np.arange(len(times)), [len(frame) for frame in frames])
    given = pd.concat(frames, ignore_index=True)
    if exact and "time" in given and (given["time"] != times[step]).any():
        raise InputError(
            "A schedule that is a function gives the records of the time t that it is called with. "
            "For timing=exact, give one table with all the records and their own times."
        )
    table = load(given.drop(columns="time", errors="ignore"))
    table.frame.insert(0, "time", clock.labels(times)[step])
    records = bound(model, table, step)
    return at_times(model, records, table, clock, times[step], times, exact), clock, times


def _called(schedule: Any, time: float) -> pd.DataFrame:
    try:
        return pd.DataFrame(schedule(time))
    except Exception as error:
        raise InputError(
            f"schedule failed at t = {time:g} ({type(error).__name__}: {error!s:.80}). It must be "
            "a function of t that returns a DataFrame, or a dictionary of columns."
        ) from error


def _timed(model: Model, table: RecordTable, steps: int | None, exact: bool) -> Timed:
    records = bound(model, table, np.zeros(len(table.frame), int))
    # A record outside the domain has no say in when the run begins or ends.
    placed = records.steps == 0
    clock, counts = Clock.of(model, None), np.ones(placed.sum(), int)
    if table.stamps is not None:
        clock, counts = cycles(model, table.stamps[placed], exact=exact)
    times, records.steps[placed] = _analysis_times(model, clock, counts, steps)
    records.status[placed & (records.steps < 0)] = OUTSIDE
    ends = times[records.steps]
    if table.stamps is not None:
        ends[placed] = own_times(clock, table.stamps[placed])
    inside, records = records.steps >= 0, at_times(model, records, table, clock, ends, times, exact)
    if early := int((inside & (records.steps < 0)).sum()):
        warn(
            f"{early:,} of the records of {table.source} have a duration that begins before the "
            "prior's time, and are left out. Give the model an earlier start_time."
        )
    assert model.geometry is not None
    records.require_use(model.geometry, table.source)
    return records, clock, times


def own_times(clock: Clock, stamps: Stamps) -> np.ndarray:
    """Return the model's t of each record."""
    _, first, which = np.unique(stamps.values, return_index=True, return_inverse=True)
    return clock.numbers(stamps[first], "A time")[which]


def at_times(
    model: Model,
    records: Records,
    table: RecordTable,
    clock: Clock,
    ends: np.ndarray,
    analyses: np.ndarray,
    exact: bool,
) -> Records:
    """Return the records with their own times `ends`, and under exact timing with their spans.

    One that begins before the prior's time is then outside the run.
    """
    anchors = np.union1d(analyses, clock.start)

    def snapped(times: np.ndarray) -> np.ndarray:
        nearest = anchors[np.searchsorted((anchors[1:] + anchors[:-1]) / 2, times)]
        return np.where(np.abs(times - nearest) <= ON_TIME * model.dt, nearest, times)

    ends = snapped(ends)
    if not exact:
        return replace(records, ends=ends, lasting=lasting(table.frame))
    begins = snapped(ends - durations(table, clock.unit))
    early = (begins < clock.start) & (records.steps >= 0)
    steps, status = np.where(early, -1, records.steps), np.where(early, OUTSIDE, records.status)
    assert model.sensors.instruments is not None
    lawful = model.sensors.instruments.lawful[records.kinds] & (status == USED)
    for row in np.flatnonzero(lawful & (begins != analyses[steps]))[:1]:
        raise InputError(
            f"Record {row + 1} of {table.source} is not an instant at an analysis time, and its "
            "operator returns a law, which timing=exact cannot carry to that time. Return the "
            "law's mean and give the records an error, or use timing=nearest."
        )
    return replace(records, steps=steps, status=status, ends=ends, begins=begins)


def bound(model: Model, table: RecordTable, steps: np.ndarray, needed: bool = True) -> Records:
    """Place the records in the model's geometry. If they are `needed`, one must be usable."""
    instruments = model.sensors.instruments
    assert instruments is not None
    records = Records.of(instruments, table.in_units_of(instruments.geometry), steps, table.source)
    if needed:
        records.require_use(instruments.geometry, table.source)
    return records


def cycles(
    model: Model, stamps: Stamps, clock: Clock | None = None, exact: bool = False
) -> tuple[Clock, np.ndarray]:
    """Return the clock, and the number of intervals from the prior to each time's analysis.

    That is the nearest analysis or, if the timing is `exact`, the next.
    Without a `start_time` or an earlier clock, the first analysis is at the first record if all are
    whole intervals from it. Otherwise it is at the nearest multiple of dt, from 0 or from midnight.
    """
    _, first, which = np.unique(stamps.values, return_index=True, return_inverse=True)
    times, free = stamps[first], clock is None and model.start_time is None
    clock = Clock.of(model, times) if clock is None else clock.meeting(times, model.dt)
    counts = (clock.numbers(times, "A time") - clock.start) / model.dt
    if free and np.abs(counts - counts.round()).max() > STEP_TOLERANCE:
        if clock.origin is None:
            clock = replace(clock, start=float(np.floor(clock.start / model.dt + 0.5) * model.dt))
        elif clock.unit is not None and clock.unit not in MONTHS:
            interval, hour = model.dt * MICROSECONDS[clock.unit], clock.origin % DAY
            shift = np.floor(hour / interval + 0.5) * interval - hour
            clock = replace(clock, origin=clock.origin + round(shift))
        counts = (clock.numbers(times, "A time") - clock.start) / model.dt
    if exact:
        return clock, np.where(counts < -ON_TIME, -1, np.ceil(counts - ON_TIME)).astype(int)[which]
    # A record half-way between two analyses goes to the later, however its time was rounded.
    return clock, np.floor(counts + 0.5 + 1e-9).astype(np.int64)[which]


def _analysis_times(
    model: Model, clock: Clock, counts: np.ndarray, steps: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the t of each analysis, and each record's step, or −1 if it is outside them."""
    first = 0 if (counts == 0).any() else 1
    steps = steps or max(1, int(counts.max(initial=0)) + 1 - first)
    if steps > MAX_STEPS:
        raise InputError(
            f"The records span {steps:,} intervals of dt={model.dt:g}, over the limit of "
            f"{MAX_STEPS:,}. Give times in the units of dt. {unit_advice('day')}"
        )
    step = counts - first
    times = clock.regular(model.dt, np.arange(first, first + steps))
    return times, np.where((step >= 0) & (step < steps), step, -1)
