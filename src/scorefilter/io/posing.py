"""From a model and users' tables to the problem that they pose."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from scorefilter.errors import InputError, warn
from scorefilter.geometry.fields import Fields
from scorefilter.io.gridded import placed_table
from scorefilter.io.records.binding import is_exact, records_for, scheduled
from scorefilter.io.tables import read_table
from scorefilter.io.tables.options import NoTimeColumn, choosing
from scorefilter.models.model import Model
from scorefilter.run.naming import find, read_variables, warn_of_misnamed
from scorefilter.run.problem import Problem, check_steps
from scorefilter.run.table import Table

Columns = Sequence[str] | Mapping[str, str] | None
NO_RECORDS = (
    "timing=exact has no effect on fixed sensors, since each of their rows is analysed at its own "
    "time. It is for records."
)


def pose(
    model: Model,
    observations: Any = None,
    truth: Any = None,
    controls: Any = None,
    columns: Columns = None,
    steps: int | None = None,
    read: Mapping[str, Any] | None = None,
    timing: str = "nearest",
) -> Problem:
    """Read the tables with the options `read`, and return the problem that they pose."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a scorefilter.Model, not {model!r:.60}.")
    if observations is None and columns is not None:
        raise InputError("columns is given without observations. Give the file, or drop columns.")
    options, lacking = dict(read or {}), list[InputError]()
    plain = {key: value for key, value in options.items() if key != "fields"}

    def table(source: Any, **own: Any) -> Table:
        try:
            return read_table(source, **own, **plain)
        except NoTimeColumn as error:
            # The tables need not all have the same name for their times.
            try:
                found = read_table(source, **own, **plain | {"time_column": None})
            except InputError:
                raise error from None
            lacking.append(error)
            return found

    given = sum(source is not None for source in (observations, truth, controls))
    check_steps(steps)
    exact = is_exact(timing)
    if observations is None and truth is not None:
        raise InputError("truth is given without observations. Give both, or neither.")
    if observations is None:
        records = scheduled(model, steps, options, exact)
    elif (records := records_for(model, observations, columns, steps, options, exact)) is None:
        read_columns = partial(table, columns=columns)
        found = placed_table(model, observations, read_columns, truth=False)
        if found is None:
            try:
                found = read_columns(observations, expected=model.sensors.size)
            except InputError as error:
                if isinstance(model.geometry, Fields) and model.sensors.instruments is not None:
                    raise InputError(
                        f"{error} If these are records, give what read_records returns."
                    ) from None
                raise
            found = _in_model_order(model, found) if columns is None else found
        observations = found
    try:
        if truth is not None and (found := placed_table(model, truth, table, truth=True)):
            truth = found
        elif truth is not None:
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
    if records is not None:
        return Problem.of_records(model, *records, truth, controls)
    if exact:
        warn(NO_RECORDS)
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
