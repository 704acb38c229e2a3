"""The report's tables as CSV files."""

import csv
import math
from pathlib import Path
from typing import Any

from scorefilter.io.text import inert
from scorefilter.report.sweep.groups import Group, Sweep
from scorefilter.report.titles import LEARNING_TITLES, MIXED, with_units

COLUMNS = {
    "rmse": "RMSE",
    "spread": "Spread",
    "crps": "CRPS",
    "fair_crps": "Fair CRPS",
    "coverage": "90% coverage",
    "log_likelihood": "Log-likelihood",
    "lost": "Steps lost",
    "seconds": "Seconds a repeat",
    "forecasts": "Forecasts a step",
    "smoothed_rmse": "Smoothed RMSE",
    "smoothed_spread": "Smoothed spread",
    "smoothed_crps": "Smoothed CRPS",
    "smoothed_fair_crps": "Smoothed fair CRPS",
    "smoothed_coverage": "Smoothed coverage",
}


def page_columns(sweep: Sweep) -> dict[str, str]:
    """Return the titles of the metrics that some job has, each smoothed one after its own."""
    order = sorted(COLUMNS, key=lambda name: [*COLUMNS].index(name.removeprefix("smoothed_")))
    titles = {}
    for name in order:
        titles[name] = COLUMNS[name]
        for field, units in sweep.units.items() if name in MIXED else ():
            titles[f"{name}_{field}"] = with_units(f"{COLUMNS[name]} of {field}", units)
    return {name: title for name, title in titles.items() if sweep.knows(name)}


def learning_columns(sweep: Sweep) -> dict[str, str]:
    """Return the titles of the network's diagnostics that some job has."""
    return {name: title for name, title in LEARNING_TITLES.items() if sweep.knows(name)}


def write_csv(sweep: Sweep, path: Path) -> None:
    """Write every metric and its standard error in full precision. An unknown one is empty."""
    names = [*COLUMNS, *(f"{name}_{field}" for field in sweep.units for name in MIXED)]
    names += [*sweep.leads, *learning_columns(sweep)]
    metrics = [f"{name}{suffix}" for name in names for suffix in ("", "_se")]
    metrics += [f"units_{field}" for field in sweep.units]
    rows = []
    for group in sweep.groups:
        own = group.finished[0].units if group.finished else {}
        cells: list[Any] = [group.status, len(group.finished), group.repeats]
        cells += [x for name in names for x in group.estimate(name)]
        cells += [own.get(field, "") for field in sweep.units]
        cells.append(max((job.burn_in for job in group.finished), default=math.nan))
        cells.append(" ".join(dict.fromkeys(note for job in group.finished for note in job.notes)))
        rows.append((group, cells))
    header = ["status", "n_seeds", "n_repeats", *metrics, "burn_in_steps", "notes"]
    write_rows(sweep, header, rows, path)


def write_rows(
    sweep: Sweep, header: list[str], rows: list[tuple[Group, list[Any]]], path: Path
) -> None:
    """Write each row's cells after its values of the swept keys. NaN is left empty."""
    with open(path, "w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow(map(inert, [*sweep.keys, *header]))
        for group, cells in rows:
            writer.writerow(
                inert(x) if isinstance(x, str) else "" if math.isnan(x) else x
                for x in (*group.values.values(), *cells)
            )
