"""DART's observation sequences, in their text form.

A header names the types, the copies and the quality flags. Each observation then has a line for
each copy and flag, one of links, its location and kind, any metadata, its time and its variance.
"""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from scorefilter.errors import InputError, warn
from scorefilter.io.records.units import FRACTION
from scorefilter.io.tables import limits
from scorefilter.io.tables.cells import RawTable, shorten
from scorefilter.netcdf.units import Measure

EPOCH, MISSING = np.datetime64("1601-01-01T00:00:00"), -888888.0
# Models without a calendar count from day 0, and never reach the year 1700.
FIRST_DATED_DAY = 36_500
# DART leaves out an observation whose incoming flag is above this, unless told otherwise.
WORST_QC = 3
# The column for each vertical code. That for metres is a depth if the types are the ocean's.
VERTICALS = {-1: "elevation", 1: "level", 2: "pressure", 3: "height", 4: "scale_height"}
_OCEAN = re.compile(
    r"^(ARGO|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|D?O?CTD|STD|TCTD|XCTD|[XMD]BT|APB|ADCP|FERRYBOX)_"
    r"|SALINITY|_CURRENT_|SEA_SURFACE|^SATELLITE_(\w+_)?SS[THS]$"
)
# The numbers of each type of location. The letter case matters: loc3D is not loc3d.
_AXES = {
    "loc1d": ("x",),
    "loc2D": ("x", "y"),
    **dict.fromkeys(("loc3D", "loc3Dxyz", "loc3Dchan"), ("x", "y", "z")),
    **dict.fromkeys(("loc2s", "loc2d"), ("lon", "lat")),
    "loc3d": ("lon", "lat", "vertical", "code"),
    "loc1c": ("vertical", "code"),
}
_FRACTIONS = ("loc1d", "loc2D", "loc3D")
# A height has no direction here, because DART's ocean models count it downwards.
_MEASURES = (
    Measure("depth", "m", "down"),
    Measure("height", "m"),
    Measure("elevation", "m", "up"),
    Measure("pressure", "Pa"),
)
_EXPONENT = re.compile(r"(?<=[\d.])[dDeE]?[-+](\d+)")
_BROKEN = "The links between the observations of {} are damaged: {}. Write the file again."
_HEADER = re.compile(
    r"obs_(?:kind|type)_definitions\s+\d+\s(.*?)num_copies:\s*(\d+)\s+num_qc:\s*(\d+)\s+"
    r"num_obs:\s*(\d+)[^\n]*\n(.*?)[ \t]*first:\s*(-?\d+)\s+last:\s*(-?\d+)",
    re.DOTALL,
)


def read_obs_seq(path: Path, name: str) -> RawTable | None:
    """Return a row for each observation, or None if the file is no observation sequence."""
    with path.open("rb") as file:
        start = file.read(64)
    if start[4:16] == b"obs_sequence" and b"\0" in start[:4]:
        raise InputError(
            f"{name} is a binary obs_seq. Write it as text, with DART's obs_sequence_tool and "
            "write_binary_obs_sequence = .false."
        )
    if not re.match(rb"(\xef\xbb\xbf)?\s*obs_sequence\s*[\r\n]", start):
        return None
    limits.check_size(name, path.stat().st_size, limits.TEXT_BYTES, "bytes")
    text = path.read_text("latin-1").rstrip("\x1a")
    head, *blocks = re.split(r"\n[ \t]*OBS[ \t]*\d+[ \t]*(?=\n)", text)
    if (header := _HEADER.search(head)) is None:
        raise InputError(f"The header of {name} is not that of an obs_seq. Write the file again.")
    types = {int(k): kind for k, kind in re.findall(r"(\d+)[ \t]+(\S+)", header[1])}
    copies, flags, count = map(int, header.group(2, 3, 4))
    labels = ["_".join(line.lower().split()) for line in header[5].split("\n")][: copies + flags]
    if len(blocks) != count:
        raise InputError(
            f"{name} announces {count:,} observations, and holds {len(blocks):,}. It may be cut "
            "short: copy it again."
        )
    rows = _linked(blocks, int(header[6]), int(header[7]), copies + flags, types, name)
    if count in rows and not text[-1].isspace() and not _ends_whole(blocks):
        raise InputError(
            f"{name}, observation {count} cannot be read, since the file may be cut short inside "
            "its last number. Copy it again, or if it is whole, end it with a line break."
        )
    found = [rows[number] for number in sorted(rows)]
    numbers = np.array([row.pop("numbers") for row in found]).reshape(len(found), copies + flags)
    fractions = {row.pop("location") for row in found} & {*_FRACTIONS}
    numbers[numbers == MISSING] = np.nan
    frame = _placed(pd.DataFrame(found or {"time": [], "field": [], "error": []}))
    value = next((k for k, label in enumerate(labels[:copies]) if "obs" in label), None)
    if value is None and copies:
        raise InputError(f"No copy in {name} is named as the observations: {', '.join(labels)}.")
    frame["value"] = np.nan if value is None else numbers[:, value]
    others = {label: numbers[:, k] for k, label in enumerate(labels) if k != value}
    if flags and (bad := int((numbers[:, copies] > WORST_QC).sum())):
        warn(
            f"{bad:,} observations in {name} have a {labels[copies]} above {WORST_QC}, which DART "
            "leaves out by default. They are kept here: drop those rows if they are bad."
        )
    frame = pd.concat([frame, pd.DataFrame(others, frame.index)], axis=1)
    measures = {measure.name: measure for measure in _MEASURES if measure.name in frame}
    measures |= {axis: Measure(axis, FRACTION) for axis in "xyz" if fractions}
    return RawTable(name, frame, tuple(frame.columns), unit="observation", measures=measures)


def _linked(
    blocks: list[str], first: int, last: int, numbers: int, types: dict[int, str], name: str
) -> dict[int, dict[str, Any]]:
    """Return the observations that the links lead through, by their numbers from 1."""
    rows: dict[int, dict[str, Any]] = {}
    number = first if blocks else -1
    # DART deletes an observation by linking round it, and still writes its block.
    while number > 0:
        if number in rows or number > len(blocks):
            raise InputError(_BROKEN.format(name, f"they lead to observation {number} wrongly"))
        try:
            rows[number], following = _observation(blocks[number - 1], numbers, types)
        except (ValueError, IndexError) as error:
            raise InputError(
                f"{name}, observation {number} cannot be read ({shorten(error, 80)}). "
                "It may be damaged or cut short."
            ) from None
        if number == last:
            break
        if following < 1:
            raise InputError(_BROKEN.format(name, f"they end at {number}, before the last"))
        number = following
    return rows


def _ends_whole(blocks: list[str]) -> bool:
    """Return whether the file's other numbers show that its last variance has lost nothing."""
    *others, last = (block.split()[-1] for block in blocks if block.strip())
    if exponent := _EXPONENT.search(last):
        usual = (len(digits) for block in blocks for digits in _EXPONENT.findall(block))
        return len(exponent[1]) >= max(2, *usual) and not last.endswith("-00")
    # Without one, it must be written as widely as the others, by its decimals or as a whole.
    widths = (len, lambda number: len(number.partition(".")[2]))
    plain = [number for number in others if not _EXPONENT.search(number)]
    full = plain and any(width(last) >= max(map(width, plain)) for width in widths)
    # Where some have exponents, a number such as 2.5 may be what is left of 2.5E-03.
    mantissa = plain != others and re.match(r"[1-9]\.", last)
    return last in others or bool(full and not mantissa and last[-1].isdigit())


def _number(text: str) -> float:
    """Read a number as Fortran writes it, which leaves the E out of 1.0E-100."""
    try:
        return float(text)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])[dD]?(?=[-+]\d+$)|[dD]", "e", text.strip()))


def _observation(block: str, numbers: int, types: dict[int, str]) -> tuple[dict[str, Any], int]:
    """Return an observation's columns, and the number of the one that follows it."""
    lines = [line for line in map(str.strip, block.split("\n")) if line]
    at = lines.index("kind")
    if lines[numbers + 1] != "obdef" or len(lines) < at + 4:
        raise ValueError("it has too few or too many lines")
    location = lines[numbers + 2]
    if (axes := _AXES.get(location)) is None:
        raise ValueError(f"only the locations {', '.join(_AXES)} are known")
    place = [*map(_number, " ".join(lines[numbers + 3 : at]).replace(",", " ").split())]
    kind, variance = int(lines[at + 1]), _number(lines[-1])
    seconds, days = map(int, lines[-2].replace(",", " ").split())
    if kind > 0 and kind not in types:
        raise ValueError(f"the header has no type {kind}")
    if variance < 0 and variance != MISSING:
        raise ValueError("its variance is negative")
    if len(place) != len(axes):
        raise ValueError(f"a {location} has {len(axes)} numbers")
    row: dict[str, Any] = {"time": 86_400 * days + seconds}
    row |= {axis: math.nan if x == MISSING else x for axis, x in zip(axes, place, strict=True)}
    vertical = row.pop("vertical", None)
    if (code := row.pop("code", None)) in VERTICALS:
        row[VERTICALS[code]] = vertical
    row |= {
        "field": types.get(kind, "identity"),
        "error": math.sqrt(variance) if variance >= 0 else math.nan,
        "kind": kind,
        "location": location,
        "numbers": [*map(_number, lines[:numbers])],
    }
    return row, int(lines[numbers].replace(",", " ").split()[1])


def _placed(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the observations with dates or durations, degrees, and in the ocean a depth."""
    times = frame["time"].to_numpy(np.int64).astype("m8[s]")
    dated = (times >= np.timedelta64(FIRST_DATED_DAY, "D")).any()
    frame["time"] = EPOCH + times if dated else times
    for axis in frame.columns.intersection(["lat", "lon"]):
        frame[axis] = np.degrees(frame[axis])
    if "lat" in frame:  # A pole in radians is rounded.
        frame["lat"] = frame["lat"].mask(
            (frame["lat"].abs() - 90).abs() < 1e-5, frame["lat"].round()
        )
    if any(_OCEAN.search(name) for name in frame["field"].unique()):
        frame = frame.rename(columns={"height": "depth"})
        if "elevation" in frame:
            frame["depth"] = frame.reindex(columns=["depth"])["depth"].mask(
                frame["elevation"].notna(), 0
            )
    return frame
