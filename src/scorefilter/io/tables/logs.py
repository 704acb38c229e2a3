"""Logs, which have one reading a row (time, sensor, value), to one column a sensor."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from scorefilter.errors import InputError, warn
from scorefilter.io.tables import limits
from scorefilter.io.tables.cells import RawTable, listing
from scorefilter.io.tables.columns import check_count, find_time, find_zone, has_index, locate
from scorefilter.io.tables.options import Options, choosing
from scorefilter.io.tables.spellings import one_spelling
from scorefilter.io.tables.vocabulary import VALUE_NAMES, is_word, texts
from scorefilter.numerics.names import fold, stem
from scorefilter.run.table import Table
from scorefilter.times.stamps import Stamps

_KINDS = ("sensor", "station", "site", "channel", "beacon", "variable", "quantity", "parameter")
_KEYS = {"name", *(kind + ending for kind in _KINDS for ending in ("", "_id", " id", "_name"))}
_MOST_COLUMNS = 12


def log_columns(raw: RawTable, options: Options) -> tuple[tuple[int, ...], int, int] | None:
    """Return the columns of a log: those of its time, its sensor and its value."""
    if not raw.names or not 3 <= raw.width <= _MOST_COLUMNS or raw.timed is False or raw.groups:
        return None
    with suppress(InputError):  # `columns` may name a log's sensors, but not its columns
        if options.columns and locate(raw, options.columns):
            return None
    try:
        parts = find_time(raw, [], options)
    except InputError:
        return None
    timing = {*parts, find_zone(raw, parts)}
    rest = [i for i in range(raw.width) if i not in timing and (i or not has_index(raw))]
    keys, values = (
        [i for i in rest if stem(raw.names[i]) in kind] for kind in (_KEYS, VALUE_NAMES)
    )
    declared = len(keys) == len(values) == 1
    if not declared:
        keys = keys or [i for i in rest if is_word(raw.column(i)[0])]
        values = [i for i in rest if i not in keys]
    if not parts or not len(keys) == len(values) == 1:
        return None
    if all(map(is_word, raw.column(values[0]))):
        return None  # remarks, beside readings that are headed like a column of sensors
    labels = pd.Series(texts(raw.column(keys[0]))).str.replace(r"^(\d+)\.0$", r"\1", regex=True)
    count = len(set(map(fold, labels.unique())))
    named = stem(raw.names[keys[0]]) in _KEYS
    words = any(map(is_word, labels.unique()))
    repeats = raw.cells.iloc[:, list(parts)].duplicated().any()
    if words and not repeats and not options.columns and options.expected == 1:
        if named and count > 1:
            warn(
                f"{raw.source} names several sensors ({listing(labels.unique().tolist())}), and "
                f"all are read as one. To read only the first, set {choosing([labels[0]])}."
            )
        return None  # one sensor, with remarks beside it
    if words:
        wanted = options.columns or options.expected in (count, labels.nunique())
        is_log = named or ((repeats or wanted) and (labels != "").all())
    else:
        spare = options.expected not in (None, len(rest))
        is_log = labels.str.fullmatch(r"\d*").all() and (declared or repeats or spare)
    return (parts, keys[0], values[0]) if is_log else None


def widen(
    raw: RawTable,
    labels: np.ndarray,
    key: int,
    rows: np.ndarray,
    stamps: Stamps,
    values: np.ndarray,
    options: Options,
) -> Table:
    """Return a column for each sensor, in sorted order, from the values of these rows."""
    labels = labels[rows]
    for row in rows[labels == ""]:
        raise raw.error(row, key, "the sensor is missing. Fill it in.")
    names = sorted(set(labels), key=lambda name: re.sub(r"\d+", lambda m: m[0].zfill(20), name))
    sensors = RawTable(raw.source, pd.DataFrame(columns=names), tuple(names), timed=False)
    chosen = locate(sensors, options.columns) if options.columns else range(len(names))
    check_count(sensors, chosen, None, options)

    # Each time goes by the first row that has it.
    first = np.searchsorted(stamps.values, stamps.values)
    log = pd.DataFrame({"first": first, "sensor": labels, "value": values[:, 0]})
    # A sensor's second reading at one time starts a second row.
    log["turn"] = log.groupby(["first", "sensor"]).cumcount()
    limits.check_shape(raw.source, (log.groupby(["first", "turn"]).ngroups, len(names)))
    wide = log.pivot(index=["first", "turn"], columns="sensor", values="value")
    wide, stamps = wide[[names[k] for k in chosen]], stamps[wide.index.get_level_values("first")]
    values, unordered = np.array(wide, order="C"), options.columns is None
    return Table(values, stamps.values, tuple(wide), raw.source, None, stamps, from_log=unordered)


def sensor_names(raw: RawTable, parts: Sequence[int], key: int, options: Options) -> np.ndarray:
    """Return the sensor of each row, under one spelling, or "" where it is missing."""
    labels = pd.Series(texts(raw.column(key)), dtype=object)
    # The caller shows that T and t differ by naming both, or by needing that many sensors.
    chosen = set(options.columns or ())
    symbols = len(set(map(fold, chosen))) < len(chosen) or options.expected == labels.nunique()
    return one_spelling(raw.source, labels, {str(k): raw.column(k) for k in parts}, symbols)
