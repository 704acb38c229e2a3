"""The few numbers that describe a whole run."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scorefilter.observations.quality import STATUSES
from scorefilter.verification.burn_in import after_burn_in
from scorefilter.verification.departures import column, feedback_statistics
from scorefilter.verification.feedback import counts, is_whole

SCORES = ("rmse", "spread", "crps", "fair_crps", "coverage")
# What a filter that trains a network reports of it at each step.
LEARNING = ("loss", "held_out", "gain", "learned", "train_steps")
# summary.json has these of each station, if there are few. `stations.csv` has everything.
MAX_STATIONS = 20
OF_A_STATION = ("forecast_bias", "forecast_rms", "withheld_rms", "supported_error")


def summarise(results: xr.Dataset, burn_in: float = 0) -> dict[str, float | None]:
    """Return the flat numbers that describe a run; None stands for what it cannot know.

    `rmse`, `spread`, `crps`, `fair_crps`, `coverage`, `nis`, `grid_distance` and `forecasts` are
    means over time and repeats. So are `loss`, `held_out`, `gain`, `learned` and `train_steps`,
    which only a run that recorded them has.
    `log_likelihood` is summed over time, and is a mean over repeats. `seconds` is the
    total spent filtering, and `lost`, `outlier` and `too_few` count the steps so flagged.
    A smoothed run also has `smoothed_rmse` and the like. `Fields` add `rmse_NAME`, `spread_NAME`
    and so on for each field, and records the number with each status, such as `rejected`.
    Each lead adds `lead_rmse_5` and the like. The columns of `feedback_statistics` follow, with
    `_NAME` if several fields are observed, and for up to 20 stations some with `_at_STATION`.

    Args:
        burn_in: The steps to leave out at the start of each repeat, or their share if below 1.
            Every number leaves them out, the totals too.
    """

    def reduce(name: str, how: Any) -> float | None:
        values = series.get(name, np.array(np.nan))
        return None if np.isnan(values).all() else float(how(values))

    results = after_burn_in(results, burn_in)
    series = series_of(results)
    means = (*SCORES, "nis", "grid_distance", "forecasts")
    cheap = ["surrogate_forecasts"] * ("surrogate_forecasts" in results)
    smoothed = [f"smoothed_{name}" for name in SCORES if "smoothed_mean" in results]
    return {
        **{name: reduce(name, np.nanmean) for name in (*means, *cheap, *smoothed)},
        "log_likelihood": reduce("log_likelihood", lambda values: np.nansum(values) / len(values)),
        **{name: reduce(name, np.nansum) for name in ("seconds", "lost", "outlier", "too_few")},
        **{name: reduce(name, np.nanmean) for name in series if name not in results},
        **{name: x for name in LEARNING if (x := reduce(name, np.nanmean)) is not None},
        **(_of_feedback(results) if is_whole(results) else _counts(results)),
    }


def series_of(results: xr.Dataset) -> dict[str, np.ndarray]:
    """Return (repeats, steps) each number that a step has, by its key in the summary."""
    found = {}
    for name, score in results.data_vars.items():
        further = [str(dim) for dim in score.dims if dim not in ("repeat", "time")]
        if "time" not in score.dims or name == "rmse_curve" or {*further} - {"lead", "field"}:
            continue
        values, stem = score.values, str(name).replace("field_", "") if further else str(name)
        labels = itertools.product(*(results[dim].values.tolist() for dim in further))
        for label, place in zip(
            labels, np.ndindex(values.shape[values.ndim - len(further) :]), strict=True
        ):
            found["_".join([stem, *map(str, label)])] = values[..., *place]
    return found


def _counts(results: xr.Dataset) -> dict[str, int]:
    return counts(results) if "observation_status" in results else {}


def _of_feedback(results: xr.Dataset) -> dict[str, float | None]:
    fields = feedback_statistics(results)
    found: dict[str, float] = {}
    for field, row in fields.astype(object).iterrows():
        suffix = f"_{field}" if field and len(fields) > 1 else ""
        found |= row.drop([] if suffix else list(STATUSES)).add_suffix(suffix).to_dict()
    names = column(results, "station") if "record" in results.dims else results["sensor"].values
    if names is not None and 1 < len(pd.unique(names)) <= MAX_STATIONS:
        for (field, station), row in feedback_statistics(results, "station").iterrows():
            suffix = f"_{field}" * bool(field and len(fields) > 1) + f"_at_{station}"
            found |= (
                row[list(OF_A_STATION)].dropna().add_suffix(suffix).to_dict() if station else {}
            )
    if "observation_status" in results:
        # These totals, unlike the statuses themselves, leave out the records of steps cut away.
        found |= {name: int(fields[name].sum()) for name in STATUSES}
    return {name: None if math.isnan(x) else x for name, x in found.items()}
