"""What the results say of the observations: their sensors, or the columns of their records."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from scorefilter.observations.quality import STATUSES, USED
from scorefilter.observations.sensors import Sensors
from scorefilter.observations.sources import Fixed, Records
from scorefilter.verification.feedback import ADDED, feedback_table

# The results that have a value for each sensor, or each record.
BY_SENSOR = (
    *("observations", "observation_std", "observation_status", "innovation", "pit"),
    *("predicted", "predicted_std", "predicted_analysis"),
)
FLAGS = {"flag_values": np.arange(len(STATUSES), dtype=float), "flag_meanings": " ".join(STATUSES)}


def with_sensors(results: xr.Dataset, source: Fixed, sensors: Sensors) -> xr.Dataset:
    """Return the results with the names of fixed sensors, and what is the same at every time."""
    results.coords["sensor"] = source.stations(sensors)
    if sensors.direct and sensors.sites is not None:
        results.coords["reads"] = ("sensor", sensors.sites.numpy())
    if sensors.sites is not None and sensors.geometry is not None and sensors.geometry.fields > 1:
        results.coords["reads_field"] = ("sensor", sensors.kinds)
    if sensors.angles is not None:
        results.coords["wraps"] = ("sensor", sensors.angles.numpy().astype("i1"))
    if sensors.steady:
        results["observation_std"] = (
            "sensor",
            sensors.noise.at(0, torch.device("cpu")).std.numpy().copy(),
        )
    if "observation_status" in results:
        results["observation_status"].attrs.update(FLAGS)
    return results


def with_records(
    results: xr.Dataset,
    records: Records,
    sensors: Sensors,
    arrays: dict[str, np.ndarray],
    times: np.ndarray,
) -> xr.Dataset:
    """Return the results with `arrays` (repeats, records), and a coordinate for each column."""
    frame = _making_room(records.frame)
    frame["error"] = records.errors(sensors)
    if "observation_status" in arrays:
        unused = np.where(records.status == USED, arrays["observation_status"], records.status)
        arrays = arrays | {"observation_status": unused}
        if "value" in frame:  # even those that could not be used
            arrays["observations"] = np.tile(frame["value"].to_numpy(float), (len(unused), 1))
    for name, array in arrays.items():
        results[name] = ("repeat", "record"), array, FLAGS if name == "observation_status" else {}
    if "value" not in frame:
        frame.insert(frame.columns.get_loc("error"), "value", np.nan)
    frame["analysis_time"] = pd.Series(times[records.steps]).where(records.steps >= 0)
    for column in frame.columns.drop("value"):
        # netCDF forbids a slash in a name, and CF lists coordinates with blanks between them.
        name = "record_" + re.sub(r"[\s/]+", "_", str(column))
        while name in results.variables:
            name += "_"
        results.coords[name] = "record", _storable(frame[column]), {"column": str(column)}
    return results.assign_attrs(record_columns=json.dumps([*map(str, frame.columns)]))


def _making_room(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a copy without the names that the feedback adds: `status` becomes `other_status`."""
    added = frame.columns.intersection([*ADDED, "repeat", "analysis_time"])
    if ADDED.keys() <= set(added):  # The table is an earlier feedback, which this one replaces.
        return frame.drop(columns=added)
    names = {}
    for name in added:
        names[name] = f"other_{name}"
        while names[name] in frame:
            names[name] = f"other_{names[name]}"
    return frame.rename(columns=names)


def _storable(column: pd.Series) -> np.ndarray:
    """Return numbers and times as they are, with dates in UTC, and anything else as text."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    if column.dtype.kind in "fiuMm" and isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    codes, labels = pd.factorize(column)
    return np.array([*map(str, labels), ""], object)[codes]


def in_table_order(
    record: dict[str, Any], records: Records, sensors: Sensors, time: np.ndarray
) -> dict[str, Any]:
    """Return one step's results with a value for each row of its table, and with its `feedback`."""
    rows, arrays = records.rows(0), {}
    for name in record.keys() & BY_SENSOR:
        arrays[name] = np.full((1, len(records.frame)), np.nan)
        arrays[name][0, rows] = record[name]
    results = with_records(xr.Dataset(), records, sensors, arrays, time)
    return (
        record
        | {name: results[name].values[0] for name in arrays}
        | {"feedback": feedback_table(results)}
    )
