"""What records cost to read and to assimilate, and how well gross errors are found in them."""

import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from scorefilter.api import assimilate
from scorefilter.app.config import compose_config
from scorefilter.app.config.build import build_filter, build_model
from scorefilter.errors import FilterError
from scorefilter.filters.ensemble.letkf import LETKF
from scorefilter.geometry.grid import Grid
from scorefilter.io.records import read_records
from scorefilter.io.text import markdown_table
from scorefilter.models.model import Model
from scorefilter.verification.feedback import feedback


def reading(records: int = 1_000_000, times: int = 1000) -> str:
    """Return a Markdown table of the seconds that each reader takes, for numbers and for dates."""
    rng = np.random.default_rng(0)
    steps = np.arange(records) * times // records
    table = pd.DataFrame(
        {
            "time": steps,
            "lat": rng.uniform(-80, 80, records).round(4),
            "lon": rng.uniform(-180, 180, records).round(4),
            "depth": rng.uniform(0, 2000, records).round(1),
            "field": rng.choice(["temp", "salt", "u", "v"], records),
            "value": rng.normal(size=records),
            "error": rng.uniform(0.1, 1, records).round(2),
            "station": np.char.add("s", rng.integers(5000, size=records).astype(str)),
        }
    )
    dates = (np.datetime64("2024-01-01T00:00:00") + np.arange(times) * 3600).astype(str)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "records.csv"
        for kind, column in (("numbers", steps / 4), ("ISO dates", dates[steps])):
            table.assign(time=column).to_csv(path, index=False)
            theirs, ours = (_seconds(read, path) for read in (pd.read_csv, read_records))
            rows.append([kind, f"{theirs:.2f}", f"{ours:.2f}", f"{ours / theirs:.1f}"])
    header = [f"Times of {records:,} records", "`read_csv` (s)", "`read_records` (s)", "Ratio"]
    return markdown_table(header, rows)


def _seconds(work: Callable[..., object], *arguments: Any, **keywords: Any) -> float:
    start = time.process_time()
    work(*arguments, **keywords)
    return time.process_time() - start


def scaling(records: int = 1_000_000, times: int = 1000) -> str:
    """Return the time that the LETKF takes on a grid, with a tenth of the records and with all."""
    rng, seconds = np.random.default_rng(0), []
    model = Model(geometry=Grid((16, 16)), transition=lambda x: 0.8 * x, process_std=0.6)
    for count in (records // 10, records):
        y, x = rng.uniform(0, 15, (2, count))
        table = {"time": rng.integers(times, size=count), "y": y, "x": x, "error": np.ones(count)}
        table["value"] = rng.normal(size=count)
        seconds.append(_seconds(assimilate, model, table, filter=LETKF(radius=2)))
    header = [f"{records // 10:,} records (s)", f"{records:,} records (s)", "Ratio"]
    return markdown_table(header, [[f"{s:.1f}" for s in (*seconds, seconds[1] / seconds[0])]])


def gross_errors(seeds: int, overrides: Sequence[str] = (), share: float = 0.02) -> str:
    """Return what the background check makes of the basin's waves, with some readings replaced.

    A gross error is anywhere within 200 m of zero, but at least 40 m, or five times the climate's
    standard deviation. RMSE is that of h
    over the second half, and infinite if the model blew up.
    """
    cfg = compose_config(["experiment=bench/basin_waves", "filter=letkf", *overrides])
    model, filter, rows = build_model(cfg), build_filter(cfg), []
    for seed in range(seeds):
        clean = assimilate(model, filter=filter, steps=cfg.steps, seed=seed)
        table, rng = feedback(clean), np.random.default_rng(seed)
        bad = rng.permutation(len(table)) < share * len(table)
        table.loc[bad, "value"] = rng.choice([-1, 1], bad.sum()) * rng.uniform(40, 200, bad.sum())
        given: dict[str, Any] = {"truth": clean["truth"][0].values, "filter": filter, "seed": seed}
        runs = [clean, assimilate(model, table, **given)]
        with suppress(FilterError), warnings.catch_warnings(action="ignore"):
            runs.append(assimilate(model, table, reject=None, **given))
        rejected = feedback(runs[1])["status"] == "rejected"
        errors = [float(r["field_rmse"][0, cfg.steps // 2 :, 0].mean()) for r in runs]
        errors += [np.inf] * (3 - len(runs))
        counts = [f"{rejected[part].sum()} of {part.sum()}" for part in (bad, ~bad)]
        rows.append([seed, *counts, *(f"{error:.3f}" for error in errors)])
    header = ["Seed", "Gross errors rejected", "Good records rejected", "RMSE without them"]
    return markdown_table([*header, "With them", "With them and no check"], rows)
