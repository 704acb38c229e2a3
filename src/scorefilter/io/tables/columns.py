"""Decide which column holds the times, and which hold the quantities."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from scorefilter.errors import InputError
from scorefilter.io.tables.cells import RawTable, listing, shorten
from scorefilter.io.tables.numbers import to_numbers
from scorefilter.io.tables.options import NoTimeColumn, Options, choosing, setting
from scorefilter.io.tables.vocabulary import first_entry, header, texts
from scorefilter.numerics.names import fold, stem
from scorefilter.run.naming import bare
from scorefilter.times.dates import is_clock, is_date
from scorefilter.times.names import ZONE_NAME, date_parts, time_rank
from scorefilter.times.zones import ABBREVIATIONS

_INDEX_NAME = re.compile(r"|unnamed: \d+|index")
# Looking at the content of each column would be slow in a table of a million.
_DATED_COLUMNS = 100


def locate(raw: RawTable, wanted: Sequence[str]) -> list[int]:
    """Return the positions of columns given by name, or by number from 1."""
    names = [name or "index" for name in raw.names or ()]
    # Where the names are numbers themselves, a position could be mistaken for one.
    numbered = range(0) if any(map(str.isdecimal, names)) else raw.numbered

    @cache
    def spelled(spell: Callable[[str], str]) -> dict[str, np.ndarray]:
        return pd.Series(0, list(map(spell, names))).groupby(level=0, sort=False).indices

    positions: list[int] = []
    for name in wanted:
        keys = ((str, name), (fold, fold(name)), (stem, fold(name)))
        found: list[int] = next(
            (spelled(spell)[key].tolist() for spell, key in keys if key in spelled(spell)), []
        )
        if len(found) > 1:
            raise InputError(
                f"{raw.source} has {len(found)} columns called '{shorten(name)}'. "
                "Rename one, or choose by number from 1."
            )
        if found or fold(name) in raw.groups:
            positions += found or raw.groups[fold(name)]
        elif name.isdecimal() and 1 <= int(name) <= len(numbered):
            positions.append(numbered[int(name) - 1])
        else:
            choices = listing(names) if names else f"the numbers 1 to {len(numbered)}"
            raise InputError(
                f"{raw.source} has no column '{shorten(name)}'. Choose from {choices}."
            )
    return positions


def has_index(raw: RawTable) -> bool:
    """Return whether the first column labels the rows, as those from pandas and R do."""
    return bool(raw.width > 1 and raw.names and _INDEX_NAME.fullmatch(fold(raw.names[0])))


def find_time(raw: RawTable, chosen: Sequence[int], options: Options) -> tuple[int, ...]:
    """Return the columns of the time: none, one, a date and its clock, or a year, month, day..."""
    # An xarray object has already been asked for `time_column`, which may be a bare dimension.
    if raw.timed or raw.groups or (raw.timed is False and options.time_column is None):
        return (0,) if raw.timed else ()
    taken = set(chosen)
    edges = {*range(min(raw.width, _DATED_COLUMNS)), raw.width - 1}
    entries = {index: first_entry(raw.column(index)) for index in sorted(edges - taken)}
    dated = [index for index, cell in entries.items() if is_date(cell)]
    clocks = [index for index, cell in entries.items() if is_clock(cell)]
    clock = clocks if len(clocks) == 1 else []
    if options.time_column is not None:
        try:
            (time,) = locate(raw, [options.time_column])
        except InputError as error:
            raise NoTimeColumn(str(error)) from None
        return (time, *clock) if time in dated else (time,)
    if len(dated) == 1 and clock:
        return dated[0], *clock

    named = {k: time_rank(name) for k, name in enumerate(raw.names or ())}
    # A chosen `T` is a quantity, but a chosen `time` is still the time.
    ranks = {k: rank for k, rank in named.items() if rank == 0 or (rank and k not in taken)}
    ranks |= {index: 0 if index in ranks or len(dated) == 1 else 1 for index in dated}
    parts = date_parts(raw.names or ())
    if parts and not taken & {*parts} and not {k for k in ranks if ranks[k] == 0} - {*clock}:
        return (*parts, *clock) if len(parts) == 3 else parts
    if not ranks:
        return () if _unnamed_time(raw, taken, options) is None else (0,)
    surest = min(ranks.values())
    best = [index for index, rank in ranks.items() if rank == surest]
    labels = [raw.label(index) for index in best]
    if sorted(labels) == ["T", "t"]:
        return (best[labels.index("t")],)
    if len(best) > 1:
        raise InputError(
            f"{raw.source} has several columns that may be the time ({listing(labels)}). "
            f"Choose one with {setting('time_column', raw.name(best[0]))}."
        )
    return (best[0],)


def find_record_time(raw: RawTable, taken: Collection[int], options: Options) -> tuple[int, ...]:
    """Return the columns of the records' time, if any. They are none of those `taken`."""
    names = raw.names or ()
    skipped = set(taken)
    if has_index(raw) and not is_date(first_entry(raw.column(0)[:100])):
        skipped.add(0)  # what selecting rows leaves behind
    own = [k for k, name in enumerate(names) if bare(name) == "time" and k not in taken]
    if len(own) == 1 and is_date(first_entry(raw.column(own[0]))):
        # Records may hold other dates, such as that of an instrument's calibration.
        skipped |= {k for k, name in enumerate(names) if bare(name) not in ("time", "clock")}
        names = tuple("" if time_rank(n) == 0 and k != own[0] else n for k, n in enumerate(names))
    named = raw if options.time_column else replace(raw, names=names or None)
    parts = find_time(named, sorted(skipped), options)
    if len(parts) != 1 or options.time_column is not None:
        return parts
    # In a table, a forgotten part of the time would show as a sensor too many. Here it would not.
    free = ["" if k in taken else name for k, name in enumerate(names)]
    if is_date(first_entry(raw.column(parts[0]))):
        hours = date_parts(free, dated=True)
        days = texts(raw.cells.iloc[:, parts[0]].unique()) if hours else []
        return (
            parts
            if any(re.search(r":\d\d", day.replace("00:00:00", "")) for day in days)
            else parts + hours
        )
    if date_parts(free):
        raise InputError(
            f"{raw.source} has a year, a month and a day beside {raw.label(parts[0])}. Write it "
            f"as 13:45, or set {setting('time_column', raw.name(parts[0]))} if it is the time."
        )
    return parts


def find_zone(raw: RawTable, parts: Sequence[int]) -> int | None:
    """Return the column with the zone of the dates in `parts`, by its name or its abbreviations."""
    if not parts or raw.groups or not len(raw.cells):
        return None
    if len(parts) == 1 and not is_date(first_entry(raw.column(parts[0]))):
        return None
    if re.search("utc|gmt", fold(raw.name(parts[-1]))):  # A zone then only describes the station.
        return None
    for index, name in enumerate((raw.names or ())[:_DATED_COLUMNS]):
        words = set(texts(raw.column(index)[:100])) - {""}
        if ZONE_NAME.fullmatch(header(name)):
            # Beside dates, a column tz of measured numbers is a quantity.
            if header(name) != "tz" or not any("." in word for word in words):
                return index
        elif (index == max(parts) + 1 or header(name) == "zone") and _are_zones(words):
            return index
    return None


def _are_zones(words: set[str]) -> bool:
    """Return whether words abbreviate zones. WET, WEST and Z alone are as likely other things."""
    return words <= ABBREVIATIONS.keys() and bool(words - {"WET", "WEST", "Z"})


def check_count(raw: RawTable, indices: Sequence[int], time: int | None, options: Options) -> None:
    """Refuse a table with no quantities, or with another number than the model needs."""
    count, expected = len(indices), options.expected
    beside = "" if time is None else f" beside its times ({raw.label(time)})"
    if not count:
        raise InputError(
            f"{raw.source} has no column of values{beside}. "
            "Add one, or rename the column if it does not hold times."
        )
    if expected is None or count == expected:
        return
    labels = [raw.label(index) for index in indices[:9]]
    if count < expected:
        fix = "Give one column for each, with NA where it was not measured."
    else:
        # A column that the model does not need comes first, unless the time does.
        example = indices[-expected:] if time is None else indices[:expected]
        if expected == 1:
            example = [k for k in indices[:100] if stem(raw.name(k)) == "value"][:1] or example
        if options.columns is None and raw.axes is not None and len(raw.axes.fields) > 1:
            names = list(raw.axes.fields)[: expected * len(raw.axes.fields) // count]
            fits = len(names) * count == expected * len(raw.axes.fields)
        else:
            names, fits = [raw.name(index) for index in example[:9]], True
        fix = f"Drop {count - expected}" + f", or choose {expected} as in {choosing(names)}" * fits
        fix += "."
    if count == expected + 1 and time is None and raw.timed is None:
        if raw.names is None:
            fix += " The first column does not increase throughout, so it is not the time."
        else:
            timing = setting("time_column", raw.name(indices[0]))
            fix += f" If {labels[0]} is the time, set {timing}."
    raise InputError(
        f"{raw.source} has {count} column{'s' * (count != 1)} of values ({listing(labels)})"
        f"{beside}, but the model needs {expected}. {fix}"
    )


def _unnamed_time(raw: RawTable, taken: set[int], options: Options) -> int | None:
    if 0 in taken:
        return None
    if has_index(raw):
        return _index_as_time(raw, options)
    if raw.levels and not taken and raw.column(0).dtype.kind in "fiu":
        values = [raw.name(index) for index in range(raw.levels, raw.width)[:9]]
        raise InputError(
            f"{raw.source} has an index '{raw.label(0)}' that may hold times. If it does, set "
            f"{setting('time_column', raw.name(0))}. To ignore it, set {choosing(values)}."
        )
    if raw.names is None and options.expected == raw.width - 1:
        first = to_numbers(raw, [0], options)[:, 0]
        return 0 if (np.diff(first[~np.isnan(first)]) > 0).all() else None
    return None


def _index_as_time(raw: RawTable, options: Options) -> int | None:
    try:
        labels = to_numbers(raw, [0], options)[:, 0]
    except InputError:
        return None  # the rows have names
    labels = labels[~np.isnan(labels)]
    if (np.diff(labels) == 1).all() and (labels % 1 == 0).all():
        return None
    raise InputError(
        f"{raw.source} has an unnamed index ({listing(labels[:9].tolist())}) that may hold times "
        f"or row numbers. Set {setting('time_column', 'index')} for times, or else drop the index."
    )
