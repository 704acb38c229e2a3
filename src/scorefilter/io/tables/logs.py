"""Logs, which have one reading a row (time, sensor, value), to one column a sensor."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from scorefilter.errors import InputError, warn
from scorefilter.io.tables import limits
from scorefilter.io.tables.cells import RawTable, listing
from scorefilter.io.tables.columns import check_count, find_time, has_index, locate
from scorefilter.io.tables.options import Options, choosing
from scorefilter.io.tables.vocabulary import is_missing, is_word, stem
from scorefilter.run.problem import Table

_KINDS = ("sensor", "station", "site", "channel", "beacon", "variable", "quantity", "parameter")
_KEYS = {"name", *(kind + ending for kind in _KINDS for ending in ("", "_id", " id", "_name"))}
_VALUES = {"value", "values", "reading", "measurement", "observation"}
_MOST_COLUMNS = 12


class Log(NamedTuple):
    """Where a log's columns are. `clock` is the time of day, if that is kept apart."""

    time: int
    clock: int | None
    sensor: int
    value: int


def log_columns(raw: RawTable, options: Options) -> Log | None:
    """Return the table's columns, if it is a log."""
    if raw.names is None or not 3 <= raw.width <= _MOST_COLUMNS or raw.timeless or raw.groups:
        return None
    try:
        if options.columns and locate(raw, options.columns):
            return None
    except InputError:
        pass  # they may be the names of sensors
    try:
        time, clock = find_time(raw, [], options)
    except InputError:
        return None
    rest = [i for i in range(raw.width) if i not in (time, clock) and (i or not has_index(raw))]
    keys, values = ([i for i in rest if stem(raw.names[i]) in kind] for kind in (_KEYS, _VALUES))
    declared = len(keys) == len(values) == 1
    if not declared:
        keys = keys or [i for i in rest if is_word(raw.column(i)[0])]
        values = [i for i in rest if i not in keys]
    if time is None or not len(keys) == len(values) == 1:
        return None
    labels = _labels(raw, keys[0])
    named = stem(raw.names[keys[0]]) in _KEYS
    words = any(map(is_word, labels.unique()))
    moments = pd.DataFrame({i: raw.column(i) for i in (time, clock) if i is not None})
    repeats = moments.duplicated().any()
    if words and not repeats and not options.columns and options.expected == 1:
        if named and labels.nunique() > 1:
            warn(
                f"{raw.source} names several sensors ({listing(labels.unique().tolist())}), and "
                f"all are read as one. To read only the first, set {choosing([labels[0]])}."
            )
        return None  # one sensor, with remarks beside it
    if words:
        is_log = named or ((repeats or options.columns) and (labels != "").all())
    else:
        spare = options.expected not in (None, len(rest))
        is_log = labels.str.fullmatch(r"\d*").all() and (declared or repeats or spare)
    return Log(time, clock, keys[0], values[0]) if is_log else None


def widen(table: Table, raw: RawTable, key: int, options: Options) -> Table:
    """Return a column for each sensor, in sorted order, from the one column of values."""
    assert table.rows is not None and table.stamps is not None
    labels = _labels(raw, key).to_numpy()[table.rows]
    if (unnamed := labels == "").any():
        raise raw.error(table.rows[unnamed.argmax()], key, "the sensor is missing. Fill it in.")
    names = sorted(set(labels), key=lambda name: re.sub(r"\d+", lambda m: m[0].zfill(20), name))
    sensors = RawTable(raw.source, np.empty((0, len(names))), tuple(names), timeless=True)
    chosen = locate(sensors, options.columns) if options.columns else list(range(len(names)))
    check_count(sensors, chosen, None, options)

    # A sensor's second reading at one time starts a second row.
    log = pd.DataFrame({"time": pd.factorize(table.stamps.values)[0], "sensor": labels})
    log["turn"] = log.groupby(["time", "sensor"]).cumcount()
    rows = log.groupby(["time", "turn"]).ngroup().to_numpy()
    limits.check_size(raw.source, (rows.max() + 1) * len(names), limits.ARRAY_VALUES, "values")
    values = np.full((rows.max() + 1, len(names)), np.nan)
    values[rows, pd.Index(names).get_indexer(labels)] = table.values[:, 0]
    stamps = table.stamps[np.unique(rows, return_index=True)[1]]
    wide = Table(values[:, chosen], stamps.values, tuple(names[k] for k in chosen), raw.source)
    return replace(wide, stamps=stamps, from_log=options.columns is None)


def _labels(raw: RawTable, key: int) -> pd.Series:
    cells = raw.column(key)
    text = ("" if pd.isna(cell) or is_missing(cell) else str(cell).strip() for cell in cells)
    return pd.Series([re.sub(r"^(\d+)\.0$", r"\1", label) for label in text], dtype=object)
