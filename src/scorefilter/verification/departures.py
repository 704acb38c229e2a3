"""Statistics of observation minus forecast and minus analysis, by field and by station."""

import os
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from scorefilter.numerics import checks
from scorefilter.numerics.memory import release
from scorefilter.numerics.names import fold, in_natural_order, natural
from scorefilter.observations.quality import STATUSES, USED, WITHHELD
from scorefilter.verification.feedback import ADDED, columns_of, opened

# The deciles of N(0, 1).
DECILES = np.array([-1.28155, -0.84162, -0.52440, -0.25335, 0, 0.25335, 0.52440, 0.84162, 1.28155])
RANKS = [f"rank_{k}" for k in range(1, len(DECILES) + 2)]
# Which observations count in each departure: O − F, O − A, and O − A where it is independent.
DEPARTURES = {"forecast": (USED, WITHHELD), "analysis": (USED,), "withheld": (WITHHELD,)}
# Readings of fixed sensors can be larger than memory, and are taken about this many at a time.
PIECE = 2**18
# More fixed sensors than this are a gridded field, for which a job lists no stations.
MAX_STATION_ROWS = 10_000


def feedback_statistics(
    results: xr.Dataset | str | os.PathLike[str], by: str = "field"
) -> pd.DataFrame:
    """Return the statistics of `feedback`, with a row for each field, or each station of each.

    - `used`, `withheld`, `rejected`, `outside` and `missing` count the observations.
    - `forecast_bias` and `forecast_rms` are of observation minus forecast, used or withheld.
    - `analysis_bias` and `analysis_rms` are of observation minus analysis, where it was used, and
      `withheld_bias` and `withheld_rms` where it was withheld.
    - `stated_error`, `desroziers_error` and `supported_error` are the observations' error as
      given, as diagnosed by Desroziers et al. (2005), and where repeating that would lead.
    - `rank_1` to `rank_10` are the shares in each tenth of their forecast distributions.

    Args:
        results: What `assimilate` returned, a results.nc file, or a run's folder.
        by: "field" or "station".
    """
    checks.choice("by", by, ("field", "station"))
    with opened(results, "feedback_statistics") as found:
        group, index = groups_of(found, by)
        sums = pd.DataFrame(_sums(found, group, len(index)), index)
    table = sums[list(STATUSES)].astype(int)
    for name in DEPARTURES:
        table[f"{name}_bias"] = sums[f"{name}_sum"] / sums[f"{name}_count"]
        table[f"{name}_rms"] = (sums[f"{name}_squares"] / sums[f"{name}_count"]) ** 0.5
    return table.join(_errors(sums)).join(sums[RANKS].div(sums[RANKS].sum(axis=1), axis=0))


def _errors(sums: pd.DataFrame) -> pd.DataFrame:
    """Return the stated error, and two estimates of the true one.

    With f = O − F, a = O − A and stated errors σ, Desroziers' ratio of the true variance to the
    stated one is D = ⟨a f⟩/⟨σ²⟩. It falls short, since the filter drew its analyses to the
    observations by the stated error. If forecast errors persist from step to step, a filter whose
    gain is 1 − w has D − 1 = c (ratio − 1), with c = 2w/(1 + w), and w = ⟨a²⟩/⟨a f⟩. Below 1, the
    same line is followed in 1/ratio, which keeps the ratio positive.
    """
    stated = (sums["variance"] / sums["paired"]) ** 0.5
    # An analysis that ignores the observations, as in a free run, says nothing of their errors.
    informative = (sums["af"] > 0) & (sums["aa"] - 2 * sums["af"] + sums["ff"] > 1e-12 * sums["ff"])
    d = (sums["af"] / sums["variance"]).where(informative)
    w = (sums["aa"] / sums["af"]).clip(upper=1)
    c = 2 * w / (1 + w)
    ratio = (1 + (d - 1) / c).where(d >= 1, 1 / (1 + (1 / d - 1) / c))
    found = {"stated": stated, "desroziers": stated * d**0.5, "supported": stated * ratio**0.5}
    return pd.DataFrame(found).add_suffix("_error")


def _sums(results: xr.Dataset, group: np.ndarray, groups: int) -> dict[str, np.ndarray]:
    """Return (groups,) each sum that the statistics need."""
    sums: dict[str, np.ndarray] = {}

    def add(name: str, where: np.ndarray, values: np.ndarray | None = None) -> None:
        total = where.sum(0) if values is None else np.where(where, values, 0).sum(0)
        sums[name] = sums.get(name, 0) + np.bincount(group, total, groups)

    for _, _, piece in pieces(results):
        for code, name in enumerate(STATUSES):
            add(name, piece["status"] == code)
        for name in DEPARTURES:
            known = ~np.isnan(piece[name])
            add(f"{name}_count", known)
            add(f"{name}_sum", known, piece[name])
            add(f"{name}_squares", known, piece[name] ** 2)
        with np.errstate(invalid="ignore"):
            f, a = piece["forecast"], piece["analysis"]
            paired = np.isfinite(f + a) & (piece["error"] > 0)
            terms = {"paired": None, "variance": piece["error"] ** 2}
            for name, values in (terms | {"ff": f * f, "af": a * f, "aa": a * a}).items():
                add(name, paired, values)
        ranked = ~np.isnan(piece["innovation"] + piece["forecast"])
        rank = np.searchsorted(DECILES, piece["innovation"])
        for k, name in enumerate(RANKS):
            add(name, ranked & (rank == k))
    return sums


def pieces(results: xr.Dataset) -> Iterator[tuple[int, slice, dict[str, np.ndarray]]]:
    """Yield a repeat, some of its steps, and arrays (steps, sensors), or else (1, records).

    They are `value`, `status`, `error`, `innovation`, and each of `DEPARTURES`, with NaN for the
    observations that do not count in it.
    """
    by_record, steps = "record" in results.dims, results.sizes["time"]
    sources = {"value": "observations", "error": "observation_std", "innovation": "innovation"}
    # The analysis of sensors that read variables is taken from the mean of the whole state.
    width = max(results.sizes.get("sensor", 1), results.sizes["variable"] * ("reads" in results))
    rows = steps if by_record else max(1, PIECE // width)
    cut = by_record and (record_steps(results) < 0) & pd.notna(column(results, "analysis_time"))
    for repeat in range(results.sizes["repeat"]):
        for span in (slice(start, start + rows) for start in range(0, steps, rows)):
            part = results.isel(repeat=[repeat], time=span)
            like = part.variables["observations"]
            own = columns_of(part) | {name: part.variables.get(x) for name, x in sources.items()}
            found = {
                name: np.full(like.shape, np.nan) if x is None else x.set_dims(like.sizes).values
                for name, x in own.items()
            }
            found = {name: x.reshape(-1, like.shape[-1]) for name, x in found.items()}
            gaps = {name: found["value"] - found[name] for name in ("forecast", "analysis")}
            if "wraps" in part.coords:
                turn = 2 * np.pi * part["wraps"].values
                gaps = {name: x - turn * np.round(x / (2 * np.pi)) for name, x in gaps.items()}
            # Records may belong to steps that were cut away, and a repeat may have stopped early.
            gone = cut if by_record else np.isnan(part["spread"].values.T)
            found["status"] = np.where(gone, -1, found["status"])
            for name, codes in DEPARTURES.items():
                counted = np.isin(found["status"], codes)
                found[name] = np.where(counted, gaps.get(name, gaps["analysis"]), np.nan)
            yield repeat, span, found
            for read in part.data_vars.keys() & {*ADDED.values(), *sources.values()}:
                release(part[read].data)
            release(part["mean"].data if "reads" in part else None)


def column(results: xr.Dataset, name: str) -> np.ndarray | None:
    """Return (records,) a column of the records by its own name, or None if they lack it."""
    coords = results.coords.variables.values()
    return next((c.values for c in coords if c.attrs.get("column") == name), None)


def record_steps(results: xr.Dataset) -> np.ndarray:
    """Return (records,) the step of each, or −1 if it belongs to none of the results' times."""
    return pd.Index(results["time"].values).get_indexer(column(results, "analysis_time"))


def groups_of(results: xr.Dataset, by: str) -> tuple[np.ndarray, pd.Index]:
    """Return the group of each sensor or record, and their labels. An unknown name is ""."""
    names = results["field"].values.tolist() if "field" in results.coords else []
    blank = np.zeros(results["observations"].shape[-1], int)
    if "record" in results.dims:
        field, station = column(results, "field"), column(results, "station")
    else:
        own = (results[name].values for name in ("reads_field", "station_field") if name in results)
        field, station = next(own, None), results["sensor"].values if by == "station" else None

    def name_of(label: object) -> str:
        if isinstance(label, np.integer) and names:
            return [*names, ""][label]
        return str(label if label in names else {fold(n): n for n in names}.get(fold(label), label))

    codes, labels = blank, names if len(names) == 1 else [""]
    if field is not None:
        codes, given = pd.factorize(field, use_na_sentinel=False)
        labels = [*map(name_of, given)]
    fields = sorted(set(labels), key=lambda n: ([*names, n].index(n), natural(n)))
    group = np.array([fields.index(label) for label in labels], int)[codes]
    if by == "field":
        return group, pd.Index(fields, name="field")
    codes, stations = (blank, [""]) if station is None else pd.factorize(station, False, False)
    codes, stations = in_natural_order(codes, stations)
    pairs, group = np.unique(group * len(stations) + codes, return_inverse=True)
    levels = [np.array(fields, object)[pairs // len(stations)], stations[pairs % len(stations)]]
    return group, pd.MultiIndex.from_arrays(levels, names=["field", "station"])
