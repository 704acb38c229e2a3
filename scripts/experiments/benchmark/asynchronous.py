"""What `timing=exact` and `transforms` gain in the basin, and what the first costs."""

import time
import warnings
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from experiments.benchmark.accuracy import mean_and_error
from scorefilter.api import assimilate
from scorefilter.app.config import compose_config
from scorefilter.app.config.build import build_filter, build_model
from scorefilter.diffusion.guidance.moment import MomentGuidance
from scorefilter.errors import FilterError
from scorefilter.filters.base import Filter
from scorefilter.filters.conditional.filter import ConditionalFilter
from scorefilter.filters.ensemble.hybrid import HybridEnKF
from scorefilter.filters.ensemble.letkf import LETKF
from scorefilter.filters.free import FreeRun
from scorefilter.filters.score.filter import ScoreFilter
from scorefilter.io.text import markdown_table
from scorefilter.models.builtin.basin import basin
from scorefilter.verification.feedback import feedback

# The basin is analysed once in so many days, and the LETKF is tuned on this seed.
DAYS, TUNING = 4, 100
RADII, INFLATIONS = (70.0, 100.0, 140.0, 200.0), (1.0, 1.04, 1.1)
TIMINGS = ("moved", "exact")


def _ours() -> dict[str, Filter]:
    return {
        "hybrid": HybridEnKF(samples=20),
        "conditional": ConditionalFilter(samples=20),
        "score": ScoreFilter(samples=20, guidance=MomentGuidance()),
    }


def _second_half(results: xr.Dataset, name: str = "field_rmse") -> float:
    return float(results[name][0, results.sizes["time"] // 2 :, 0].mean())


def _twin(seed: int, steps: int | None, kind: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the daily records and the truth (days, dim) of the basin."""
    results = assimilate(
        basin(kind), filter=FreeRun(samples=2), steps=steps, seed=seed, reject=None
    )
    columns = ["time", "y", "x", "field", "value", "error", "station"]
    return feedback(results)[columns], results["truth"][0].values


def _waves(twin: tuple[pd.DataFrame, np.ndarray], filter: Filter, timing: str, seed: int) -> float:
    """Return the RMSE of h at the analyses of the second half."""
    (records, truth), model = twin, basin(dt=DAYS, substeps=DAYS, start_time=0)
    if timing == "moved":
        records, timing = records.assign(time=np.ceil(records["time"] / DAYS) * DAYS), "nearest"
    given: dict[str, Any] = {"truth": truth[DAYS - 1 :: DAYS], "filter": filter, "seed": seed}
    try:
        return _second_half(assimilate(model, records, timing=timing, **given))
    except FilterError:
        return np.inf


def timing(seeds: int, overrides: Sequence[str] = ()) -> str:
    """Return the errors with daily records at their own time, and moved to the next analysis."""
    steps = compose_config(["experiment=bench/basin_waves", *overrides]).steps
    with warnings.catch_warnings(action="ignore"):
        tuning, *twins = (_twin(seed, steps, "waves") for seed in (TUNING, *range(seeds)))
        rivals = [LETKF(samples=20, radius=r, inflation=i) for r, i in product(RADII, INFLATIONS)]
        tuned = [min(rivals, key=lambda f: _waves(tuning, f, own, TUNING)) for own in TIMINGS]
        settings = " and ".join(f"{f.radius:g} km at {f.inflation}" for f in tuned)
        pairs: dict[str, Sequence[Filter]] = {f"letkf: {settings}": tuned}
        pairs |= {name: (filter, filter) for name, filter in _ours().items()}
        rows = []
        for name, filters in pairs.items():
            moved, exact = (
                [_waves(twin, filter, own, seed) for seed, twin in enumerate(twins)]
                for filter, own in zip(filters, TIMINGS, strict=True)
            )
            gain = f"{1 - np.mean(exact) / np.mean(moved):.0%}"
            rows.append([name, mean_and_error(moved, 2), mean_and_error(exact, 2), gain])
    return markdown_table(["Filter", "Moved to the next analysis", "Exact", "Gain"], rows)


def many_times(count: int = 1000, intervals: int = 5) -> str:
    """Return the time of runs in which every record of an interval has a time of its own."""
    rng, model, rows = np.random.default_rng(0), basin(dt=DAYS, substeps=DAYS), []
    places = model.schedule(0).sample(count * intervals, replace=True, random_state=0)
    # These times go to the same analysis under either timing.
    times = DAYS * (np.arange(intervals).repeat(count) + rng.uniform(0.51, 1, len(places)))
    records = places.assign(time=times, value=rng.normal(size=len(places)), error=20.0)
    model = basin(dt=DAYS, substeps=DAYS, start_time=0)
    filters = {"letkf": LETKF(samples=20, radius=120.0)} | _ours()
    for name, filter in filters.items():
        seconds = []
        # The first run pays for the imports.
        for own in ("exact", "nearest", "exact"):
            began = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                assimilate(model, records, filter=filter, timing=own)
            seconds.append((time.process_time() - began) / intervals)
        rows.append([name, *(f"{s:.2f}" for s in seconds[1:]), f"{seconds[2] / seconds[1]:.1f}"])
    return markdown_table(["Filter", "Seconds an interval, nearest", "Exact", "Ratio"], rows)


def transforms(seeds: int, overrides: Sequence[str] = ()) -> str:
    """Return the tracer's error and its least analysed value, with bounds or with a transform."""
    forms: dict[str, dict[str, Any]] = {"bounds": {}, "neither": {"bounds": None}}
    forms |= {kind: {"bounds": None, "transforms": {"c": kind}} for kind in ("log", "rank")}
    rows = []
    for name in ("letkf", "hybrid"):
        cfg = compose_config(["experiment=bench/basin_tracer", f"filter={name}", *overrides])
        filter, cells = build_filter(cfg), build_model(cfg).geometry
        assert cells is not None
        for form, settings in forms.items():
            runs = [
                _tracer(filter, settings, cfg.steps, seed, cells.slices[0]) for seed in range(seeds)
            ]
            if not (done := [run for run in runs if run is not None]):
                rows.append([name, form, f"0 of {seeds}", "", "", ""])
                continue
            rmse, crps, least = zip(*done, strict=True)
            scores = mean_and_error(rmse, 2), mean_and_error(crps, 2), f"{min(least):.2g}"
            rows.append([name, form, f"{len(done)} of {seeds}", *scores])
    header = ["Filter", "Kept positive by", "Runs that finished", "RMSE", "CRPS", "Least value"]
    return markdown_table(header, rows)


def _tracer(
    filter: Filter, settings: dict[str, Any], steps: int, seed: int, field: slice
) -> tuple[float, float, float] | None:
    """Return the RMSE, the CRPS and the least value of any member, or None if the run fails."""
    least: list[float] = []
    watching = [lambda step: least.append(float(step.state.samples[:, field].min()))]
    model = basin("tracer", **settings)
    try:
        with warnings.catch_warnings(action="ignore"):
            results = assimilate(model, filter=filter, steps=steps, seed=seed, observers=watching)
    except FilterError:
        return None
    return _second_half(results), _second_half(results, "field_crps"), min(least)
